"""A log's contents as rows, for data frames and CSV files."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from dpblocks.analysis.results.reader import Result, blocks
from dpblocks.analysis.results.selection import Selection
from dpblocks.analysis.results.summary import summarize
from dpblocks.base.csv_text import escape_formulas
from dpblocks.base.errors import InputError
from dpblocks.base.files import replacing

HeadedRows: TypeAlias = tuple[Sequence[str], Iterable[Sequence[Any]]]  # under their headers

_TEXT_ENTRIES = 100_000  # turned into text at once
_SUMMARY = (
    *("metric", "predicted", "expected", "mean", "stderr", "low", "high", "agrees"),
    *("runs", "failed_runs", "runaway_runs"),
    *("agents", "private", "mu", "epsilon", "delta", "settling_time", "consistent"),
)
_DIFFERENCE = ("mean", "stderr", "low", "high", "p_value", "ratio", "ratio_low", "ratio_high")


def summary_table(results: Sequence[Result]) -> HeadedRows:
    """A study with a target or with draws has further columns for them."""
    keys: list[str] = [*_SUMMARY]
    keys += ["target_value", "target_low", "target_high"] * any(result.target for result in results)
    keys += ["draws_unstable", "draws_q05", "draws_median", "draws_q95"] * any(one.draws for one in results)
    rows = [
        (*_place(one.result), *_cells(one.facts(), keys)) for point in summarize(results) for one in point
    ]
    return _headers(results[0], keys), rows


def difference_table(results: Sequence[Result]) -> HeadedRows:
    rows = [
        (*_place(one.result), other, *_cells(difference.facts(), _DIFFERENCE))
        for point in summarize(results)
        for one in point
        for other, difference in one.differences.items()
    ]
    return _headers(results[0], ("other", *_DIFFERENCE)), rows


def metric_table(results: Sequence[Result]) -> HeadedRows:
    """Each run's metric."""

    def rows() -> Iterator[Sequence[Any]]:
        for result in results:
            if (values := result.metrics()) is not None:
                place = _place(result)
                for run, value in zip(result.run_numbers(), values, strict=True):
                    yield (*place, run, result.metric, float(value))

    return _headers(results[0], ("run", "metric", "value")), rows()


def draws_table(results: Sequence[Result]) -> HeadedRows:
    """Each draw's parameters and metric. The former are headed `true NAME`, apart from any swept setting."""
    drawn = {result: result.drawn() for result in results if result.draws}
    if not drawn:
        raise InputError(f"{results[0].path} holds no draws", cure="Repeat its study with --draws.")
    names = list(dict.fromkeys(name for parameters, _ in drawn.values() for name in parameters))
    rows = (
        (*_place(result), draw, *(float(own[name][draw]) if name in own else None for name in names), value)
        for result, (own, metrics) in drawn.items()
        for draw, value in enumerate(metrics.tolist())
    )
    return _headers(results[0], ("draw", *(f"true {name}" for name in names), "value")), rows


TABLES = {
    "summary": summary_table,
    "differences": difference_table,
    "metrics": metric_table,
    "draws": draws_table,
}


def signal_rows(chosen: Selection, signal: str) -> HeadedRows:
    """The headers, and a row for each run and step, read a little at a time. A narrower signal leaves blanks."""
    results = chosen.holding(chosen.results, signal)
    arrays = [result.signal(signal) for result in results]
    columns = [chosen.chosen_channels(one, array, None) for one, array in zip(results, arrays, strict=True)]
    widest = max(columns, key=len)

    def rows() -> Iterator[Sequence[Any]]:
        for result, array, channels in zip(results, arrays, columns, strict=True):
            place, blanks = _place(result), [None] * (len(widest) - len(channels))
            runs, steps = result.axis(array, 0), result.axis(array, 1)
            first, window = chosen.run_index(result, array), chosen.window(steps)
            runs, steps = runs if chosen.run is None else runs[first : first + 1], steps[window]
            for some_runs, some_steps, _ in blocks((len(runs), len(steps), len(channels)), _TEXT_ENTRIES):
                part = (_shifted(some_runs, first), _shifted(some_steps, window.start))
                values = result.read(array, (*part, channels) if chosen.channels else part).tolist()
                for run, own in zip(runs[some_runs], values, strict=True):
                    for step, row in zip(steps[some_steps], own, strict=True):
                        yield (*place, run, step, *row, *blanks)

    return _headers(results[0], ("run", "step", *(f"{signal}[{channel}]" for channel in widest))), rows()


def write_csv(path: Path, headers: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Numbers keep every digit, and what is missing is blank."""
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(escape_formulas, headers))
        writer.writerows(
            [escape_formulas(cell) if type(cell) is str else cell for cell in row] for row in rows
        )


def _headers(result: Result, own: Sequence[str]) -> list[str]:
    taken = {"topology", *own}
    return [*(f"parameters.{key}" if key in taken else key for key in result.settings), "topology", *own]


def _place(result: Result) -> list[Any]:
    return [*result.setting_cells, result.name]


def _cells(facts: dict[str, Any], keys: Sequence[str]) -> list[Any]:
    for part in ("target", "draws"):
        facts |= {f"{part}_{key}": value for key, value in facts.get(part, {}).items()}
    for prefix in ("", "ratio_", "target_"):
        facts[f"{prefix}low"], facts[f"{prefix}high"] = facts.get(f"{prefix}interval") or (None, None)
    return [facts.get(key) for key in keys]


def _shifted(part: slice, offset: int) -> slice:
    return slice(part.start + offset, part.stop + offset)
