"""Results go to standard output, and progress to standard error. Users' text is never taken for markup."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from dpblocks.base.errors import DpblocksError, PrivacyError, visible
from dpblocks.base.json_text import json_text

if TYPE_CHECKING:
    from dpblocks.design.solve import Options, Progress

INTERRUPTED = 130  # the exit status after Ctrl-C
QUIET_SECONDS = 1.0  # work shorter than this shows no progress
LINE_SECONDS = 5.0  # between lines of progress, where standard error is no terminal


def printable(text: object) -> str:
    """Text with its control characters spelt out, so that it cannot drive the terminal."""
    return "\n".join(map(visible, str(text).split("\n")))


def say(text: object = "") -> None:
    print(printable(text))


def warn(text: object) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def print_json(document: Mapping[str, Any]) -> None:
    print(json_text(document))


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object]], title: str = "") -> None:
    """Columns that hold numbers are aligned to the right. No cell is ever cut short."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    rows = list(rows)
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for index, header in enumerate(headers):
        is_text = any(isinstance(row[index], str) for row in rows)
        table.add_column(Text(printable(header)), justify="left" if is_text else "right", overflow="fold")
    for row in rows:
        table.add_row(*(Text(cell(value)) for value in row))
    if title:
        say(title)
    Console(width=None if sys.stdout.isatty() else 10_000).print(table)


def cell(value: object) -> str:
    if value is None:
        return "-"
    return f"{value:.7g}" if isinstance(value, float) else printable(value)


def print_notes(notes: Mapping[str, Sequence[str]], caveats: Collection[str] = ()) -> None:
    """The topologies' notes, each said once. A line that points to `check` stands for any of these `caveats`."""
    pointer = "The guarantee has a caveat, which 'dpblocks check' states."
    notes = {name: [pointer if line in caveats else line for line in lines] for name, lines in notes.items()}
    for line in dict.fromkeys(line for lines in notes.values() for line in lines):
        say(f"Note on {', '.join(name for name in notes if line in notes[name])}: {line}")


@contextmanager
def progress(label: str, *, repeats: bool = False) -> Iterator[Callable[[float | None, str], None]]:
    """Yields show(fraction done or None, detail): a bar on a terminal, and otherwise a line now and then.

    If it `repeats`, the last detail is shown again while the work is silent.
    """
    from rich.console import Console
    from rich.progress import BarColumn, TextColumn, TimeElapsedColumn
    from rich.progress import Progress as Bar

    columns = (TextColumn(printable(label), markup=False), BarColumn(), TimeElapsedColumn())
    bar = Bar(
        *columns,
        TextColumn("{task.description}", markup=False),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    task, due = bar.add_task("", total=None), time.monotonic() + QUIET_SECONDS

    last: tuple[float | None, str] = None, "working"
    ended = threading.Event()

    def repeat() -> None:
        while not ended.wait(QUIET_SECONDS if sys.stderr.isatty() else LINE_SECONDS):
            show(*last)

    def show(fraction: float | None, detail: str) -> None:
        nonlocal due, last
        last = fraction, detail
        if time.monotonic() < due:
            return
        text = printable(detail if fraction is None else f"{fraction:.0%} {detail}")
        if sys.stderr.isatty():
            bar.start()
            bar.update(task, description=text, total=None if fraction is None else 1, completed=fraction or 0)
        else:
            warn(f"{label}: {text}")
            due = time.monotonic() + LINE_SECONDS

    repeater = threading.Thread(target=repeat, daemon=True)
    try:
        if repeats:
            repeater.start()
        yield show
    finally:
        ended.set()
        if repeater.is_alive():
            repeater.join()
        if bar.live.is_started:
            bar.stop()


@contextmanager
def design_options(
    solver: str = "auto", gap: float | None = None, max_rows: int | None = None, *, repeats: bool = False
) -> Iterator[Options]:
    """Solver options that show the falling gap."""
    from dpblocks.design.solve import Options

    with progress("designing", repeats=repeats) as show:

        def report(state: Progress) -> None:
            show(None, str(state))

        yield Options(solver=str(solver), gap=gap, max_rows=max_rows, progress=report)


def stop_if_refused(errors: Iterable[DpblocksError]) -> None:
    """Once the rest of a sweep is shown, end with the error of a point that would break the privacy promise."""
    for error in errors:
        if isinstance(error, PrivacyError):
            raise error


def by_topology(rows: Iterable[tuple[Mapping[str, Any], str, Mapping[str, Any]]]) -> dict[str, Any]:
    """The JSON document for (settings, topology, facts) rows. In a sweep each topology has a list of points."""
    topologies: dict[str, Any] = {}
    for settings, name, facts in rows:
        if settings:
            topologies.setdefault(name, {"points": []})["points"].append({"settings": settings, **facts})
        else:
            topologies[name] = facts
    return {"topologies": topologies}
