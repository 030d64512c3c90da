"""Each mistake gets its line, its cause and its cure, and they come together."""

import pytest

import dpblocks as dp

from support.cases.scenario_files import TEXT, altered, refusal, written

MISTAKES = {
    "type": ("KalmanFilter", "KalmanFiltr", 16, ["unknown type 'KalmanFiltr'", "'KalmanFilter'?"]),
    "key": ("rho: 1", "rhoo: 1", 13, ["unknown key 'rhoo'", "'rho'?"]),
    "top key": ("parameters:", "paramters:", 4, ["'parameters'?"]),
    "port": ("plant.y ->", "plant.yy ->", 20, ["no port 'yy'", "'y'?"]),
    "block": ("-> total", "-> totl", 21, ["no block 'totl'", "'total'?"]),
    "no port": ("plant.y ->", "plant ->", 20, ["plant.y or plant.x"]),
    "duplicate": ("W: 0.1", "W: 0.1\n    W: 0.2", 12, ["duplicate key 'W'", "line 11"]),
    "unwired": ("C: [1, 0]", "C: [1, 0]\n    B: [[1], [0]]", 6, ["nothing is wired to plant.u"]),
    "driven twice": ("run:", "  - mix -> filter\nrun:", 22, ["filter.in is driven twice", "noise and mix"]),
    "shape": ("C: [1, 0]", "C: [1, 0, 0]", 10, ["1x3", "1x2", "agents 1 to 2"]),
    "readout": ("{each: [1, 0]}", "[1, 0]", 17, ["1x2", "1x4"]),
    "covariance": ("W: 0.1", "W: [[1, 2], [2, 1]]", 11, ["negative eigenvalue"]),
    "asymmetric": ("W: 0.1", "W: [[1, 0.5], [0, 1]]", 11, ["not symmetric"]),
    "epsilon": ("epsilon: 1", "epsilon: 0", 3, ["epsilon", "above 0"]),
    "delta": ("delta: 1e-5", "delta: 1", 3, ["delta", "below 1"]),
    "no delta": (", delta: 1e-5", "", 3, ["needs delta"]),
    "burn_in": ("burn_in: 10", "burn_in: 20", 22, ["burn_in", "20 steps"]),
    "unused": ("wires:", "  spare: {type: Gain, K: 2}\nwires:", 19, ["'spare' is used by no topology"]),
    "no type": ("{type: Publish}", "{}", 18, ["needs a 'type'"]),
    "no parameter": (", D: {each: 1}", "", 14, ["Aggregator needs D"]),
    "signal": ("runs: 4", "log: [filtr]", 22, ["no signal 'filtr'", "'filter'?"]),
    "file": ("V: 0.25", "V: {file: v.csv}", 12, ["no file", "v.csv"]),
    "circle": ("n: 2", "n: n + 1", 4, ["depends on itself"]),
    "name": ("n: 2", "n: 2, t: 1", 4, ["has a meaning"]),
    "sweep": ("run:", "sweep: {m: [1, 2]}\nrun:", 22, ["no setting 'm'"]),
    "data": ("run:", "data: {time: day, colums: [a]}\nrun:", 22, ["'columns'?"]),
    "long or wide": ("run:", "data: {time: day}\nrun:", 22, ["'agent' and 'measurements'"]),
    "horizon": ("run:", "horizon: 15\nrun:", 23, ["only 16 steps"]),
}


@pytest.mark.parametrize("name", MISTAKES)
def test_one_mistake_gets_one_message(tmp_path, name):
    old, new, line, words = MISTAKES[name]
    path = written(tmp_path, altered((old, new)))
    (error,) = refusal(path).each()
    assert str(error).startswith(f"{path}:{line}: ")
    assert [word for word in words if word not in str(error)] == [], str(error)


def test_mistakes_of_every_kind_come_together_in_the_order_of_the_file(tmp_path):
    names = ["epsilon", "shape", "covariance", "key", "type", "port", "block", "burn_in"]
    errors = refusal(written(tmp_path, altered(*(MISTAKES[name][:2] for name in names)))).each()
    assert [error.place.line for error in errors] == [MISTAKES[name][2] for name in names]


def test_a_mistake_of_some_topologies_says_which(tmp_path):
    topologies = "topologies:\n  whole: [plant.y -> mix -> noise]\n  half: []\nrun:"
    path = written(tmp_path, altered(("  - plant.y -> mix -> noise\n", ""), ("run:", topologies)))
    assert "nothing is wired to noise.in (in half)" in str(refusal(path))


def test_a_topology_that_is_left_out_need_not_fit(tmp_path):
    fixed = "{wires: [], blocks: {mix: {type: Aggregator, D: [1, 1]}}}"
    scenario = dp.load(written(tmp_path, TEXT + f"topologies: {{any: [], two: {fixed}}}"), {"n": 3})
    scenario.only("any").check()
    with pytest.raises(dp.InputError, match=r"s.yaml:23: .* 1x2 but must be 1x3"):
        scenario.check()


def test_a_leak_is_refused_at_its_wire(tmp_path):
    path = written(
        tmp_path, altered(("mix -> noise\n  - noise -> filter", "noise\n  - plant.y -> mix -> filter"))
    )
    with pytest.raises(dp.PrivacyError, match=r"s.yaml:21: 'out' would publish plant.y without noise"):
        dp.load(path).check()
