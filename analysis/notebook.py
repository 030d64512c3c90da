"""How a Diagram and a Plan show in a notebook: as a picture and a table."""

from dpblocks.analysis.diagrams.drawing import Drawing, draw
from dpblocks.analysis.markup import table, tag
from dpblocks.base.digits import rounded_up, span
from dpblocks.base.errors import DpblocksError
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.compile.preview import sketch
from dpblocks.graphs.topology.diagram import Diagram


def html_of(subject: Diagram | Plan) -> str:
    body = _plan(subject) if isinstance(subject, Plan) else _diagram(subject)
    # These classes keep a notebook from setting a name with dollars in it as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore" style="overflow-x: auto">{body}</div>'


def _diagram(diagram: Diagram) -> str:
    """Showing it solves for no D. One that is unfinished shows what it lacks in place of the picture."""
    try:
        picture = Drawing({"": sketch(diagram, quick=False).structure}).svg()
    except DpblocksError as error:
        picture = tag("pre", error)
    blocks = [(str(name), type(block).__name__) for name, block in diagram.blocks.items()]
    return picture + table(("block", "type"), blocks)


def _plan(plan: Plan) -> str:
    guarantee, sigma = plan.guarantee, plan.sigma
    figures = {
        "metric": plan.metric,
        "predicted": plan.predicted,
        "lower bound": plan.lower_bound,
        "rows of D": plan.D_shape and plan.D_shape[0],
        "sigma": None if sigma is None else span([sigma.min(), sigma.max()], "{:.6g}".format),
        "private": "yes" if guarantee.private else "NO",
        "epsilon": guarantee.epsilon and rounded_up(guarantee.epsilon),
        "delta": guarantee.delta,
        "adjacency": guarantee.adjacency,
    }
    notes = (tag("p", f"Note: {note}") for note in plan.notes)
    return "".join([draw(plan).svg(), table(list(figures), [list(figures.values())]), *notes])
