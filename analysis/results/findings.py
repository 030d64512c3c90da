"""A study in words and tables, for the terminal and the report alike."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dpblocks.analysis.results import recorded
from dpblocks.analysis.results.reader import Result
from dpblocks.analysis.results.statistics import CONFIDENCE, Estimate
from dpblocks.analysis.results.summary import Summary
from dpblocks.base.digits import rounded_up, span
from dpblocks.base.metrics import METRICS
from dpblocks.theory.tolerances import SAME_VALUE

Points = Sequence[Sequence[Summary]]
_ADJACENCIES = {"events": ", for events", "mixed": ", for events in some agents"}
HALF_WIDTH = f"+/- {CONFIDENCE:.0%}"
VERDICTS = {True: "ok", False: "WRONG", None: "-"}


class PrintedTable(NamedTuple):
    headers: Sequence[str]
    rows: Sequence[Sequence[Any]]


def metric_name(results: Sequence[Result]) -> str:
    metrics = {str(result.metric) for result in results if result.metric}
    return " or ".join(METRICS[metric].label for metric in sorted(metrics)) or "no metric"


def _ranked_name(result: Result) -> str:
    return "error" if result.is_recorded else metric_name([result])


def scope(results: Sequence[Result]) -> str:
    """What was measured, and over what."""
    runs = sorted({result.runs for result in results})
    words = f"{metric_name(results)}, {span(runs, '{:,}'.format)} run{'s' * (runs[-1] > 1)}"
    if len(spans := {(result.burn_in, result.steps - 1) for result in results}) == 1:
        words += ", scored over steps {} to {}".format(*spans.pop())
    return words


def promise(guarantee: Mapping[str, Any]) -> str:
    """The guarantee in a few words."""
    if not guarantee["private"]:
        return "no privacy"
    if guarantee["epsilon"] is None:
        return "no stated epsilon"
    budget = f"epsilon {rounded_up(guarantee['epsilon']):g}, delta {rounded_up(guarantee['delta']):g}"
    return budget + _ADJACENCIES.get(guarantee["adjacency"], "")


def metric_table(points: Points) -> PrintedTable:
    summaries = [one for point in points for one in point]
    if summaries[0].result.is_recorded:
        return PrintedTable(
            (*summaries[0].result.settings, *recorded.HEADERS), list(map(_recorded_row, summaries))
        )
    rows = [
        (
            *one.result.setting_cells,
            one.result.name,
            digits(one.result.predicted),
            digits(one.expected),
            digits(one.measured.mean if one.measured else None),
            _half_width(one.measured),
            one.settling and one.settling.step,
            VERDICTS[one.consistent],
        )
        for one in summaries
    ]
    headers = ("topology", "predicted", "expected", "simulated", HALF_WIDTH, "settles", "filter")
    return PrintedTable((*summaries[0].result.settings, *headers), rows)


def _recorded_row(one: Summary) -> Sequence[Any]:
    error, coverage, mean = (own.mean if own else None for own in (one.error, one.coverage, one.measured))
    on_table = digits(error), _half_width(one.error), digits(one.relative_error, 3), digits(coverage, 3)
    own = map(digits, (mean, one.expected, one.result.predicted))
    return *one.result.setting_cells, one.result.name, *on_table, *own


def difference_table(points: Points) -> PrintedTable:
    """Each topology against the leading one. It has no rows if there is nothing to compare."""
    best = _leader(points)
    rows = [
        (
            *one.result.setting_cells,
            f"{one.result.name} - {best}",
            digits(paired.difference.mean),
            _half_width(paired.difference),
            digits(paired.ratio.mean if paired.ratio else None, 4),
        )
        for point in points
        for one in point
        if best and (paired := one.differences.get(best))
    ]
    return PrintedTable(
        (*points[0][0].result.settings, "run by run", "difference", HALF_WIDTH, "ratio"), rows
    )


def target_table(points: Points) -> PrintedTable:
    """The value that meets the target of `run --target`. It has no rows for any other study."""
    found = [(one.result, one.result.target) for point in points for one in point if one.result.target]
    rows = [
        (
            *result.setting_cells,
            result.name,
            target["metric"],
            target["value"],
            *map(digits, target["interval"]),
        )
        for result, target in found
    ]
    key = found[0][1]["key"] if found else ""
    headers = ("topology", "target", f"is met at {key}", f"{CONFIDENCE:.0%} interval from", "to")
    return PrintedTable((*points[0][0].result.settings, *headers), rows)


def draws_table(points: Points) -> PrintedTable:
    """The figures of `run --draws`. It has no rows for any other study."""

    def row(result: Result, draws: Mapping[str, Any]) -> Sequence[Any]:
        share = draws["unstable"]
        empty = None if share is None else np.inf  # JSON holds an infinite quantile as null
        quantiles = (empty if draws[key] is None else digits(draws[key]) for key in ("q05", "median", "q95"))
        return *result.setting_cells, result.name, draws["count"], draws["method"], digits(share), *quantiles

    rows = [row(one.result, one.result.draws) for point in points for one in point if one.result.draws]
    headers = ("topology", "draws", "scored by", "share unstable", "5%", "median", "95%")
    return PrintedTable((*points[0][0].result.settings, *headers), rows)


def filter_table(summary: Summary) -> PrintedTable:
    rows = [
        (
            name,
            digits(test.size, 4),
            digits(test.size_stderr, 2),
            digits(test.size_p, 2),
            ", ".join(f"{value:.3f}" for value in test.autocorrelation),
            digits(test.whiteness_p, 2),
            VERDICTS[summary.verdicts[name]],
        )
        for name, test in summary.filters.items()
    ]
    return PrintedTable(("filter", "variance", "stderr", "p", "autocorrelation by lag", "p", "verdict"), rows)


def finding(points: Points) -> list[str]:
    """Which topology wins, by how much and how surely. The first sentence is the headline."""
    summaries = [one for point in points for one in point]
    best = _leader(points)
    sentences = []
    for name in dict.fromkeys(one.result.name for one in summaries):
        pairs = [
            (one, other)
            for point in points
            for one in point
            for other in point
            if (one.result.name, other.result.name) == (best, name) and name in one.differences
        ]
        if pairs and pairs[0][0].result.guarantee["private"] == pairs[0][1].result.guarantee["private"]:
            level = (1 - CONFIDENCE) / math.comb(max(map(len, points)), 2)
            contest = _contest(*pairs[0], level) if len(points) == 1 else _contests(pairs, level)
            sentences.append(contest + _unequal_promises(pairs))
    if not sentences and best:
        sentences.append(_alone([one for one in summaries if one.result.name == best and one.is_sound]))
    if summaries[0].result.is_recorded:
        sentences += recorded.sentences(summaries, best)
    if not any(one.result.metric for one in summaries):
        sentences.append("There is no metric. A Score block names one.")
    for name in dict.fromkeys(one.result.name for one in summaries if not one.is_sound):
        own = [one for one in summaries if one.result.name == name]
        lost = sum(one.failed_runs + one.runaway_runs for one in own)
        runs = sum(one.result.runs for one in own)
        sentences.append(f"{name} diverged or lost precision in {lost:,} of {runs:,} runs.")
    for name in dict.fromkeys(one.result.name for one in summaries if not one.result.guarantee["private"]):
        ratios = [
            paired.ratio.mean
            for one in summaries
            if one.result.name == best and (paired := one.differences.get(name)) and paired.ratio
        ]
        price = ""
        if ratios and all(one.result.guarantee["private"] for one in summaries if one.result.name == best):
            times = span(ratios, ("{:,.2f}" if min(ratios) >= 0.1 else "{:.2g}").format)
            price = f": {best} has {times} times its {_ranked_name(summaries[0].result)}"
        sentences.append(f"{name} is not private{price}.")
    return sentences


def _leader(points: Points) -> str | None:
    """The topology that is lowest at most points, among the private ones if any of those was measured."""
    measured = [[one for one in point if one.ranked and one.is_sound] for point in points]
    private = [[one for one in point if one.result.guarantee["private"]] for point in measured]
    winners = [
        min(point, key=lambda one: one.ranked.mean if one.ranked else np.inf).result.name
        for point in (private if any(private) else measured)
        if point
    ]
    return max(dict.fromkeys(winners), key=winners.count, default=None)


def _contest(best: Summary, other: Summary, level: float) -> str:
    first, second, metric = best.result.name, other.result.name, _ranked_name(best.result)
    paired = best.differences[second]
    chance, ratio = paired.difference.p_value(), paired.ratio
    if ratio is None or abs(ratio.mean - 1) < SAME_VALUE:
        return f"{first} and {second} have the same {metric}."
    if chance is None or (ends := ratio.interval()) is None:
        return f"In this one run, the {metric} of {first} is {1 - ratio.mean:.1%} below that of {second}."
    interval = f"{CONFIDENCE:.0%} interval {_percent(1 - ends[1])} to {_percent(min(1 - ends[0], 1))}"
    margin = f"its {metric} is {_percent(1 - ratio.mean)} lower ({interval})"
    if chance < level:
        return f"{first} beats {second}: {margin}."
    if ends[1] < 1:
        return f"{first} may beat {second}: {margin}. It takes more runs to be sure."
    return f"{best.result.runs:,} runs cannot tell {first} from {second}: {margin}."


def _contests(pairs: Sequence[tuple[Summary, Summary]], level: float) -> str:
    best, other = (one.result for one in pairs[0])
    paired = [one.differences[other.name] for one, _ in pairs]
    chances = [one.difference.p_value() for one in paired]
    clear = [
        one.ratio.mean
        for one, chance in zip(paired, chances, strict=True)
        if one.ratio
        and abs(one.ratio.mean - 1) > SAME_VALUE
        and chance is not None
        and chance < level / len(pairs)
    ]
    savings, losses = [1 - ratio for ratio in clear if ratio < 1], sum(ratio > 1 for ratio in clear)
    if not clear:
        return f"These runs cannot tell {best.name} from {other.name} at any point."
    where = f"{len(savings)} of {len(pairs)}" if len(savings) < len(pairs) else f"all {len(pairs)}"
    sentence = f"{best.name} beats {other.name} at {where} points"
    sentence += f": its {_ranked_name(best)} is {span(savings, '{:.1%}'.format)} lower." if savings else "."
    sentence += f" It loses at {losses}." * (losses > 0)
    return sentence + f" It is unclear at {len(pairs) - len(clear)}." * (len(clear) < len(pairs))


def _unequal_promises(pairs: Sequence[tuple[Summary, Summary]]) -> str:
    for one, other in pairs:
        ours, theirs = one.result.guarantee["mu"], other.result.guarantee["mu"]
        is_alike = one.result.guarantee["adjacency"] == other.result.guarantee["adjacency"]
        if (
            ours is not None
            and theirs is not None
            and not (is_alike and np.isclose(ours, theirs, rtol=0.01, atol=0))
        ):
            first, second = (promise(summary.result.guarantee) for summary in (one, other))
            return f" Their guarantees differ: {first} against {second}."
    return ""


def _alone(summaries: Sequence[Summary]) -> str:
    result, means = summaries[0].result, [one.ranked.mean for one in summaries if one.ranked]
    sentence = f"The {_ranked_name(result)} of {result.name} is {span(means, '{:.5g}'.format)}"
    if len(summaries) > 1:
        return f"{sentence} over {len(means)} points."
    reach = _half_width(summaries[0].ranked)
    sentence += " in this one run" if reach is None else f" +/- {reach:g}"
    return sentence + (
        "." if result.predicted is None or result.is_recorded else f"; {result.predicted:.5g} was predicted."
    )


def _percent(fraction: float) -> str:
    if 0.9995 <= fraction < 1:  # which would be rounded to all of it
        return f"{100 - float(f'{100 * (1 - fraction):.2g}'):.10g}%"
    return f"{fraction:.1%}" if abs(fraction) >= 0.001 else f"{100 * fraction:.2g}%"


def digits(value: float | None, count: int = 5) -> float | None:
    return None if value is None else float(f"{value:.{count}g}")


def _half_width(estimate: Estimate | None) -> float | None:
    ends = estimate.interval() if estimate else None
    return digits(ends[1] / 2 - ends[0] / 2, 2) if ends else None
