"""A finished study, from Python. Opening a log reads no signal and runs no code."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from dpblocks.analysis.results import comparison, export, findings
from dpblocks.analysis.results.reader import LogFile, by_point, check_derived
from dpblocks.analysis.results.selection import Selection, step_span
from dpblocks.analysis.results.summary import summarize
from dpblocks.base.errors import InputError, suggest
from dpblocks.base.files import check_destination, require_suffix
from dpblocks.runner.log.format import DESIGN, SIGNALS

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.figure import Figure

    from dpblocks.analysis.diagrams.drawing import Drawing
    from dpblocks.theory.arrays import Array

Names: TypeAlias = str | Sequence[str] | None
Point: TypeAlias = Mapping[str, Any] | None
Steps: TypeAlias = tuple[int | None, int | None] | None


class Log:
    """An open log. `topology` may be left out where there is only one, and `at` where there is no sweep."""

    def __init__(self, path: str | PathLike[str]) -> None:
        self.path = Path(path)
        self._study = LogFile(self.path)
        self.name, self.description = self._study.name, self._study.description
        self.topologies = tuple(self._study.topologies)
        self.points = tuple(dict(point[0].settings) for point in by_point(self._study.results))

    def __repr__(self) -> str:
        sweep = f", at {len(self.points)} points" * (len(self.points) > 1)
        return f"<Log {str(self.path)!r} with the topologies {', '.join(self.topologies)}{sweep}>"

    def __enter__(self) -> Log:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._study.file.close()

    def finding(self) -> str:
        """Which topology wins, by how much, and how surely."""
        return "\n".join(findings.finding(summarize(self._study.results)))

    def summary(self) -> pandas.DataFrame:
        """A row for each topology and point, indexed by the swept settings and the topology."""
        return self._frame("summary", 1)

    def differences(self) -> pandas.DataFrame:
        """Each topology's metric less, and over, each other's, paired run by run."""
        return self._frame("differences", 2)

    def draws(self) -> pandas.DataFrame:
        """A row for each topology and draw of `run(draws=N)`: the true parameters, and the metric's `value`."""
        return self._frame("draws", 2)

    def metrics(self, topology: str | None = None, *, at: Point = None) -> xarray.DataArray:
        """Each run's metric. It is NaN for a run that failed."""
        import xarray

        result = self._study.one(topology, at)
        if (values := result.metrics()) is None:
            raise InputError(f"{result.name} has no metric")
        return xarray.DataArray(values, {"run": np.array(result.run_numbers())}, name=result.metric)

    def signals(self, topology: str | None = None, *, at: Point = None) -> dict[str, xarray.DataArray]:
        """Every logged signal, as `signal` gives it."""
        result = self._study.one(topology, at)
        return {name: self.signal(name, topology, at=at) for name in result.members(SIGNALS)}

    def signal(self, name: str, topology: str | None = None, *, at: Point = None) -> xarray.DataArray:
        """A signal or a trace over run, step and channel. Only the part that is used is read."""
        from dpblocks.analysis.results.lazy_signal import lazy_signal

        return lazy_signal(self._study, self._study.one(topology, at), name)

    def design(self, topology: str | None = None, *, at: Point = None) -> dict[str, Array]:
        """The design's arrays: D, sigma, singular_values, blocks/BLOCK/gain and so on."""
        result = self._study.one(topology, at)
        return {name: result.read(f"{DESIGN}/{name}") for name in result.datasets(DESIGN)}

    def draw(self, topology: Names = None, *, at: Point = None) -> Drawing:
        """The block diagrams, as they were run."""
        from dpblocks.analysis.diagrams.drawing import Drawing

        results = by_point(self._study.select(topology, at))[0]
        return Drawing({result.name: result.structure for result in results})

    def plot(
        self,
        kind: str | None = None,
        *,
        out: str | PathLike[str] | None = None,
        topology: Names = None,
        at: Point = None,
        signal: str | None = None,
        truth: str | None = None,
        channels: Sequence[int] = (),
        run: int | None = None,
        steps: Steps = None,
        against: str | None = None,
    ) -> Figure:
        """A matplotlib figure, also written to `out` if that is given. See `dpblocks plot --help`."""
        from dpblocks.analysis.plots import canvas, kinds

        if out is not None:
            canvas.picture_format(Path(out))
        results = self._study.select(topology, at)
        chosen = Selection(
            self._study, results, signal, truth, tuple(channels), run, step_span(steps), against
        )
        picture = kinds.plot(chosen, kind)
        if out is not None:
            picture.save(Path(out))
        return picture

    def report(self, out: str | PathLike[str], *, topology: Names = None, at: Point = None) -> Path:
        """Write one HTML page that works offline."""
        from dpblocks.analysis.report import write_report

        write_report(self._study, self._study.select(topology, at), Path(out))
        return Path(out)

    def to_csv(
        self,
        out: str | PathLike[str],
        table: str | None = None,
        *,
        topology: Names = None,
        at: Point = None,
        signal: str | None = None,
        channels: Sequence[int] = (),
        run: int | None = None,
        steps: Steps = None,
        force: bool = False,
    ) -> Path:
        """Write the table "summary" (the default), "differences", "metrics" or "draws"; or else a signal."""
        path, results = Path(out), self._study.select(topology, at)
        check_derived(path)
        if path.is_file() and path.suffix.lower() != ".csv":
            raise InputError(f"{path} exists, and only a .csv file may be replaced")
        require_suffix(path, "a table", ".csv", ".txt")
        check_destination(path, force)
        if signal is not None and table is None:
            chosen = Selection(self._study, results, signal, None, tuple(channels), run, step_span(steps))
            export.write_csv(path, *export.signal_rows(chosen, signal))
        elif signal is not None:
            raise InputError("a CSV file holds a table or a signal, not both")
        elif len(channels) or run is not None or steps is not None:
            raise InputError("channels, a run and steps can be chosen only with a signal")
        elif (table := table or "summary") not in export.TABLES:
            raise InputError(f"there is no table {table!r}", cure=suggest(table, export.TABLES))
        else:
            export.write_csv(path, *export.TABLES[table](results))
        return path

    def compare(
        self,
        other: Log,
        *,
        topology: Names = None,
        rtol: float = comparison.RTOL,
        atol: float = comparison.ATOL,
    ) -> comparison.Comparison:
        """What differs from another log. The answer is true if the results are the same within the tolerance."""
        if not isinstance(other, Log):
            raise InputError(
                "a log can be compared only with another", cure="Call dpblocks.open_log on it first."
            )
        names = [topology] if isinstance(topology, str) else topology
        return comparison.compare(self._study, other._study, names, comparison.Tolerance(rtol, atol))

    def _frame(self, table: str, names: int) -> pandas.DataFrame:
        import pandas

        headers, rows = export.TABLES[table](self._study.results)
        frame = pandas.DataFrame(rows, columns=headers)
        return frame.set_index(list(headers[: len(self._study.swept) + names]))


def open_log(path: str | PathLike[str]) -> Log:
    """Open a log that `run` wrote. Close it with `close`, or use it in a `with` statement."""
    return Log(path)
