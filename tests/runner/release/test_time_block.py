import numpy as np
import pytest
from scipy import sparse

from dpblocks.runner.records.time_block import multiply
from dpblocks.theory.linalg.operators import Operator


@pytest.mark.parametrize("offsets", [[0], [1], [0, -2]])
@pytest.mark.parametrize("rank", [0, 2])
@pytest.mark.parametrize("columns", [100, 110])
def test_a_large_structured_matrix_multiplies_as_its_dense_form(offsets, rank, columns):
    rng = np.random.default_rng(0)
    base = sum(np.eye(100, columns, offset) * rng.integers(0, 4, size=(100, 1)) for offset in offsets)
    left, right = rng.normal(size=(100, rank)), rng.normal(size=(rank, columns))
    signal = rng.normal(size=(3, 2, columns))
    found = multiply(Operator.of(sparse.csr_array(base), left, right), signal)
    assert found == pytest.approx(signal @ (base + left @ right).T)
