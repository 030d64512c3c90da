"""Reading a table is part of the mechanism: on adjacent tables, nothing but the noisy values may differ."""

import re
from pathlib import Path

import numpy as np
import pytest

import dpblocks as dp

from support.cases.releases import known_noise
from support.harness.cli import dpblocks

SCENARIO = """
privacy: {epsilon: 1, delta: 1e-5}
blocks:
  sites: {type: Agent, %s agents: [{name: a}, {name: b}, {name: c}]}
  noise: {type: GaussianMechanism}
  out: {type: Publish, interval: 0.9, lower: 0}
  %s
wires: [%s]
data: {time: day, agent: site, step: 1 day, %s}
"""
SPAN = "from: 2025-01-01, to: 2025-01-06"
WIRINGS = [
    ("", "sites.y -> noise -> out"),
    (
        "mix: {type: Aggregator, D: ones}\n  filter: {type: AdaptiveFilter}",
        "sites.y -> mix -> noise -> filter -> out",
    ),
    (
        "areas: {type: Gain, K: {groups: {ab: [a, b], c: [c], all: [a, b, c]}}}",
        "sites.y -> areas -> noise -> out",
    ),
]


def event(rng, person, value=1):
    return f"2025-01-0{rng.integers(1, 8)},{rng.choice(list('abc'))},p{person},{value}"


def counts(rng):
    """One cell gains a fraction, beside others that could be read with a decimal comma."""
    rows = [f'2025-01-0{day},{site},,"{rng.integers(1, 9)},210"' for day in range(1, 7) for site in "abc"]
    rows, at = [row for row in rows if rng.random() < 0.9], rng.integers(9)
    tables = [[*rows[:at], re.sub('".*"', value, rows[at]), *rows[at + 1 :]] for value in ("12", "12.5")]
    return "rho: 1,", "measurements: [n], gaps: missing, decimal: '.'", tables


def cases(rng):
    rows = [event(rng, 0) for _ in range(6)]
    return "rho: 1,", f"measurements: [n], duplicates: sum, absent: 0, {SPAN}", [rows, [*rows, event(rng, 0)]]


def visits(rng):
    rows = [event(rng, rng.integers(4)) for _ in range(8)]
    more = rng.permutation([*rows, *(event(rng, 9) for _ in range(200))]).tolist()
    return (
        "",
        f"person: who, limits: {{rows: 3, rows_per_step: 2}}, {SPAN}",
        [[row for row in more if "p9" not in row], more],
    )


def payments(rng):
    rows = [event(rng, rng.integers(4), rng.integers(-9, 9)) for _ in range(8)]
    more = [*rows, *(event(rng, 9, "1e9") for _ in range(5))]
    return "", f"person: who, measurements: [n], limits: {{rows: 2, value: [-2, 5]}}, {SPAN}", [rows, more]


@pytest.mark.parametrize("kind", [counts, cases, visits, payments])
@pytest.mark.parametrize("seed", range(6))
def test_only_noisy_values_differ_and_by_no_more_than_the_stated_mu(kind, seed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    agents, data, tables = kind(np.random.default_rng(seed))
    Path("s.yaml").write_text(SCENARIO % (agents, *WIRINGS[seed % 3], data))
    seen, inputs = [], []
    for rows in tables:
        calls = known_noise(monkeypatch)
        Path("d.csv").write_text("\n".join(["day,site,who,n", *rows]))
        outcome = dpblocks("release", "s.yaml", "--data", "d.csv", "--out", "o.csv", "--json")
        assert outcome.status == 0, outcome.err
        shape = re.sub(r",[-\d.e]+", ",#", Path("o.csv").read_text())
        messages = [line for line in outcome.err.splitlines() if not line.startswith("releasing")]
        seen.append((outcome.out, messages, Path("o.privacy.txt").read_text(), shape))
        inputs.append(np.concatenate([signal / sigma for signal, sigma in calls]))
        Path("o.csv").unlink()
        Path("o.privacy.txt").unlink()
    assert seen[0] == seen[1]
    assert np.linalg.norm(inputs[1] - inputs[0]) <= 1 / dp.Privacy(1, 1e-5).multiplier * (1 + 1e-9)


def test_control_without_absent_one_more_case_fills_a_cell_and_the_statement_warns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("s.yaml").write_text(SCENARIO % ("rho: 1,", *WIRINGS[0], "measurements: [n], duplicates: sum"))
    empty = []
    for more in ("", "2025-01-01,b,1"):
        Path("d.csv").write_text(f"day,site,n\n2025-01-01,a,1\n{more}")
        release = dp.Release(dp.load("s.yaml"))
        empty.append(np.isnan(release.table("d.csv").signals["out"]).sum())
    assert empty == [2, 1]
    assert "'absent: 0'" in " ".join(release.statement.split())
