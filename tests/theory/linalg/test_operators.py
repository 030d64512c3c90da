import numpy as np
import pytest
from scipy import sparse

from dpblocks.theory.linalg.operators import Operator


def forms(rng, rows, columns):
    scattered = sparse.random_array((rows, columns), density=0.02, rng=rng)
    yield Operator.of(rng.normal(size=(rows, columns)))
    yield Operator.of(scattered)
    yield Operator.of(scattered, rng.normal(size=(rows, 2)), rng.normal(size=(2, columns)))
    yield Operator.zeros(rows, columns)


@pytest.mark.parametrize(
    "shape", [(3, 4, 5), (90, 2, 110), (120, 100, 80), (2, 3000, 3), (0, 4, 2), (3, 0, 2)]
)
def test_algebra_agrees_with_dense_matrices(shape):
    rng = np.random.default_rng(0)
    rows, inner, columns = shape
    for a in forms(rng, rows, inner):
        vectors = rng.normal(size=(3, inner))
        assert np.allclose(a.apply(vectors), vectors @ a.dense().T)
        assert a.squared_norm() == pytest.approx(np.sum(a.dense() ** 2))
        for b in forms(rng, inner, columns):
            assert np.allclose((a @ b).dense(), a.dense() @ b.dense())
        for b in forms(rng, rows, inner):
            assert np.allclose((a - b).dense(), a.dense() - b.dense())
            assert np.allclose(Operator.hstack([a, b]).dense(), np.hstack([a.dense(), b.dense()]))
            assert np.allclose(Operator.vstack([a, b]).dense(), np.vstack([a.dense(), b.dense()]))


def test_a_filter_update_for_many_agents_stays_factored():
    size = 200_000
    gain, measure = Operator.of(np.ones((size, 3))), Operator.of(np.ones((3, size)))
    update = Operator.diagonal(np.full(size, 0.5)) @ (Operator.identity(size) - gain @ measure)
    assert update.rank == 3
    assert update.base.nnz == size
