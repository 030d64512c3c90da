"""Where tasks are worked on this machine: in this process, in forked ones, or on threads."""

import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable
from concurrent import futures
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from typing import TypeAlias

from dpblocks.base.errors import DpblocksError
from dpblocks.runner.log.raw_writes import Slots
from dpblocks.runner.monte_carlo import recorder
from dpblocks.runner.monte_carlo.job import Carried, Job, Task
from dpblocks.runner.monte_carlo.recorder import Outcome
from dpblocks.runner.monte_carlo.scheduler import Pool

Work: TypeAlias = Callable[[Task, Carried], Outcome]

CAN_FORK = sys.platform == "linux"  # a fork starts at once and needs nothing pickled, but is safe only there
WORTH_SHARING = 1 << 17  # run-steps in a job, below which starting workers costs more than it saves
WORKER_BYTES, VARIABLE_BYTES = 200_000_000, 200  # about what a worker needs, and more for each variable
MOST_LOSSES = 3  # of workers to one task


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def default_workers(job: Job) -> int:
    """One a core, if the job is large enough to gain and half the machine's memory holds them."""
    if len(job.wanted) * job.settings.steps < WORTH_SHARING:
        return 1
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if CAN_FORK else sys.maxsize
    needed = WORKER_BYTES + job.worker_bytes
    return max(min(available_cores(), memory // 2 // needed), 1)


def local_pool(job: Job, slots: Slots, workers: int) -> Pool:
    buffers = threading.local()

    def work(task: Task, carried: Carried) -> Outcome:
        outcome = recorder.work(job, task, carried, vars(buffers))
        slots.write(outcome.pieces)
        return outcome._replace(pieces=[])

    if workers == 1:
        return _InProcess(work)
    can_fork = CAN_FORK and not multiprocessing.current_process().daemon
    return _Forked(work, workers) if can_fork else _Threads(work, workers)


class _InProcess:
    capacity = 1

    def __init__(self, work: Work) -> None:
        self._work = work

    def submit(self, task: Task, carried: Carried) -> None:
        self._next = (task, carried)

    def next_outcome(self) -> Outcome:
        return self._work(*self._next)

    def close(self) -> None:
        pass


class _Threads:
    def __init__(self, work: Work, workers: int) -> None:
        self.capacity, self._work = workers, work
        self._executor = futures.ThreadPoolExecutor(workers)
        self._pending: set[futures.Future[Outcome]] = set()

    def submit(self, task: Task, carried: Carried) -> None:
        self._pending.add(self._executor.submit(self._work, task, carried))

    def next_outcome(self) -> Outcome:
        done = next(futures.as_completed(self._pending))
        self._pending.remove(done)
        return done.result()

    def close(self) -> None:
        self._executor.shutdown(cancel_futures=True)


class _Forked:
    """A worker that is lost is replaced, and its task is done again."""

    def __init__(self, work: Work, workers: int) -> None:
        self.capacity, self._work = workers, work
        self._processes: dict[Connection, multiprocessing.process.BaseProcess] = {}
        self._busy: dict[Connection, tuple[Task, Carried, int]] = {}

    def submit(self, task: Task, carried: Carried, losses: int = 0) -> None:
        line = next((line for line in self._processes if line not in self._busy), None) or self._fork()
        self._busy[line] = (task, carried, losses)
        with suppress(OSError):  # a worker that is gone shows when its answer is awaited
            line.send((task, carried))

    def next_outcome(self) -> Outcome:
        while True:
            line = wait(list(self._busy))[0]
            assert isinstance(line, Connection)
            task, carried, losses = self._busy.pop(line)
            try:
                answer: Outcome | Exception = line.recv()
            except (EOFError, OSError):
                self._dismiss(line)
                if losses + 1 == MOST_LOSSES:
                    cure = "If memory ran out, use fewer --workers."
                    raise DpblocksError(f"{MOST_LOSSES} workers died on the same batch", cure=cure) from None
                self.submit(task, carried, losses + 1)
                continue
            if isinstance(answer, Exception):
                raise answer
            return answer

    def close(self) -> None:
        for line in list(self._processes):
            self._dismiss(line)

    def _fork(self) -> Connection:
        context = multiprocessing.get_context("fork")
        ours, theirs = context.Pipe()
        process = context.Process(target=_serve, args=(theirs, self._work), daemon=True)
        # The child must never see Ctrl-C, and no Ctrl-C may leave it unrecorded.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            with warnings.catch_warnings():
                warnings.simplefilter(
                    "ignore", DeprecationWarning
                )  # about threads, whose locks it never takes
                process.start()
            self._processes[ours] = process
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        theirs.close()
        return ours

    def _dismiss(self, line: Connection) -> None:
        process = self._processes.pop(line)
        process.kill()
        process.join()
        line.close()


def _serve(line: Connection, work: Work) -> None:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with suppress(EOFError, OSError):
        while True:
            task, carried = line.recv()
            answer: Outcome | Exception
            try:
                answer = work(task, carried)
            except Exception as error:
                answer = error
            line.send(answer)


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
