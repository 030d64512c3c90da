"""The matrix form {groups: ...}: subtotals by the agents' names."""

import pytest

import dpblocks as dp

NAMED = [{"name": "a"}, {"name": "van", "count": 3}, {"name": ["x", "y"], "count": 2}]


def designed(D, agents=NAMED, **model):
    blocks = {
        "towns": dp.Agent(**{"A": 0.5, "C": 1, "W": 1, "V": 1, "rho": 1, **model}, agents=agents),
        "mix": dp.Aggregator(D=D),
        "noise": dp.GaussianMechanism(),
        "out": dp.Publish(),
    }
    return dp.plan(dp.Diagram(blocks, ["towns.y -> mix -> noise -> out"], dp.Privacy(1, 1e-5)))


def test_each_group_is_a_named_row_and_the_names_reach_what_is_published():
    plan = designed({"groups": {"north": ["a", "y"], "vans": "van", "some": ["van 2", 5], "all": ["towns"]}})
    assert plan.D.round(12).tolist() == [[1, 0, 0, 0, 0, 1], [0, 1, 1, 1, 0, 0], [0, 0, 1, 0, 1, 0], [1] * 6]
    assert plan.channels("out").names == ("north", "vans", "some", "all")
    assert plan.sigma == pytest.approx(3**0.5 * designed("ones").sigma[0])  # 'van 2' is in three rows


def test_agents_with_several_channels_need_the_row_to_take():
    two = {"C": [[1], [1]], "agents": [{"name": "a"}, {"name": "b"}]}
    assert designed({"groups": {"g": ["b"]}, "each": [1, 2]}, **two).D.round(12).tolist() == [[0, 0, 1, 2]]
    with pytest.raises(dp.InputError, match=r"each: \[1, 0\]"):
        designed({"groups": {"g": ["b"]}}, **two)


def test_a_number_is_a_name_where_the_names_are_numbers():
    coded = [{"name": 13}, {"name": 1}]
    assert designed({"groups": {"g": [1]}}, coded).D.tolist() == [[0, 1]]
    with pytest.raises(dp.InputError, match="no agent called 2"):
        designed({"groups": {"g": [2]}}, coded)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ({"g": ["vann"]}, "Did you mean 'van'"),
        ({"g": [7]}, "from 1 to 6"),
        ({"g": []}, "no agent"),
        ([], "entries"),
    ],
)
def test_a_mistake_is_named(groups, message):
    with pytest.raises(dp.InputError, match=message):
        designed({"groups": groups})
