"""Steps the blocks behind a filter's input from an estimate of their state, and differentiates them there.

This is forward-mode differentiation. Each signal carries its value and its derivatives along some directions in
the states and the noises. Matrices and lost reports act on the derivatives exactly. A block's own code is
differentiated by central differences, for all runs and directions in one call.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.blocks.block import KNOWN, NOISE, STATE, Block, Known, Moment, Terms
from dpblocks.graphs.program.interconnect import at_step
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.arrays import Array, Indices, starts
from dpblocks.theory.tolerances import PRODUCT_ROUNDING

RELATIVE_STEP = 1e-5  # about the cube root of the rounding error, where central differences are at their best
LEAST_STEP = 1e-10  # of the value, so that rounding takes no more than a millionth of the step
NOISE_STEP = 1e-2  # in standard deviations; larger, since a noise is added to states that may dwarf it
COUPLING = 1e-6  # a share of a derivative that shows that agents act on each other


class Tangent(NamedTuple):
    """A value with axes (run, channel), and its derivatives with axes (run, direction, channel); None if zero.

    Either has a single run if all the runs share it.
    """

    value: Array
    derivatives: Array | None = None


@dataclass(frozen=True)
class UpstreamBlock:
    """One block behind the filter. `states` and `draws` are its places among those of all the blocks.

    `coded` lists the targets (outputs, STATE) that the block's own code computes. `owners` gives the agent of each
    channel of those, of STATE and of NOISE, if the block is a population. `angles` lists those channels of its y.
    """

    block: Block
    terms: Sequence[Terms]
    sources: Mapping[str, Port]
    widths: Mapping[str, int]
    states: slice
    draws: slice
    known: Known | None = None
    coded: frozenset[str] = frozenset()
    prepared: Any = None
    owners: Mapping[str, Indices] = field(default_factory=dict)
    angles: Indices = field(default_factory=lambda: np.arange(0))


@dataclass(frozen=True)
class Directions:
    """The direction in which each state, and each draw, is moved. Those of independent parts may be the same."""

    states: Indices
    draws: Indices

    @property
    def count(self) -> int:
        return int(max(self.states.max(initial=-1), self.draws.max(initial=-1))) + 1


class Linearisation:
    """The blocks at a step and the state x, with axes (run, state), and with no noise.

    `given` has the outputs whose values are known. `masks` has a factor for each channel of some outputs, which is
    0 where a report is lost. `std` is the uncertainty of x; own code is differentiated on a scale within it.
    """

    def __init__(
        self,
        nodes: Mapping[str, UpstreamBlock],
        directions: Directions,
        step: Moment,
        x: Array,
        std: Array,
        given: Mapping[Port, Array],
        masks: Mapping[Port, Array],
    ) -> None:
        self._nodes, self._directions, self._t, self._x, self._std = nodes, directions, step.t, x, std
        self._masks, self._inflation, self._live = masks, step.inflation, step.live
        self._signals = {port: Tangent(value) for port, value in given.items()}

    def signal(self, output: Port) -> Tangent:
        if output not in self._signals:
            value, derivatives = self._target(output)
            if (mask := self._masks.get(output)) is not None:
                value = np.where(mask, value, 0)
                derivatives = None if derivatives is None else derivatives * mask[:, None]
            self._signals[output] = Tangent(value, derivatives)
        return self._signals[output]

    def whole(self, targets: Sequence[Port]) -> tuple[Array, Array]:
        """Some outputs, or next STATEs, side by side: their values, and their derivatives."""
        found = [self._target(port) if port.name == STATE else self.signal(port) for port in targets]
        parts = [
            np.zeros((1, self._directions.count, value.shape[1])) if derivatives is None else derivatives
            for value, derivatives in found
        ]
        return _side_by_side([one.value for one in found]), _side_by_side(parts)

    def _target(self, target: Port) -> Tangent:
        node = self._nodes[target.block]
        if target.name in node.coded:
            return self._by_code(node, target)
        value, derivatives = np.zeros((1, node.widths[target.name])), None
        for (to, source), matrix in at_step(node.terms, self._t).items():
            if to == target.name:
                signal = self._source(target.block, source)
                value = value + matrix.apply(signal.value)
                if (own := signal.derivatives) is not None:
                    product = matrix.apply(own.reshape(-1, own.shape[2])).reshape(*own.shape[:2], -1)
                    derivatives = product if derivatives is None else derivatives + product
        return Tangent(value, derivatives)

    def _known(self, name: str) -> Array | None:
        known = self._nodes[name].known
        return self._live.get(name, known.values(np.array([self._t]))) if known else None

    def _source(self, name: str, source: str) -> Tangent:
        node = self._nodes[name]
        if source == KNOWN:
            return Tangent(np.asarray(self._known(name)))
        if source not in (STATE, NOISE):
            return self.signal(node.sources[source])
        chosen = (
            self._directions.states[node.states] if source == STATE else self._directions.draws[node.draws]
        )
        value = self._x[:, node.states] if source == STATE else np.zeros((1, len(chosen)))
        units = np.arange(self._directions.count)[None, :, None] == chosen
        size = float(self._inflation.get(name, 1))  # only a mechanism has one, and it has no state
        return Tangent(value, size * units if len(chosen) else None)

    def _by_code(self, node: UpstreamBlock, target: Port) -> Tangent:
        ports = node.block.inputs if target.name == STATE else node.block.feedthrough(target.name)
        inputs = {port: self.signal(node.sources[port]) for port in ports if port in node.sources}
        sources = {key: self._source(target.block, key) for key in (STATE, NOISE)} | inputs
        widths = np.array([signal.value.shape[1] for signal in sources.values()])
        spans = {
            name: slice(at, at + width)
            for name, at, width in zip(sources, starts(widths), widths, strict=True)
        }
        point = _side_by_side([signal.value for signal in sources.values()])

        def function(points: Array) -> Array:
            return self._call(node, target, {name: points[:, at] for name, at in spans.items()})

        # The code may bend within the uncertainty, wherever the origin is. A large value only adds rounding.
        scale, size, owners = np.ones_like(point), np.abs(point), np.full(point.shape[1], -1)
        scale[:, spans[STATE]] = self._std[:, node.states]
        scale = np.minimum(np.where(scale > 0, scale, 1), np.maximum(size, 1))
        steps = np.maximum(RELATIVE_STEP * np.cbrt(scale) ** 2 * np.cbrt(scale + size), LEAST_STEP * size)
        steps[:, spans[NOISE]] = NOISE_STEP
        for name, signal in sources.items():
            steps[:, spans[name]] *= signal.derivatives is not None
            owners[spans[name]] = node.owners.get(name, -1) if name in (STATE, NOISE) else -1
        value = function(point)
        angles = node.angles if target.name == "y" else node.angles[:0]
        jacobian = _jacobian(function, point, value, steps, owners, node.owners.get(target.name), angles)

        derivatives = np.zeros((len(point), self._directions.count, value.shape[1]))
        derivatives[:, self._directions.states[node.states]] = jacobian[:, spans[STATE]]
        derivatives[:, self._directions.draws[node.draws]] = jacobian[:, spans[NOISE]]
        for port, signal in inputs.items():
            if signal.derivatives is not None:
                derivatives += signal.derivatives @ jacobian[:, spans[port]]
        return Tangent(value, derivatives)

    def _call(self, node: UpstreamBlock, target: Port, values: dict[str, Array]) -> Array:
        state, noise, t = values.pop(STATE), values.pop(NOISE), self._t
        step = Moment(
            t, state, values, noise, node.prepared, at_step(node.terms, t), self._known(target.block)
        )
        found = np.asarray(
            node.block.update(step) if target.name == STATE else node.block.output(step, target.name)
        )
        shape = (len(state), node.widths[target.name])
        if found.shape not in (shape, (1, shape[1])):
            raise InputError(f"the code of '{target.block}' returned shape {found.shape}, and not {shape}")
        return np.broadcast_to(found, shape).astype(np.float64)


def _jacobian(
    function: Any,
    point: Array,
    value: Array,
    steps: Array,
    owners: Indices,
    results: Indices | None,
    angles: Indices,
) -> Array:
    """Central differences, with axes (run, argument, result), for the arguments whose step is not zero.

    If each argument and result belongs to an agent, one argument of every agent is moved at once (the method of
    Curtis, Powell and Reid). One more difference, in all the arguments, checks that the agents do not interact.
    """
    moved, size = np.flatnonzero(steps.any(axis=0)), point.shape[1]
    jacobian = np.zeros((len(point), size, value.shape[1]))

    def differences(patterns: Array) -> Array:
        change = patterns * steps[:, None]
        ahead, behind = (function((point[:, None] + sign * change).reshape(-1, size)) for sign in (1, -1))
        rise: Array = ahead - behind
        rise[:, angles] = wrapped(rise[:, angles], 2 * np.pi)  # the two may lie either side of the jump at pi
        return rise.reshape(len(point), len(patterns), -1) / 2

    if results is not None and results.max(initial=0) > 0:
        own = owners[moved]
        earlier = np.tril(own[:, None] == own, -1).sum(axis=1)
        colours = np.where(own >= 0, earlier, earlier + earlier[own >= 0].max(initial=-1) + 1)
        patterns = np.zeros((colours.max() + 2, size))
        patterns[colours, moved], patterns[-1, moved] = (
            1,
            np.random.default_rng(0).uniform(0.5, 1, len(moved)),
        )
        found = differences(patterns)
        changes = found[:, colours] * ((own[:, None] == results) | (own[:, None] < 0))
        allowed = COUPLING * np.abs(found).sum(axis=1) + PRODUCT_ROUNDING * len(patterns) * np.abs(value)
        if not (np.abs(patterns[-1, moved] @ changes - found[:, -1]) > allowed).any():
            jacobian[:, moved] = changes / steps[:, moved, None]
            return jacobian
    if len(moved):
        jacobian[:, moved] = differences(np.eye(size)[moved]) / steps[:, moved, None]
    return jacobian


def wrapped(values: Array, period: Array | float) -> Array:
    """The values, less the nearest multiple of the period."""
    return values - period * np.round(values / period)


def _side_by_side(parts: Sequence[Array]) -> Array:
    runs = max(map(len, parts))
    return np.concatenate([np.broadcast_to(part, (runs, *part.shape[1:])) for part in parts], axis=-1)
