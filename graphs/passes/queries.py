"""Memoised queries about a block: its widths, its matrices and its initial state. `Context` holds the memo.

A block asks about its neighbours through a `Site`, so the wiring decides the order of the work, and a query that
depends on itself is reported.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.blocks.block import KNOWN, NOISE, STATE, Block, Initial, Known, Site, Terms
from dpblocks.blocks.channels import Channels, Fold
from dpblocks.blocks.estimator import Estimator
from dpblocks.blocks.library.agent import Agent, Roster
from dpblocks.blocks.library.lqg import LQRGain
from dpblocks.blocks.moment import side_by_side
from dpblocks.design.solve import Options
from dpblocks.graphs.passes.stored import StoredDesign
from dpblocks.graphs.privacy.designed import Analysis
from dpblocks.graphs.privacy.flow import PrivacyFlow
from dpblocks.graphs.program.interconnect import Network
from dpblocks.graphs.topology.ports import Port
from dpblocks.graphs.topology.wiring import Wiring
from dpblocks.theory.arrays import Indices, map_distinct
from dpblocks.theory.gaussian_dp import Privacy
from dpblocks.theory.linalg.operators import Operator
from dpblocks.theory.population import Population

Result = TypeVar("Result")
Rest = ParamSpec("Rest")


class Circular(InputError):
    """A query whose answer depends on itself."""


class NotYet(Exception):
    """Raised by a query that needs a design, while only the cheap checks are running."""


@dataclass(eq=False)
class Context:
    """One attempt to compile a diagram, with its identical agents folded by `classes`.

    With a `baseline`, that matrix is tried in place of the optimal D. With `stored`, no D is solved for.
    """

    wiring: Wiring
    privacy: Privacy | None
    private: bool
    horizon: int | None
    options: Options
    rosters: Mapping[str, Roster]
    classes: Mapping[str, Indices]
    site_of: Callable[[Context, str], Site]
    stored: StoredDesign | None = None
    designing: bool = False
    baseline: str | None = None
    notes: dict[str, None] = field(default_factory=dict)
    answers: dict[Hashable, Any] = field(default_factory=dict)
    pending: set[Hashable] = field(default_factory=set)

    def note(self, text: str) -> None:
        """Tell the user something once."""
        self.notes[text] = None

    def site(self, name: str) -> Site:
        return self.site_of(self, name)

    def block(self, name: str) -> Block:
        return self.wiring.blocks[name]

    def layout(self, name: str, port: str) -> Channels:
        return layout(self, name, port)

    def exact_terms(self, name: str) -> Sequence[Terms] | None:
        return exact_terms(self, name)

    @property
    def folded(self) -> None:
        """None, since a compilation is unfolded from no other design (see `Designed`)."""

    @cached_property
    def analysis(self) -> Analysis:
        """The privacy analysis of what is designed so far."""
        return Analysis(self)

    def size(self, port: Port) -> int:
        return layout(self, *port).folded_width

    def network(self, terms: Callable[[Context, str], Sequence[Terms] | None]) -> Network:
        return Network(self.wiring, lambda name: terms(self, name) or (), self.size)


def remembered(
    what: str, cure: str = "", *, needs_design: bool = False
) -> Callable[
    [Callable[Concatenate[Context, str, Rest], Result]], Callable[Concatenate[Context, str, Rest], Result]
]:
    """Memoises a query about a block, places its errors at that block, and detects circular queries."""

    def decorate(
        question: Callable[Concatenate[Context, str, Rest], Result],
    ) -> Callable[Concatenate[Context, str, Rest], Result]:
        @wraps(question)
        def ask(context: Context, name: str, /, *rest: Rest.args, **named: Rest.kwargs) -> Result:
            key = (question, name, *rest)
            if needs_design and not context.designing:
                raise NotYet
            if key not in context.answers:
                with context.wiring.blame(name):
                    if key in context.pending:
                        raise Circular(f"{what} depends on itself, around a loop", cure=cure)
                    context.pending.add(key)
                    try:
                        context.answers[key] = question(context, name, *rest, **named)
                    finally:
                        context.pending.remove(key)
            answer: Result = context.answers[key]
            return answer

        return ask

    return decorate


@remembered("its population")
def population(context: Context, name: str) -> tuple[Population, Fold]:
    roster = context.rosters[name]
    fold = Fold(name, context.classes[name], tuple(zip(roster.counts, roster.names, strict=True)))
    return fold.population(roster.population), fold


@remembered("its width", "Give a Delay in the loop an x0, which fixes its width.")
def layout(context: Context, name: str, port: str) -> Channels:
    """The channels of a port, or of the block's STATE, NOISE or KNOWN."""
    block, site = context.wiring.blocks[name], context.site(name)
    if port in block.inputs:
        found = layout(context, *context.wiring.drivers[Port(name, port)])
        if not block.folds or not (
            block.steps_by_matrices or isinstance(block, Agent) or block.behaves_as(LQRGain)
        ):
            found.require_unfolded()
        return found
    if port == KNOWN:
        signal = known(context, name)
        return Channels.of(signal.width if signal else 0)
    sizes = {STATE: block.states, NOISE: block.draws}
    return Channels.of(sizes[port](site) if port in sizes else block.width(port, site))


@remembered("its known signal")
def known(context: Context, name: str) -> Known | None:
    return context.wiring.blocks[name].known(context.site(name))


@remembered("its first state")
def initial(context: Context, name: str) -> Initial:
    first = context.wiring.blocks[name].initial(context.site(name))
    size = context.size(Port(name, STATE))
    if np.shape(first.mean) != (size,) or (first.spread and first.spread.shape[0] != size):
        raise InputError(f"its first state has shape {np.shape(first.mean)}, but it has {size} state(s)")
    return first


@remembered("its design")
def matrices(context: Context, name: str) -> Sequence[Terms] | None:
    """The terms that the block gives, whether or not it steps by them."""
    return _checked(context, name, context.wiring.blocks[name].matrices(context.site(name)))


def exact_terms(context: Context, name: str) -> Sequence[Terms] | None:
    """The terms of a block that is exactly linear; None for any other."""
    return matrices(context, name) if context.wiring.blocks[name].steps_by_matrices else None


@remembered("its design")
def design_terms(context: Context, name: str) -> Sequence[Terms] | None:
    """The terms that design may use: constant unless there is a horizon, and approximate if need be.

    Agents that do not measure at every step are periodic, and so are their filters.
    """
    given = matrices(context, name)
    may_vary = context.horizon is not None or isinstance(context.wiring.blocks[name], Agent | Estimator)
    if given is not None and (may_vary or len(given) == 1):
        return given
    return _checked(context, name, context.wiring.blocks[name].approximation(context.site(name)))


def is_approximated(context: Context, name: str) -> bool:
    """Whether the terms that design uses for a block differ from what it does."""
    return design_terms(context, name) is not exact_terms(context, name)


def privacy_flow(context: Context) -> PrivacyFlow:
    return context.analysis.flow


def joined_known(context: Context, names: Sequence[str]) -> Known | None:
    """The known signals of some blocks, side by side."""
    return side_by_side({name: known(context, name) for name in names})


def _checked(context: Context, name: str, steps: Sequence[Terms] | None) -> Sequence[Terms] | None:
    """Terms as Operators of the right shapes. A user's block may give arrays, which are copied."""
    if steps is None:
        return None
    block = context.wiring.blocks[name]

    def check(terms: Terms) -> Terms:
        checked = {}
        for (target, source), given in terms.items():
            if target not in (*block.outputs, STATE) or source not in (*block.inputs, STATE, NOISE, KNOWN):
                raise InputError(
                    f"it gives a matrix from '{source}' to '{target}', which it does not both have"
                )
            if source in block.inputs and Port(name, source) not in context.wiring.drivers:
                continue
            matrix = given if isinstance(given, Operator) else Operator.of(np.array(given, ndmin=2))
            need = (context.size(Port(name, target)), context.size(Port(name, source)))
            if matrix.shape != need:
                raise InputError(
                    f"its matrix from '{source}' to '{target}' has shape {matrix.shape}, not {need}"
                )
            checked[target, source] = matrix
        return checked

    return map_distinct(check, steps)
