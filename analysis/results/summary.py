"""What a log says of each topology: predicted, expected and measured, against the others, and its filters."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from dpblocks.analysis.results import statistics
from dpblocks.analysis.results.reader import BLOCK_ENTRIES, Result, by_point
from dpblocks.analysis.results.statistics import Consistency, Estimate, Settling
from dpblocks.runner.log import format as names
from dpblocks.theory.arrays import Array

EXPECTED_LOSS, MEAN_LOSS = f"{names.BY_STEP}/loss_expected", f"{names.BY_STEP}/loss_mean"


@dataclass(frozen=True)
class Difference:
    """One topology's metric less another's, and over it, run by run: they meet the same noise."""

    difference: Estimate
    ratio: Estimate | None

    def facts(self) -> dict[str, Any]:
        return {
            "mean": self.difference.mean,
            "stderr": self.difference.stderr,
            "interval": self.difference.interval(),
            "p_value": self.difference.p_value(),
            "ratio": self.ratio and self.ratio.mean,
            "ratio_interval": self.ratio and self.ratio.interval(),
        }


@dataclass(frozen=True)
class Summary:
    """The figures of one topology at one point of a sweep.

    `measured` is None if any run failed, since the mean of the others would flatter the design.

    A run that only ran away keeps its huge metric, and counts in the mean.
    `tests` counts the results that were examined together, which share one budget of false alarms.
    `ranked` is what topologies are compared by: the metric or, on a recorded table, the `error` from a shared truth.
    """

    result: Result
    expected: float | None
    measured: Estimate | None
    failed_runs: int
    runaway_runs: int
    settling: Settling | None
    filters: Mapping[str, Consistency]
    tests: int
    error: Estimate | None
    coverage: Estimate | None
    ranked: Estimate | None
    differences: dict[str, Difference] = field(default_factory=dict)

    @property
    def is_sound(self) -> bool:
        return not (self.failed_runs or self.runaway_runs)

    @property
    def relative_error(self) -> float | None:
        """The error on a recorded table, over that of the noisy sum."""
        noisy_sum = self.result.facts.get("noisy_sum_error")
        return self.error.mean / noisy_sum if self.error and noisy_sum else None

    @property
    def agrees(self) -> bool | None:
        """Whether the measured mean is within chance of the expected one."""
        if self.measured is None or self.expected is None or not self.is_sound:
            return None
        chance = statistics.agreement(self.measured, self.expected)
        return None if chance is None else chance >= statistics.FALSE_ALARMS / self.tests

    @property
    def filter_level(self) -> float:
        """The p-value below which a filter fails either of its two tests."""
        return statistics.FALSE_ALARMS / (2 * self.tests * len(self.filters))

    @cached_property
    def verdicts(self) -> dict[str, bool | None]:
        """Whether each filter is consistent. None if it fails, yet has the true model and may be starting up."""
        verdicts: dict[str, bool | None] = {}
        for name, test in self.filters.items():
            is_excused = self.result.horizon is None and self.result.attribute(
                f"{names.INNOVATIONS}/{name}", "exact"
            )
            verdicts[name] = min(test.size_p, test.whiteness_p) >= self.filter_level or (
                None if is_excused else False
            )
        return verdicts

    @property
    def consistent(self) -> bool | None:
        verdicts = set(self.verdicts.values())
        return False if False in verdicts else True if verdicts == {True} else None

    def facts(self) -> dict[str, Any]:
        """The summary as plain data, under the keys of `analyze --json`."""
        result, measured = self.result, self.measured
        on_table = {
            "error": self.error and self.error.mean,
            "error_stderr": self.error and self.error.stderr,
            "noisy_sum_error": result.facts.get("noisy_sum_error"),
            "coverage": self.coverage and self.coverage.mean,
        }
        asked: dict[str, Any] = {"draws": result.draws} if result.draws else {}
        if target := result.target:
            asked |= {"settings": {**result.settings, target["key"]: target["value"]}, "target": target}
        return {
            **asked,
            "metric": result.metric,
            "predicted": result.predicted,
            "expected": self.expected,
            "mean": measured and measured.mean,
            "stderr": measured and measured.stderr,
            "interval": measured and measured.interval(),
            "agrees": self.agrees,
            **(on_table if result.is_recorded else {}),
            "runs": result.runs,
            "failed_runs": self.failed_runs,
            "runaway_runs": self.runaway_runs,
            "steps": result.steps,
            "burn_in": result.burn_in,
            "seed": result.seed,
            "agents": result.agents,
            **result.guarantee,
            "settling_time": self.settling and self.settling.step,
            "settling_band": self.settling and self.settling.band,
            "consistent": self.consistent,
            "filters": {
                name: {"consistent": verdict, **vars(self.filters[name])}
                for name, verdict in self.verdicts.items()
            },
            "differences": {name: difference.facts() for name, difference in self.differences.items()},
        }


def summarize(results: Sequence[Result]) -> list[list[Summary]]:
    """The summaries, point by point."""
    return [_point(point, len(results)) for point in by_point(results)]


def _point(results: Sequence[Result], tests: int) -> list[Summary]:
    truths = Counter(truth for result in results if (truth := result.facts.get("truth")))
    shared = [truth for truth, count in truths.most_common(1) if count > 1 or len(results) == 1]
    metrics = [_ranked_by(result, shared) for result in results]
    summaries = [_summary(result, own, tests) for result, own in zip(results, metrics, strict=True)]
    sound = [
        (one, own) for one, own in zip(summaries, metrics, strict=True) if one.is_sound and own is not None
    ]
    for one, own in sound:
        for other, theirs in sound:
            if other is not one and other.result.metric == one.result.metric:
                one.differences[other.result.name] = Difference(
                    Estimate.of(own - theirs), statistics.paired_ratio(own, theirs)
                )
    return summaries


def _ranked_by(result: Result, truths: Sequence[str]) -> Array | None:
    if not result.is_recorded:
        return result.metrics()
    return result.read(f"{names.SCORES}/error") if result.facts.get("truth") in truths else None


def _score(result: Result, name: str) -> Estimate | None:
    path = f"{names.SCORES}/{name}"
    return (
        Estimate.of(values) if result.has(path) and np.isfinite(values := result.read(path)).all() else None
    )


def _summary(result: Result, ranked: Array | None, tests: int) -> Summary:
    metrics = result.metrics() if result.is_recorded else ranked
    causes = result.read(f"{names.FAILURES}/cause")
    failed = names.has_failed(causes)
    if metrics is not None:
        failed |= ~np.isfinite(metrics)
    measured = None if metrics is None or failed.any() else Estimate.of(metrics)
    tested = (
        {} if causes.any() else {name: _filter(result, name) for name in result.members(names.INNOVATIONS)}
    )
    runaway = int(np.count_nonzero(causes[~failed]))
    filters = {name: test for name, test in tested.items() if test}
    return Summary(
        result,
        _expected(result),
        measured,
        int(failed.sum()),
        runaway,
        _settling(result),
        filters,
        tests,
        error=_score(result, "error"),
        coverage=_score(result, "coverage"),
        ranked=None if ranked is None or measured is None else Estimate.of(ranked),
    )


def _expected(result: Result) -> float | None:
    if not result.has(EXPECTED_LOSS):
        return None
    scored = result.steps - result.burn_in
    mean = sum(
        float((result.read(EXPECTED_LOSS, slice(start, start + BLOCK_ENTRIES)) / scored).sum())
        for start in range(result.burn_in, result.steps, BLOCK_ENTRIES)
    )
    return mean if math.isfinite(mean) else None


def _settling(result: Result) -> Settling | None:
    if result.metric is None or result.horizon is not None or result.is_recorded:
        return None
    if result.has(EXPECTED_LOSS):
        return statistics.settling(
            result.read(EXPECTED_LOSS, slice(BLOCK_ENTRIES)), result.predicted, is_exact=True
        )
    return statistics.settling(result.read(MEAN_LOSS, slice(BLOCK_ENTRIES)))


def _filter(result: Result, name: str) -> Consistency | None:
    path = f"{names.INNOVATIONS}/{name}"
    steps, channels = (result.attribute(path, key) for key in ("steps", "channels"))
    moments = result.read(path, np.s_[:, :steps])
    if not (moments.size and channels and np.isfinite(moments).all()):
        return None
    pairs = channels * (steps - np.arange(1.0, moments.shape[1]))
    return statistics.consistency(moments[:, 0], moments[:, 1:], channels * steps, pairs)
