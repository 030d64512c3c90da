"""`Release`: publishing from real measurements, with a state that lets it go on and a ledger that charges it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from dpblocks.base.errors import InputError, PrivacyError
from dpblocks.design.solve import Options
from dpblocks.graphs.compile.compiler import compile_diagram, compile_stored
from dpblocks.graphs.privacy.guarantee import Guarantee
from dpblocks.graphs.scenario.scenario import Scenario, Study
from dpblocks.graphs.topology.diagram import Diagram
from dpblocks.runner.release import frames
from dpblocks.runner.release import state as release_state
from dpblocks.runner.release.columns import Columns, Published
from dpblocks.runner.release.guarded_file import locked
from dpblocks.runner.release.inputs import (
    Labels,
    measurement,
    one_row,
    records_for,
    require_apart,
    time_format,
)
from dpblocks.runner.release.ledger import Account
from dpblocks.runner.release.opendp_noise import require_opendp
from dpblocks.runner.release.publisher import Publisher
from dpblocks.runner.release.state import AFRESH, Header, Row, State
from dpblocks.runner.release.statement import hidden, statement
from dpblocks.tabular.containers import Source
from dpblocks.tabular.records.history import History
from dpblocks.tabular.records.reader import Records
from dpblocks.theory.arrays import Array
from dpblocks.theory.tolerances import SAME_VALUE

Progress = Callable[[float], None] | None


class Release:
    """One release: a series of published values that, all together, keep one topology's guarantee.

    With a `state` file it goes on from where an earlier one stopped, and a time that was published gets the same
    values again. Each call holds a lock on that file, and saves it before it returns. A call that fails has no effect.
    With a `ledger` file, the release is charged there once, before its first value is returned.
    """

    def __init__(
        self,
        study: Study,
        topology: str | None = None,
        *,
        state: str | PathLike[str] | None = None,
        interval: str | float | None = None,
        ledger: str | PathLike[str] | None = None,
        _solving: Options | None = None,
    ) -> None:
        self._scenario = Scenario.of(study)
        self._times = time_format(self._scenario.data, interval)
        self.topology, diagram = _chosen(self._scenario, topology)
        self._opendp, self._path = require_opendp(), None if state is None else Path(state).absolute()
        require_apart([Path(one) for one in (state, ledger) if one is not None], [])
        self._fingerprint = release_state.fingerprint(diagram)
        with self._lock():
            saved = self._saved()
        if saved:
            matrices, plan = (
                saved.arrays["D"],
                compile_stored(diagram, saved.arrays["D"], saved.arrays["sigma"]),
            )
        else:
            plan = compile_diagram(diagram, _solving).finished()
            matrices = plan.designed_matrices
        self._plan, self._publisher, self._columns = plan, Publisher(plan), Columns(plan)
        self._columns.layout("")
        self._design = {"D": matrices, "sigma": self._publisher.sigmas}
        self._state = self._snapshot(Header(fingerprint=self._fingerprint, steps=0), {})
        self._restore(saved or self._state)
        name, protects = (
            f"{self._scenario.name}, {self.topology}",
            hidden(plan.guarantee, self._scenario.data),
        )
        self._account = None if ledger is None else Account(Path(ledger), name, plan.guarantee.mu, protects)

    @property
    def guarantee(self) -> Guarantee:
        return self._plan.guarantee

    @property
    def steps(self) -> int:
        """How many have been published."""
        return self._state.header.steps

    @property
    def statement(self) -> str:
        """What is promised of all that has been published so far. It is itself fit to publish."""
        publisher, scenario = self._publisher, self._scenario
        names = scenario.name, self.topology, self._opendp
        return statement(publisher.schedule, publisher.errors, self._state.header, scenario.data, *names)

    def step(self, y: Any, time: object = None) -> Any:
        """Publish from one measurement of all the agents, with NaN or None for any that is missing.

        `time` is a number, a date or its text. The result maps each Publish block's name to its vector. A pandas
        series is matched to the agents by its labels. A frame with times down its rows gives a frame back.
        """
        header, data = self._state.header, self._scenario.data
        labels = Labels(data, self._plan, (header.history and header.history.agents) or header.labels)
        if frames.is_frame(y) and not labels.has_row_for_each_agent(y):
            if time is None and not labels.has_times(y):
                raise InputError("the frame has no times", cure="Index it by time, or pass 'time'.")
            return self.table(y if time is None else frames.at_time(y, time))
        if data and data.person:
            cure = "Pass the rows of the events to Release.table."
            raise PrivacyError("a step's totals would bypass the limits on each person's rows", cure=cure)
        news = {}
        if frames.is_series(y) or frames.is_frame(y):
            if frames.is_series(y) and frames.is_labelled(y.index) and not labels.apply_to(y.index):
                news["labels"] = tuple(map(str, y.index))
            if time is None and frames.is_series(y) and (self._path or header.history):
                time = y.name
            y = labels.in_order(y)
        values = measurement(y, self._publisher.widths)
        if time is not None:
            found = self._publish(partial(one_row, values, time, self._times), news, None, whole=False)
            return {name: rows[-1] for name, rows in found.signals.items()}
        if self._path or header.history:
            raise InputError("this release needs each step's time, to know whether it has been published")
        with self._undoing():
            (row,), header = self._advance(values[None], [f"step {self.steps}"], news, None)
            self._commit(self._snapshot(header, {}))
        return self._columns.signals(self._columns.finish(row.values, row.variances))

    def table(self, path: Source, *, history: bool = False, _progress: Progress = None) -> Any:
        """Publish from a table, read as the scenario's `data` section says.

        A file gives a `Published`, and a pandas frame or series gives a frame. It has a row for each of the table's
        times; with `history`, for all that the release has published.
        """
        data = self._scenario.data
        selection = release_state.selection_of(data) if data else None

        def read(earlier: History | None) -> Records:
            if earlier and not earlier.agents:
                cause = "this release began with single steps, so it does not know the agents' codes"
                raise InputError(cause, cure="Go on with Release.step.")
            release_state.require_selection(self._state.header, selection, self._path)
            return records_for(self._scenario, self._plan, path, earlier, self._times.step)

        found = self._publish(read, {"selection": selection} if selection else {}, _progress, whole=history)
        return found.to_frame() if frames.is_frame(frames.as_frame(path)) else found

    def _publish(
        self,
        read: Callable[[History | None], Records],
        news: dict[str, Any],
        progress: Progress,
        *,
        whole: bool,
    ) -> Published:
        with self._lock(), self._undoing():
            if self._path:
                self._reload()
            state, header = self._state, self._state.header
            if self._account:
                self._account.require_room(state)
            records = read(header.history)
            columns = self._columns.layout(records.time_column)
            new = [index for index, key in enumerate(records.keys) if key not in state.published]
            if new and header.history and records.keys[new[0]] <= header.history.last:
                raise InputError(
                    f"the release has passed {records.times[new[0]]} without publishing it, and cannot go back",
                    cure="Leave that time out.",
                )
            if new:
                span = (header.span[0] if header.span else records.times[0], records.times[-1])
                news = news | {"history": records.history, "span": span}
                rows, header = self._advance(
                    records.values[new], [records.times[at] for at in new], news, progress
                )
                added = zip((records.keys[at] for at in new), rows, strict=True)
                state = self._snapshot(header, {**state.published, **dict(added)})
            self._commit(state)
        labels = dict(zip(records.keys, records.times, strict=True))
        if whole:
            labels = {key: labels.get(key, row.label) for key, row in state.published.items()}
        rows = [state.published[key] for key in labels]
        finished = self._columns.finish(
            np.array([row.values for row in rows]), np.array([row.variances for row in rows])
        )
        notes = (*records.notes, *self._publisher.notes)
        signals = self._columns.signals(finished)
        return Published(
            tuple(labels.values()),
            signals,
            len(new),
            records.time_column,
            notes,
            columns,
            len(labels) - len(records.keys),
        )

    def _advance(
        self, y: Array, times: Sequence[str], news: Mapping[str, Any], progress: Progress
    ) -> tuple[list[Row], Header]:
        """The rows of some new steps, and the header after them."""
        header = self._state.header
        values, variances = self._publisher.advance(header.steps, y, times, progress)
        accuracy = dict(header.accuracy)
        for name, at in self._columns.spans.items():
            if len(known := np.flatnonzero(np.isfinite(variances[:, at]).all(axis=1))):
                latest = np.sqrt(variances[known[-1], at])
                accuracy[name] = (float(latest.min()), float(latest.max()))
        rows = [Row(*row) for row in zip(times, values, variances, strict=True)]
        return rows, header.model_copy(update={**news, "steps": header.steps + len(y), "accuracy": accuracy})

    def _commit(self, state: State) -> None:
        """Charge the ledger and save the state. Only then may the values go out."""
        with self._account.charging(self._state, state) if self._account else nullcontext():
            if self._path and state is not self._state:
                release_state.save(state, self._path)
        self._state = state

    def _snapshot(self, header: Header, published: Mapping[int, Row]) -> State:
        return State(header, {**self._design, **self._publisher.memory()}, published)

    def _restore(self, state: State) -> None:
        for group, own in self._design.items():
            kept = state.arrays[group]
            if kept.keys() != own.keys() or not all(_are_same(kept[name], own[name]) for name in own):
                raise InputError(
                    f"{self._path} was made with another {group} than this design has", cure=AFRESH
                )
        try:
            self._publisher.recall(state.arrays, state.header.steps)
        except (IndexError, KeyError, ValueError):
            raise release_state.damaged(self._path) from None
        self._state = state

    def _saved(self) -> State | None:
        saved = release_state.load(self._path) if self._path else None
        if saved and saved.header.fingerprint != self._fingerprint:
            raise InputError(
                f"{self._path} belongs to another release: the blocks, wires, parameters or budget differ",
                cure=f"Use the scenario, topology and settings that it was made with. {AFRESH}",
            )
        return saved

    def _reload(self) -> None:
        """Another job may have gone on since the last call."""
        saved = self._saved()
        if (saved.header.steps if saved else 0) < self.steps:
            raise InputError(f"{self._path} has been removed, or replaced by an older copy", cure=AFRESH)
        self._restore(saved or self._state)

    @contextmanager
    def _lock(self) -> Iterator[None]:
        with locked(self._path) if self._path else nullcontext():
            yield

    @contextmanager
    def _undoing(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self._restore(self._state)
            raise


def _chosen(scenario: Scenario, topology: str | None) -> tuple[str, Diagram]:
    diagrams = (scenario if topology is None else scenario.only(topology)).topologies
    if len(diagrams) > 1:
        raise InputError(
            "a release needs exactly one topology", cure=f"Choose one of: {', '.join(diagrams)}."
        )
    ((name, diagram),) = diagrams.items()
    if not diagram.private:
        cure = "Choose a private topology. To compare it with them, use 'run --data'."
        raise PrivacyError(f"'{name}' is marked 'private: false', so it cannot be released", cure=cure)
    return name, diagram


def _are_same(first: Array, second: Array) -> bool:
    return first.shape == second.shape and np.allclose(first, second, rtol=SAME_VALUE, atol=0)
