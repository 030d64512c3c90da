"""Worker processes, from loky, for jobs that call blocks in Python.

They are started afresh and never forked, so they inherit no lock from this process's other threads, such as the
progress bar's. They do not import the user's script either: a block's class is sent by value.
"""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
import uuid
import warnings
from collections.abc import Iterator
from concurrent import futures
from contextlib import contextmanager, suppress
from multiprocessing import resource_tracker
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from dpblocks.base.errors import DpblocksError
from dpblocks.runner.log.raw_writes import Slots
from dpblocks.runner.monte_carlo.job import Carried, Job, Outcome, Task, work_into

MOST_LOSSES = 3  # of workers, while one task is under way


class CannotSend(Exception):
    """A job cannot be pickled, or other processes cannot take it."""


def by_value(job: Job) -> bytes:
    """The job, pickled with the code of any block that a worker may be unable to import."""
    import cloudpickle

    kinds = {kind for part in job.program.parts.values() for kind in type(part.block).__mro__[:-1]}
    names = {kind.__module__ for kind in kinds} - cloudpickle.list_registry_pickle_by_value()
    modules = [
        sys.modules[name] for name in names if name in sys.modules and not name.startswith("dpblocks.")
    ]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return bytes(cloudpickle.dumps(job))
    except Exception as error:  # a user's object may refuse in any way
        raise CannotSend(str(error)) from error
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


class WorkerProcesses:
    """The processes of one study. They start when they are first given work, and end when this process does."""

    def __init__(self) -> None:
        self._executor: Any = None
        self._count = 0
        self.warned: dict[Any, Any] = {}  # the registry that shows each of their warnings once

    def submit(self, workers: int, *call: Any) -> futures.Future[Any]:
        if workers > self._count:
            self._start(workers)
        future: futures.Future[Any] = futures.Future()
        with _without_interrupts():
            try:
                future = self._executor.submit(*call)
            except futures.BrokenExecutor as error:
                future.set_exception(error)
        return future

    def _start(self, workers: int) -> None:
        import loky

        self.stop()
        self._lifeline = multiprocessing.Pipe(duplex=False)  # which closes when this process ends, in any way
        with _quiet_trackers():
            self._executor = loky.ProcessPoolExecutor(
                workers, initializer=_begin, initargs=self._lifeline[:1]
            )
            if os.name == "posix":  # started later, it would let Ctrl-C through to the workers
                resource_tracker.ensure_running()
        self._count = workers

    def stop(self) -> None:
        if self._count:
            self._count = 0
            self._executor.shutdown(kill_workers=True)
            for end in self._lifeline:
                end.close()


class _Attempt(NamedTuple):
    task: Task
    carried: Carried
    losses: int


class ProcessPool:
    """One job on those processes. If a worker is lost, all are replaced, and their tasks are done again."""

    def __init__(self, processes: WorkerProcesses, job: Job, slots: Slots, workers: int) -> None:
        self.capacity, self._processes, self._job, self._slots = workers, processes, job, slots
        self._name = uuid.uuid4().hex
        self._pending: dict[futures.Future[Any], _Attempt] = {}
        self._trial: futures.Future[Any] | None = None

    def is_ready(self, wait: bool) -> bool:
        """Whether a worker has taken the job. Raises CannotSend if none can."""
        if multiprocessing.current_process().daemon:
            raise CannotSend("a daemon may have no child processes")
        try:
            if self._trial is None:
                self._packed = by_value(self._job), self._slots
                self._trial = self._processes.submit(self.capacity, _receive, self._name, self._packed)
            return (wait or self._trial.done()) and bool(self._trial.result())
        except Exception as error:
            self._processes.stop()
            raise CannotSend(str(error)) from error

    def submit(self, task: Task, carried: Carried) -> None:
        self._send(_Attempt(task, carried, 0))

    def next_outcome(self) -> Outcome:
        while True:
            done = next(futures.as_completed(self._pending))
            if isinstance(done.exception(), futures.BrokenExecutor):
                self._start_again()
                continue
            attempt, answer = self._pending.pop(done), done.result()
            if answer is None:
                self._send(attempt, with_job=True)
                continue
            outcome: Outcome = answer[0]
            for text, category, file, line in answer[1]:
                warnings.warn_explicit(text, category, file, line, registry=self._processes.warned)
            return outcome

    def close(self) -> None:
        if self._pending:  # they must not go on writing to the log
            self._processes.stop()

    def _send(self, attempt: _Attempt, *, with_job: bool = False) -> None:
        call = (_work, self._name, self._packed if with_job else None, attempt.task, attempt.carried)
        self._pending[self._processes.submit(self.capacity, *call)] = attempt

    def _start_again(self) -> None:
        self._processes.stop()
        attempts, self._pending = list(self._pending.values()), {}
        if max(attempt.losses for attempt in attempts) + 1 == MOST_LOSSES:
            cure = "If memory ran out, use fewer --workers."
            raise DpblocksError(f"{MOST_LOSSES} workers died on the same batch", cure=cure)
        for attempt in attempts:
            self._send(attempt._replace(losses=attempt.losses + 1), with_job=True)


@contextmanager
def _quiet_trackers() -> Iterator[None]:
    """A tracker process frees the pool's semaphores after an abrupt end. It need not warn the user of that."""
    before = os.environ.get("PYTHONWARNINGS")
    os.environ["PYTHONWARNINGS"] = "ignore:resource_tracker"
    try:
        yield
    finally:
        del os.environ["PYTHONWARNINGS"]
        os.environ.update({} if before is None else {"PYTHONWARNINGS": before})


@contextmanager
def _without_interrupts() -> Iterator[None]:
    """Hold Ctrl-C back. A process that starts meanwhile inherits that, and leaves Ctrl-C to this one."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


# What follows runs in a worker.

_held: dict[str, tuple[Slots, Job, dict[str, Any]]] = {}  # the latest job, by name, with its buffers


def _begin(lifeline: Any) -> None:
    def end_with_parent() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()


def _receive(name: str, packed: tuple[bytes, Slots] | None) -> bool:
    if packed and name not in _held:
        _held.clear()
        _held[name] = packed[1], pickle.loads(packed[0]), {}
        threadpool_limits(1, "blas")  # threads would change the rounding
    return name in _held


def _work(name: str, packed: tuple[bytes, Slots] | None, task: Task, carried: Carried) -> Any:
    """The outcome and the warnings that it gave; or None, to ask for the job."""
    if not _receive(name, packed):
        return None
    slots, job, buffers = _held[name]
    with warnings.catch_warnings(record=True, action="default") as caught:
        outcome = work_into(slots, job, task, carried, buffers)
    return outcome, [(str(one.message), one.category, one.filename, one.lineno) for one in caught]
