"""The `party` commands: what they print, and what they refuse. The guide's commands are run with the manual."""

import json
import os
from contextlib import chdir

import numpy as np
import pytest

from support.cases.parties import UNTRUSTED, Consortium, modelled
from support.harness.cli import dpblocks

SUM, NOISE = "mix: {type: Aggregator, D: ones}", "noise: {type: GaussianMechanism, colluding: 1}"


@pytest.fixture(scope="module")
def unused(tmp_path_factory):
    return Consortium(tmp_path_factory.mktemp("job"))


@pytest.fixture
def group(unused, tmp_path):
    with chdir((found := unused.copy(tmp_path / "job")).folder):
        yield found


def party(words):
    return dpblocks("party", *words.split())


def test_a_party_prints_the_guarantee_and_every_fingerprint(group):
    facts = json.loads(dpblocks("check", "job", "--json").out)
    assert (
        facts["topologies"]["main"]["epsilon"] == pytest.approx(1) and facts["job"]["hash"] == group.job.hash
    )
    assert [one["role"] for one in facts["job"]["parties"]] == ["server"] * 2 + ["agent"] * 6
    group.table(np.ones((2, 6)))
    done = party("report job --key keys/east.key --data table.csv --via box --to 2025-01-01")
    assert done.status == 0 and "Sent 1 new" in done.err
    for text in (
        "epsilon = 1 ",
        "no outside review",
        group.job.hash,
        *(one["fingerprint"] for one in facts["job"]["parties"]),
    ):
        assert text in done.out


def test_publish_stops_at_the_first_step_with_no_answer(group):
    early = party("publish job --via box --out o.csv")
    assert early.status == 1 and "2025-01-01 has no answer from 'a', 'b'" in early.err
    assert not (group.folder / "o.csv").exists()
    group.report(np.ones((3, 6))), group.server("a").sum()
    assert party("sum job --key keys/b.key --via box --to 2025-01-02 --follow").status == 0
    done = party("publish job --via box --out o.csv")
    assert done.status == 0 and "2025-01-03 has no answer from 'b'" in done.err
    lines = (group.folder / "o.csv").read_text().splitlines()
    assert lines[0] == "day,total,total_low,total_high" and len(lines) == 3
    statement = " ".join((group.folder / "o.privacy.txt").read_text().split())
    assert "One server and 5 of the agents must be honest" in statement and "operator" not in statement
    assert party("publish job --via box --out o.csv").status == 2


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("keygen east --keys keys", "A key is never replaced"),
        ("keygen ../east --keys keys", "cannot be the name"),
        ("setup scenario.yaml --keys keys --server a --server c --out new", "no public key for 'c'"),
        ("setup scenario.yaml --keys keys --server a --out new", "two servers or more"),
        ("setup scenario.yaml --keys keys --server a --server b --out job", "exists"),
        ("setup scenario.yaml --keys keys --server a --server b --out new --steps 0", "steps"),
        ("sum job --key keys/east.key --via box", "not the key of a server"),
        ("sum job --key keys/a.pub --via box", "is not a secret key"),
        ("sum job --key keys/a.key --via box --to soon", "--to is 'soon'"),
        ("sum job --key keys/a.key --via no/such/box", "there is no folder"),
        ("sum scenario.yaml --key keys/a.key --via box", "is not a job"),
        ("publish job --via box --out job --force", "would replace job"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(group, words, said):
    before = {path: path.read_bytes() for path in group.folder.rglob("*") if path.is_file()}
    done = party(words)
    assert done.status == 2 and said in done.err
    assert {path: path.read_bytes() for path in group.folder.rglob("*") if path.is_file()} == before


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (UNTRUSTED.replace(", from: 2025-01-01", ""), "needs 'from' and 'step'"),
        (
            UNTRUSTED.replace("step:", "settles: 2, step:"),
            "'settles' under 'data' cannot yet be used with separate",
        ),
        (UNTRUSTED.replace(", colluding: 1", ""), "needs a trusted aggregator"),
        (UNTRUSTED.replace("agents: [{count: 6,", "agents: [{count: 6}]} #"), "needs a name for each"),
        (modelled([NOISE], "plant.y -> noise -> out"), "there are no servers"),
        (
            modelled(
                ["late: {type: Delay}", "noise: {type: GaussianMechanism}"], "plant.y -> late -> noise -> out"
            ),
            "'late' cannot stand before the noise in a job: it has memory",
        ),
        (
            modelled(
                [
                    SUM,
                    NOISE,
                    "dither: {type: Noise, covariance: [[1, 0, 0], [0, 1, 0], [0, 0, 1]]}",
                    "add: {type: Sum}",
                    "clip: {type: Saturation, upper: 1}",
                ],
                "plant.y -> add.in1, dither -> add.in2, add -> clip -> mix -> noise -> out",
            ),
            "reads 'dither', which the agents cannot compute",
        ),
        (
            modelled(
                [SUM, NOISE, "K: {type: Gain, K: -0.1}"],
                "plant.y -> mix -> noise -> out, noise -> K -> plant.u",
                ", B: 1",
            ),
            "sent only what is published",
        ),
    ],
    ids=lambda value: value[:20].strip(),
)
def test_setup_refuses_what_parties_cannot_run(group, text, said):
    (group.folder / "s.yaml").write_text(text)
    done = party("setup s.yaml --keys keys --server a --server b --out new")
    assert done.status == 2 and said in done.err, done.err


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such modes")
def test_others_can_write_in_the_shared_folder_but_cannot_read_a_key_or_a_record(group):
    group.box.mkdir(), group.box.chmod(0o777), group.agent("east").step(1, "2025-01-01")
    assert group.files("report")[0].parent.stat().st_mode & 0o777 == 0o777
    assert [(group.keys / f"east.{end}").stat().st_mode & 0o077 for end in ("key", "record")] == [0, 0]
