"""Where tasks are carried out on this machine: in this thread, on several threads, or in worker processes.

The kernel runs without Python's global lock, so threads share a compiled job at no cost. A job that calls Python
at every step needs processes, which take about a second to start.
"""

import os
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent import futures
from contextlib import suppress
from typing import TypeAlias

from dpblocks.runner.log.raw_writes import Slots
from dpblocks.runner.monte_carlo.job import Carried, Job, Outcome, Task, work_into
from dpblocks.runner.monte_carlo.process_pool import CannotSend, ProcessPool, WorkerProcesses
from dpblocks.runner.monte_carlo.scheduler import Pool

Work: TypeAlias = Callable[[Task, Carried], Outcome]

WORKER_BYTES = 200_000_000  # about what a worker needs, beside its job's own
START_SECONDS = 1.0  # about what a worker process takes to start
WORTH_PROCESSES = 2 * START_SECONDS  # of work that remains
TRIAL_SECONDS = 0.2  # of work, from which the rest is estimated


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def default_workers(job: Job) -> int:
    """One a core, as far as half the machine's memory holds them."""
    workers = available_cores()
    with suppress(AttributeError, ValueError, OSError):  # not every system tells
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        workers = min(workers, memory // 2 // (WORKER_BYTES + job.worker_bytes))
    return max(workers, 1)


class LocalWorkers:
    """Gives each job of a study its pool. All share one set of processes, if any are needed.

    Processes start only once the study has shown itself long enough to gain by them.
    """

    def __init__(self, requested: int | None) -> None:
        self._requested, self._processes = requested, WorkerProcesses()
        self._first_progress: tuple[float, float] | None = None
        self.is_long = False

    def pool(self, job: Job, slots: Slots) -> Pool:
        buffers = threading.local()

        def work(task: Task, carried: Carried) -> Outcome:
            return work_into(slots, job, task, carried, vars(buffers))

        workers = min(self._requested or default_workers(job), len(job.batches))
        if workers > 1 and job.is_compiled:
            return _Threads(work, workers)
        return _ThisThread(self, work, ProcessPool(self._processes, job, slots, workers))

    def note_progress(self, fraction: float) -> None:
        began, before = self._first_progress = self._first_progress or (time.monotonic(), fraction)
        spent = time.monotonic() - began
        if spent > TRIAL_SECONDS and spent * (1 - fraction) > WORTH_PROCESSES * (fraction - before):
            self.is_long = True

    def close(self) -> None:
        self._processes.stop()


class _Threads:
    def __init__(self, work: Work, workers: int) -> None:
        self.capacity = workers + 1  # with a task in reserve, no thread waits for the scheduler
        self._work = work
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


class _ThisThread:
    """Works in this thread until several processes are wanted and ready. If they cannot take the job, threads do."""

    def __init__(self, workers: LocalWorkers, work: Work, processes: ProcessPool) -> None:
        self._workers, self._work, self._processes = workers, work, processes
        self.capacity = processes.capacity
        self._waiting: deque[tuple[Task, Carried]] = deque()
        self._pool: Pool | None = None
        self._task_seconds = 0.0

    def submit(self, task: Task, carried: Carried) -> None:
        self._waiting.append((task, carried))

    def next_outcome(self) -> Outcome:
        if self._pool is None and self.capacity > 1 and self._workers.is_long:
            try:
                wait = self._task_seconds >= START_SECONDS  # which is then quicker than another task here
                self._pool = self._processes if self._processes.is_ready(wait) else None
            except CannotSend:
                self._pool = _Threads(self._work, self.capacity)
        if self._pool is None:
            began, outcome = time.monotonic(), self._work(*self._waiting.popleft())
            self._task_seconds = time.monotonic() - began
            return outcome
        while self._waiting:
            self._pool.submit(*self._waiting.popleft())
        return self._pool.next_outcome()

    def close(self) -> None:
        if self._pool:
            self._pool.close()
