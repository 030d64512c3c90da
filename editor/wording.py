"""A design in words, by topic, for the pane Design."""

import math

from dpblocks.base.digits import rounded_up
from dpblocks.graphs.compile.margins import margins
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.privacy.trust import who_is_trusted

MOST_GROUPS = 6
NOTICEABLE = 0.999  # an epsilon below this share of the budget shows as another figure


def guarantee_words(plan: Plan) -> dict[str, list[str]]:
    """What is hidden, who is trusted, and why epsilon is not the one that was asked for."""
    guarantee, budget = plan.guarantee, plan.diagram.privacy
    if not guarantee.private:
        return {}
    groups = guarantee.groups
    has_budgets = any(group.budget for group in groups)
    hidden = [
        f"For {group.label}: {group.hidden}"
        + (f", at epsilon {rounded_up(group.epsilon):g}." if has_budgets and group.epsilon else ".")
        for group in groups[:MOST_GROUPS]
    ]
    hidden += [f"'dpblocks check --json' lists all {len(groups):,} groups."] * (len(groups) > MOST_GROUPS)
    words = {"Hidden": hidden, "Trusted": [who_is_trusted(guarantee.drawings)]}
    if budget and guarantee.epsilon is not None and guarantee.epsilon < NOTICEABLE * budget.epsilon:
        reason = "No agent spends the whole budget."
        if budget.calibration == "kappa":
            reason = "The calibration 'kappa' adds more noise than the budget needs; 'exact' adds the least."
        words["Epsilon"] = [
            f"The budget is {budget.epsilon:.4g}, and the noise gives {rounded_up(guarantee.epsilon):g}, "
            f"which is more private. {reason}"
        ]
    return {topic: lines for topic, lines in words.items() if lines}


def margin_words(plan: Plan) -> dict[str, list[str]]:
    found = margins(plan)
    if found.gain is None:
        return {"Margins": list(found.notes)}
    low, high = found.gain
    figures = {
        "phase {:.3g}\N{DEGREE SIGN}": found.phase,
        "modulus {:.3g}": found.modulus,
        "disk {:.3g}": found.disk,
    }
    rest = ", ".join(
        form.format(figure)
        for form, figure in figures.items()
        if figure is not None and math.isfinite(figure)
    )
    return {"Margins": [f"At the agents' input u: gain from {low:.3g} to {high:.3g}, {rest}.", *found.notes]}
