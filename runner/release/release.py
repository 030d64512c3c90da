"""Publishing from recorded measurements, with noise that no one can draw again."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from dpblocks.base.errors import DpblocksError, InputError, PrivacyError
from dpblocks.blocks.library.aggregator import Aggregator
from dpblocks.design.solve import Options
from dpblocks.graphs.compile.compiler import compile_wiring
from dpblocks.graphs.passes.privacy_budget import Guarantee
from dpblocks.graphs.scenario.scenario import Scenario, Study
from dpblocks.graphs.topology.diagram import Diagram
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.engine.stepper import Stepper
from dpblocks.runner.engine.subprogram import holding, sigma_of
from dpblocks.runner.release import state as release_state
from dpblocks.runner.release.inputs import measurement, one_row, records_for, time_format
from dpblocks.runner.release.missing_data import Adapted, Adapter
from dpblocks.runner.release.opendp_noise import require_opendp, with_noise
from dpblocks.runner.release.state import AFRESH, Header, State
from dpblocks.runner.release.statement import statement
from dpblocks.tabular.records.history import History
from dpblocks.tabular.records.reader import Records
from dpblocks.theory.arrays import Array
from dpblocks.theory.tolerances import SAME_VALUE


@dataclass(frozen=True)
class Published:
    """`signals` has each Publish block's values, with axes (time, channel). The last `new` times had not been out."""

    times: tuple[str, ...]
    signals: Mapping[str, Array]
    new: int
    time_column: str
    notes: tuple[str, ...]


class Release:
    """One release: a series of published values that, all together, keep one topology's guarantee.

    With a `state` file it goes on from where an earlier one stopped, and a time that was published gets the same
    values again. Each call holds a lock on that file, and saves it before it returns. A call that fails has no effect.
    """

    def __init__(
        self,
        study: Study,
        topology: str | None = None,
        *,
        state: str | PathLike[str] | None = None,
        interval: str | float | None = None,
        _solving: Options | None = None,
    ) -> None:
        self._scenario = Scenario.of(study)
        self._times = time_format(self._scenario.data, interval)
        self.topology, diagram = _chosen(self._scenario, topology)
        self._opendp, self._path = require_opendp(), None if state is None else Path(state).absolute()
        self._fingerprint = release_state.fingerprint(diagram)
        with self._lock():
            saved = self._saved()
        # The saved D is used again, since a solver need not find the very same one on another day.
        kept = {name: Aggregator(D=D) for name, D in saved.arrays["D"].items()} if saved else {}
        wiring = replace(diagram.wiring, blocks={**diagram.wiring.blocks, **kept})
        plan = compile_wiring(diagram, wiring, _solving or Options()).finished()
        self._adapter, self._rng = Adapter(plan), np.random.default_rng()
        self._stepper = Stepper(self._adapter.half, 1, self._draws)
        self._design = {
            "D": saved.arrays["D"] if saved else plan.designed_matrices,
            "sigma": {name: sigma_of(self._adapter.half.parts[name]) for name in self._adapter.mechanisms},
        }
        self._state = self._snapshot(Header(fingerprint=self._fingerprint, steps=0), {})
        self._restore(saved or self._state)

    @property
    def guarantee(self) -> Guarantee:
        return self._adapter.plan.guarantee

    @property
    def steps(self) -> int:
        """How many have been published."""
        return self._state.header.steps

    @property
    def statement(self) -> str:
        """What is promised of all that has been published so far. It is itself fit to publish."""
        return statement(self._adapter, self._state.header, self._scenario.name, self.topology, self._opendp)

    def step(self, y: ArrayLike, time: object = None) -> dict[str, Array]:
        """Publish from one measurement of all the agents, with NaN or None for any that is missing.

        `time` is a number, a date or its text. The result has each Publish block's vector.
        """
        values = measurement(y, self._adapter.roster.population.measurements)
        if time is not None:
            found = self._publish(partial(one_row, values, time, self._times), None)
            return {name: rows[-1] for name, rows in found.signals.items()}
        if self._path or self._state.header.history:
            raise InputError("this release needs each step's time, to know whether it has been published")
        with self._undoing():
            self._adapter.require_within_horizon(self.steps + 1)
            row = self._step(values, f"step {self.steps}")
            self._state = self._snapshot(self._state.header.model_copy(update={"steps": self.steps + 1}), {})
        return self._by_block(row)

    def table(
        self, path: str | PathLike[str], *, _progress: Callable[[float], None] | None = None
    ) -> Published:
        """Publish from a table, read as the scenario's `data` section says."""

        def read(history: History | None) -> Records:
            if history and not history.agents:
                cause = "this release began with single steps, so it does not know the agents' codes"
                raise InputError(cause, cure="Go on with Release.step.")
            return records_for(self._scenario, self._adapter, path, history)

        return self._publish(read, _progress)

    def _publish(
        self, read: Callable[[History | None], Records], progress: Callable[[float], None] | None
    ) -> Published:
        with self._lock(), self._undoing():
            if self._path:
                self._reload()
            header, published = self._state.header, dict(self._state.published)
            records = read(header.history)
            new = [index for index, key in enumerate(records.keys) if key not in published]
            if new and header.history and records.keys[new[0]] <= header.history.last:
                raise InputError(
                    f"the release has passed {records.times[new[0]]} without publishing it, and cannot go back",
                    cure="Leave that time out.",
                )
            self._adapter.require_within_horizon(header.steps + len(new))
            for done, index in enumerate(new):
                published[records.keys[index]] = self._step(records.values[index], records.times[index])
                if progress:
                    progress(done / len(new))
            if new:
                span = (header.span[0] if header.span else records.times[0], records.times[-1])
                news = {"steps": header.steps + len(new), "history": records.history, "span": span}
                state = self._snapshot(header.model_copy(update=news), published)
                if self._path:
                    release_state.save(state, self._path)
                self._state = state
        signals = self._by_block(np.array([published[key] for key in records.keys]))
        return Published(records.times, signals, len(new), records.time_column, records.notes)

    def _step(self, y: Array, time: str) -> Array:
        stepper, t = self._stepper, self._stepper.t
        with np.errstate(all="ignore"):
            now = self._adapter.at(t, y)
            noises = {
                Port(name, "out"): partial(_noised, now, name, time) for name in self._adapter.mechanisms
            }
            stepper.program = now.program
            with _withholding(time):
                signals = stepper.step({**holding(now.y), **noises})
        row = np.concatenate([signals[port][0] for port in self._adapter.published])
        if not np.isfinite(row).all():
            raise DpblocksError(f"at {time}, a value to be published has overflowed, or is not a number")
        if now.present:
            row[np.concatenate([now.unmeasured(port, t) for port in self._adapter.published])] = np.nan
        return row

    def _draws(self, name: str, t: int, width: int) -> Array:
        """A mechanism gets zeros, so that it hands its input to OpenDP. No guarantee rests on the other draws."""
        return np.zeros((1, width)) if name in self._adapter.mechanisms else self._rng.normal(size=(1, width))

    def _by_block(self, values: Array) -> dict[str, Array]:
        ports = self._adapter.published
        pieces = np.split(values, np.cumsum([self._adapter.half.width(port) for port in ports])[:-1], axis=-1)
        return {port.block: piece for port, piece in zip(ports, pieces, strict=True)}

    def _snapshot(self, header: Header, published: Mapping[int, Array]) -> State:
        blocks = {name: state for name, state in self._stepper.states.items() if state.size}
        return State(header, {**self._design, "blocks": blocks, "gaps": self._adapter.memory()}, published)

    def _restore(self, state: State) -> None:
        for group, own in self._design.items():
            if not _alike(state.arrays[group], own, SAME_VALUE if group == "sigma" else 0):
                raise InputError(
                    f"{self._path} was made with another {group} than this design has", cure=AFRESH
                )
        try:
            self._adapter.recall(state.arrays["gaps"])
            self._stepper.states = {
                name: state.arrays["blocks"][name].reshape(own.shape) if own.size else own
                for name, own in self._stepper.states.items()
            }
        except (IndexError, KeyError, ValueError):
            raise release_state.damaged(self._path) from None
        self._stepper.t, self._state = state.header.steps, state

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
        with release_state.locked(self._path) if self._path else nullcontext():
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


def _noised(now: Adapted, mechanism: str, time: str, signal: Array) -> Array:
    return with_noise(signal[0], now.require_precision(mechanism, signal, time))[None]


def _alike(first: Mapping[str, Array], second: Mapping[str, Array], tolerance: float) -> bool:
    return first.keys() == second.keys() and all(
        one.shape == second[name].shape and np.allclose(one, second[name], rtol=tolerance, atol=0)
        for name, one in first.items()
    )


@contextmanager
def _withholding(time: str) -> Iterator[None]:
    """What a user's block says as it fails could quote a measurement."""
    try:
        yield
    except DpblocksError as error:
        if error.__cause__ is None and error.block is None:
            raise
        raise DpblocksError(
            f"at {time}, the block {error.cause.partition(': ')[0]} failed",
            cure="Its message could hold private values. To see it, replay the table with 'run --data'.",
            place=error.place,
        ) from None
