"""Computes the guarantee of a designed diagram, and refuses one that leaks or overspends.

The passes propose a design, and this check has the last word. It reads only the wires, the matrices that will run,
the agents' rho and the budgets. The unit of privacy is one agent's y, changed within its adjacency.

1. No path may lead from an agent to a Publish block without noise (`flow.py`).
2. Each mechanism on such a path gives each agent a mu: its sensitivity in units of the noise (`mechanism.py`).
   Noise that colluding agents may reveal does not count (`trust.py`).
3. The mechanisms compose as in Gaussian differential privacy (Dong, Roth and Su, 2022): the squares of mu add.
   So do the provisional and the final version of a series, which are two runs of the same mechanisms.
4. Whatever follows them is post-processing, so it is not examined.

`premises.py` tests what these steps assume of a design, and `rounding.py` what they assume of floating point.
"""

from collections.abc import Mapping

import numpy as np

from dpblocks.base.errors import PrivacyError
from dpblocks.graphs.privacy.budgets import budget, own_budgets
from dpblocks.graphs.privacy.caveats import caveats
from dpblocks.graphs.privacy.designed import Analysis, ByClass, Designed, worst
from dpblocks.graphs.privacy.guarantee import Guarantee
from dpblocks.graphs.privacy.mechanism import mu_of, noise_of
from dpblocks.graphs.privacy.premises import analysed, refuse_false_premises
from dpblocks.graphs.privacy.rounding import one_sigma_by_agent
from dpblocks.graphs.privacy.sensitivity import input_target, sensitivity
from dpblocks.graphs.privacy.trust import drawing, refuse_joint_terms
from dpblocks.theory.arrays import Array
from dpblocks.theory.gaussian_dp import Privacy, epsilon_at
from dpblocks.theory.systems.induced_norm import KnownGains
from dpblocks.theory.tolerances import SAME_VALUE


def check(design: Designed, gains: KnownGains | None = None) -> Guarantee:
    """The guarantee for all that is published. If there is none, a private diagram raises PrivacyError.

    `gains` spares it the norms of systems that were met before, entry for entry.
    """
    return analysed(design, _guarantee, gains)


def _guarantee(analysis: Analysis) -> Guarantee:
    design, drawings = analysis.design, {}
    versions = design.privacy.versions if design.privacy else 1
    try:
        analysis.flow.refuse_leaks()
        refuse_false_premises(analysis)
        for name in filter(analysis.flow.raw_behind, analysis.flow.released):
            if analysis.flow.mechanisms[name].colluding is not None:
                refuse_joint_terms(analysis, name)
            drawings[name] = drawing(analysis, name)
        excess = {name: one.excess for name, one in drawings.items()}
        noises = {name: noise_of(design, name) / excess.get(name, 1) for name in analysis.flow.released}
        each = {name: mu_of(analysis, name, sigma) for name, sigma in noises.items()}
        by_class = {name: mu * np.sqrt(versions) for name, mu in _composed(analysis, each, noises).items()}
        if design.private and worst(by_class) > 0:
            _refuse_overspending(analysis, each, by_class)
    except PrivacyError:
        if design.private:
            raise
        by_class = analysis.by_class(np.inf)
    mu, delta = worst(by_class), design.privacy.delta if design.privacy else None
    return Guarantee(
        design.private,
        mu,
        epsilon_at(mu, delta) if delta is not None and np.isfinite(mu) else None,
        delta,
        tuple(caveats(analysis) if design.private else ()),
        drawings,
        by_class,
        {name: classes.of_agent for name, classes in analysis.classes.items()},
        design.rosters,
        versions,
    )


def steps_of_one_sigma(design: Designed) -> dict[str, Array]:
    """For each mechanism, and each channel of all the agents' y, the change that `one_sigma_by_agent` gives."""

    def steps(analysis: Analysis) -> dict[str, Array]:
        widths = np.concatenate([roster.population.measurements for roster in design.rosters.values()])
        found = {}
        for name in analysis.flow.released:
            by_agent = one_sigma_by_agent(analysis, name, noise_of(analysis.design, name))
            found[name] = np.repeat(np.concatenate([by_agent[agents] for agents in design.rosters]), widths)
        return found

    return analysed(design, steps)


def _composed(analysis: Analysis, each: Mapping[str, ByClass], noises: Mapping[str, Array]) -> ByClass:
    total = {
        agents: np.hypot.reduce([zeros, *(mu[agents] for mu in each.values())])
        for agents, zeros in analysis.by_class().items()
    }
    active = {name: noises[name] for name, mu in each.items() if worst(mu) > 0}
    if len(active) < 2 or not np.isfinite(worst(total)):
        return total
    # The mechanisms' worst cases need not coincide, so the norm of them stacked can be smaller.
    scales = {name: 1 / np.where(sigma > 0, sigma, np.inf) for name, sigma in active.items()}
    joint = sensitivity(analysis, [input_target(analysis, name, scale) for name, scale in scales.items()])
    return {agents: np.fmin(mu, joint[agents]) for agents, mu in total.items()}


def _refuse_overspending(analysis: Analysis, each: Mapping[str, ByClass], by_class: ByClass) -> None:
    """Hold every agent to the scenario's budget, and each group that has its own to that one."""
    design = analysis.design
    for agents, mu in by_class.items():
        _refuse_excess(
            analysis, each, agents, int(analysis.classes[agents].first[mu.argmax()]), mu, budget(design)
        )
        for members, own in own_budgets(design, agents):
            exposed = members[mu[analysis.classes[agents].of_agent[members]].argmax()]
            _refuse_excess(analysis, each, agents, int(exposed), mu, own)


def _refuse_excess(
    analysis: Analysis,
    each: Mapping[str, ByClass],
    agents: str,
    agent: int,
    by_class: Array,
    privacy: Privacy,
) -> None:
    flow, index = analysis.flow, int(analysis.classes[agents].of_agent[agent])
    mu, allowed = float(by_class[index]), np.sqrt(privacy.versions) / privacy.multiplier
    if mu <= allowed * (1 + SAME_VALUE) and privacy.admits(mu):
        return
    who = analysis.design.rosters[agents].label(agent)
    spent = {name: float(own[agents][index]) * privacy.multiplier for name, own in each.items()}
    error = flow.refusal(
        f"the budget is overspent for {who} of '{agents}': mu is {mu:.10g}, and may be {allowed:.10g}",
        flow.path_into(max(spent, key=lambda name: spent[name])),
        "Lower a 'share' or raise a 'sigma', until the shares add up to 1 at most.",
    )
    error.detail = "\n".join(
        f"{' -> '.join(map(analysis.wiring.label, flow.path_into(name)))}: share {part * part:.6g}"
        for name, part in spent.items()
        if part
    )
    raise error
