"""Each way of evaluating the metric: its value, its gradient, and the bounds that come from it."""

import numpy as np
import pytest

from dpblocks.design import optimal_aggregator
from dpblocks.design.gradients.chandrasekhar import Chandrasekhar
from dpblocks.design.gradients.dense import DenseHorizon, DenseSteady
from dpblocks.design.gradients.galerkin import Galerkin
from dpblocks.design.gradients.galerkin_basis import basis_for, likely_poles
from dpblocks.design.gradients.objective import Objective
from dpblocks.design.problem.scaling import prepare
from dpblocks.design.solvers.direct import Minorant
from dpblocks.design.solvers.dual_bound import lower_bound
from dpblocks.design.solvers.stiefel_lbfgs import Search

from support.cases.design_problems import fleet, plain_metric, random_problem

STABLE, UNSTABLE = {"radii": (0.5, 0.9)}, {"radii": (0.7, 1.2)}
WAYS = {
    "dense": (DenseSteady, UNSTABLE),
    "dense, singular": (DenseSteady, {"singular": True}),
    "horizon": (DenseHorizon, {"horizon": 4}),
    "chandrasekhar": (lambda scaled: Chandrasekhar(scaled, 10_000), STABLE),
    "chandrasekhar, unstable": (lambda scaled: Chandrasekhar(scaled, 10_000), UNSTABLE),
    "galerkin": (lambda scaled: Galerkin(scaled, basis_for(likely_poles(scaled), 1e-6)), STABLE),
    "galerkin, not stable": (
        lambda scaled: Galerkin(scaled, basis_for(likely_poles(scaled), 1e-7), DenseSteady(scaled)),
        {"radii": (0.7, 1, 1.2)},
    ),
}


@pytest.fixture(params=[(way, seed) for way in WAYS for seed in range(2)], ids=str)
def case(request):
    way, seed = request.param
    build, kind = WAYS[way]
    problem = random_problem(seed, count=5, **kind)
    scaled = prepare(problem)
    return problem, scaled, build(scaled)


def feasible(scaled, seed, rows=4):
    return scaled.blocks.orthonormal(np.random.default_rng(seed).normal(size=(rows, scaled.blocks.columns)))


def test_the_value_is_that_of_scipy(case):
    problem, scaled, evaluator = case
    D = feasible(scaled, 0)
    assert evaluator(D).value == pytest.approx(plain_metric(problem, D @ scaled.back.dense()), rel=1e-6)


@pytest.mark.parametrize("regularization", [0, 0.1])
def test_the_gradient_matches_finite_differences(case, regularization):
    _, scaled, evaluator = case
    D, way, step = feasible(scaled, 0), feasible(scaled, 1), 1e-5
    minorant = Minorant(scaled, evaluator(way).hyperplane(), way)
    D = way + 0.05 * D
    for objective in (Objective(scaled, evaluator, regularization), Objective(scaled, minorant)):
        change = objective(D + step * way[::-1]).value - objective(D - step * way[::-1]).value
        assert -2 * np.vdot(objective(D).DG, way[::-1]) == pytest.approx(change / (2 * step), rel=1e-5)


def test_the_minorant_lies_between_the_plane_and_the_metric(case):
    _, scaled, evaluator = case
    D = feasible(scaled, 0)
    evaluation = evaluator(D)
    offset, factor = hyperplane = evaluation.hyperplane()
    minorant = Minorant(scaled, hyperplane, D)
    assert minorant(D).value == pytest.approx(evaluation.value, rel=1e-5)
    for seed, distance in enumerate([0.01, 0.1, 0.3, 1, 10], start=1):
        other = scaled.blocks.clipped(D + distance * feasible(scaled, seed))
        flat, curved = offset - np.sum((other @ factor.T) ** 2), minorant(other)
        assert flat - 1e-7 * offset <= curved.value <= evaluator(other).value
        own = curved.hyperplane()
        assert own.offset - np.sum((other @ own.factor.T) ** 2) == pytest.approx(curved.value)


def test_the_bound_holds_far_from_the_optimum_and_closes_in(case):
    problem, scaled, evaluator = case
    best = optimal_aggregator(problem, solver="sdp").value
    search = Search(Objective(scaled, evaluator), feasible(scaled, 0, scaled.blocks.columns))
    for steps in (0, 2, 5, 60):
        search.advance(steps)
        bound = lower_bound(search.evaluation.hyperplane(), scaled.blocks, search.D, search.value).value
        assert bound <= best
    assert bound > 0.999 * best


def test_a_basis_that_is_too_small_loosens_the_bound_but_keeps_it_true():
    scaled, optimum = prepare(fleet(20)), 1.1792556
    search = Search(
        Objective(scaled, Galerkin(scaled, basis_for(likely_poles(scaled), 0.7))), feasible(scaled, 0, 8)
    )
    search.advance(100)
    assert search.value > optimum * (1 + 1e-4)
    assert (
        0 < lower_bound(search.evaluation.hyperplane(), scaled.blocks, search.D, search.value).value < optimum
    )
