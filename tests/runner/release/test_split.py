"""Post-processing learns of the measurements through the noisy signals alone."""

import gc
import sys
import traceback
import types
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import dpblocks as dp
from dpblocks.blocks.estimator import FilterBlock
from dpblocks.runner.records.intervals import ErrorModel
from dpblocks.runner.records.schedule import Schedule
from dpblocks.runner.records.split import Split
from dpblocks.runner.release import opendp_noise
from dpblocks.runner.release.post_processing import PostProcessing
from dpblocks.runner.release.private_stage import PrivateStage
from dpblocks.runner.release.publisher import Publisher

from support.cases.own_blocks import squashed
from support.cases.random_diagrams import random_diagram
from support.cases.releases import known_noise, time_block, with_gaps
from support.cases.small_diagrams import TAIL, agents, diagram

SECRET = 7654321.0
Y = np.random.default_rng(0).normal(5, 2, size=(8, 3))
TIMES = [str(t) for t in range(len(Y))]
BARS, SUM = dp.Publish(interval=0.9, lower=0, decimals=1), dp.Aggregator(D="ones")


class Telltale(FilterBlock):
    """Gives its input as its error variance."""

    estimates_input, reads_gaps, gain_bound = True, True, 1.0

    def output(self, step, port):
        return step.input

    def error_variances(self, step, port, L):
        return np.abs(step.input @ L.T)


def differenced(*more, **blocks):
    """out(t) = total(t) - out(t - 1), with the noise inside the loop."""
    wires = ("plant.y -> total -> difference.in1", "noise -> lag -> difference.in2", "difference -> noise")
    return diagram(*wires, *more, difference=dp.Sum(signs="+-"), lag=dp.Delay(), **blocks)


DIAGRAMS = {
    "filter first": diagram("plant.y -> filter -> total -> noise -> out", out=BARS),
    "control before the noise": diagram(
        "plant.y -> filter -> lqr -> noise -> out",
        "noise -> plant.u",
        "noise -> filter.u",
        plant=agents(B=1),
        lqr=dp.LQRGain(Q="ones", R=1),
    ),
    "feedback": differenced("noise -> out"),
    "a source for both": diagram(
        "plant.y -> total -> plus.in1",
        "wave -> plus.in2",
        "plus -> noise -> minus.in1",
        "wave -> minus.in2",
        "minus -> out",
        wave=dp.Sine(period=5),
        plus=dp.Sum(signs="++"),
        minus=dp.Sum(signs="+-"),
    ),
    "two mechanisms in a row": diagram(
        "plant.y -> noise -> total -> noise2 -> out", noise2=dp.GaussianMechanism(sigma=2), out=BARS
    ),
    "a public output": diagram(
        f"plant.y -> link -> mix -> noise -> {TAIL}",
        "link.received -> filter.received",
        link=dp.Dropout(probability=0.3),
        mix=SUM,
        out=BARS,
    ),
    "own block before": diagram("plant.y -> total -> own -> noise -> out", own=Telltale(), out=BARS),
    "own block after": diagram("plant.y -> total -> noise -> own -> out", own=Telltale(), out=BARS),
    "own subclass": diagram("plant.y -> noise -> own -> out", own=squashed(dp.Gain)(K=0.1), out=BARS),
}


def case(name):
    if isinstance(name, int):
        return random_diagram(name, linear=name % 2 == 0)
    if name in DIAGRAMS:
        return DIAGRAMS[name]
    return next(one for one in dp.load(name).topologies.values() if one.private)


def all_that_is_given(wired, offset, leak, monkeypatch):
    """The outcome of a release whose mechanisms give fixed values, plus `leak` times their input."""
    noises, draws = np.random.default_rng(1), np.random.default_rng(2)
    monkeypatch.setattr(
        opendp_noise, "with_noise", lambda signal, _: noises.normal(size=len(signal)) + leak * signal
    )
    monkeypatch.setattr(
        opendp_noise, "other_draws", lambda _, steps, width: draws.normal(size=(len(steps), 1, width))
    )
    release = dp.Release(wired)
    publisher, steps = release._publisher, min(6, (wired.horizon or 6) + 1)
    y = np.random.default_rng(offset).normal(offset, 1 + offset, size=(steps, publisher.widths.sum()))
    table, given = pd.DataFrame(with_gaps(y, (2, 0))), []
    for rows in (table[:1], table[1:], table[-1:].rename(lambda t: t + 9)):  # the last is refused
        try:
            frame = release.table(rows)
            given.append((frame.to_numpy().tobytes(), list(frame), frame.attrs))
        except dp.DpblocksError as error:
            given.append(str(error))
    assert release.steps == steps
    memory = publisher._post.memory() | publisher.schedule.gains.memory()
    return given, release.statement, {name: one.tobytes() for name, one in memory.items()}


@pytest.mark.parametrize("name", [*DIAGRAMS, "scalar", "lossy", "starter", *range(8)])
def test_with_the_noisy_signals_held_fixed_the_measurements_change_nothing(name, monkeypatch):
    wired = case(name)
    assert all_that_is_given(wired, 0, 0, monkeypatch) == all_that_is_given(wired, 1000, 0, monkeypatch)


@pytest.mark.parametrize("name", ["feedback", "own block after", 0])
def test_control_a_trace_of_the_measurements_in_the_noisy_signals_is_noticed(name, monkeypatch):
    wired = case(name)
    assert all_that_is_given(wired, 0, 1e-3, monkeypatch) != all_that_is_given(wired, 1000, 1e-3, monkeypatch)


def arrays_within(root):
    """Every array that an object refers to, however indirectly, and those of which they are views."""
    seen, pending = {}, [root]
    while pending:
        one = pending.pop()
        if id(one) not in seen and not isinstance(one, type | types.ModuleType | types.FunctionType):
            seen[id(one)] = one
            pending += [one.base] if isinstance(one, np.ndarray) else gc.get_referents(one)
    return [one for one in seen.values() if isinstance(one, np.ndarray)]


def holds_the_secret(root):
    return any((one == SECRET).any() for one in arrays_within(root) if one.dtype == float)


@pytest.mark.parametrize(
    ("wires", "is_before"),
    [("noise -> spy -> out", False), ("spy -> noise -> out", True)],
)
def test_a_hostile_block_finds_a_measurement_only_before_the_noise(wires, is_before, monkeypatch):
    found = []

    class Spy(dp.Block):
        gain_bound = 1.0

        def output(self, step, port):
            found.append(holds_the_secret(step))
            return step.input

    monkeypatch.setattr(opendp_noise, "with_noise", lambda signal, _: np.ones_like(signal))
    publisher = Publisher(dp.plan(diagram(f"plant.y -> lag -> {wires}", lag=dp.Delay(), spy=Spy())))
    found.clear()
    publisher.advance(0, with_gaps(np.full_like(Y, SECRET), (2, 0)), TIMES, None)
    assert (len(found), any(found)) == (len(Y), is_before)
    assert holds_the_secret(publisher._private)
    assert not holds_the_secret([publisher._post, publisher.schedule])


def test_a_private_block_that_writes_to_what_it_is_handed_reaches_nothing_after_the_noise(monkeypatch):
    class Vandal(dp.Block):
        inputs, gain_bound, channelwise = ("in", "back"), 1.0, True

        def width(self, output, site):
            return site.layout()

        def output(self, step, port):
            for array in arrays_within([step.inputs["back"], step.present]):
                if array.flags.writeable:
                    written.append(array.dtype)
                    array[...] = SECRET
            return step.input

    written = []
    known_noise(monkeypatch)
    wires = ("plant.y -> own -> noise -> out", "level -> own.back", "level -> out2")
    publisher = Publisher(dp.plan(diagram(*wires, own=Vandal(), level=dp.Constant(value=[1, 2, 3]))))
    written.clear()
    y = with_gaps(Y, (2, 0))
    values, _ = publisher.advance(0, y, TIMES, None)
    assert {np.dtype(float), np.dtype(bool)} <= set(written)
    assert np.isnan(values[2]).any()
    assert (values[:, 3:] == [1, 2, 3]).all()


def complain(value):
    print(value)
    print(value, file=sys.stderr)
    warnings.warn(str(value), stacklevel=1)
    raise ValueError(value)


def throw(error):
    raise error


@pytest.mark.parametrize(
    "misdeed",
    [
        complain,
        lambda value: sys.exit(str(value)),
        lambda value: throw(MemoryError(value)),
        lambda value: throw(KeyboardInterrupt(value)),
        lambda value: throw(dp.InputError(str(value), block=str(value))),
        lambda value: np.zeros((int(value), 0)),
        lambda value: type(f"Is{value:.0f}", (), {})(),
    ],
)
def test_nothing_that_a_private_block_says_or_raises_gets_out(misdeed, capsys, recwarn):
    class Loud(dp.Block):
        gain_bound = 1.0

        def output(self, step, port):
            return misdeed(SECRET) if step.input.max() == SECRET else step.input

    wired = diagram("plant.y -> loud -> noise -> out", loud=Loud())
    with pytest.raises((dp.DpblocksError, KeyboardInterrupt)) as failure:
        dp.Release(wired).step([SECRET, 0, 0])
    assert failure.value.__context__ is None
    assert isinstance(failure.value, KeyboardInterrupt) or "the block 'loud' failed" in str(failure.value)
    assert "765" not in "".join([*traceback.format_exception(failure.value), *capsys.readouterr()])
    assert len(recwarn) == 0


@pytest.mark.parametrize(("name", "has_interval"), [("own block before", False), ("own block after", True)])
def test_a_filter_before_the_noise_is_never_asked_for_its_error(name, has_interval, monkeypatch):
    """Not even if the error model wanted it."""
    known_noise(monkeypatch)
    monkeypatch.setattr(ErrorModel, "_doubt", lambda *_: None)
    _, variances = Publisher(dp.plan(DIAGRAMS[name])).advance(0, Y, TIMES, None)
    assert np.isfinite(variances).any() == has_interval


def test_a_loop_through_both_stages_goes_step_by_step_and_an_open_one_all_at_once(monkeypatch):
    draws = np.random.default_rng(3).normal(size=len(Y))
    calls = known_noise(monkeypatch, draws)
    plan = dp.plan(differenced("noise -> out"))
    expected = [0.0]
    for row, draw in zip(Y, draws, strict=True):
        expected.append(row.sum() - expected[-1] + plan.sigma[0] * draw)
    assert Publisher(plan).advance(0, Y, TIMES, None)[0][:, 0] == pytest.approx(expected[1:])
    assert len(calls) == len(Y)

    calls = known_noise(monkeypatch)
    values, _ = Publisher(dp.plan(DIAGRAMS["a source for both"])).advance(0, Y, TIMES, None)
    assert values[:, 0] == pytest.approx(Y.sum(axis=1))
    assert len(calls) == 1


def test_post_processing_runs_alone_on_the_noisy_signals_and_again_from_its_memory():
    plan = dp.plan(
        differenced("noise -> out", "lag -> smooth -> out2", smooth=dp.StateSpace(A=0.5, B=1, C=1))
    )
    y = with_gaps(Y, (2, 0))
    values, _ = Publisher(plan).advance(0, y, TIMES, None)
    schedule = Schedule(Split(plan))
    post = PostProcessing(schedule.split.post, ErrorModel(schedule), 1, opendp_noise.other_draws)
    assert set(schedule.split.post.program.wiring.blocks) == {"lag", "smooth", "out", "out2"}

    def alone(block):
        for crossing in post.advance(block):
            if crossing.value is None:
                crossing.value = values[block.steps, None, :1][crossing.rows]
        return post.published(block)[0]

    first, memory = alone(time_block(schedule, 0, y[:4])), post.memory()
    rest = alone(block := time_block(schedule, 4, y[4:]))
    assert np.vstack([first, rest]) == pytest.approx(values)
    assert alone(block) != pytest.approx(rest)
    post.recall(memory)
    assert alone(block).tolist() == rest.tolist()


@pytest.mark.parametrize(("factor", "cause"), [(1.2, "more than its design states"), (2.0, "overspent")])
def test_the_private_stage_checks_the_program_that_it_would_step(factor, cause):
    plan = dp.plan(diagram("plant.y -> total -> noise -> out", noise=dp.GaussianMechanism(share=0.5)))
    PrivateStage(Split(plan))
    part = plan.program.parts["total"]
    louder = replace(part, terms=[{key: matrix * factor for key, matrix in part.terms[0].items()}])
    spoilt = replace(plan.program, parts={**plan.program.parts, "total": louder})
    with pytest.raises(dp.PrivacyError, match=cause):
        PrivateStage(Split(types.SimpleNamespace(program=spoilt, guarantee=plan.guarantee)))


def test_there_is_no_private_stage_for_a_topology_without_privacy():
    with pytest.raises(dp.PrivacyError, match="private: false"):
        PrivateStage(Split(dp.plan(diagram("plant.y -> total -> out", private=False))))
