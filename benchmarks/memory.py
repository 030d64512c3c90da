"""A first stage with memory: the time to design it, and what it gains over a matrix and over one shared filter.

    python benchmarks/memory.py [lqg | fleet | quality ...]

A time is that of `dpblocks.plan` with an empty cache, beside that of the optimal matrix for the same agents.
"""

import os
import sys
import tempfile
import time
from functools import partial
from unittest import mock

import dpblocks as dp
from dpblocks.design.memory import solve

STRICT = {"privacy.epsilon": 1, "privacy.delta": 1e-5, "privacy.calibration": "exact"}


def designed(scenario, order, settings):
    """The predicted metric, and the seconds that it took."""
    agents = {"lqg": "plant", "fleet": "fleet"}[scenario]
    settings = {f"{agents}.adjacency": "events", "mix.memory": order, **settings}
    diagram = dp.load(scenario, settings).topologies["two_stage"]
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, DPBLOCKS_CACHE=folder):
        start = time.perf_counter()
        return dp.plan(diagram).predicted, time.perf_counter() - start


def speed(scenario, settings):
    (matrix, quick), (value, seconds) = (designed(scenario, order, settings) for order in (0, 2))
    print(
        f"{scenario} {settings or ''}: memory 2 gives {value:.6g} in {seconds:.1f} s, "
        f"{seconds / quick:.1f} times the {quick:.1f} s of the matrix, which gives {matrix:.6g}"
    )


def quality():
    for scenario, settings in [("lqg", {}), ("lqg", STRICT), ("fleet", {"n": 10})]:
        matrix, first, second = (designed(scenario, order, settings)[0] for order in range(3))
        with mock.patch.object(solve, "design_memory", partial(solve.design_memory, search=False)):
            shared = designed(scenario, 2, settings)[0]
        print(
            f"{scenario} {settings or ''}: matrix {matrix:.5f}, r = 1 {first:.5f}, r = 2 {second:.5f}; "
            f"one shared filter {shared:.5f}, which is {shared / second - 1:.1%} more"
        )


PARTS = {"lqg": partial(speed, "lqg", {}), "fleet": partial(speed, "fleet", {"n": 1000}), "quality": quality}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
