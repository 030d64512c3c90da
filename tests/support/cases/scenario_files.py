"""A small scenario's text, to be altered and written by tests."""

import pytest

import dpblocks as dp

TEXT = """\
version: 1
description: Zwei Zähler.
privacy: {epsilon: 1, delta: 1e-5}
parameters: {n: 2}
blocks:
  plant:
    type: Agent
    count: n
    A: [[0.9, 0.1], [0, 0.5]]
    C: [1, 0]
    W: 0.1
    V: 0.25
    rho: 1
  mix:    {type: Aggregator, D: {each: 1}}
  noise:  {type: GaussianMechanism}
  filter: {type: KalmanFilter}
  total:  {type: Readout, L: {each: [1, 0]}}
  out:    {type: Publish}
wires:
  - plant.y -> mix -> noise
  - noise -> filter -> total -> out
run: {steps: 20, burn_in: 10, runs: 4}
"""


def altered(*changes):
    text = TEXT
    for old, new in changes:
        assert text.count(old) == 1, old
        text = text.replace(old, new)
    return text


def written(folder, text=TEXT, name="s.yaml"):
    path = folder / name
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return path


def predicted(source, settings=None, **options):
    scenario = dp.load(source, settings, **options)
    return [dp.plan(diagram).predicted for diagram in scenario.topologies.values()]


def refusal(source, settings=None, **options):
    with pytest.raises(dp.InputError) as raised:
        dp.load(source, settings, **options).check()
    return raised.value
