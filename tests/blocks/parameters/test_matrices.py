import numpy as np
import pytest

from dpblocks.base.errors import InputError
from dpblocks.blocks.library.agent import Agent
from dpblocks.blocks.parameters.matrices import Scope, read, read_covariance
from dpblocks.blocks.signal_matrices import _thin_factor

SCOPE = Scope({"n": 2.0}, horizon=2, agents=np.array([1, 2]))


@pytest.mark.parametrize(
    ("written", "matrix"),
    [
        (3, [[3]]),
        ([1, "n"], [[1, 2]]),
        ([[1], [2]], [[1], [2]]),
        (np.array([[1, 2]]), [[1, 2]]),
        ({"diag": [1, 2]}, [[1, 0], [0, 2]]),
        ({"square_of": [1, 2]}, [[1, 2], [2, 4]]),
    ],
)
def test_forms_become_floats(written, matrix):
    found = read(written, SCOPE)
    assert found.dtype == np.float64
    assert found.tolist() == [[matrix]]


def test_steps_and_agents_have_their_own_axes():
    assert read("10 * t + i", SCOPE)[..., 0, 0].tolist() == [[1, 2], [11, 12], [21, 22]]
    assert read({"per_step": [5, "t", "i"]}, SCOPE)[..., 0, 0].tolist() == [[5, 5], [1, 1], [1, 2]]
    assert read({"per_agent": [5, "t"]}, SCOPE)[..., 0, 0].tolist() == [[5, 0], [5, 1], [5, 2]]


@pytest.mark.parametrize(
    ("written", "message"),
    [
        ([[1, 2], [3]], "row 2"),
        ([], "empty"),
        ([1, None], "found nothing"),
        ([True], "expected a number"),
        ([[[1]]], "found a list"),
        (np.array([np.nan]), "finite"),
        ({"diagonal": [1]}, "Did you mean 'diag'"),
        ({"per_step": [1]}, "3 entries"),
        ({"per_step": [1, [1, 2], 1]}, "1x2 but must be 1x1"),
    ],
)
def test_bad_matrices_are_named(written, message):
    with pytest.raises(InputError, match=message):
        read(written, SCOPE)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_a_covariance_is_judged_in_its_own_units(unit):
    rounded = unit * np.array([[2, 1 + 1e-13], [1, 0.5]])
    found = read_covariance(rounded, Scope(), 2)[0, 0]
    assert np.array_equal(found, found.T)
    for wrong, message in [
        ([[2, 1], [0.9, 1]], "not symmetric"),
        ([[1, 2], [2, 1]], "negative eigenvalue"),
        ([[1e9, 0], [0, -1e-3]], "negative"),
    ]:
        with pytest.raises(InputError, match=message):
            read_covariance(unit * np.array(wrong), Scope(), 2)


def test_groups_take_defaults_and_may_differ_in_dimensions():
    groups = [
        {"count": 2, "A": "i / 10", "C": 1, "name": "meter"},
        {"A": np.eye(2), "C": [1, 0], "B": [[0], [1]]},
    ]
    roster = Agent(W=2, V=1, rho="i", agents=groups).roster(Scope())
    agents = roster.population
    assert np.diag(agents.matrix("A").dense()).tolist() == [0.1, 0.2, 1, 1]
    assert agents.matrix("B").dense().tolist() == [[0], [0], [0], [1]]
    assert np.array_equal(agents.matrix("W").dense(), 2 * np.eye(4))
    assert agents.rho.tolist() == [1, 2, 3]
    assert [roster.name(index) for index in range(3)] == ["meter 1", "meter 2", None]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"C": [1, 0, 0]}, "is 1x3 but must be 1x2: there are 2 state.s. in agents 1 to 3"),
        ({"B": [0, 1]}, "write a column"),
        ({"x0": 5}, "must have 2"),
        ({"rho": "2 - i"}, "positive .* at i = 2"),
        ({"V": None}, "no V is given"),
        ({"W": "t"}, "horizon"),
        ({"count": 10**12}, "20,000,000"),
    ],
)
def test_a_bad_agent_is_named(change, message):
    parameters = {"A": np.eye(2), "C": [1, 0], "W": 1, "V": 1, "rho": 1, "count": 3} | change
    with pytest.raises(InputError, match=message):
        Agent(**parameters).roster(Scope())


def test_a_block_keeps_its_own_copy():
    A = np.eye(2)
    block = Agent(A=A)
    A[0, 0] = 5
    assert block.A[0, 0] == 1
    with pytest.raises(AttributeError):
        block.A = A


def test_the_root_of_all_ones_is_the_sum_and_not_its_negative():
    assert _thin_factor(np.ones((1, 4, 4))) == pytest.approx(np.ones((1, 1, 4)))
