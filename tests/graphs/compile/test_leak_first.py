"""A leak is reported before any lesser mistake, even one on the leak's own path."""

import pytest

import dpblocks as dp

from support.cases.small_diagrams import plan

SCENARIO = """
privacy: {epsilon: 1, delta: 1e-5}
blocks:
  meters: {type: Agent, count: 4, A: 0.8, C: 1, W: 0.5, V: 0.2, rho: 1}
  noise:  {type: GaussianMechanism}
  filter: {type: KalmanFilter}
  total:  {type: Readout, L: ones}
  out:    {type: Publish}
wires: [meters.y -> filter -> total -> out]
"""


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("KalmanFilter", "KalmanFilter, foo: 1"),
        ("count: 4", "count: m"),
        (", L: ones", ""),
        ("out]", "out -> zzz]"),
    ],
)
def test_in_a_file(right, wrong, tmp_path):
    (path := tmp_path / "s.yaml").write_text(text := SCENARIO.replace(right, wrong))
    with pytest.raises(dp.PrivacyError, match=r"meters\.y -> filter -> total -> out"):
        dp.load(path)
    path.write_text(text.replace("y -> filter", "y -> noise -> filter"))
    with pytest.raises(dp.InputError):
        dp.load(path)


@pytest.mark.parametrize(
    "wires",
    [
        ["{} -> add.in1", "add -> out"],
        ["{} -> add.in1", "add -> add.in2", "add -> out"],
        ["{} -> late -> out"],
    ],
    ids=["an unwired input", "an algebraic loop", "a bad parameter"],
)
def test_in_python(wires):
    blocks = {"add": dp.Sum(), "late": dp.Delay(steps=-1)}
    for source, error in (("plant.y", dp.PrivacyError), ("plant.y -> noise", dp.InputError)):
        with pytest.raises(error):
            plan(*(wire.format(source) for wire in wires), **blocks)
