"""Shared marginal modes and shared disturbances keep a filter cheap, and give what the dense solver gives."""

import numpy as np
import pytest
from scipy import sparse

from dpblocks.base.errors import ModeError
from dpblocks.theory.kalman import filter as kalman
from dpblocks.theory.kalman.filter import FilterModel, horizon_filter, steady_filter
from dpblocks.theory.linalg.operators import Operator

WEEK = np.block([[np.eye(1, 7)], [np.zeros((6, 1)), np.vstack([-np.ones(6), np.eye(5, 6)])]])
# For each kind of agent: A from a number between 0 and 1, then C, and the diagonal of W.
AGENTS = {
    "walk": (lambda _: [[1.0]], [1], [1]),
    "trend": (lambda _: [[1.0, 1], [0, 1]], [1, 0], [1, 0.01]),
    "fixed slope": (lambda _: [[1.0, 1], [0, 1]], [1, 0], [1, 0]),
    "vehicle": (lambda own: [[1, 1], [0, 0.5 + 0.45 * own]], [1, 0], [0.1, 1]),
    "week": (lambda _: WEEK, [1, 1, 0, 0, 0, 0, 0], [1, 0.2, 0, 0, 0, 0, 0]),
    "stable": (lambda own: [[0.8 + 0.18 * own]], [1], [1]),
}


def population(kind, count, coupling=None):
    """The model behind three channels, and the first channel's weights."""
    rng, (dynamics, c, w) = np.random.default_rng(0), AGENTS[kind]
    blocks = sparse.csr_array(sparse.block_diag([np.array(dynamics(own)) for own in rng.random(count)]))
    D = np.vstack([np.ones(count), 0.3 * rng.normal(size=(2, count))])
    A, C, W = Operator.of(blocks), np.kron(D, [c]), np.outer(0.01 + 0.04 * rng.random(count), w).ravel()
    if coupling == "consensus":
        A = Operator.of(blocks, 1 - blocks.diagonal()[:, None], np.full((1, count), 1 / count))
    elif coupling is not None:  # a shared disturbance with this pole
        column = sparse.csr_array(rng.random((len(W), 1)))
        A = Operator.of(sparse.bmat([[blocks, column], [None, sparse.csr_array([[coupling]])]]))
        C, W = np.hstack([C, np.zeros((3, 1))]), np.append(W, 0.005)
    V = Operator.of(0.1 * D @ D.T + 14 * np.eye(3))
    return FilterModel(A, Operator.of(C), Operator.diagonal(W), V), Operator.of(C[:1])


CASES = [
    ("walk", 160, None),
    ("trend", 80, None),
    ("vehicle", 160, None),
    ("week", 24, None),
    ("walk", 270, 0.98),
    ("stable", 270, 0.98),
    ("stable", 270, 1.0),
    ("stable", 270, "consensus"),
]


@pytest.mark.parametrize("case", CASES)
def test_it_matches_the_dense_filter(case, monkeypatch):
    model, L = population(*case)

    def results():
        steady = steady_filter(model)
        first = horizon_filter([model] * 3, Operator.identity(L.shape[1]), is_partial=True)
        gain = (L @ steady.steps[0].gain).dense()[0]
        return [steady.error([L], prior=False), first.error([L] * 3, prior=True), *gain]

    found = results()
    monkeypatch.setattr(kalman, "SMALLEST_LOW_RANK", np.inf)
    np.testing.assert_allclose(found, results(), rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize(
    ("kind", "coupling"), sorted({(kind, coupling) for kind, _, coupling in CASES}, key=str)
)
def test_populations_past_the_dense_limit_are_solved(kind, coupling):
    model, L = population(kind, kalman.DENSE_LIMIT + 100, coupling)
    assert 0 < steady_filter(model).error([L], prior=False) < model.V.dense()[0, 0]


def test_one_walk_among_many_behind_few_channels_is_undetectable():
    model, L = population("walk", 3000)
    with pytest.raises(ModeError) as caught:
        steady_filter(model).error([Operator.selection(np.array([17]), L.shape[1])], prior=False)
    assert (caught.value.eigenvalue, caught.value.state) == (1, 17)


@pytest.mark.parametrize("count", [3, 200])
def test_a_steady_gain_is_known_not_to_correct_a_slope_that_has_no_noise(count):
    P0, levels = Operator.identity(2 * count), Operator.diagonal(np.tile([1.0, 0], count))
    fixed, drifting = (steady_filter(population(kind, count)[0]) for kind in ("fixed slope", "trend"))
    assert (fixed.removes(P0), fixed.removes(levels), drifting.removes(P0)) == (False, True, True)
