from functools import reduce

import numpy as np
import pytest

from dpblocks.theory.running_moments import Moments


def test_batches_merge_to_the_whole_even_far_from_zero():
    values = 1e9 + np.random.default_rng(0).normal(size=(50, 3))
    found = reduce(Moments.merged, map(Moments.of, np.split(values, [1, 7, 30])))
    assert found.samples == 50
    assert found.mean - 1e9 == pytest.approx((values - 1e9).mean(axis=0), abs=1e-6)
    assert found.std == pytest.approx((values - 1e9).std(axis=0, ddof=1), rel=1e-6)
    assert np.isnan(Moments.of(values[:1]).std).all()
