"""Gives a diagram's blocks, wires and widths for a drawing, without a long design, and even if it leaks."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from dpblocks.base.errors import DpblocksError, PrivacyError
from dpblocks.blocks.block import Block
from dpblocks.blocks.library.aggregator import Aggregator
from dpblocks.design.solve import Options
from dpblocks.graphs.compile.compiler import checked, compile_diagram
from dpblocks.graphs.compile.plan_json import structure, structure_of
from dpblocks.graphs.passes import queries
from dpblocks.graphs.passes.queries import Context, NotYet, privacy_flow
from dpblocks.graphs.privacy.check import check
from dpblocks.graphs.topology.diagram import Diagram
from dpblocks.graphs.topology.ports import Port

# A design within both is worth the wait. Sizes decide, not a clock, so a diagram always gets the same picture.
_QUICK_STATES = 100
_QUICK_STATE_STEPS = 400


class Sketch(NamedTuple):
    structure: dict[str, Any]
    refusal: PrivacyError | None = None


def sketch(
    diagram: Diagram, options: Options | None = None, *, design: bool = False, quick: bool = True
) -> Sketch:
    """With `design`, every width is worked out, however long that takes. Without `quick`, not even a small D is."""
    options = options or Options()

    def unless_quick(context: Context) -> dict[str, Any] | None:
        if design or (quick and _is_quick(context)):
            return None
        if context.private and (_may_overspend(context) or not _optimal(context)):
            context.designing = True
            check(context, context.analysis.gains)
        return _undesigned(context, diagram.private)

    try:
        found = checked(diagram, diagram.wiring, options, unless_quick)
        return Sketch(found or structure(compile_diagram(diagram, options).finished()))
    except PrivacyError as refusal:
        try:
            found = checked(replace(diagram, private=False), diagram.wiring, options, _refused)
        except DpblocksError:
            raise refusal from None
        return Sketch(found | {"refusal": f"Refused: {refusal.cause}"}, refusal)


def _is_quick(context: Context) -> bool:
    states = sum(context.size(Port(name, "x")) for name in context.rosters)
    return states <= _QUICK_STATES and states * (context.horizon or 0) <= _QUICK_STATE_STEPS


def _may_overspend(context: Context) -> bool:
    """Whether a mechanism has a fixed sigma or share. No other can overspend the budget."""
    return any(
        one.sigma is not None or one.share is not None for one in privacy_flow(context).mechanisms.values()
    )


def _optimal(context: Context) -> list[str]:
    return [name for name, block in context.wiring.of_type(Aggregator).items() if block.is_designed]


def _refused(context: Context) -> dict[str, Any]:
    """A leak shows as a private path to a Publish block. With any other fault, the noise protects nothing."""
    flow = privacy_flow(context)
    return _undesigned(context, not (flow.raw | flow.from_state).isdisjoint(flow.published))


def _undesigned(context: Context, trust_noise: bool) -> dict[str, Any]:
    """The rows of an optimal D are q, or q1, q2, ... if there are several. A width made from them is "?"."""
    wiring, optimal = context.wiring, _optimal(context)

    def width(port: Port) -> int | str:
        with suppress(NotYet):
            return queries.layout(context, *port).width
        if port.block in optimal:
            return f"q{optimal.index(port.block) + 1}" if optimal[1:] else "q"
        sources = wiring.feeding(port.block)
        keeps_width = type(wiring.blocks[port.block]).width is Block.width and len(sources) == 1
        return width(sources[0]) if keeps_width else "?"

    statuses = privacy_flow(context).statuses(trust_noise)
    return structure_of(
        wiring, context.rosters, {port: (width(port), status) for port, status in statuses.items()}
    )
