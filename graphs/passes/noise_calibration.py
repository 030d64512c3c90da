"""Proposes each mechanism's sigma: the sensitivity of its input, times a multiplier for its share of the budget.

Shares are parts of mu squared. The guarantee rests on nothing here: `graphs/privacy` checks what is proposed.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from dpblocks.blocks.library.privacy import GaussianMechanism
from dpblocks.graphs.passes import queries
from dpblocks.graphs.passes.queries import Circular, Context, privacy_flow, remembered
from dpblocks.graphs.privacy.budgets import budget, strictness
from dpblocks.graphs.privacy.designed import ByClass, worst
from dpblocks.graphs.privacy.mechanism import input_sensitivity, mu_of
from dpblocks.graphs.privacy.rounding import refuse_out_of_range
from dpblocks.graphs.privacy.sensitivity import moved_channels, own_columns
from dpblocks.graphs.privacy.trust import drawing
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.arrays import Array, Mask
from dpblocks.theory.tolerances import SAME_VALUE


def measures_directly(context: Context, name: str) -> str | None:
    """The Agent block whose y is wired straight to a mechanism."""
    source = context.wiring.drivers[Port(name, "in")]
    return source.block if source.block in context.rosters and source.name == "y" else None


def by_budget(context: Context, sizes: ByClass) -> dict[str, Array]:
    """Sizes for each class, raised where it has an epsilon of its own, so that the scenario's budget serves for all."""
    factors = strictness(context.analysis)
    return {agents: size * factors[agents] for agents, size in sizes.items()}


@remembered("its sensitivity", needs_design=True)
def _sensitivity(context: Context, name: str) -> Array:
    """For each folded channel: that of its own agent, if every channel depends on one agent alone; else the worst."""
    by_class = by_budget(context, input_sensitivity(context.analysis, name))
    layout, largest = queries.layout(context, name, "in"), worst(by_class)
    alike, sizes = np.full(layout.folded_width, largest), np.zeros(layout.folded_width)
    seen = {agents: size > 0 for agents, size in by_class.items()}
    counts = {agents: classes.counts for agents, classes in context.analysis.classes.items()}
    if sum(counts[agents][own].sum() for agents, own in seen.items()) > layout.width or all(
        (by_class[agents][own] >= largest * (1 - SAME_VALUE)).all() for agents, own in seen.items()
    ):
        return alike
    owners = np.zeros(layout.folded_width)
    for agents, moved in moved_channels(context.analysis, name).items():
        if moved is None:
            return alike
        classes, channels = moved.nonzero()
        # A folded channel stands for one channel of each agent of its class. Any other takes them all in.
        np.add.at(owners, channels, counts[agents][classes] / layout.counts[channels])
        sizes[channels] = by_class[agents][classes]
    differences = np.flatnonzero(layout.is_difference)
    sizes[differences] = sizes[layout.mean_of(differences)]
    return alike if owners.max() > 1 else np.where(sizes > 0, sizes, largest)


@remembered("its sensitivity", needs_design=True)
def _spent(context: Context, name: str) -> ByClass:
    """The mu of a mechanism whose sigma is fixed."""
    return by_budget(context, mu_of(context.analysis, name, sigma(context, name) / excess(context, name)))


@remembered("who draws its noise")
def excess(context: Context, name: str) -> float:
    """The factor on its noise that makes up for what colluding agents know."""
    return drawing(context.analysis, name).excess if privacy_flow(context).mechanisms[name].colluding else 1.0


@remembered("its noise", "Give the mechanisms a 'share' or a 'sigma'.", needs_design=True)
def sigma(context: Context, name: str) -> Array:
    """The noise on each folded channel."""
    layout = queries.layout(context, name, "in")
    if context.stored and name in context.stored.sigmas:
        return context.stored.sigma(name, layout)
    fixed = context.wiring.of_type(GaussianMechanism)[name].sigma
    if fixed is not None:
        return np.full(layout.folded_width, fixed)
    if agents := measures_directly(context, name):
        rho = by_budget(context, {agents: context.analysis.classes[agents].rho})[agents]
        sizes = layout.by_channel([rho[queries.population(context, agents)[1].slot_classes]])
    else:
        sizes = _sensitivity(context, name)
        if not sizes.any():
            context.note(f"'{name}' adds no noise, because nothing private reaches it.")
            return sizes
    with np.errstate(over="ignore"):
        noise = sizes * _final_multiplier(context, name)
    refuse_out_of_range(context.analysis, name, noise)  # before a filter is designed for it
    return noise


def multiplier(context: Context, name: str) -> float:
    """The ratio of a mechanism's noise to its sensitivity, at its share of the budget, for use in a design.

    A matrix that is yet to be designed is taken to pass on every agent that reaches it.
    """
    return budget(context).multiplier * excess(context, name) / float(np.sqrt(_share(context, name, False)))


def _final_multiplier(context: Context, name: str) -> float:
    """The noise multiplier once D is designed: an agent that an optimal D leaves out spends nothing behind it."""
    try:
        return (
            budget(context).multiplier * excess(context, name) / float(np.sqrt(_share(context, name, True)))
        )
    except Circular:  # a design needs this very noise
        return multiplier(context, name)


@remembered("its share of the budget", "Give it a 'share'.")
def _share(context: Context, name: str, designed: bool) -> float:
    mechanisms = privacy_flow(context).mechanisms
    if (own := context.wiring.of_type(GaussianMechanism)[name].share) is not None:
        return float(own)
    if set(mechanisms) <= {name}:
        return 1.0
    shares = [1.0]
    for agents, seen in sees(context, name, designed).items():
        left, takers = np.ones(len(seen)), np.ones(len(seen))
        for other, block in mechanisms.items():
            both = sees(context, other, designed)[agents] & seen
            if other == name or not both.any():
                continue
            if block.sigma is not None:
                left -= (_spent(context, other)[agents] * budget(context).multiplier) ** 2
            elif block.share is not None:
                left -= block.share * both
            else:
                takers += both
        shares.append((left / takers)[seen].min(initial=1.0))
    if min(shares) <= SAME_VALUE:
        cause = f"the other mechanisms spend the whole budget, and leave none for '{name}'"
        cure = "Lower their 'share' or raise their 'sigma'."
        raise privacy_flow(context).refusal(cause, privacy_flow(context).path_into(name), cure)
    return float(min(shares))


@remembered("what it sees")
def sees(context: Context, name: str, designed: bool = False) -> Mapping[str, Mask]:
    """The classes whose measurements reach a block. Nothing is designed to find them, unless `designed` is set."""
    wiring, raw = context.wiring, privacy_flow(context).raw

    def is_plain(block_name: str) -> bool:
        block = wiring.blocks[block_name]
        return block.is_static_gain and (designed or not block.is_designed)

    def is_measurement(port: Port) -> bool:
        return port in raw and port.block in context.rosters

    seen = {
        agents: np.zeros(len(queries.population(context, agents)[1].counts), dtype=bool)
        for agents in context.rosters
    }
    behind, _ = wiring.upstream(wiring.feeding(name), lambda port: port not in raw or is_measurement(port))
    # Anything but a plain matrix is taken to pass on all that it gets.
    for reader in [name, *(block for block in behind if not is_plain(block))]:
        for source in wiring.feeding(reader):
            view = context.network(queries.exact_terms).view(
                [source], is_measurement, lambda port: port not in raw or not is_plain(port.block)
            )
            for step in view.steps(context.horizon) if view.cuts else ():
                for port, matrix in view.at(step).signal(source).items():
                    if port in view.cuts:
                        columns, widths = own_columns(context.analysis.classes[port.block])
                        owners = np.repeat(np.arange(len(widths)), widths)
                        seen[port.block][owners[(matrix @ columns).used_columns()]] = True
    return seen
