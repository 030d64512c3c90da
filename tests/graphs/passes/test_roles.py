"""Passes ask for roles, so that a new block needs no change to them."""

import ast
from pathlib import Path

import numpy as np
import pytest

import dpblocks as dp
from dpblocks.blocks.library import LIBRARY

from support.cases import own_blocks
from support.cases.small_diagrams import TAIL, agents, plan

ROOT = Path(__file__).parents[3]
# These types are roles themselves: a subclass of one plays its part. The trust in the mechanism is closed.
ROLES = {"Agent", "Aggregator", "Publish", "Score", "GaussianMechanism"}
DRAWN_AS_SYMBOLS = {"plan_json.py": {"Gain", "Sum"}}
TWO_STAGE = f"plant.y -> mix -> noise -> {TAIL}"


def classes_tested_for(source):
    """The names that some code compares a block's class with."""
    for node in ast.walk(ast.parse(source)):
        called = isinstance(node, ast.Call) and ast.unparse(node.func).rpartition(".")[2]
        if called in ("isinstance", "issubclass", "of_type") or (
            isinstance(node, ast.Compare) and ast.unparse(node.left).startswith("type(")
        ):
            yield from (part.id for part in ast.walk(node) if isinstance(part, ast.Name))


def test_no_pass_tests_for_a_concrete_class():
    assert set(classes_tested_for("isinstance(b, Sum | Gain) or type(b) is Delay")) >= {
        "Sum",
        "Gain",
        "Delay",
    }
    files = [
        path
        for folder in ("graphs/passes", "graphs/compile", "runner")
        for path in (ROOT / folder).rglob("*.py")
    ]
    assert len(files) > 40
    found = {
        f"{path.name}: {name}"
        for path in files
        for name in classes_tested_for(path.read_text(encoding="utf-8"))
        if name in set(LIBRARY) - ROLES - DRAWN_AS_SYMBOLS.get(path.name, set())
    }
    assert not found


def test_a_static_gain_is_told_by_what_it_defines():
    class Twice(dp.Block):
        def matrices(self, site):
            return [{("out", "in"): 2 * np.eye(site.width())}]

    assert all(block.is_static_gain for block in (Twice(), dp.Sum(), dp.Readout(L=1), dp.Publish()))
    others = (dp.Delay(), dp.GaussianMechanism(), dp.Constant(value=1), own_blocks.squashed(dp.Gain)(K=1))
    assert not any(block.is_static_gain for block in others)
    doubled, plain = (
        plan("plant.y -> mix -> noise -> filter -> total -> twice -> out", twice=Twice()),
        plan(TWO_STAGE),
    )
    assert (doubled.predicted, doubled.lower_bound) == pytest.approx(
        (4 * plain.predicted, 4 * plain.lower_bound), 1e-4
    )


def test_a_mixin_that_steps_differently_loses_the_promises_of_its_base():
    class Loud:
        def output(self, step, port):
            return 100 * step.input

    class LoudClip(Loud, dp.Saturation):
        pass

    block = LoudClip(lower=0, upper=1)
    assert (block.gain_bound, block.output_span, block.follows_input) == (None, None, None)
    assert not block.behaves_as(dp.Saturation)
    assert own_blocks.renamed(dp.Saturation)(upper=1).behaves_as(dp.Saturation)


@pytest.mark.parametrize("loop", [False, True])
def test_a_filter_of_ones_own_is_scored_and_gets_the_optimal_matrix_of_its_model(loop):
    wires = (
        ["plant.y -> mix -> noise -> filter -> lqr -> out -> plant.u", "out -> filter.u"]
        if loop
        else [TWO_STAGE]
    )
    blocks = {"plant": agents(B=1), "lqr": dp.LQRGain(Q="ones", R=1)} if loop else {}
    own, kalman = plan(*wires, filter=own_blocks.Observer(), **blocks), plan(*wires, **blocks)
    assert own.metric == kalman.metric
    assert pytest.approx(kalman.D) == own.D
    assert (own.predicted, own.lower_bound) == (None, None)
    assert "'filter'" in own.notes[0]
