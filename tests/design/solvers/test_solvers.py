"""The two solvers against each other, against SciPy, and against values computed with CVXPY."""

from dataclasses import replace

import numpy as np
import pytest

from dpblocks.design import evaluate, optimal_aggregator
from dpblocks.design.problem.premix import simplified
from dpblocks.design.problem.scaling import prepare
from dpblocks.design.solvers.sdp import solve_sdp
from dpblocks.theory.population import Population, joined

from support.cases.design_problems import (
    KAPPA,
    agents,
    coupled_problem,
    drifting,
    fleet,
    lqg,
    plain_metric,
    random_problem,
    regulated,
    rescaled,
    scalars,
    surveillance,
    total,
)


def solved(problem, **options):
    return optimal_aggregator(problem, reuse=False, **options)


def random_lqg(seed):
    problem, random = random_problem(seed), np.random.default_rng(seed)
    size = problem.weights.shape[-1]
    root = random.normal(size=(size, size))
    return regulated(problem.population, random.normal(size=(size, 2)), root @ root.T, np.eye(2))


KINDS = {
    "stable": lambda seed: random_problem(seed, radii=(0.3, 0.8, 0.97)),
    "unstable": lambda seed: random_problem(seed, radii=(0.8, 1.1, 1.4)),
    "marginal": lambda seed: random_problem(seed, radii=(0.8, 1.0)),
    "singular W and zero V": lambda seed: random_problem(seed, singular=True),
    "twins with unlike weights": lambda seed: random_problem(seed, count=3, twins=True),
    "horizon": lambda seed: random_problem(seed, count=3, horizon=4),
    "singular horizon": lambda seed: random_problem(seed, count=3, horizon=3, singular=True),
    "lqg": random_lqg,
    "coupled": lambda seed: coupled_problem(seed, shared=seed),
    "coupled, unstable": lambda seed: coupled_problem(seed, radius=1.2),
    "coupled, horizon": lambda seed: coupled_problem(seed, horizon=2),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
def test_the_solvers_agree_and_the_bound_is_below_the_sdp(kind, seed):
    problem = KINDS[kind](seed)
    direct, by_sdp = solved(problem, solver="direct"), solved(problem, solver="sdp")
    reported = problem.constant + solve_sdp(prepare(simplified(problem).problem))[1]
    assert (direct.solver, by_sdp.solver) == ("direct", "sdp")
    assert direct.value == pytest.approx(by_sdp.value, rel=1e-4)
    assert direct.value == pytest.approx(reported, rel=1e-4)
    assert direct.lower_bound <= min(by_sdp.value, reported * (1 + 1e-6))
    for design in (direct, by_sdp):
        assert design.gap <= 1e-4
        assert design.notes == ()
        assert design.value == pytest.approx(plain_metric(problem, design.D), rel=1e-6)
        assert 1 - 1e-12 < problem.sensitivity(design.D) <= 1


@pytest.mark.parametrize(
    ("problem", "optimum"),
    [
        (fleet(10), 0.6698336),
        (lqg(), 1.3743746),
        (surveillance(), 160.0152),
        (surveillance(1e-4), 153.1842),
        (surveillance(0), 153.1794),
        (drifting(), 2.0565478),
        (total(Population((agents(1, 1, 0.5, 0.9, 50, count=100),))), 600.07297),
    ],
)
@pytest.mark.parametrize("solver", ["direct", "sdp"])
def test_reference_values(problem, optimum, solver):
    design = solved(problem, solver=solver)
    assert design.value == pytest.approx(optimum, rel=2e-5)
    assert optimum * (1 - 1e-4) <= design.lower_bound <= optimum * (1 + 1e-6)


@pytest.mark.parametrize(
    ("n", "lowest", "best", "summed", "apart"),
    [
        (20, 1.1792555, 1.1792556, None, 1.8446899),
        (100, 4.5080, 4.50814, 4.886128, 9.5919107),
        (300, 12.0129, 12.01432, 13.09355, 29.213903),
        (1000, 37.441, 37.47615, 41.36361, 97.821634),
    ],
)
def test_the_fleet(n, lowest, best, summed, apart):
    problem = fleet(n)
    design = solved(problem)
    assert lowest <= design.value <= best * (1 + 1e-5)
    assert best * (1 - 1.1e-4) <= design.lower_bound <= best
    assert evaluate(problem, np.diag(1 / problem.population.rho)) == pytest.approx(apart, rel=1e-6)
    assert summed is None or evaluate(problem, np.ones(n)) == pytest.approx(summed, rel=1e-6)


def test_three_rows_are_enough_for_surveillance():
    design = solved(surveillance(), gap=1e-6, max_rows=3)
    sums = design.D.reshape(len(design.D), 4, 3, 2)[:, :, 0].reshape(-1, 8)
    kinds = surveillance(count=1)
    summed = joined([replace(group, W=3 * group.W, V=3 * group.V) for group in kinds.population.groups])
    assert plain_metric(replace(kinds, population=summed), sums) == pytest.approx(160.0152, abs=1e-4)


@pytest.mark.parametrize("kind", ["unstable", "singular W and zero V", "horizon"])
@pytest.mark.parametrize("solver", ["direct", "sdp"])
def test_units_change_nothing_but_the_units(kind, solver):
    problem, random = KINDS[kind](1), np.random.default_rng(0)
    population, plain = problem.population, solved(problem, solver=solver)
    sizes = population.states.sum(), len(population)
    for x, y in [
        (1e6, 1e6),
        (1e-6, 1e-6),
        (1e6, 1e-6),
        [1e6 ** random.uniform(-1, 1, size) for size in sizes],
    ]:
        x, y = x * np.ones(sizes[0]), y * np.ones(sizes[1])
        scaled = rescaled(problem, x, y)
        design = solved(replace(scaled, weights=scaled.weights * x[0]), solver=solver)
        assert design.value == pytest.approx(plain.value * x[0] ** 2, rel=1e-5, abs=0)
        assert design.gap <= 1e-4
        back = design.D * np.repeat(y, population.measurements)
        assert plain_metric(problem, back) == pytest.approx(plain.value, rel=1e-5)


@pytest.mark.parametrize("horizon", [None, 3])
def test_merging_like_agents_loses_nothing(horizon):
    problem = total(scalars([0.9, 0.5, 0.9, 0.9], 1, 0.1, 0.2, [1, 1, 1, 2]), horizon=horizon)
    assert simplified(problem).problem.channels == 3
    assert solved(problem).value == pytest.approx(solve_sdp(prepare(problem))[1], rel=1e-5)


def test_an_agent_that_does_not_matter_is_not_released():
    problem = replace(fleet(4), weights=np.array([[[1.0, 0, 1, 1]]]))
    assert not solved(problem).D[:, 1].any()


def test_a_metric_that_no_aggregator_changes():
    design = solved(total(scalars([0.5, 0.8], 0, 1, 1)))
    assert design.value == design.lower_bound == pytest.approx(1 / 0.75 + 1 / 0.36)


def test_one_agent_has_the_closed_form():
    design = solved(total(scalars(0, 1, 1, 1, rho=2)))
    assert design.D.item() == pytest.approx(0.5)
    assert design.value == pytest.approx(1 - 1 / (2 + 4 * KAPPA**2))


@pytest.mark.parametrize(
    "fixed",
    [
        {"premix": np.kron(np.eye(3), [1.0, 2.0])},
        {"premix": np.eye(6)[[0, 2, 3]]},
        {"given": np.array([[1.0, 1, 1, 0, 0, 0]])},
    ],
)
def test_with_a_fixed_matrix_before_or_beside_the_aggregator(fixed):
    problem = fleet(6, **fixed)
    direct = solved(problem)
    assert direct.value == pytest.approx(plain_metric(problem, direct.D), rel=1e-8)
    assert direct.value == pytest.approx(solved(problem, solver="sdp").value, rel=1e-4)
    assert direct.gap <= 1e-4


def test_overlapping_sums_go_to_the_sdp():
    problem = fleet(4, premix=np.array([[1.0, 1, 1, 0], [0, 1, -1, 1]]))
    design = solved(problem)
    tried = [plain_metric(problem, D) for D in np.random.default_rng(0).normal(size=(50, 2, 2))]
    assert design.solver == "sdp"
    assert design.value * (1 - 1e-4) <= design.lower_bound <= min(tried)
