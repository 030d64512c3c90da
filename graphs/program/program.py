"""A designed diagram, frozen. It holds only data, so it can be checked, stepped, or sent to a worker.

The compiler gives it with identical agents folded (see `blocks/channels.py`). `unfolded` gives every agent a state.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dpblocks.blocks.block import STATE, Block, Initial, Known, Moment, Terms
from dpblocks.blocks.channels import Channels, unfold
from dpblocks.blocks.library.agent import Roster
from dpblocks.graphs.program.filters import FilterDesign, ScheduledFilter
from dpblocks.graphs.program.interconnect import Form, Network, at_step
from dpblocks.graphs.program.scoring import FormRows, Scoring
from dpblocks.graphs.topology.ports import Port
from dpblocks.graphs.topology.wiring import Wiring
from dpblocks.theory.arrays import Array, Mask, distinct, map_distinct
from dpblocks.theory.gaussian_dp import Privacy
from dpblocks.theory.linalg.operators import Operator

LONGEST_EXPECTED = 10_001  # steps that differ, for which an exact mean loss is computed


@dataclass(frozen=True, eq=False)
class Part:
    """A block, sized and designed.

    `widths` covers its ports, STATE, NOISE (draws a step) and KNOWN. If `is_linear`, `terms` are all that it
    does; otherwise they are None, or an approximation that its own code may use.
    """

    block: Block
    widths: Mapping[str, int]
    initial: Initial
    terms: Sequence[Terms] | None
    is_linear: bool
    known: Known | None
    prepared: Any
    present: Mapping[str, Mask] = field(default_factory=dict)  # these four are as in `Moment`
    inflation: Mapping[str, float] = field(default_factory=dict)
    live: Mapping[str, Array] = field(default_factory=dict)
    idle: Mapping[str, Mask] = field(default_factory=dict)
    within_limits: Sequence[Terms] | None = None  # see `Block.within_limits`

    def read_only(self) -> Part:
        """Lock the terms and the first state against accidental writes, and give the locked part."""
        spread = [self.initial.spread] if self.initial.spread else []
        for matrix in [
            *spread,
            *(matrix for terms in distinct(self.terms or ()) for matrix in terms.values()),
        ]:
            arrays = [matrix.left, matrix.right]
            if not sparse.issparse(matrix.base):
                arrays.append(matrix.base)
            elif matrix.base.has_canonical_format:  # SciPy sorts any other in place
                arrays.append(matrix.base.data)
            for array in arrays:
                array.setflags(write=False)
        mean = np.asarray(self.initial.mean).view()
        mean.setflags(write=False)
        return replace(self, initial=replace(self.initial, mean=mean))

    def feedthrough(self, output: str) -> tuple[str, ...]:
        """The wired inputs that `Block.output` needs for this port."""
        if not self.is_linear or self.terms is None:
            return tuple(port for port in self.block.feedthrough(output) if port in self.widths)
        used = {source for terms in self.terms for target, source in terms if target == output}
        return tuple(port for port in self.block.inputs if port in used)

    @property
    def initial_draws(self) -> int:
        return self.initial.spread.shape[1] if self.initial.spread else 0

    def start(self, draws: Array) -> Array:
        """The state at step 0, given standard normal draws of shape (runs, initial_draws)."""
        mean = np.tile(self.initial.mean, (len(draws), 1))
        return mean + self.initial.spread.apply(draws) if self.initial.spread else mean

    def moment(self, t: int, state: Array, inputs: Mapping[str, Array], noise: Array) -> Moment:
        """The argument of `Block.output` and `Block.update`."""
        terms = at_step(self.terms, t) if self.terms else None
        known = self.known.values(np.array([t])) if self.known else None
        return Moment(
            t,
            state,
            inputs,
            noise,
            self.prepared,
            terms,
            known,
            self.present,
            self.inflation,
            self.live,
            self.idle,
        )


@dataclass(frozen=True, eq=False)
class Probe:
    """A linear function of outputs: one form, or one for each step of the horizon."""

    width: int
    steps: Sequence[Form]

    @property
    def ports(self) -> list[Port]:
        return list(dict.fromkeys(port for form in self.steps for port in form))

    def read(self, t: int, signals: Mapping[Port, Array], runs: int) -> Array:
        parts = (matrix.apply(signals[port]) for port, matrix in at_step(self.steps, t).items())
        return sum(parts, np.zeros((runs, self.width)))


@dataclass(frozen=True, eq=False)
class Program:
    """The parts, the order of their outputs within a step, the privacy budget, and how to score a run.

    `layouts` has the channels of each port, STATE, NOISE and KNOWN of a folded program. One at full size has none,
    and refers to the program that it was unfolded from as `folded`. In both, `filters` has each Kalman filter's
    model on folded channels.
    """

    wiring: Wiring
    parts: Mapping[str, Part]
    order: Sequence[Port]
    horizon: int | None
    privacy: Privacy | None
    private: bool
    rosters: Mapping[str, Roster]
    filters: Mapping[str, FilterDesign]
    score: Scoring | None
    layouts: Mapping[Port, Channels]
    folded: Program | None = None

    def width(self, port: Port) -> int:
        return self.parts[port.block].widths[port.name]

    def block(self, name: str) -> Block:
        return self.parts[name].block

    def layout(self, name: str, port: str) -> Channels:
        return self.layouts.get(Port(name, port)) or Channels.of(self.parts[name].widths[port])

    def exact_terms(self, name: str) -> Sequence[Terms] | None:
        """The terms of a block that is exactly linear; None for any other."""
        part = self.parts[name]
        return part.terms if part.is_linear or part.block.steps_by_matrices else None

    @property
    def network(self) -> Network:
        """For composing the linear parts."""
        return Network(self.wiring, lambda name: self.parts[name].terms or (), self.width)

    @property
    def network_within_limits(self) -> Network:
        """The blocks that are exactly linear while none is at a limit. The others have no terms."""
        return replace(
            self.network, terms=lambda name: self.parts[name].within_limits or self.exact_terms(name) or ()
        )

    @cached_property
    def residual(self) -> Probe | None:
        """A run's metric is the mean, over the scored steps, of the squared length of this signal."""
        return self._probe(self.score.residual) if self.score else None

    @cached_property
    def traces(self) -> Mapping[str, Probe]:
        """The signals that a plot shows, by the names that the `Metric` gives them."""
        return {name: self._probe(rows) for name, rows in self.score.traces.items()} if self.score else {}

    def expected_by_step(self, steps: int) -> Array | None:
        """The exact mean of each step's loss, transient included; None unless all that it depends on is linear."""

        @cache
        def terms(name: str) -> Sequence[Terms]:
            code = self.parts[name].prepared
            if isinstance(code, ScheduledFilter):  # it starts from P0, and has other terms at every step
                return [code.terms_at(t) for t in range(min(steps, LONGEST_EXPECTED + 1))]
            return self.exact_terms(name) or ()

        if self.score is None:
            return None
        view, parts = self.score.view(replace(self.network, terms=terms)), self.parts
        if not all(map(terms, view.blocks)) or min(view.period, steps) > LONGEST_EXPECTED:
            return None
        return self.score.mean_by_step(
            view, steps, lambda name: parts[name].initial, lambda name: parts[name].known
        )

    def unfolded(self) -> Program:
        """The program at full size, ready to step."""
        parts, score = {name: self._unfolded_part(name) for name in self.parts}, self.score
        if score:
            traces = {name: self._unfolded_rows(rows) for name, rows in score.traces.items()}
            score = Scoring(score.metric, self._unfolded_rows(score.residual), traces)
        return replace(self, parts=parts, score=score, layouts={}, folded=self)

    def to_simulate(self) -> Program:
        """A program at full size, without the models of its agents and filters, which a simulation never reads."""
        return replace(self, rosters={}, filters={}, folded=None)

    def _unfolded_part(self, name: str) -> Part:
        part = self.parts[name]
        layouts = {key: self.layouts[Port(name, key)] for key in part.widths}

        def unfolded(terms: Terms) -> Terms:
            return {
                (to, source): unfold(M, layouts[to], layouts[source]) for (to, source), M in terms.items()
            }

        first, states = part.initial, layouts[STATE]
        return replace(
            part,
            widths={key: layout.width for key, layout in layouts.items()},
            initial=Initial(
                states.unfold_vector(first.mean), first.spread and unfold(first.spread, states, states)
            ),
            terms=part.terms and map_distinct(unfolded, part.terms),
            within_limits=part.within_limits and map_distinct(unfolded, part.within_limits),
        ).read_only()

    def _unfolded_rows(self, pieces: Iterable[FormRows]) -> list[FormRows]:
        def unfolded(form: Form, rows: Channels) -> Form:
            return {port: unfold(matrix, rows, self.layouts[port]) for port, matrix in form.items()}

        return [
            FormRows(Channels.of(rows.layout.width), [unfolded(form, rows.layout) for form in rows.steps])
            for rows in pieces
        ]

    def _probe(self, pieces: Sequence[FormRows]) -> Probe:
        def stacked(step: int) -> Form:
            forms = [(rows.layout.folded_width, at_step(rows.steps, step)) for rows in pieces]
            return {
                port: Operator.vstack(
                    [form.get(port) or Operator.zeros(rows, self.width(port)) for rows, form in forms]
                )
                for port in dict.fromkeys(port for _, form in forms for port in form)
            }

        steps = range(max(len(rows.steps) for rows in pieces))
        return Probe(sum(rows.layout.folded_width for rows in pieces), [stacked(step) for step in steps])
