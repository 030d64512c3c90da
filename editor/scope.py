"""The scope: some signals in the first run of a study, each beside what it should equal.

A seed fixes each run, so no other needs to be made.
"""

import base64
import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dpblocks.analysis import palette
from dpblocks.analysis.plots import canvas
from dpblocks.analysis.results.reader import LogFile, Result
from dpblocks.base.errors import InputError, quote
from dpblocks.blocks.estimator import Estimator, is_estimate
from dpblocks.blocks.library.score import Score
from dpblocks.design.solve import Options
from dpblocks.editor.draft import Draft
from dpblocks.graphs.compile.compiler import compile_diagram
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.program.interconnect import Form, at_step, combine
from dpblocks.graphs.topology.measured import observed_agents
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.monte_carlo.request import Request
from dpblocks.runner.monte_carlo.study import conduct
from dpblocks.theory.arrays import Array
from dpblocks.theory.linalg.operators import Operator

# One for each channel. No two are shades of one hue, so that only a signal and its truth look like a pair.
COLOURS = (palette.BLUE, palette.VERMILLION, palette.GREEN, palette.INK, "#9B30D9", "#B8A000")
_LOOKS: tuple[dict[str, Any], ...] = ({"alpha": 0.75}, {"linestyle": "--"})  # a signal, and its truth
USUAL_CHANNELS = 3
MOST_LISTED = 1000  # channels of a signal to choose from
MOST_STEPS, MOST_VALUES = 2000, 20_000_000  # beyond either, only every so many steps are logged


class Curve(NamedTuple):
    """A linear function of outputs: one form, or one for each step."""

    name: str
    steps: Sequence[Form]


def scope(
    draft: Draft, topology: str, signals: Mapping[str, Sequence[int]], log: Path, options: Options
) -> dict[str, Any]:
    """The picture of these channels of each signal, or of its first few, and the channels to choose from."""
    run = draft.section("run") | {"runs": 1, "log": "none", "log_runs": 1}
    tree = _with_sources(draft, topology, signals)
    scenario = draft.scenario(tree | {"run": run})
    plan = compile_diagram(scenario.topologies[topology], options).finished()
    shown, drawn = [], list[tuple[Sequence[Curve], int, str]]()
    for place, (signal, wanted) in enumerate(signals.items()):
        if (port := plan.wiring.signals.get(signal)) is None:
            raise InputError(f"there is no signal {quote(signal)} in {quote(topology)}")
        names = list(islice(_channel_names(plan, port), MOST_LISTED))
        usual = max(min(USUAL_CHANNELS, len(COLOURS) - len(drawn) - len(signals) + place + 1), 1)
        channels = [one for one in wanted if one < len(names)] or list(range(len(names))[:usual])
        label = signal.removesuffix(".out")
        own = Curve(label, [{port: Operator.identity(plan.program.width(port))}])
        curves = [own, *islice(_counterparts(plan, port), 1)]
        drawn += [(curves, channel, f", {names[channel]}" * (names != ["channel 0"])) for channel in channels]
        shown.append({"signal": signal, "label": label, "channels": channels, "names": names})
    if len(drawn) > len(COLOURS):
        raise InputError(f"a scope shows {len(COLOURS)} channels at most", cure="Remove some first.")

    ports = {port for curves, _, _ in drawn for curve in curves for form in curve.steps for port in form}
    most = min(MOST_STEPS, MOST_VALUES / max(sum(map(plan.program.width, ports)), 1))
    run |= {"log": sorted(map(plan.wiring.label, ports)), "log_every": math.ceil(scenario.run.steps / most)}
    request = Request(out=log, workers=1, solving=options)
    with LogFile(conduct(draft.scenario(tree | {"run": run}), request)) as study:
        picture = _picture(plan, study.results[0], ports, drawn)
    log.unlink()
    return picture | {"shown": shown}


def _with_sources(draft: Draft, topology: str, signals: Mapping[str, Any]) -> dict[str, Any]:
    """The topology's tree. A scoped block that has no wire is made part of it, by a wire to a Gain."""
    tree, blocks, wired = draft.alone(topology), draft.block_paths(topology), draft.wired(topology)
    for signal in signals:
        if (name := signal.partition(".")[0]) in blocks and name not in wired:
            sink, wires = f"scope of {signal.replace('.', ' ')}", tree.get("wires") or []
            tree["blocks"] |= {name: draft.section(*blocks[name]), sink: {"type": "Gain", "K": 1}}
            tree["wires"] = [*([wires] if isinstance(wires, str) else wires), f"{signal} -> {sink}"]
    return tree


def _channel_names(plan: Plan, port: Port) -> Iterator[str]:
    first = 0
    for segment in plan.channels(*port).segments:
        widths = segment.agent_widths
        if segment.fold is None:
            yield from segment.names or (f"channel {first + own}" for own in range(widths[0]))
        else:
            block = segment.fold.block
            for agent, width in enumerate(widths):
                name = plan.rosters[block].name(agent) or f"agent {agent + 1}"
                name += f" of {block}" * (len(plan.rosters) > 1)
                yield from (name + f" [{own}]" * int(width > 1) for own in range(width))
        first += int(widths.sum())


def _counterparts(plan: Plan, port: Port) -> Iterator[Curve]:
    """What a signal should equal, the most telling first: a Score's target, or the truth that it estimates."""
    wiring, program = plan.wiring, plan.program
    for name in wiring.of_type(Score):
        if port in (wiring.drivers[Port(name, "in")], wiring.origin(Port(name, "in"))):
            target = wiring.drivers.get(Port(name, "target"))
            form = {target: Operator.identity(program.width(target))} if target else {}
            yield Curve(f"its target, {wiring.label(target) if target else 0}", [form])
    if program.score and (traces := program.score.traces).get("published"):
        for published, truth in zip(traces["published"], traces["truth"], strict=True):
            (output,) = published.steps[0]
            if port in (output, wiring.origin(Port(output.block, "in"))):
                yield Curve("its true value", truth.steps)
    view = program.network.view([port], lambda one: isinstance(wiring.blocks[one.block], Estimator))
    states = {cut: _true_state(plan, cut) for cut in view.cuts}
    if states and all(states.values()) and all(wiring.blocks[name].is_static_gain for name in view.blocks):
        forms = (view.at(step).signal(port) for step in view.steps(program.horizon))
        yield Curve(
            "its true value", [combine((M, states[cut]) for cut, M in form.items()) for form in forms]
        )


def _true_state(plan: Plan, port: Port) -> Form:
    """What an estimator's output estimates; empty unless that is the agents' state."""
    states = [Port(name, "x") for name in observed_agents(plan.wiring, port.block)]
    ends = np.cumsum([0, *map(plan.program.width, states)])
    if not is_estimate(plan.wiring.blocks[port.block], port.name) or ends[-1] != plan.program.width(port):
        return {}
    identity = Operator.identity(ends[-1])
    return {state: identity.columns(slice(*ends[at : at + 2])) for at, state in enumerate(states)}


def _picture(
    plan: Plan, result: Result, ports: set[Port], drawn: Sequence[tuple[Sequence[Curve], int, str]]
) -> dict[str, Any]:
    arrays = {port: result.signal(plan.wiring.label(port)) for port in ports}
    logged = {port: result.read(array, 0) for port, array in arrays.items()}
    steps = result.axis(next(iter(arrays.values())), 1)
    times, names = np.array(steps) * result.sample_time, []
    with canvas.styled():
        picture, (panel,) = canvas.panels(1)
        for colour, (curves, channel, which) in zip(COLOURS, drawn, strict=False):
            for curve, look in zip(curves, _LOOKS, strict=False):
                names.append(curve.name + which)
                values = canvas.drawable(_values(curve, channel, steps, logged))
                panel.plot(times, values, color=colour, linewidth=1, label=canvas.literal(names[-1]), **look)
        unit = plan.diagram.time_unit
        panel.set_xlabel(
            canvas.literal(f"time ({unit})" if unit else "step" if result.sample_time == 1 else "time")
        )
        picture.legend(loc="outside right upper", fontsize=8, labelspacing=0.3)
        picture.set_size_inches(8.5, 2.6)
    return {"picture": base64.b64encode(picture.render("svg")).decode(), "curves": names}


def _values(curve: Curve, channel: int, steps: range, logged: Mapping[Port, Array]) -> Array:
    row = slice(channel, channel + 1)
    weights = [{port: M.rows(row).dense()[0] for port, M in form.items()} for form in curve.steps]
    values = np.zeros(len(steps))
    for place, step in enumerate(steps):
        for port, own in at_step(weights, step).items():
            values[place] += own[own != 0] @ logged[port][place, own != 0]  # other channels may have gaps
    return values
