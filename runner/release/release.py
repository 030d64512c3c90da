"""`Release`: publishing from real measurements, with a state that lets it go on and a ledger that charges it."""

from __future__ import annotations

import secrets
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import lru_cache, partial
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from dpblocks.base.errors import InputError, PrivacyError
from dpblocks.design.solve import Options
from dpblocks.graphs.compile.compiler import compile_diagram, compile_stored
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.privacy.guarantee import Guarantee
from dpblocks.graphs.scenario.scenario import Scenario, Study
from dpblocks.graphs.topology.diagram import Diagram
from dpblocks.runner.release import frames
from dpblocks.runner.release import ledger as ledgers
from dpblocks.runner.release.columns import STATUS, Columns, Published
from dpblocks.runner.release.inputs import (
    Labels,
    live_values,
    measurement,
    one_row,
    records_for,
    require_apart,
    time_format,
)
from dpblocks.runner.release.joining import admit
from dpblocks.runner.release.opendp_noise import require_opendp
from dpblocks.runner.release.output import Output
from dpblocks.runner.release.publisher import Publisher
from dpblocks.runner.release.state import (
    AFRESH,
    Header,
    Row,
    State,
    fingerprint,
    require_selection,
    selection_of,
)
from dpblocks.runner.release.statement import hidden, statement
from dpblocks.runner.release.store import Store, damaged, opened
from dpblocks.runner.release.versions import Versions
from dpblocks.tabular.containers import Source
from dpblocks.tabular.records.grid import Unfinished
from dpblocks.tabular.records.history import History
from dpblocks.tabular.records.reader import Records, Steps
from dpblocks.tabular.records.revisions import unsettled
from dpblocks.theory.arrays import Array
from dpblocks.theory.tolerances import SAME_VALUE

Progress = Callable[[float], None] | None
Result = TypeVar("Result")


class Release:
    """One release: a series of published values that, all together, keep one topology's guarantee.

    With a `state` file it goes on from where an earlier one stopped, and a time that was published gets the same
    values again, unless it is still provisional. Each call holds a lock on that file, and saves it before it returns.
    With a `ledger` file, the release is charged there once, before its first value is returned. A call that fails
    either has no effect, or gives the same values for the same charge when it is repeated.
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
        self.topology, diagram = chosen_topology(self._scenario, topology)
        self._opendp, self._path = require_opendp(), None if state is None else Path(state).absolute()
        require_apart([Path(one) for one in (state, ledger) if one is not None], [])
        self._ledger = None if ledger is None else Path(ledger).absolute()
        if ledger is not None:
            ledgers.load(Path(ledger))
        settles, cumulative = self._times.settles, self._times.cumulative
        header = Header(
            fingerprint=self._fingerprint(diagram), steps=0, settles=settles, cumulative=cumulative
        )
        self._state, self._in_memory = State(header, {}), Store()
        with self._opened() as store:
            saved = store.saved
        if saved:
            plan = compile_stored(diagram, saved.arrays["D"], saved.arrays["sigma"], saved.arrays["blocks"])
        else:
            plan = self._first_plan(diagram, _solving)
        self._plan, self._columns = plan, Columns(plan)
        self._labels = lru_cache(1)(partial(Labels, self._scenario.data, plan))
        self._versions = Versions(plan, settles) if settles else None
        self._publisher: Publisher = self._versions.latest if self._versions else self._publisher_for(plan)
        self._runs = self._versions or self._publisher
        headers = [one.header for one in self._columns.layout("")]
        if settles and STATUS in (*headers, *self._columns.spans, " ".join(self._times.time)):
            cure = "Rename the Publish block, the group or the column of times."
            raise InputError(f"'settles' adds the column '{STATUS}', and another has that name", cure=cure)
        matrices = saved.arrays["D"] if saved else plan.designed_matrices
        self._design = {"D": matrices, "sigma": self._publisher.sigmas}
        self._hidden = hidden(plan.guarantee, self._scenario.data)
        self._restore(saved or self._snapshot(self._state.header))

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
        return self._statement(self._state.header)

    def step(self, y: Any, time: object = None, *, inputs: Mapping[str, Any] | None = None) -> Any:
        """Publish from one measurement of all the agents, with NaN or None for any that is missing.

        `time` is a number, a date or its text. The result maps each Publish block's name to its vector. A pandas
        series is matched to the agents by its labels. A frame with times down its rows gives a frame back.
        `inputs` gives some source blocks a value for this step, in place of the scenario's. It is public.
        """
        live = self._live(inputs)
        header, data = self._state.header, self._scenario.data
        labels = self._labels((header.history and header.history.agents) or header.labels)
        if frames.is_frame(y) and not labels.has_row_for_each_agent(y):
            if live:
                raise InputError("'inputs' is for one step", cure="For a table, use 'inputs' under 'data'.")
            if time is None and not labels.has_times(y):
                raise InputError("the frame has no times", cure="Index it by time, or pass 'time'.")
            return self.table(y if time is None else frames.at_time(y, time))
        if data and data.person:
            cure = "Pass the rows of the events to Release.table."
            raise PrivacyError("a step's totals would bypass the limits on each person's rows", cure=cure)
        header_changes = {}
        if frames.is_series(y) or frames.is_frame(y):
            if frames.is_series(y) and frames.is_labelled(y.index) and not labels.apply_to(y.index):
                header_changes["labels"] = tuple(map(str, y.index))
            if time is None and frames.is_series(y) and (self._path or header.history):
                time = y.name
            y = labels.in_order(y)
        values = measurement(y, self._publisher.widths)
        if time is not None:
            return self._publish(
                partial(one_row, values, live, time, self._times, labels), header_changes, _last_row
            )
        for key in ("active", "settles", "cumulative"):
            if getattr(self._times, key):
                raise InputError(f"with '{key}' under 'data', each step needs its time")
        if self._path or header.history:
            raise InputError("this release needs each step's time, to know whether it has been published")
        with self._opened() as store, self._undoing():
            drawn, variances = self._publisher.advance(
                self.steps, values[None], [f"step {self.steps}"], None, inputs=live
            )
            header = self._after(1, variances, live)
            header = header.model_copy(update=header_changes) if header_changes else header
            signals = self._columns.signals(self._columns.finish(drawn[0], variances[0]))
            if (
                self.steps
            ):  # no other job can go on from steps with no times, so the ledger needs only the first
                self._commit(store, header, None)
            else:
                store.add({}, [header.receipt])
                self._commit(store, header, self._ledger)
        return signals

    def table(
        self,
        path: Source,
        *,
        history: bool = False,
        _progress: Progress = None,
        _output: Output | None = None,
    ) -> Any:
        """Publish from a table, read as the scenario's `data` section says.

        A file gives a `Published`, and a pandas frame or series gives a frame. It has a row for each of the table's
        times, and under `settles` for those that it revises; with `history`, for all that the release has published.
        """
        data = self._scenario.data
        selection = selection_of(data) if data else None
        if data and data.settles and data.hides_rows and data.end is None:
            cause = "with 'settles' and 'absent', 'data' needs 'to': the last row would decide what is final"
            raise InputError(cause, cure="Set it to the end of the last complete step, each time.")

        def read(earlier: History | None) -> Records:
            if earlier and not earlier.agents:
                cause = "this release began with single steps, so it does not know the agents' codes"
                raise InputError(cause, cure="Go on with Release.step.")
            require_selection(self._state.header, selection, self._path)
            return records_for(self._scenario, self._plan, path, earlier, self._times.step)

        def present(found: Published, header: Header) -> Any:
            if _output:
                _output.draft(found.to_csv(), self._statement(header), "" if self._path else header.receipt)
            return frames.like_source(found, path, self._scenario.data)

        return self._publish(read, {"selection": selection} if selection else {}, present, _progress, history)

    def _fingerprint(self, diagram: Diagram) -> str:
        """The publisher of a job overrides this method and the next two."""
        return fingerprint(diagram)

    def _first_plan(self, diagram: Diagram, solving: Options | None) -> Plan:
        return compile_diagram(diagram, solving).finished()

    def _publisher_for(self, plan: Plan) -> Publisher:
        return Publisher(plan)

    def _publish(
        self,
        read: Callable[[History | None], Records],
        header_changes: Mapping[str, Any],
        present: Callable[[Published, Header], Result],
        progress: Progress = None,
        whole: bool = False,
    ) -> Result:
        """`present` makes the caller's result. It comes before the commit, so that its failure costs nothing."""
        with self._opened() as store, self._undoing():
            ledger = self._ledger
            if self._path:
                self._restore(store.saved or self._state)  # another job may have gone on since the last call
                ledger = ledgers.locate(ledger, self._path, store)
            header = self._state.header
            if ledger:  # refuse before a large table is read
                ledgers.charged(ledger, self._entry(header), store)
            try:
                records = read(header.history)
            except Unfinished as reason:
                nothing = Published((), {}, 0, " ".join(self._times.time), (reason.cause,))
                return present(self._filled(nothing, store.rows() if whole else {}, header), header)
            rows = self._rows(store, records, whole, header)
            new = [index for index, key in enumerate(records.keys) if key not in rows]
            if new and header.history and records.keys[new[0]] <= header.history.last:
                raise InputError(
                    f"the release has passed {records.times[new[0]]} without publishing it, and cannot go back",
                    cure="Leave that time out.",
                )
            if new:
                added, header = self._advance(records, new, store, progress)
                span = (header.span[0] if header.span else records.times[0], records.times[-1])
                changes = {"history": records.history, "span": span, "revised": min(added)}
                header = header.model_copy(update={**header_changes, **changes})
                store.add(added, [header.receipt])
                rows = self._rows(store, records, whole, header) if header.settles else rows | added
            elif records.history.recent:  # a correction waits in the history until its step is final
                header = header.model_copy(update={"history": records.history})
            labels = dict(zip(records.keys, records.times, strict=True))
            shown = {key: row._replace(label=labels.get(key, row.label)) for key, row in rows.items()}
            if not (whole or header.settles):
                shown = {key: shown[key] for key in labels}
            own = Published(records.times, {}, len(new), records.time_column, records.notes)
            result = present(self._filled(own, shown, header), header)
            self._commit(store, header, ledger)
        return result

    def _rows(self, store: Store, records: Records, whole: bool, header: Header) -> dict[int, Row]:
        """Those of a table's times. Under `settles`, also those that its last step made final or changed."""
        first, last = records.keys[0], records.keys[-1]
        if header.settles and header.history and header.revised is not None and header.history.last == last:
            first = min(first, header.revised)
        rows = store.rows() if whole else store.rows(first, last)
        if whole and self._path and len(rows) != header.steps:
            raise damaged(self._path)
        return rows

    def _filled(self, own: Published, rows: Mapping[int, Row], header: Header) -> Published:
        """A table's `own` times and notes, with these rows."""
        finished = self._columns.finish(
            self._columns.stacked([row.values for row in rows.values()]),
            self._columns.stacked([row.variances for row in rows.values()]),
        )
        provisional = set(unsettled(header.history, self._times))
        status = ("provisional" if key in provisional else "final" for key in rows)
        return replace(
            own,
            times=tuple(row.label for row in rows.values()),
            signals=self._columns.signals(finished),
            notes=(*own.notes, *self._publisher.notes),
            columns=self._columns.layout(own.time_column),
            recalled=len(rows) - len(own.times),
            status=tuple(status) if header.settles else None,
        )

    def _live(self, inputs: Mapping[str, Any] | None) -> dict[str, Array]:
        return live_values(inputs, self._plan, self._scenario.data)

    def _statement(self, header: Header) -> str:
        publisher, scenario = self._publisher, self._scenario
        names = scenario.name, self.topology, self._opendp
        return statement(publisher.schedule, publisher.errors, header, scenario.data, *names)

    def _advance(
        self, records: Records, new: list[int], store: Store, progress: Progress
    ) -> tuple[dict[int, Row], Header]:
        """The rows of a table's `new` steps and of any provisional ones before them, and the header after them."""
        steps = Steps(tuple(records.keys[at] for at in new), records.values[new], records.idle[new])
        keys, times = unsettled(self._state.header.history, self._times), [records.times[at] for at in new]
        if self._versions:
            earlier = store.rows(keys[0], keys[-1]) if keys else {}
            if tuple(earlier) != keys:
                raise damaged(self._path)
            times = [*(row.label for row in earlier.values()), *times]
            drawn = self._versions.advance(self.steps, steps, records.settled, times, progress)
        else:
            live = {name: one[new] for name, one in records.inputs.items()}
            drawn = self._publisher.advance(
                self.steps, steps.values, times, progress, steps.idle, inputs=live
            )
        rows = dict(zip((*keys, *steps.keys), map(Row, times, *drawn), strict=True))
        return rows, self._after(len(new), drawn[1], records.inputs)

    def _after(self, steps: int, variances: Array, live: Iterable[str]) -> Header:
        """The header after so many more steps."""
        header = self._state.header
        accuracy = dict(header.accuracy)
        for name, at in self._columns.spans.items():
            if len(known := np.flatnonzero(np.isfinite(variances[:, at]).all(axis=1))):
                latest = np.sqrt(variances[known[-1], at])
                accuracy[name] = (float(latest.min()), float(latest.max()))
        progressed = {"steps": header.steps + steps, "accuracy": accuracy, "receipt": secrets.token_hex(16)}
        return header.model_copy(update={**progressed, "live": tuple(sorted({*header.live, *live}))})

    def _commit(self, store: Store, header: Header, ledger: Path | None) -> None:
        """Save the state and charge the ledger. Only then may the values go out."""
        if ledger and self._path:
            header = header.model_copy(update={"ledger": ledgers.places_of(ledger, self._path)})
        state = self._snapshot(header)
        with ledgers.charging(ledger, self._entry(header), store) if ledger else nullcontext():
            if header != self._state.header:
                store.save(state)
        self._state = state

    def _entry(self, header: Header) -> ledgers.Entry:
        return ledgers.Entry(
            name=f"{self._scenario.name}, {self.topology}",
            mu=self.guarantee.mu,
            hidden=self._hidden,
            steps=header.steps if header.history else 0,
            digest=header.receipt,
        )

    def _snapshot(self, header: Header) -> State:
        return State(header, {**self._design, **self._runs.memory()})

    def _restore(self, state: State) -> None:
        for group, own in self._design.items():
            kept = state.arrays[group]
            if kept.keys() != own.keys() or not all(_are_same(kept[name], own[name]) for name in own):
                raise InputError(
                    f"{self._path} was made with another {group} than this design has", cure=AFRESH
                )
        try:
            self._runs.recall(state.arrays, state.header.steps)
        except (IndexError, KeyError, ValueError):
            raise damaged(self._path) from None
        self._state = state

    @contextmanager
    def _opened(self) -> Iterator[Store]:
        """The store of this release and no other, which has all the steps that this object has published."""
        header = self._state.header
        with opened(self._path) if self._path else self._in_memory.transaction() as store:
            for key in ("settles", "cumulative") if store.saved else ():
                if (before := getattr(store.saved and store.saved.header, key)) != getattr(header, key):
                    cause = f"{self._path} began with '{key}: {str(before).lower()}' under 'data', and must keep it"
                    raise InputError(cause, cure=AFRESH)
            is_other = store.saved and store.saved.header.fingerprint != header.fingerprint
            if is_other and not admit(store, self._scenario.topologies[self.topology], self._scenario.data):
                raise InputError(
                    f"{self._path} belongs to another release: the blocks, wires, parameters or budget differ",
                    cure="Use the scenario, topology and settings that it was made with. To add an agent, change "
                    f"nothing else, and give it a 'from' under 'data: active'. {AFRESH}",
                )
            if self._path and header.steps and not store.has(header.receipt):
                raise InputError(f"{self._path} has been removed, or replaced by an older copy", cure=AFRESH)
            yield store

    @contextmanager
    def _undoing(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self._restore(self._state)
            raise


def chosen_topology(scenario: Scenario, topology: str | None) -> tuple[str, Diagram]:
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


def _last_row(found: Published, _: Header) -> dict[str, Any]:
    signals = {name: rows[-1] for name, rows in found.signals.items()}
    return signals | {STATUS: found.status[-1]} if found.status else signals


def _are_same(first: Array, second: Array) -> bool:
    return first.shape == second.shape and np.allclose(first, second, rtol=SAME_VALUE, atol=0)
