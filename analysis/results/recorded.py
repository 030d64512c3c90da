"""What is particular to a study on a recorded table: its table of errors, and the comparison with the noisy sum."""

from collections.abc import Iterator, Sequence
from typing import Any

from dpblocks.analysis.results.statistics import CONFIDENCE
from dpblocks.analysis.results.summary import Summary
from dpblocks.base.digits import span

NEARLY_EQUAL = 0.02  # a share of the noisy sum's error, or of the steps, that is not worth a warning
STANDARD_ERRORS = 3  # by which a difference must exceed chance to be reported
HEADERS = (
    "topology",
    "error",
    f"+/- {CONFIDENCE:.0%}",
    "x noisy sum",
    "coverage",
    "mean",
    "expected",
    "predicted",
)
CAPTION = "The error; and below it, at each step, the distance from the same topology without privacy."
GLOSSARY = (
    "Error is the mean square distance from the table's own value of what is published. The noisy sum is that value "
    "with noise added and no filter. Coverage is how often the interval held it. Mean is the mean square distance from "
    "the same topology without privacy; expected is its exact value, and predicted its value if the model were true."
)


def is_worse_than_noisy_sum(summary: Summary) -> bool:
    error, noisy_sum = summary.error, summary.result.facts.get("noisy_sum_error")
    if error is None or not noisy_sum:
        return False
    # One run has no standard error, so it is given that of a mean of so many squared normal draws.
    chance = error.stderr or noisy_sum * (2 / (summary.result.steps - summary.result.burn_in)) ** 0.5
    return bool(error.mean - STANDARD_ERRORS * chance > noisy_sum * (1 + NEARLY_EQUAL))


def alarms(summary: Summary) -> Iterator[str]:
    if is_worse_than_noisy_sum(summary):
        yield (
            f"It is worse than the noisy sum: its error is {_times(summary.relative_error)} times as large. "
            "Noise on the sum, alone or before an AdaptiveFilter, would serve this table better."
        )
    level, coverage = summary.result.facts.get("interval_level"), summary.coverage
    if (
        level
        and coverage
        and coverage.mean + STANDARD_ERRORS * (coverage.stderr or 0) < level - 2 * NEARLY_EQUAL
    ):
        yield f"Its {100 * level:.10g}% interval held the table's value only {coverage.mean:.0%} of the time."


def sentences(summaries: Sequence[Summary], best: str | None) -> Iterator[str]:
    """The finding's sentences on the noisy sum, and on the topologies that cannot be ranked."""
    own = [one for one in summaries if one.result.name == best]
    if ratios := [one.relative_error for one in own if one.relative_error]:
        verdict = ", so the noisy sum is better" * all(map(is_worse_than_noisy_sum, own))
        yield f"The error of {best} is {span(ratios, _times)} times that of the noisy sum{verdict}."
    unranked = list(dict.fromkeys(one.result.name for one in summaries if one.ranked is None))
    if best is None:
        yield "The topologies are not ranked: there is no value in the table that all of them estimate."
    elif unranked:
        yield f"Not ranked, since they do not estimate the same value of the table as {best}: {', '.join(unranked)}."


def _times(ratio: Any) -> str:
    return f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.3g}"
