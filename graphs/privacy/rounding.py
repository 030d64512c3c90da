"""Refuses a design in which floating point, and not the noise, would decide what is revealed.

The sensitivity is that of exact arithmetic, in which paths may cancel or be as weak as they like. In floats each
path leaves a rounding error in proportion to its own size, and that error depends on the data. So the noise on a
channel must not be negligible beside the strongest single path from a measurement to that channel.

Strengths are binary logarithms, so that they neither overflow nor underflow. A state's strength is that of the
first paths to reach it, which keeps loops from counting for ever.
"""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from dpblocks.blocks.terms import STATE
from dpblocks.graphs.privacy.designed import Analysis, ByClass, Classes
from dpblocks.graphs.privacy.sensitivity import own_columns, promised
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.arrays import Array, distinct
from dpblocks.theory.linalg.operators import Base, Operator
from dpblocks.theory.tolerances import TINY

MOST_CANCELLATION = 1e6  # leaves ten of a float's sixteen digits for the size of the data


def refuse_out_of_range(analysis: Analysis, name: str, sizes: Array) -> None:
    """Raise PrivacyError unless each of a mechanism's sizes is 0, or has a square that a float can hold."""
    if not ((sizes == 0) | ((sizes >= TINY) & (sizes <= 1 / TINY))).all():
        fault = "underflows" if sizes.max() <= 1 / TINY else "overflows"
        cure = f"Choose units in which rho, the signals before '{name}' and its sigma are nearer to 1."
        cause = f"'{name}' cannot size its noise: its sensitivity or its sigma {fault}"
        raise analysis.flow.refusal(cause, analysis.flow.path_into(name), cure)


def refuse_rounding(analysis: Analysis, name: str, sigma: Array, mu: float) -> None:
    """Raise PrivacyError if a mechanism's noise, which gives this mu, is too small to cover rounding."""
    paths = strongest_paths(analysis, name)
    with np.errstate(all="ignore"):
        if (paths > np.log2(sigma) + np.log2(MOST_CANCELLATION * max(mu, 1.0))).any():
            raise analysis.flow.refusal(
                f"'{name}' would add too little noise to hide rounding errors: the paths to it cancel or underflow",
                analysis.flow.path_into(name),
                f"Remove the paths that cancel each other, or give '{name}' a larger 'sigma'.",
            )


def one_sigma_by_agent(analysis: Analysis, name: str, sigma: Array) -> dict[str, Array]:
    """For each agent, a change to a measurement that moves no channel by more than its sigma along any one path.

    A release needs this because the rounding of a large measurement stays even where the paths cancel.
    """
    rho, steps = {agents: classes.rho for agents, classes in analysis.classes.items()}, analysis.by_class()
    for sizes in (rho, analysis.by_class(1.0)):  # either gives a bound, so the larger holds
        paths = strongest_paths(analysis, name, sizes)
        with np.errstate(all="ignore"):
            room = np.exp2(np.fmin.reduce(np.log2(sigma) - paths, initial=np.inf))
            steps = {agents: np.fmax(steps[agents], room * sizes[agents]) for agents in steps}
    return {agents: steps[agents][classes.of_agent] for agents, classes in analysis.classes.items()}


def strongest_paths(analysis: Analysis, name: str, sizes: ByClass | None = None) -> Array:
    """The strength of each channel at a mechanism's input, or -inf. Refuses a signal that overflows.

    Paths start with the size rho. Given other `sizes`, only paths that grow with them count: no clipped ones.
    """
    wiring, source = analysis.wiring, analysis.wiring.drivers[Port(name, "in")]
    blocks = dict.fromkeys(
        port.block for port in analysis.flow.raw_behind(name) if port.block not in analysis.classes
    )
    links = {block: _links(analysis, block) for block in blocks}
    states = {Port(block, STATE): _nothing(analysis, Port(block, STATE)) for block in blocks}
    found: dict[Port, Array] = {}

    def strength(port: Port) -> Array:
        """Of an output at this step, or of a block's next state."""
        if port not in found:
            found[port] = _nothing(analysis, port)
            if port.name != STATE and port not in analysis.flow.raw:
                return found[port]
            if port.block in analysis.classes:
                found[port] = _measured(analysis.classes[port.block], sizes[port.block] if sizes else None)
            elif sizes and wiring.blocks[port.block].output_span is not None:
                return found[port]
            elif not links[port.block] and port.name != STATE:
                found[port] = _through_code(
                    analysis, port, [strength(one) for one in wiring.feeding(port.block)]
                )
            for matrix_source, matrix in links.get(port.block, {}).get(port.name, ()):
                own = Port(port.block, matrix_source)
                before = states[own] if matrix_source == STATE else strength(wiring.drivers[own])
                found[port] = np.maximum(found[port], _through(matrix, before))
        return found[port]

    with np.errstate(all="ignore"):
        for _ in range(analysis.steps or sum(map(len, states.values())) + 1):
            found.clear()
            paths = strength(source)
            fresh = {port: np.isneginf(old) & (strength(port) > -np.inf) for port, old in states.items()}
            if not any(mask.any() for mask in fresh.values()):
                break
            states = {port: np.where(fresh[port], found[port], old) for port, old in states.items()}
        largest = np.exp2(max(one.max(initial=0) for one in found.values()))
    if sizes is None:
        refuse_out_of_range(analysis, name, np.array([largest]))
    return paths


def _links(analysis: Analysis, name: str) -> Mapping[str, list[tuple[str, Operator]]]:
    """For each output or STATE of a linear block, its sources and their matrices, over all the steps."""
    grouped: dict[tuple[str, str], list[Operator]] = {}
    for terms in distinct(analysis.terms(name)[: analysis.steps]):
        for key, matrix in terms.items():
            grouped.setdefault(key, []).append(matrix)
    links: dict[str, list[tuple[str, Operator]]] = {to: [] for to in (STATE,) if analysis.terms(name)}
    for (to, source), matrices in grouped.items():
        if matrices[1:] and not any(one.rank or sparse.issparse(one.base) for one in matrices):
            matrices = [Operator.of(np.abs([one.base for one in matrices]).max(axis=0))]
        links.setdefault(to, []).extend((source, matrix) for matrix in matrices)
    return links


def _measured(classes: Classes, sizes: Array | None) -> Array:
    each = np.repeat(classes.rho if sizes is None else sizes, classes.widths)
    return _through(own_columns(classes)[0], np.log2(each))


def _through_code(analysis: Analysis, port: Port, inputs: list[Array]) -> Array:
    """Through a block that only declares a `gain_bound`."""
    block, width = analysis.wiring.blocks[port.block], analysis.size(port)
    keeps_channels = block.channelwise and [len(one) for one in inputs] == [width]
    before = inputs[0] if keeps_channels else np.full(width, np.concatenate(inputs).max(initial=-np.inf))
    span = np.inf if block.output_span is None else promised(analysis, port.block, "output_span")
    after: Array = np.minimum(before + np.log2(promised(analysis, port.block, "gain_bound")), np.log2(span))
    return after


def _through(matrix: Operator, before: Array) -> Array:
    after = _largest_products(matrix.base, before)
    if matrix.rank:
        after = np.maximum(after, _largest_products(matrix.left, _largest_products(matrix.right, before)))
    # A weaker path may be lost to underflow, in the signal or in the analysis, and be amplified afterwards.
    return np.where(after > -np.inf, np.maximum(after, np.log2(TINY)), after)


def _largest_products(matrix: Base, before: Array) -> Array:
    if not sparse.issparse(matrix):
        largest: Array = (np.log2(abs(matrix)) + before).max(axis=1, initial=-np.inf)
        return largest
    largest, filled = np.full(matrix.shape[0], -np.inf), np.diff(matrix.indptr) > 0
    products = np.log2(abs(matrix.data)) + before[matrix.indices]
    largest[filled] = np.maximum.reduceat(products, matrix.indptr[:-1][filled])
    return largest


def _nothing(analysis: Analysis, port: Port) -> Array:
    return np.full(analysis.size(port), -np.inf)
