"""What the parties publish: with the noise taken out, what `release` does; and with it, the stated variance."""

import numpy as np
import pytest

import dpblocks as dp
from dpblocks import parties

from support.cases.parties import CLINICS, UNTRUSTED, Consortium, modelled, no_noise
from support.cases.releases import known_noise, textbook, with_gaps

Y = np.random.default_rng(5).normal(3, 2, (6, 3))
NOISE, SUM = "noise: {type: GaussianMechanism, colluding: 1}", "mix: {type: Aggregator, D: ones}"
FILTER, CLIP = "filter: {type: KalmanFilter}", "clip: {type: Saturation, lower: -1, upper: 2}"
LOCAL = "noise: {type: GaussianMechanism}"
WAVE = ["wave: {type: Sine, amplitude: [1, 2, 3], period: 5}", "less: {type: Sum, signs: '+-'}"]
TOPOLOGIES = {
    "optimal D": (
        ["mix: {type: Aggregator, D: optimal}", NOISE, FILTER],
        "plant.y -> mix -> noise -> filter -> out",
    ),
    "clipped": ([CLIP, SUM, NOISE], "plant.y -> clip -> mix -> noise -> out"),
    "offset": ([*WAVE, SUM, NOISE], "plant.y -> less.in1, wave -> less.in2, less -> mix -> noise -> out"),
    "clipped offset": (
        [*WAVE, CLIP, SUM, NOISE],
        "plant.y -> less.in1, wave -> less.in2, less -> clip -> mix -> noise -> out",
    ),
    "fed back": (
        [SUM, NOISE, WAVE[1], "last: {type: Delay}", "half: {type: Gain, K: 0.5}"],
        "plant.y -> mix -> less.in1, less -> noise -> out, noise -> last -> half -> less.in2",
    ),
    "two mechanisms": (
        [
            SUM,
            NOISE,
            "gap: {type: Aggregator, D: [[1, -1, 0]]}",
            "more: {type: GaussianMechanism, colluding: 2}",
            "both: {type: Concat}",
        ],
        "plant.y -> mix -> noise -> both.in1, plant.y -> gap -> more -> both.in2, both -> out",
    ),
    "input perturbation": ([LOCAL, FILTER], "plant.y -> noise -> filter -> out"),
    "input perturbation, reordered": (
        ["pick: {type: Gain, K: [[0, 0, 2], [1, 0, 0], [0, 1, 0], [1, 0, 0]]}", LOCAL],
        "plant.y -> pick -> noise -> out",
    ),
}


@pytest.mark.parametrize("name", TOPOLOGIES)
def test_without_noise_the_parties_publish_what_a_release_does(name, tmp_path, monkeypatch):
    no_noise(monkeypatch), known_noise(monkeypatch)
    is_local = name.startswith("input")
    group = Consortium(tmp_path, modelled(*TOPOLOGIES[name]), () if is_local else ("a", "b", "c"))
    # A Kalman filter would rightly weigh the servers' extra noise, so that case has a test of its own.
    table = group.table(Y if name == "optimal D" else with_gaps(Y, (2, 1), (3, 0), (3, 2)))
    for agent in group.names:
        group.agent(agent).report(table)
    found, expected = group.published(), dp.Release(group.scenario).table(table)
    assert found.times == expected.times
    assert np.nanmax(np.abs(expected.signals["out"])) > 1
    np.testing.assert_allclose(found.signals["out"], expected.signals["out"], atol=1e-7)


def test_the_filter_follows_the_servers_noise_step_by_step(tmp_path, monkeypatch):
    no_noise(monkeypatch)
    text = modelled([SUM, NOISE, FILTER], "plant.y -> mix -> noise -> filter -> out")
    group, y = Consortium(tmp_path, text, ("a", "b", "c")), with_gaps(Y, (1, 0), (3, 0), (3, 2))
    group.report(y)
    A, W, x, P, estimates = np.diag([0.9, 1, 0.7]), 0.5 * np.eye(3), np.full(3, 3.0), np.eye(3), []
    part = dp.Privacy(1, 1e-6).multiplier ** 2 / (3 - 1)
    for row in y:
        H, m = ~np.isnan(row)[None] * 1.0, np.isnan(row).sum()
        K = P @ H.T / (H @ P @ H.T + 0.2 * (3 - m) + part * (3 - m + 3 * m))
        estimates.append(x := x + K @ (np.nansum(row) - H @ x))
        x, P = A @ x, A @ (P - K @ H @ P) @ A.T + W
    found = group.published().signals["out"]
    np.testing.assert_allclose(found, estimates, atol=1e-6)
    unaware = textbook(
        y, A, np.eye(3), W, 0.2 * np.eye(3), np.full(3, 3.0), np.eye(3), np.ones((1, 3)), (3 * part) ** 0.5
    )
    assert np.abs(found - unaware).max() > 0.01


def test_an_interval_widens_with_the_agents_that_are_missing(tmp_path):
    group = Consortium(tmp_path, servers=("a", "b", "c"))
    group.report(with_gaps(np.ones((3, 6)), (1, 0), (2, slice(4))))
    found, part = group.published().signals, dp.Privacy(1, 1e-6).multiplier ** 2 / 5
    reach = 1.959964 * np.sqrt([part * (6 - m + 3 * m) for m in (0, 1, 4)])
    np.testing.assert_allclose((found["total_high"] - found["total"])[:, 0], reach, rtol=1e-6)


def test_a_publisher_with_a_state_goes_on_and_writes_the_same_table(tmp_path):
    group = Consortium(tmp_path, modelled([SUM, NOISE, FILTER], "plant.y -> mix -> noise -> filter -> out"))
    for step, row in enumerate(with_gaps(Y, (2, 1))):
        group.report([row], step), group.sum()
        publisher = group.publisher(state=tmp_path / "state")
        assert publisher.publish() == 1
    np.testing.assert_allclose(publisher.table().signals["out"], group.published().signals["out"], rtol=1e-9)
    other = Consortium(tmp_path / "other", (tmp_path / "scenario.yaml").read_text())
    with pytest.raises(dp.InputError, match="belongs to another release"):
        other.publisher(state=tmp_path / "state")


LOOP = modelled(
    ["mix: {type: Aggregator, D: optimal}", NOISE, FILTER, "lqr: {type: LQRGain, Q: ones, R: 1}"],
    "plant.y -> mix -> noise -> filter -> lqr -> out, lqr -> plant.u, lqr -> filter.u",
    B=", B: 1",
)


def test_a_closed_loop_gives_each_agent_the_control_of_a_release(tmp_path, monkeypatch):
    no_noise(monkeypatch), known_noise(monkeypatch)
    group, x = Consortium(tmp_path, LOOP), np.full(3, 3.0)
    agents, servers = [group.agent(name) for name in group.names], [group.server(name) for name in "ab"]
    publisher, release = group.publisher(), dp.Release(group.scenario)
    for t in range(4):
        for agent, y in zip(agents, x, strict=True):
            agent.step(y, t)
        assert agents[0].control(t) is None and publisher.step() is None
        assert all(server.step() for server in servers)
        u = publisher.step()["out"]
        assert all(np.array_equal(agent.control(t)["out"], u) for agent in agents)
        assert u == pytest.approx(release.step(x, t)["out"], abs=1e-6) and abs(u) > 1e-3
        x = np.array([0.9, 1, 0.7]) * x + u


def test_only_the_publisher_steers_the_loop_and_it_does_so_once(tmp_path):
    group = Consortium(tmp_path, LOOP)
    group.forge("control", 0, "publisher", np.float64(99).tobytes(), signer="a")
    assert group.agent("east").control(0) is None and group.was_told("not signed by 'publisher'")
    group.report(Y[:2]), group.sum()
    u = group.publisher().step()["out"]
    assert group.agent("east").control(0)["out"] == u
    group.post("control", 1, group.received("control", 0)["publisher"].content)
    assert group.agent("east").control(1) is None and group.was_told("of another step")

    (sent,) = set(group.files("control", 0)) - set(group.box.rglob("*forged*"))
    content = sent.read_bytes()
    sent.unlink()
    group.publisher(state=tmp_path / "another state").publish()
    assert sent.read_bytes() == content
    with pytest.raises(dp.InputError, match="must sign each control"):
        parties.PublisherParty(group.job, group.box)


def test_a_state_that_would_give_other_controls_is_refused(tmp_path):
    text = (
        LOOP.replace(NOISE, LOCAL)
        .replace("-> mix ", "")
        .replace("  mix: {type: Aggregator, D: optimal}\n", "")
    )
    group = Consortium(tmp_path, text, ())
    group.report(with_gaps(Y[:1], (0, 1))), group.publisher().publish()
    group.agent("harbor").step(500, 0)
    assert group.publisher().publish() == 0
    with pytest.raises(dp.InputError, match="is not the one that was sent"):
        group.publisher(state=tmp_path / "another state").publish()


DAYS = [f"2025-01-0{day}" for day in range(1, 6)]
WIDE = (
    "day," + ",".join(CLINICS) + "\n" + "".join(f"{day},{n},2,3,{n * n},5,6\n" for n, day in enumerate(DAYS))
)
LONG = "day,clinic,visits\n" + "".join(
    f"{day},{name},{(n + 1) * (k + 2) ** 2}\n" for n, name in enumerate(CLINICS) for k, day in enumerate(DAYS)
)
KINDS = {
    "wide": (f"time: day, columns: [{', '.join(CLINICS)}]", WIDE),
    "cumulative": ("time: day, agent: clinic, measurements: [visits], cumulative: true", LONG),
    "active": (
        "time: day, agent: clinic, measurements: [visits], active: {hill: {from: 2025-01-03}, west: {to: 2025-01-03}}",
        LONG,
    ),
    "absent": (
        "time: day, agent: clinic, measurements: [visits], absent: 0, to: 2025-01-05",
        "day,clinic,visits\n2025-01-02,east,4\n2025-01-04,west,7\n",
    ),
    "person": (
        "time: day, agent: clinic, person: id, limits: {rows: 2, rows_per_step: 1}, to: 2025-01-05",
        "day,clinic,id\n"
        + "".join(f"{day},east,{person}\n" for day in DAYS[1:] for person in ("p", "p", day)),
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_table_is_read_as_a_release_reads_it(kind, tmp_path, monkeypatch):
    no_noise(monkeypatch), known_noise(monkeypatch)
    keys, rows = KINDS[kind]
    text = UNTRUSTED.replace("time: day, agent: clinic, measurements: [visits]", keys)
    group = Consortium(tmp_path, text.replace("rho: 1, ", "") if kind == "person" else text)
    (table := tmp_path / "table.csv").write_text(rows)
    for to in (DAYS[2], DAYS[4]):  # a person's rows are counted across calls
        for name in CLINICS:
            group.agent(name).report(table, to)
    found, expected = group.published(), dp.Release(group.scenario).table(table)
    assert found.times == expected.times == tuple(DAYS)
    assert np.nanmax(expected.signals["total"]) > 1
    np.testing.assert_allclose(found.signals["total"], expected.signals["total"], atol=1e-7)


@pytest.mark.parametrize(
    ("keys", "times", "labels"),
    [
        ("step: 1 month, from: 2024-11", ["2024-12-31", "2025-01-31"], ("2024-11", "2024-12", "2025-01")),
        (
            "step: 1 week, weeks: cdc, from: 2025-W01",
            ["202502", "202503"],
            ("2025-W01", "2025-W02", "2025-W03"),
        ),
        ("step: 0.5, from: 10", ["10.5", "11"], ("10", "10.5", "11")),
        (
            "step: 1 hour, timezone: Europe/Berlin, from: 2025-03-30 01:00",
            ["2025-03-30 03:00", "2025-03-30T02:00Z"],
            ("2025-03-30 01:00+01:00", "2025-03-30 03:00+02:00", "2025-03-30 04:00+02:00"),
        ),
    ],
)
def test_the_steps_count_from_the_start_of_the_job(keys, times, labels, tmp_path, monkeypatch):
    no_noise(monkeypatch)
    group = Consortium(tmp_path, UNTRUSTED.replace("step: 1 day, from: 2025-01-01", keys))
    for time, value in zip(times, (3, 4), strict=True):
        (table := tmp_path / "table.csv").write_text(
            f"day,clinic,visits\n{time},hill,{value}\nnever,east,?\n"
        )
        assert group.agent("hill").report(table) == 1
        group.agent("west").step(10, time)
    found = group.published(labels[-1])
    assert found.times == labels
    np.testing.assert_allclose(found.signals["total"][:, 0], [np.nan, 13, 14], atol=1e-7)
