"""Finds the privacy noise on a block's input, and which agents' measurements each of its channels carries."""

from collections.abc import Sequence

import networkx as nx
from scipy import sparse

from dpblocks.base.errors import InputError
from dpblocks.blocks.block import NOISE, STATE, Terms
from dpblocks.blocks.channels import Channels, unfold
from dpblocks.blocks.library.aggregator import Aggregator
from dpblocks.graphs.passes import queries
from dpblocks.graphs.passes.queries import Context, privacy_flow, remembered
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.adaptive.filter import NoisyInput
from dpblocks.theory.linalg.operators import Operator


@remembered("the noise on its input", needs_design=True)
def noisy_input(context: Context, name: str) -> NoisyInput:
    parts, width = _noise(context, name), queries.layout(context, name, "in").width
    noise = sparse.hstack([sparse.csr_array((width, 0)), *parts.values()], format="csr")
    return NoisyInput(noise, *_mixing(context, name), {key: one.shape[1] for key, one in parts.items()})


def _noise(context: Context, name: str) -> dict[str, sparse.csr_array]:
    """The matrices from the draws of each of the nearest mechanisms upstream to the block's input."""
    privacy, source = privacy_flow(context), context.wiring.drivers[Port(name, "in")]
    outputs = [Port(mechanism, "out") for mechanism in privacy.mechanisms]
    noisy = {*outputs, *(port for output in outputs for port in nx.descendants(privacy.flow, output))}
    view = context.network(queries.exact_terms).view(
        [source], lambda port: port in outputs, lambda port: port not in noisy
    )
    for other in view.blocks:
        if not context.wiring.blocks[other].is_static_gain or len(view.network.terms(other)) != 1:
            raise InputError(
                f"it needs white noise of a known size on its input, and '{other}' changes the privacy noise",
                cure=f"Put '{name}' before '{other}'. Only constant matrices may stand between it and the noise.",
            )
    if not view.cuts:
        context.note(f"'{name}' passes its input on unchanged, because no privacy noise reaches it.")
    form, rows = view.at(0).signal(source), queries.layout(context, name, "in")
    parts = {}
    for port, matrix in form.items():
        terms = (queries.matrices(context, port.block) or ())[0]
        parts[port.block] = _unfolded(matrix @ terms["out", NOISE], rows, queries.layout(context, *port))
    return parts


def _mixing(context: Context, name: str) -> tuple[sparse.csr_array | None, dict[str, int], bool, bool]:
    wiring, source = context.wiring, context.wiring.drivers[Port(name, "in")]

    def is_matrix(other: str) -> bool:
        return wiring.blocks[other].is_static_gain or other in privacy_flow(context).mechanisms

    def terms(context: Context, other: str) -> Sequence[Terms] | None:
        block = wiring.blocks[other]
        if is_matrix(other):
            return queries.exact_terms(context, other)
        if block.channelwise and not context.size(Port(other, STATE)):
            output = block.default_output or block.outputs[0]
            return [{(output, block.inputs[0]): Operator.identity(context.size(Port(other, output)))}]
        return None

    view = context.network(terms).view([source], lambda port: port.block in context.rosters)
    is_known = all(port.name == "y" for port in view.cuts)
    if not (view.cuts and is_known and all(len(view.network.terms(other)) == 1 for other in view.blocks)):
        return None, {}, False, False
    form, rows = view.at(0).signal(source), queries.layout(context, name, "in")
    layouts = {port: queries.layout(context, *port) for port in form if port in view.cuts}
    mixing = sparse.hstack(
        [_unfolded(form[port], rows, layout) for port, layout in layouts.items()], format="csr"
    )
    aggregators = wiring.of_type(Aggregator)
    return (
        mixing,
        {port.block: layout.width for port, layout in layouts.items()},
        all(map(is_matrix, view.blocks)),
        any(one.missing or one.individual for other, one in aggregators.items() if other in view.blocks),
    )


def _unfolded(matrix: Operator, rows: Channels, columns: Channels) -> sparse.csr_array:
    whole = unfold(matrix, rows, columns)
    entries = sparse.csr_array(whole.dense() if whole.rank else whole.base, copy=True)
    entries.eliminate_zeros()
    return entries
