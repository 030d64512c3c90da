"""Settings, sweeps, and scenarios that are built in Python and saved."""

import numpy as np
import pytest

import dpblocks as dp
from dpblocks.graphs.scenario.includes import bundled

from support.cases.random_diagrams import random_diagram
from support.cases.scenario_files import TEXT, altered, predicted, refusal, written
from support.cases.small_diagrams import TAIL, diagram


@pytest.mark.parametrize(
    ("settings", "change"),
    [
        ({"n": "3"}, ("n: 2", "n: 3")),
        ({"parameters.n": np.int64(3)}, ("n: 2", "n: 3")),
        ({"privacy.epsilon": "0,5"}, ("epsilon: 1", "epsilon: 0.5")),
        ({"privacy.calibration": "kappa"}, ("1e-5", "1e-5, calibration: kappa")),
        ({"plant.A.1.2": "0.1 * n"}, ("0.1], [0", "0.2], [0")),
        ({"blocks.mix.D": "[1, 2]"}, ("{each: 1}", "[1, 2]")),
        ({"mix.D": np.array([[1, 2]])}, ("{each: 1}", "[1, 2]")),
        ({"noise.share": 0.5}, ("Mechanism}", "Mechanism, share: 0.5}")),
        ({"filter.assume.W": 3}, ("KalmanFilter}", "KalmanFilter, assume: {W: 3}}")),
        ({"horizon": 19}, ("run:", "horizon: 19\nrun:")),
    ],
)
def test_a_setting_does_what_an_edit_does(tmp_path, settings, change):
    edited = predicted(written(tmp_path, altered(change), "edited.yaml"))
    assert predicted(written(tmp_path), settings) == edited != predicted(written(tmp_path))


@pytest.mark.parametrize(
    ("key", "words"),
    [
        ("nn", "'n'?"),
        ("epsilon", "'privacy.epsilon'?"),
        ("mixx.D", "'mix.D'?"),
        ("plant.A.0.1", "count from 1"),
    ],
)
def test_an_unknown_setting(tmp_path, key, words):
    assert words in str(refusal(written(tmp_path), {key: 1}))


def test_a_setting_mends_the_file_and_finds_its_own_file(tmp_path, monkeypatch):
    (tmp_path / "elsewhere").mkdir()
    path = written(tmp_path / "elsewhere", altered(("{each: 1}", "{file: gone.csv}")))
    monkeypatch.chdir(tmp_path)
    np.save("D.npy", [[1.0, 1.0]])
    assert predicted(path, {"mix.D": "{file: D.npy}"}) == pytest.approx(predicted(written(tmp_path)))


def test_parameters_may_come_in_any_order(tmp_path):
    scenario = dp.load(written(tmp_path, altered(("n: 2", "n: 2 * e, e: 1 + lambda, lambda: 1"))))
    assert scenario.topologies["main"].parameters["n"] == 4


def test_a_sweep_is_a_grid_and_a_setting_pins_it(tmp_path):
    path = written(tmp_path, TEXT + "sweep: {n: [1, 2], privacy.epsilon: [0.5, ln(3)]}")
    points = dp.load(path).with_sweep({"parameters.n": "3,4"}).points()
    assert [tuple(values.values()) for values, _ in points] == [
        (e, n) for e in (0.5, np.log(3)) for n in (3, 4)
    ]
    last = points[-1][1]
    assert (last.topologies["main"].parameters["n"], last.sweep) == (4, {})
    assert dp.load(path, {"n": 7}).sweep == {"privacy.epsilon": (0.5, "ln(3)")}


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("0.1,0.5,1", (0.1, 0.5, 1)),
        ("[1, 2]", (1, 2)),
        ("[1,0],[0,1]", ([1, 0], [0, 1])),
        ("ones", ("ones",)),
    ],
)
def test_the_values_of_a_sweep_from_text(tmp_path, text, values):
    assert dp.load(written(tmp_path)).with_sweep({"mix.D": text}).sweep == {"mix.D": values}


def same_design(one, other):
    first, second = dp.plan(one), dp.plan(other)
    assert (first.predicted, first.guarantee.mu) == (second.predicted, second.guarantee.mu)
    np.testing.assert_equal(first.arrays(), second.arrays())
    assert one.wiring.drivers == other.wiring.drivers


@pytest.mark.parametrize("name", bundled())
def test_a_scenario_saves_and_loads_back_the_same(tmp_path, name):
    scenario = dp.load(name)
    dp.save(scenario, tmp_path / "saved.yaml")
    assert dp.load(tmp_path / "saved.yaml").document.tree == scenario.document.tree


@pytest.mark.parametrize("seed", range(15))
def test_a_random_diagram_saves_and_loads_back_the_same(tmp_path, seed):
    built = random_diagram(seed)
    dp.save(built, tmp_path / "saved.yaml")
    same_design(built, dp.load(tmp_path / "saved.yaml").topologies["main"])


def test_several_diagrams_with_large_arrays_and_their_own_blocks(tmp_path):
    many = dp.Agent(count=500, A={"per_agent": np.linspace(0.1, 0.9, 500)}, C=1, W=1, V=1, rho=1)
    first = diagram(f"plant.y -> mix -> noise -> {TAIL}", plant=many, mix=dp.Aggregator(D=np.ones((1, 500))))
    diagrams = {
        "sum": first,
        "tilted": first.add(mix=dp.Aggregator(D=np.linspace(1, 2, 500))),
        "bare": first.rewire("plant.y -> filter", private=False),
    }
    dp.save(dp.Scenario.of(diagrams, runs=7), tmp_path / "saved.yaml")
    loaded = dp.load(tmp_path / "saved.yaml")
    assert (len(loaded.files), loaded.run.runs) == (3, 7)
    for name, built in diagrams.items():
        same_design(built, loaded.topologies[name])
    dp.save(loaded.only("bare"), tmp_path / "bare.yaml")
    assert predicted(tmp_path / "bare.yaml") == [dp.plan(diagrams["bare"]).predicted]


def test_saving_loses_nothing(tmp_path):
    class Apply(dp.Block):
        function: object

    path = written(tmp_path)
    built = diagram(f"plant.y -> noise -> {TAIL}")
    with pytest.raises(dp.InputError, match="exists"):
        dp.save(built, path)
    with pytest.raises(dp.InputError, match=r"blocks.f.function is a ufunc"):
        dp.save(built.add(f=Apply(function=np.sin)).wire("out -> f"), path, force=True)
    assert path.read_text(encoding="utf-8") == TEXT


def test_a_group_of_agents_is_set_by_its_name():
    named, numbered = (predicted("traffic", {f"vehicles.agents.{group}.V": 900}) for group in ("van", 2))
    assert named == numbered != predicted("traffic")
