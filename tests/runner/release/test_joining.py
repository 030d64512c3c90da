"""Agents join and leave a release under way, which then is what it would be had they been listed from the start."""

import json

import pandas as pd
import pytest

import dpblocks as dp
from dpblocks.base.errors import InputError, PrivacyError
from dpblocks.runner.release import ledger

from support.cases.releases import known_noise
from support.cases.stored_states import AFTER, day, half_a_sigma, unpack
from support.cases.weekly import SUM, reports, week, weekly

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TWO, THREE = ("coast", "hills"), ("coast", "hills", "isles")
JOINS = {"isles": {"from": week(6)}}
NOISE, OUT = {"type": "GaussianMechanism"}, SUM["blocks"]["total"]


def table(weeks):
    values = {"coast": [900, 950, None, 970, 940, 990, 1000, 980, 960], "hills": range(500, 509)}
    values["isles"] = [None] * 6 + [300, 310, 320]
    return reports(**{name: list(own)[:weeks] for name, own in values.items()})


def chain(**blocks):
    return {"blocks": blocks | {"out": OUT}, "wires": [" -> ".join(["regions.y", *blocks, "out"])]}


def mixed(D, **more):
    return chain(mix={"type": "Aggregator", "D": D}, noise=NOISE, **more)


def by_region(names):
    groups = {name: [name] for name in names} | {"all": list(names)}
    diagram = mixed(
        {"groups": groups}, filter={"type": "AdaptiveFilter"}, moving={"type": "MovingSum", "steps": 3}
    )
    diagram["wires"].append("filter -> now")
    diagram["blocks"]["now"] = OUT | {"decimals": 0, "lower": 0}
    return diagram


DIAGRAMS = {
    "written": lambda names: mixed([[1, 0.5, 0.25][: len(names)]]),
    "own noise": lambda names: chain(delay={"type": "Delay"}, noise=NOISE),
    "by region": by_region,
    "reconciled": lambda names: mixed(by_region(names)["blocks"]["mix"]["D"], fit={"type": "Reconcile"}),
    "filled in": lambda names: chain(
        mix={"type": "Aggregator", "D": "ones", "individual": 0.1},
        noise=NOISE,
        filter={"type": "AdaptiveFilter"},
        first={"type": "Select", "channels": [1]},
    ),
}


@pytest.mark.parametrize(("kind", "settles"), [(kind, 2 * (kind == "by region")) for kind in DIAGRAMS])
def test_a_new_agent_is_as_if_listed_from_the_start(tmp_path, monkeypatch, kind, settles):
    known_noise(monkeypatch)
    files = {"state": tmp_path / "state", "ledger": tmp_path / "ledger"}
    ledger.start(files["ledger"], dp.Privacy(1, 1e-6))
    before = dp.Release(weekly(tmp_path, TWO, DIAGRAMS[kind](TWO), settles=settles), **files).table(table(6))
    scenario = weekly(tmp_path, THREE, DIAGRAMS[kind](THREE), settles=settles, active=JOINS)
    (release := dp.Release(scenario, **files)).table(table(7))
    after, listed = release.table(table(9)), dp.Release(scenario).table(table(9))
    pd.testing.assert_frame_equal(after[before.columns][:4], before[:4], check_dtype=False)
    pd.testing.assert_frame_equal(after[6:], listed[6:], check_dtype=False, rtol=1e-3)
    assert after.drop(columns=before.columns)[:4].isna().all(axis=None)
    assert [entry.steps for entry in ledger.load(files["ledger"]).releases] == [9]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"active": {}}, f"may join with a 'from' of {week(6)}"),
        ({"active": {"isles": {"from": week(5)}}}, "service of 'isles' would change"),
        ({"active": JOINS | {"hills": {"to": week(4)}}}, f"'to' of {week(5)} or later"),
        ({"regions": {"rho": 0.5}}, "belongs to another release"),
        ({"names": ("hills", "coast", "isles")}, "belongs to another release"),
        ({"diagram": mixed([[1, 0.5, 1]])}, "belongs to another release"),
        ({"diagram": mixed([[1, 1, 1.01]])}, "mu would pass"),
        (
            {"regions": {"agents": [{"count": 2, "name": list(TWO)}, {"name": "isles", "rho": 2}]}},
            "mu would pass",
        ),
    ],
)
def test_any_other_change_is_refused_and_leaves_the_state_alone(tmp_path, changes, message):
    state, diagram = tmp_path / "state", mixed([[1, 1]])
    dp.Release(weekly(tmp_path, TWO, diagram), state=state).table(table(6))
    before, usual = state.read_bytes(), {"names": THREE, "diagram": mixed([[1, 1, 1]]), "active": JOINS}
    with pytest.raises((InputError, PrivacyError), match=message):
        dp.Release(weekly(tmp_path, **usual | changes), state=state).table(table(7))
    assert state.read_bytes() == before


@pytest.mark.parametrize(
    ("diagram", "regions", "names", "message"),
    [
        (mixed({"each": "1 / n"}), None, THREE, "'mix' would treat the other agents differently"),
        (chain(noise=NOISE), None, ("coast", "isles", "hills"), "the column 'out_2' would change"),
        (
            chain(kf={"type": "KalmanFilter"}, noise=NOISE),
            {"A": 0.5, "C": 1, "W": 1, "V": 1},
            THREE,
            "'kf' would need",
        ),
    ],
)
def test_a_design_that_cannot_be_extended_is_refused(tmp_path, diagram, regions, names, message):
    before, after = (diagram | {"parameters": {"n": count}} for count in (2, 3))
    dp.Release(weekly(tmp_path, TWO, before, regions), state=tmp_path / "state").table(table(6))
    with pytest.raises(InputError, match=message):
        dp.Release(weekly(tmp_path, names, after, regions, active=JOINS), state=tmp_path / "state")


def test_a_kalman_filter_takes_in_a_new_agent(tmp_path, monkeypatch):
    """The model is stationary from x0 and P0, so the filter is that of an agent whose first reports were lost."""
    known_noise(monkeypatch)
    diagram, model = (
        mixed("ones", kf={"type": "KalmanFilter"}, moving={"type": "MovingSum", "steps": 2}),
        {"A": 0.6, "C": 1, "W": 64, "V": 1, "P0": 100},
    )
    weeks = 40  # the gain has settled by then
    rows = reports(coast=range(weeks + 3), hills=[5] * (weeks + 3), isles=[None] * weeks + [30] * 3)
    first = dp.Release(weekly(tmp_path, TWO, diagram, model), state=tmp_path / "state")
    for last in (weeks - 2, weeks - 1):
        first.table(rows[rows.week <= week(last)])
    scenario = weekly(tmp_path, THREE, diagram, model, active={"isles": {"from": week(weeks)}})
    after = dp.Release(scenario, state=tmp_path / "state").table(rows)
    listed = dp.Release(weekly(tmp_path, THREE, diagram, model)).table(rows)
    pd.testing.assert_frame_equal(after[weeks + 1 :], listed[weeks + 1 :], check_dtype=False)


def test_agents_with_no_names_or_in_a_wide_table_join_too(tmp_path, monkeypatch):
    known_noise(monkeypatch)
    wide = table(9).pivot(index="week", columns="region", values="tests").reset_index()
    for state, rows in (("long", table), ("wide", lambda weeks: wide[:weeks])):
        for names, active, weeks in ((TWO, {}, 6), (THREE, JOINS, 9)):
            data = {"agent": None, "measurements": None, "columns": list(names)} if state == "wide" else {}
            diagram, regions = SUM | {"parameters": {"n": len(names)}}, {"agents": None, "count": "n"}
            scenario = weekly(tmp_path, names, diagram, regions, active=active, **data)
            found = dp.Release(scenario, state=tmp_path / state).table(rows(weeks))
        assert found.total.tolist()[5:] == [1495, 1806, 1797, 1788]


def test_an_agent_joins_a_release_of_single_steps(tmp_path, monkeypatch):
    known_noise(monkeypatch)
    dp.Release(weekly(tmp_path), state=tmp_path / "state").step([1, 2], week(5))
    release = dp.Release(weekly(tmp_path, THREE, active=JOINS), state=tmp_path / "state")
    assert release.step([1, 2, 4], week(6))["total"] == 7


@pytest.mark.parametrize(("version", "name"), [(1, "own_model"), (2, "adaptive"), (2, "persons")])
def test_agents_join_and_leave_a_release_that_an_earlier_version_began(tmp_path, monkeypatch, version, name):
    monkeypatch.setattr("dpblocks.runner.release.opendp_noise.with_noise", half_a_sigma)
    case, published = unpack(version, name, tmp_path)
    tree, last = json.loads(case.scenario(tmp_path).read_text()), case.stop + AFTER - 1
    plant = tree["blocks"]["plant"]
    plant |= {"agents": [*plant["agents"], {"name": "new"}]} if "agents" in plant else {"count": 4}
    tree["data"]["active"] = {"new": {"from": day(last)}, "a0": {"to": day(last - 1)}}
    tree["blocks"]["out"]["counts"] = True
    (tmp_path / "s.yaml").write_text(json.dumps(tree))
    rows = case.table(tmp_path, last + 1)
    rows.write_text(f"{rows.read_text()}\n{day(last)},new,{500 if name != 'persons' else 'someone'}")
    charges = {"ledger": tmp_path / "ledger"} if case.has_ledger else {}
    found = dp.Release(dp.load(tmp_path / "s.yaml"), state=tmp_path / "state", **charges).table(rows).signals
    assert (found["out"][: case.stop] == published["out"][: case.stop]).all()
    assert found["out_reported"][last] == 3 and (name == "persons" or found["out"][last] > 50)
    assert not charges or len(ledger.load(tmp_path / "ledger").releases) == 1
