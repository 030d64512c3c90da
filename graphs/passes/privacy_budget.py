"""Sizes each mechanism's noise, and composes the mechanisms into one guarantee.

Composition is that of Gaussian differential privacy (Dong, Roth and Su, 2022): the squares of mu add.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from dpblocks.base.errors import InputError, PrivacyError
from dpblocks.blocks.library.agent import Agent, Roster
from dpblocks.graphs.passes import queries
from dpblocks.graphs.passes.privacy_flow import privacy_flow
from dpblocks.graphs.passes.privacy_guarantee import Guarantee, caveats
from dpblocks.graphs.passes.queries import Circular, Context, remembered
from dpblocks.graphs.passes.sensitivity import ByClass, input_target, own_columns, sensitivity
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.arrays import Array, Mask
from dpblocks.theory.gaussian_dp import Privacy, epsilon_at
from dpblocks.theory.tolerances import SAME_VALUE


def measures_directly(context: Context, name: str) -> str | None:
    """The Agent block whose y is wired straight to a mechanism."""
    source = context.wiring.drivers[Port(name, "in")]
    return (
        source.block
        if isinstance(context.wiring.blocks[source.block], Agent) and source.name == "y"
        else None
    )


@remembered("its sensitivity", needs_design=True)
def input_sensitivity(context: Context, name: str) -> ByClass:
    privacy_flow(context).refuse_unknown_sensitivity(name)
    found = sensitivity(context, [input_target(context, name)])
    if not np.isfinite(_worst(found)):
        cause = f"'{name}' cannot size its noise: an unstable or integrating block gives its input no bound"
        horizon = "give the scenario a 'horizon'" if context.horizon is None else "shorten the 'horizon'"
        cure = (
            f"Move that block after the noise, or {horizon}. "
            "A growing mode counts even if a zero cancels it, since it amplifies rounding errors."
        )
        raise privacy_flow(context).refusal(cause, privacy_flow(context).path_into(name), cure)
    return found


@remembered("its noise", "Give the mechanisms a 'share' or a 'sigma'.", needs_design=True)
def sigma(context: Context, name: str) -> Array:
    """The noise on each folded channel."""
    layout = queries.layout(context, name, "in")
    fixed = getattr(context.wiring.blocks[name], "sigma", None)
    if fixed is not None:
        return np.full(layout.folded_width, fixed)
    if agents := measures_directly(context, name):
        return _final_multiplier(context, name) * layout.by_channel(
            [queries.population(context, agents)[0].rho]
        )
    largest = _worst(input_sensitivity(context, name))
    if not largest:
        context.note(f"'{name}' adds no noise, because nothing private reaches it.")
    return np.full(layout.folded_width, largest and largest * _final_multiplier(context, name))


def multiplier(context: Context, name: str) -> float:
    """The ratio of a mechanism's noise to its sensitivity, at its share of the budget, for use in a design.

    A matrix that is yet to be designed is taken to pass on every agent that reaches it.
    """
    return _privacy(context).multiplier / float(np.sqrt(_share(context, name, False)))


def _final_multiplier(context: Context, name: str) -> float:
    """The same once the matrices are designed: an agent that an optimal D leaves out spends nothing behind it."""
    try:
        return _privacy(context).multiplier / float(np.sqrt(_share(context, name, True)))
    except Circular:  # a design needs this very noise
        return multiplier(context, name)


@remembered("its share of the budget", "Give it a 'share'.")
def _share(context: Context, name: str, designed: bool) -> float:
    mechanisms = privacy_flow(context).mechanisms
    if (own := getattr(context.wiring.blocks[name], "share", None)) is not None:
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
                left -= (_mu(context, other)[agents] * _privacy(context).multiplier) ** 2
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
                        agents, fold = queries.population(context, port.block)
                        columns, widths = own_columns(fold, agents.measurements)
                        owners = np.repeat(np.arange(len(widths)), widths)
                        seen[port.block][owners[(matrix @ columns).used_columns()]] = True
    return seen


def guarantee(context: Context) -> Guarantee:
    """The guarantee for all that is published. A private diagram that overspends is refused."""
    flow = privacy_flow(context)
    by_class = {
        name: np.full(len(queries.population(context, name)[1].counts), np.inf) for name in context.rosters
    }
    try:
        flow.refuse_leaks()
        by_class = _composed(context, flow.released)
    except PrivacyError:
        if context.private:
            raise
    mu = _worst(by_class)
    if context.private and mu > 0:
        _refuse_overspending(context, by_class, mu)
    found = caveats(context) if context.private else []
    for caveat in found:
        context.note(caveat)
    delta = context.privacy.delta if context.privacy else None
    epsilon = epsilon_at(mu, delta) if delta is not None and np.isfinite(mu) else None
    return Guarantee(
        context.private, mu, epsilon, delta, tuple(found), by_class, context.classes, context.rosters
    )


def _mu(context: Context, name: str) -> ByClass:
    found, noise = input_sensitivity(context, name), sigma(context, name)
    scale: Array = noise[:1]
    if agents := measures_directly(context, name):
        population, fold = queries.population(context, agents)
        scale = noise[np.cumsum(population.measurements) - 1][~fold.is_difference]
    with np.errstate(divide="ignore"):
        return {
            key: np.divide(size, scale, out=size.copy(), where=size > 0) if size.any() else size
            for key, size in found.items()
        }


def _composed(context: Context, names: list[str]) -> dict[str, Array]:
    each = [_mu(context, name) for name in names]
    total = {
        agents: np.hypot.reduce(
            [np.zeros(len(queries.population(context, agents)[1].counts)), *(mu[agents] for mu in each)]
        )
        for agents in context.rosters
    }
    active = [name for name, mu in zip(names, each, strict=True) if _worst(mu) > 0]
    if len(active) < 2 or not np.isfinite(_worst(total)):
        return total
    # The mechanisms' worst cases need not coincide, so the norm of them stacked can be smaller.
    joint = sensitivity(context, [input_target(context, name, 1 / sigma(context, name)) for name in active])
    return {agents: np.minimum(mu, joint[agents]) for agents, mu in total.items()}


def _refuse_overspending(context: Context, by_class: ByClass, mu: float) -> None:
    privacy = _privacy(context)
    if mu * privacy.multiplier <= 1 + SAME_VALUE and privacy.admits(mu):
        return
    agents = max(by_class, key=lambda name: by_class[name].max())
    worst = int(by_class[agents].argmax())
    roster: Roster = context.rosters[agents]
    who = roster.label(int(queries.population(context, agents)[1].first_agents[worst]))
    flow = privacy_flow(context)
    spent = {name: float(_mu(context, name)[agents][worst] * privacy.multiplier) for name in flow.released}
    culprit = max(spent, key=lambda name: spent[name])
    error = flow.refusal(
        f"the budget is overspent for {who} of '{agents}': mu is {mu:.10g}, and may be {1 / privacy.multiplier:.10g}",
        flow.path_into(culprit),
        "Lower a 'share' or raise a 'sigma', until the shares add up to 1 at most.",
    )
    error.detail = "\n".join(
        f"{' -> '.join(map(context.wiring.label, flow.path_into(name)))}: share {part * part:.6g}"
        for name, part in spent.items()
        if part
    )
    raise error


def _privacy(context: Context) -> Privacy:
    if context.privacy is None:
        cure = "Add 'privacy: {epsilon: ..., delta: ...}'."
        raise InputError("no privacy budget is given", cure=cure, place=context.wiring.place("privacy"))
    return context.privacy


def _worst(by_class: ByClass) -> float:
    values = [float(np.nan_to_num(sizes, nan=np.inf, posinf=np.inf).max()) for sizes in by_class.values()]
    return max(values, default=0.0)
