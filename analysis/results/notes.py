"""What a reader should know before trusting a result: alarms first, and then remarks."""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from dpblocks.analysis.results import recorded
from dpblocks.analysis.results.findings import Points
from dpblocks.analysis.results.reader import describe
from dpblocks.analysis.results.statistics import SETTLING_BAND
from dpblocks.analysis.results.summary import Summary

MOST_PLACES = 3  # points of a sweep that one note names


def notes(summary: Summary) -> list[str]:
    return [*alarms(summary), *remarks(summary)]


def alarms(summary: Summary) -> Iterator[str]:
    yield from summary.result.failures()
    yield from recorded.alarms(summary)
    if summary.agrees is False:
        yield (
            "The simulated mean is further from the expected one than chance allows. "
            "If more runs do not close the gap, trust neither."
        )
    for name, verdict in summary.verdicts.items():
        if verdict is False:
            yield f"{_faults(summary, name)} Its model is wrong, or else it is still starting up."


def remarks(summary: Summary) -> Iterator[str]:
    result, expected, predicted = summary.result, summary.expected, summary.result.predicted
    is_steady = result.horizon is None and not result.is_recorded
    if is_steady and expected and predicted and not math.isclose(expected, predicted, rel_tol=SETTLING_BAND):
        yield "Expected is not yet the predicted steady state. Raise run.burn_in and run.steps."
    for name, verdict in summary.verdicts.items():
        if verdict is None:
            yield f"{_faults(summary, name)} It has the true model, so it may be starting up: run more steps."
    yield from result.notes


def gathered(points: Points, of: Callable[[Summary], Iterable[str]] = notes) -> dict[str, list[str]]:
    """Each topology's notes. One that recurs across a sweep is given once."""
    places: dict[tuple[str, str], list[str]] = {}
    for one in (one for point in points for one in point):
        for note in of(one):
            places.setdefault((one.result.name, note), []).append(describe(one.result.settings))
    found: dict[str, list[str]] = {}
    for (name, note), where in places.items():
        more = f" and {len(where) - MOST_PLACES} more" * (len(where) > MOST_PLACES)
        prefix = f"(at {'; '.join(where[:MOST_PLACES])}{more}) " * (len(where) < len(points))
        found.setdefault(name, []).append(prefix + note)
    return found


def _faults(summary: Summary, name: str) -> str:
    test, faults = summary.filters[name], []
    if test.size_p < summary.filter_level:
        faults.append(f"have {test.size:.3g} times the variance that it expects")
    if test.whiteness_p < summary.filter_level:
        lag = int(np.abs(test.autocorrelation / test.autocorrelation_stderr).argmax())
        faults.append(f"are not white (correlation {test.autocorrelation[lag]:.2g} at lag {lag + 1})")
    return f"The innovations of '{name}' {' and '.join(faults)}."
