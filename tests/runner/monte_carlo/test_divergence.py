import warnings

import numpy as np
import pytest

import dpblocks as dp
from dpblocks.blocks.library.score import Score
from dpblocks.runner.log.format import NOT_FINITE, ROUNDING, RUNAWAY

from support.cases.small_diagrams import TAIL, agents, diagram
from support.cases.studies import by_reference, contents, simulated

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


class Root(dp.Block):
    def output(self, step, port):
        return np.sqrt(step.input + 2.5)


def test_nan_is_traced_to_its_block_step_and_run(tmp_path):
    study = diagram("plant.y -> filter -> total -> root -> out", root=Root(), private=False)
    with warnings.catch_warnings(action="ignore"):
        broken = np.isnan(by_reference(dp.plan(study), 200, 12)[0]["root"][..., 0])
    steps = np.where(broken.any(axis=1), broken.argmax(axis=1), -1)
    first = steps[steps >= 0].min()
    words = f"{np.sum(steps >= 0)} of 200 runs.*run {np.argmax(steps == first)}, at step {first}, in the block 'root'"
    with pytest.warns(RuntimeWarning, match=words):
        found = simulated(study, tmp_path, runs=200, steps=12, log="all")
    assert 0 < np.mean(steps >= 0) < 1
    assert np.array_equal(found["failures/step"], steps)


def test_overflow_is_reported_and_never_averaged(tmp_path):
    wires = (
        "plant.y -> noise -> filter -> total -> sum.in1",
        "filter -> total2 -> blast -> sum.in2",
        "sum -> out",
        "sum -> score",
    )
    blocks = {"blast": dp.StateSpace(A=1e3, B=1, C=1), "sum": dp.Sum(), "total2": dp.Readout(L={"each": 1})}
    blocks["score"] = Score()
    with pytest.warns(
        RuntimeWarning, match=r"5 of 5 runs diverged: a value overflowed.*step 5\d, in the block 'blast'"
    ):
        found = simulated(diagram(*wires, **blocks), tmp_path, runs=5, steps=300)
    assert set(found["failures/cause"]) == {NOT_FINITE}
    assert np.isnan(found["metrics/score"]).all() and np.isnan(found["by_step/loss_mean"][60:]).all()
    assert np.isfinite(found["by_step/loss_mean"][:45]).all()


def test_runs_that_escape_a_saturated_controller_are_reported_while_still_finite(tmp_path):
    study = diagram(
        "plant.y -> noise -> filter -> lqr -> clip -> out",
        "clip -> plant.u",
        "clip -> filter.u",
        plant=dp.Agent(A=1.2, B=1, C=1, W=0.01, V=0.01, P0=9, rho=0.01),
        lqr=dp.LQRGain(Q=1, R=1),
        clip=dp.Saturation(lower=-1, upper=1, approximate=True),
    )
    with pytest.warns(RuntimeWarning, match="runs diverged: the loss grew"):
        found = simulated(study, tmp_path, runs=100, steps=120, burn_in=100)
    assert np.array_equal(found["failures/cause"] == RUNAWAY, found["metrics/cost"] > 1e3)
    assert 0 < np.mean(found["failures/cause"] == RUNAWAY) < 0.3


def test_rounding_is_named_before_it_shows_in_any_mean(tmp_path):
    with pytest.warns(RuntimeWarning, match=r"lost precision.*at step 1[12]\d, in the block 'hospitals'"):
        path = dp.run(dp.load("surveillance"), tmp_path / "log.h5", steps=200, runs=300)
    for name in dp.load("surveillance").topologies:
        found = contents(path, f"topologies/{name}")
        last, predicted = found["failures/step"].min(), found["design/predicted"]
        assert set(found["failures/cause"]) == {ROUNDING} and np.isnan(found["metrics/mse"]).all()
        assert np.isnan(found["by_step/loss_mean"][last:]).all()
        assert np.isnan(found["by_step/loss_expected"][last:]).all()
        assert found["by_step/loss_expected"][60:last] == pytest.approx(predicted, rel=1e-4)
        assert abs(found["by_step/loss_mean"][last - 1] / predicted - 1) < 4 * np.sqrt(2 / 300)


@pytest.mark.parametrize(
    ("plant", "steps", "burn_in"),
    [
        (dp.Agent(count=9, A=1, C=1, W=1, V=1, rho=1), 20_000, 100),
        (dp.Agent(count=9, A=1.1, C=1, W=1, V=1, rho=1), 250, 100),
        (agents(x0=1e9), 300, 100),
        (agents(x0=1e17), 900, 800),
    ],
    ids=["marginal", "unstable", "far off", "too far off, but only in the burn-in"],
)
def test_large_states_with_a_sound_error_still_run(plant, steps, burn_in, tmp_path):
    study = diagram(f"plant.y -> mix -> noise -> {TAIL}", plant=plant, mix=dp.Aggregator(D={"each": 1}))
    found = simulated(study, tmp_path, runs=24, steps=steps, burn_in=burn_in)
    mse, expected = found["metrics/mse"], found["by_step/loss_expected"][burn_in:].mean()
    assert abs(mse.mean() - expected) < 4.5 * mse.std(ddof=1) / np.sqrt(24)
    assert expected == pytest.approx(found["design/predicted"], rel=1e-3)


@pytest.mark.parametrize("W", [0, 1])
def test_an_error_that_is_truly_zero_is_not_taken_for_rounding(W, tmp_path):
    study = diagram(
        f"plant.y -> {TAIL}", plant=dp.Agent(A=0.99, C=3, W=W, V=0, P0=W, x0=5, rho=1), private=False
    )
    assert simulated(study, tmp_path, runs=30, steps=200)["metrics/mse"].max() < 1e-25


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_the_step_at_which_rounding_is_named_does_not_depend_on_units(unit, tmp_path):
    plant = dp.Agent(A=2, C=1, W=unit**2, V=unit**2, P0=unit**2, rho=unit)
    with pytest.warns(RuntimeWarning, match=r"lost precision.*step 4[0-3],"):
        simulated(diagram(f"plant.y -> noise -> {TAIL}", plant=plant), tmp_path, runs=20, steps=100)


def test_a_slow_filter_piles_rounding_up_and_is_stopped_sooner(tmp_path):
    """The error does not depend on x0, so any change in it is rounding."""
    means = []
    for x0 in (0, 1e9, 1e10, 3e10, 1e11, 1.7e11, 1e13):
        plant = dp.Agent(A=1, C=1, W=1.1e-6, V=1, P0=1e-3, x0=x0, rho=1)
        study = diagram(f"plant.y -> {TAIL}", plant=plant, private=False)
        with warnings.catch_warnings(action="ignore"):
            means.append(simulated(study, tmp_path, runs=8, steps=4000)["metrics/mse"].mean())
    sound = np.isfinite(means)
    assert sound[1] and not sound[-1]
    assert np.array(means)[sound] == pytest.approx(means[0], rel=0.01)
