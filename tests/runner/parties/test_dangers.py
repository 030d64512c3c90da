"""Each way in which the protocol could be broken, beside the same steps without the fault, or without the rule."""

import json
import shutil
import threading
from datetime import date, timedelta

import numpy as np
import pytest

import dpblocks as dp
from dpblocks import parties
from dpblocks.runner.parties import messages
from dpblocks.runner.parties.keys import read_public
from dpblocks.runner.parties.record import start_record
from dpblocks.runner.release import ledger

from support.cases.parties import CLINICS, UNTRUSTED, Consortium, no_noise

ONES = np.ones((1, 6))
LATE = [[1, 1, 1, 1, 1, np.nan]]
DAY = "2025-01-01"


@pytest.fixture(scope="module")
def unused(tmp_path_factory):
    return Consortium(tmp_path_factory.mktemp("job"))


@pytest.fixture
def group(unused, tmp_path):
    return unused.copy(tmp_path / "job")


def contents(paths):
    return [path.read_bytes() for path in paths]


def take(paths):
    """Remove some messages from the folder, as whoever runs it could."""
    found = contents(paths)
    for path in paths:
        path.unlink()
    return found


def forget(group, name):
    """The control: a party that does not remember what it sent."""
    start_record(group.keys / f"{name}.record", read_public(group.keys / f"{name}.pub"))


def members(group, answer):
    return [name for name, tag in zip(CLINICS, messages.words(answer.body), strict=False) if tag]


@pytest.mark.parametrize("server", "ab")
def test_a_server_that_is_asked_again_over_another_set_sends_the_same_bytes(group, server):
    group.report(LATE), group.sum()
    first = take(group.files("answer", 0, "ab".index(server)))
    group.agent("west").report(group.table(ONES))
    assert group.was_told("1 step(s) were closed before their reports came")
    if server == "b":
        take(group.files("answer")), forget(group, "a"), group.server("a").sum()
    assert group.server(server).sum() == 0
    assert take(group.files("answer", 0, "ab".index(server))) == first

    forget(group, server), group.server(server).sum()
    assert members(group, group.received("answer", 0)[server]) == list(CLINICS)


def test_an_agent_that_is_run_again_on_other_values_sends_the_same_bytes(group):
    assert group.agent("east").report(group.table(ONES)) == 1
    first = take(group.files("report"))
    assert group.agent("east").report(group.table(5 * ONES)) == 0
    group.agent("east").step(7, DAY)
    assert take(group.files("report")) == first

    forget(group, "east"), group.agent("east").report(group.table(ONES))
    assert contents(group.files("report")) != first


@pytest.mark.parametrize("fault", ["gone", "empty", "cut", "another's"])
def test_a_key_without_its_record_is_refused(group, fault):
    group.report(ONES), group.sum()
    for name, party, cure in (
        ("east", group.agent, "mu is 0.3348.*--new-record"),
        ("a", group.server, "must leave"),
    ):
        record = group.keys / f"{name}.record"
        raw = {
            "empty": b"",
            "cut": record.read_bytes()[:-100],
            "another's": (group.keys / "b.record").read_bytes(),
        }
        record.write_bytes(raw[fault]) if fault in raw else record.unlink()
        with pytest.raises(dp.PrivacyError, match=cure):
            party(name)

    # The override takes back what is still in the folder, so only the second day is new.
    sent = contents(group.files("report", 0, 0))
    assert group.agent("east", new_record=True).report(group.table(np.ones((2, 6)))) == 1
    assert contents(group.files("report", 0, 0)) == sent
    group.agent("east")


def test_a_restored_backup_is_noticed_while_the_folder_has_what_was_sent(group):
    shutil.copytree(group.keys, group.folder / "backup")
    group.report(ONES), group.sum()
    sent = contents(group.files("*"))
    shutil.copytree(group.folder / "backup", group.keys, dirs_exist_ok=True)
    with pytest.raises(dp.PrivacyError, match=r"(?s)older copy.*must leave the job"):
        group.server("b").sum()
    with pytest.raises(dp.PrivacyError, match=r"(?s)older copy.*--new-record"):
        group.agent("east").report(group.table(ONES))
    assert contents(group.files("*")) == sent


def test_a_server_does_not_answer_for_a_set_whose_shares_are_withheld(group):
    group.report(np.ones((2, 6))), group.server("a").sum()
    withheld = take(group.files("report", 0, 2))
    assert group.server("b").sum() == 1 and not group.files("answer", 0, 1)
    assert group.was_told("2025-01-01 is not answered yet: no valid share has come from 'hill'")
    assert group.publisher().publish() == 0

    group.post("report", 0, *withheld)
    assert group.server("b").sum() == 1 and group.publisher().publish() == 2


def test_two_versions_of_a_report_are_never_mixed(group, monkeypatch):
    no_noise(monkeypatch)
    group.report(ONES), group.server("a").sum()
    first = take(group.files("report", 0, 0))
    forget(group, "east"), group.agent("east").step(1, DAY)
    assert group.server("b").sum() == 0
    group.post("report", 0, *first)
    assert group.published().signals["total"] == pytest.approx(6)


@pytest.mark.parametrize(("fault", "said"), [(0, "summed other reports than 'a'"), (6, "has answered twice")])
def test_the_publisher_refuses_answers_that_do_not_belong_together(group, fault, said):
    group.report(np.ones((2, 6))), group.sum()
    body = messages.words(group.received("answer", 1)["b"].body).copy()
    body[fault] = 0
    take(group.files("answer", 1, 1) * (fault == 0))
    group.forge("answer", 1, "b", body.tobytes())
    with pytest.raises(dp.DpblocksError, match=f"2025-01-02 cannot be published: the server 'b' {said}"):
        (publisher := group.publisher()).publish()
    assert publisher.steps == 1


def quiet_body(group, step, index):
    """Shares of 0 with no noise, sealed as they should be."""
    header = messages.Header("report", group.job.digest, step, index)
    return b"".join(messages.sealed(header, np.zeros(1, np.uint64), key) for key in group.job.servers)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"signer": "a"}, "not signed by 'west'"),
        ({"job": bytes(32)}, "of another job"),
        ({"sender": 6}, "not in the job"),
        ({"sender": 4}, "not signed by 'south'"),
        ({}, None),
    ],
)
def test_a_forged_report_is_not_counted(group, changes, said):
    group.report(LATE)
    group.forge("report", 0, "west", quiet_body(group, 0, 5), **changes)
    group.sum()
    assert ("west" in members(group, group.received("answer", 0)["b"])) == (said is None)
    assert group.was_told(said) if said else not group.notes


def test_a_report_counts_only_at_its_own_step_and_for_its_own_agent(group):
    """An agent that signed another's sealed shares as its own would double that term, but not the others' noise."""
    group.report(LATE)
    east = group.received("report", 0)["east"]
    group.forge("report", 0, "west", east.body), group.post("report", 1, east.content)
    group.sum("2025-01-02")
    assert [members(group, group.received("answer", step)["b"]) for step in (0, 1)] == [list(CLINICS[:5]), []]
    assert group.was_told("sealed for another report") and group.was_told("of another step")


def edited(group, change):
    entries = json.loads(group.job.path.read_text())
    change(entries)
    (group.folder / "edited").write_text(json.dumps(entries))
    return parties.Job(group.folder / "edited")


def test_a_job_with_too_little_noise_is_refused(group):
    assert edited(group, lambda entries: None).hash == group.job.hash
    sigma = float(group.job.split.private.sigmas["noise"][0])
    assert (
        edited(group, lambda job: job["sigma"]["noise"].update({"$array": [sigma * 1.01]})).hash
        != group.job.hash
    )
    for factor in (0.99, (5 / 6) ** 0.5):
        with pytest.raises(dp.PrivacyError, match="overspent"):
            edited(group, lambda job, low=sigma * factor: job["sigma"]["noise"].update({"$array": [low]}))
    with pytest.raises(dp.InputError, match="two servers or more"):
        edited(group, lambda job: job["servers"].pop())
    with pytest.raises(dp.PrivacyError, match="'a' and 'b' have the same key"):
        edited(group, lambda job: job["servers"][1].update(sealing=job["servers"][0]["sealing"]))


def test_a_key_refuses_a_second_job_until_it_is_accepted(group):
    group.report(ONES), group.sum()
    first, group.job = group.job, edited(group, lambda job: job.update(steps=100))
    for name, party in (("east", group.agent), ("a", group.server)):
        with pytest.raises(dp.PrivacyError, match=f"(?s)mu is 0.3348.*--accept {group.job.hash}"):
            party(name)
        with pytest.raises(dp.PrivacyError, match="does not name this job"):
            party(name, accept=first.hash)
        party(name, accept=group.job.hash), party(name)
    group.job = first
    assert group.agent("east").report(group.table(ONES)) == 0


def test_a_job_can_name_no_code_and_no_file(group, monkeypatch):
    monkeypatch.setattr("importlib.metadata.EntryPoint.load", lambda self: pytest.fail("it ran a package"))
    monkeypatch.chdir(group.folder)
    (group.folder / "D.csv").write_text("1,1,1,1,1,1\n")
    for change, said in (
        (lambda tree: tree["blocks"]["sum"].update(type="SEIR"), "a job holds no code"),
        (lambda tree: tree["blocks"].update(sum={"typ": "SEIR"}), "a job holds no code"),
        (
            lambda tree: tree.update(subsystems={"S": {"blocks": {"x": {"type": "SEIR"}}}}),
            "a job holds no code",
        ),
        (lambda tree: tree.update(include="scenario.yaml"), "includes another file"),
        (lambda tree: tree["blocks"]["sum"].update(D={"file": "D.csv"}), "file"),
    ):
        with pytest.raises(dp.InputError, match=said):
            edited(group, lambda job, change=change: change(job["scenario"]))

    text = UNTRUSTED.replace("D: ones", f"D: {{file: '{group.folder / 'D.csv'}'}}")
    assert "D.csv" not in Consortium(group.folder / "inlined", text).job.path.read_text()


def test_what_is_sent_does_not_depend_on_the_values(tmp_path):
    seen = []
    for name, rows in (("none", ""), ("some", "2025-01-02,east,3\n"), ("vast", "2025-01-03,east,-1e308\n")):
        group = Consortium(tmp_path / name, settings={"data.absent": 0})
        (table := tmp_path / "table.csv").write_text(f"day,clinic,visits\n{rows}2025-01-09,east,1\n")
        with pytest.raises(dp.InputError, match="needs --to"):
            group.agent("east").report(table)
        group.agent("east").report(table, "2025-01-04")
        seen.append([(path.parent.name, path.stat().st_size) for path in group.files("report")])
        assert group.was_told("were clipped. The first is 2025-01-03") == (name == "vast")
    assert seen[0] == seen[1] == seen[2] and len(seen[0]) == 4

    group = Consortium(tmp_path / "plain")  # without `absent`, which rows there are is public
    assert group.agent("east").report(table) == 2 and group.was_told("7 step(s) lack a measurement")


def test_a_job_with_persons_says_what_its_agents_cannot_enforce(tmp_path):
    text = UNTRUSTED.replace("rho: 1, ", "").replace(
        "measurements: [visits]", "person: id, limits: {rows: 2}"
    )
    group = Consortium(tmp_path, text)
    statement = " ".join(group.publisher().statement.split())
    assert "seen by j agents has up to j times mu" in statement
    assert "whichever agents" not in statement and "taken from the times of the rows" not in statement
    with pytest.raises(dp.PrivacyError, match="bypass the limits"):
        group.agent("east").step(1, DAY)
    with pytest.raises(dp.InputError, match="still to come"):
        group.agent("east").report(tmp_path / "table.csv", "2999-01-01")


@pytest.mark.parametrize("steps", [10, 10**7])
def test_the_grid_is_fine_enough_and_its_range_holds_the_largest_sum(tmp_path, steps):
    group = Consortium(tmp_path, steps=steps)
    (spacing,), (largest,) = group.job.noise.spacing, group.job.noise.largest
    sigma = dp.Privacy(1, 1e-6).multiplier
    drift = spacing * np.sqrt(steps) / sigma  # if every step of two adjacent inputs is rounded apart
    assert 1e-6 / sigma / 4 < drift < 1e-6 / sigma
    group.report([[0.999 * largest] * 6, [-1e300] * 6])
    assert [note.split(". ")[1] for note in group.notes] == ["The first is 2025-01-02."] * 6
    totals = group.published().signals["total"][:, 0]
    np.testing.assert_allclose(totals, [6 * 0.999 * largest, -6 * largest], rtol=1e-12, atol=8 * sigma)
    with pytest.raises(dp.InputError, match="has no step"):
        group.agent("east").step(1, "2025-01-11" if steps == 10 else "2024-12-31")


def test_empty_steps_are_closed_in_order_and_an_early_report_closes_none(group):
    group.agent("east").step(1, "2025-01-03"), group.agent("east").step(1, "2999-01-01")
    assert group.sum() == [3, 3]
    assert group.sum("2025-01-05") == [2, 2]
    take(group.files("answer", 3, 1))
    publisher = group.publisher()
    assert publisher.publish() == 3
    assert publisher.awaited == "2025-01-04 has no answer from 'b'"


def test_no_step_is_closed_before_it_has_begun(tmp_path):
    group = Consortium(
        tmp_path,
        UNTRUSTED.replace("1 day, from: 2025-01-01", f"1 week, from: {date.today() - timedelta(17)}"),
    )
    assert group.sum("2999-01-01") == [3, 3] and group.was_told("have not begun")


def test_a_server_that_follows_waits_for_stragglers_but_not_for_ever(group):
    group.report(LATE), group.report(LATE, 1)
    straggler = threading.Timer(0.1, group.agent("west").step, (1, DAY))
    second = threading.Thread(target=lambda: group.server("b").sum("2025-01-03", follow=True), daemon=True)
    server = group.server("a")
    straggler.start(), second.start()
    assert server.sum(DAY, wait=60, follow=True) == 1
    assert server.sum("2025-01-03", wait=0.1, follow=True) == 2
    second.join(60)
    assert [len(members(group, group.received("answer", step)["b"])) for step in range(3)] == [6, 5, 0]


def test_a_ledger_is_charged_once_before_any_report_goes_out(group):
    path, cramped = group.folder / "ledger.json", group.folder / "cramped.json"
    ledger.start(path, dp.Privacy(2, 1e-6)), ledger.start(cramped, dp.Privacy(0.9, 1e-6))
    with pytest.raises(dp.PrivacyError, match="past its cap"):
        group.agent("east", ledger=cramped).report(group.table(ONES))
    assert not group.files("report")
    for steps in (1, 1, 3):
        group.agent("east", ledger=path).report(group.table(np.ones((steps, 6))))
        assert ledger.load(path).spent == pytest.approx(1)
    (group.keys / "east.record").unlink()
    group.agent("east", ledger=path, new_record=True).report(group.table(np.ones((4, 6))))
    assert ledger.load(path).mu == pytest.approx(2**0.5 * group.job.guarantee.mu)
