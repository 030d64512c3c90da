"""One Gaussian mechanism: the noise that its terms add, and the mu which that gives each agent."""

import numpy as np

from dpblocks.base.errors import PrivacyError
from dpblocks.blocks.terms import NOISE
from dpblocks.graphs.privacy.designed import Analysis, ByClass, Designed, worst
from dpblocks.graphs.privacy.rounding import refuse_out_of_range, refuse_rounding, strongest_paths
from dpblocks.graphs.privacy.sensitivity import input_target, sensitivity
from dpblocks.theory.arrays import Array
from dpblocks.theory.linalg.operators import Operator


def noise_of(design: Designed, name: str) -> Array:
    """The sigma of each channel. Refuses a mechanism that does anything but out = in + sigma * draw."""
    terms, *later = design.exact_terms(name) or [{}]
    layout = design.layout(name, "in")
    width, is_sized = (
        layout.folded_width,
        all(layout.matches(design.layout(name, key)) for key in ("out", NOISE)),
    )
    if is_sized and not later and set(terms) == {("out", "in"), ("out", NOISE)}:
        gain, sigma = (_diagonal(terms["out", source], width) for source in ("in", NOISE))
        if gain is not None and sigma is not None and (gain == 1).all() and (sigma >= 0).all():
            # Unequal noise on a class's mean and on its difference would be correlated between its agents.
            differences = np.flatnonzero(layout.is_difference)
            if (sigma[differences] == sigma[layout.mean_of(differences)]).all():
                return sigma
    raise PrivacyError(
        f"'{name}' does not add independent Gaussian noise, of a constant and finite size, to each channel",
        cure="Design the diagram again.",
        place=design.wiring.place("blocks", name),
        block=name,
    )


def _diagonal(matrix: Operator, width: int) -> Array | None:
    """The diagonal of a finite matrix of this width that has no other entry; None for any other."""
    entries: Array = np.array(matrix.base.diagonal())
    is_diagonal = not matrix.rank and len(matrix.base.nonzero()[0]) == np.count_nonzero(entries)
    return entries if matrix.shape == (width, width) and is_diagonal and np.isfinite(entries).all() else None


def input_sensitivity(analysis: Analysis, name: str, scale: Array | None = None) -> ByClass:
    """The sensitivity of a mechanism's input, with each channel times its scale. Refuses one with no bound."""
    flow = analysis.flow
    flow.refuse_unknown_sensitivity(name)
    with analysis.wiring.blame(name), np.errstate(all="ignore"):
        found = sensitivity(analysis, [input_target(analysis, name, scale)])
    if not np.isfinite(worst(found)):
        strongest_paths(analysis, name)  # an overflow has a cure of its own
        cause = f"'{name}' cannot size its noise: an unstable or integrating block gives its input no bound"
        horizon = "give the scenario a 'horizon'" if analysis.horizon is None else "shorten the 'horizon'"
        cure = (
            f"Move that block after the noise, or {horizon}. "
            "A growing mode counts even if a zero cancels it, since it amplifies rounding errors."
        )
        raise flow.refusal(cause, flow.path_into(name), cure)
    return found


def mu_of(analysis: Analysis, name: str, sigma: Array) -> ByClass:
    """The sensitivity in units of the noise. It is infinite for an agent that moves a channel with no noise."""
    refuse_out_of_range(analysis, name, sigma)
    least, mu = sigma[sigma > 0].min(initial=np.inf), analysis.by_class()
    if sigma.any():  # scales of at most 1 cannot overflow, and leave equal noise exactly as it is
        found = input_sensitivity(analysis, name, least / np.where(sigma > 0, sigma, np.inf))
        with np.errstate(over="ignore"):
            mu = {agents: size / least for agents, size in found.items()}
    if not sigma.all():
        bare = input_sensitivity(analysis, name, np.where(sigma > 0, 0.0, 1.0))
        mu = {agents: np.where(bare[agents] > 0, np.inf, mu[agents]) for agents in mu}
    if np.isfinite(worst(mu)):
        refuse_rounding(analysis, name, sigma, worst(mu))
    return mu
