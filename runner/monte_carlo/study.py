"""Drives a Monte Carlo study: designs each topology at each point of the sweep, runs its job, and writes the log."""

import errno
import os
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from threadpoolctl import threadpool_limits

from dpblocks.base.errors import DpblocksError, InputError, PrivacyError, quote
from dpblocks.base.files import check_destination, require_suffix
from dpblocks.design.solve import Options
from dpblocks.graphs.scenario.scenario import Scenario, Study
from dpblocks.graphs.scenario.target import Target
from dpblocks.runner.kernel.interpreter import compile_ahead, lanes_for
from dpblocks.runner.log.compression import compress
from dpblocks.runner.log.format import (
    FINISHED,
    FOUND,
    SCORES,
    describe,
    left_out,
    open_checked,
    topology_groups,
    why_left_out,
)
from dpblocks.runner.log.raw_writes import LogPiece, Slots
from dpblocks.runner.monte_carlo import dask_pool
from dpblocks.runner.monte_carlo.draws import MAX_DRAWS
from dpblocks.runner.monte_carlo.fingerprint import fingerprint
from dpblocks.runner.monte_carlo.local_pool import LocalWorkers
from dpblocks.runner.monte_carlo.log_writer import lay_out, size_of
from dpblocks.runner.monte_carlo.partial_folder import Checkpoint, Workspace, default_name
from dpblocks.runner.monte_carlo.request import Request, command_of
from dpblocks.runner.monte_carlo.scheduler import Pool, Scheduler
from dpblocks.runner.monte_carlo.sweep import MakeJob, StudyEntry, entries_of, simulation_job

MAX_WORKERS = 1024
WORTH_KEEPING = 60.0  # seconds of work, from which a study that a block stopped is kept


def run(
    study: Study,
    out: str | os.PathLike[str] | None = None,
    *,
    runs: int | None = None,
    steps: int | None = None,
    burn_in: int | None = None,
    seed: int | None = None,
    log: str | Sequence[str] | None = None,
    log_runs: int | None = None,
    log_every: int | None = None,
    compress: bool | None = None,
    precision: str | None = None,
    replay: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    resume: bool = False,
    force: bool = False,
    solver: str = "auto",
    gap: float | None = None,
    draws: int | None = None,
    target: float | None = None,
    vary: str | None = None,
) -> Path:
    """Simulate a scenario, a diagram, or diagrams by name, and return the path of the log.

    The arguments are the flags of `dpblocks run`. Runs that fail, and points of a sweep that cannot be designed, are
    reported in a RuntimeWarning. A point that would break the privacy promise raises, once the log is written.
    """
    settings = {"runs": runs, "steps": steps, "burn_in": burn_in, "seed": seed, "log": log}
    settings |= {"log_runs": log_runs, "log_every": log_every, "compress": compress, "precision": precision}
    scenario = with_run_settings(
        Scenario.of(study), settings, lambda remark: warnings.warn(remark, stacklevel=4)
    )
    scenario.check_points()
    errors: list[DpblocksError] = []
    request = Request(
        None if out is None else Path(out),
        workers,
        scheduler,
        resume,
        force,
        replay,
        Options(solver=solver, gap=gap),
        draws=draws,
        target=Target.of(target, vary),
        spare=lambda _, error: errors.append(error),
    )
    path = conduct(scenario, request)
    with open_checked(path) as file:
        for name, topology in topology_groups(file):
            for sentence in describe(topology):
                warnings.warn(f"{name}: {sentence}", RuntimeWarning, stacklevel=2)
        for case in left_out(file):
            warnings.warn(f"{case['topology']}: {why_left_out(case)}", RuntimeWarning, stacklevel=2)
    for error in errors:
        if isinstance(error, PrivacyError):
            raise error
    return path


def with_run_settings(
    scenario: Scenario, settings: Mapping[str, Any], tell: Callable[[str], None]
) -> Scenario:
    """Apply the settings that are not None. Steps that would leave nothing to score shorten the burn-in too."""
    given = {key: value for key, value in settings.items() if value is not None}
    steps, before = given.get("steps"), scenario.run
    if "burn_in" not in given and isinstance(steps, int) and 0 < steps <= before.burn_in:
        given["burn_in"] = before.burn_in * steps // before.steps
        tell(
            f"The burn-in of {before.burn_in} would leave none of {steps} steps, so it is {given['burn_in']}."
        )
    if "log" in given and not isinstance(given["log"], str):
        given["log"] = list(given["log"])
    return Scenario.of(scenario, **given)


def conduct(scenario: Scenario, request: Request, make_job: MakeJob = simulation_job) -> Path:
    """Run a study, or finish one, and return the path of its log."""
    _check(scenario, request)
    with ExitStack() as stack:
        space = stack.enter_context(_workspace(scenario, request))
        client = (
            None if request.scheduler is None else stack.enter_context(dask_pool.connected(request.scheduler))
        )
        compile_ahead(lanes_for(scenario.run.runs, 1))
        entries, omitted = entries_of(scenario, request, make_job)
        stack.enter_context(threadpool_limits(1, "blas"))  # threads would change the rounding
        study = _Study(scenario, entries, request, space, client)
        if checkpoint := study.starting_point():
            with _reporting_a_full_disk(space.name), closing(study.workers):
                study.finish(checkpoint, omitted)
    return space.name


def _check(scenario: Scenario, request: Request) -> None:
    runs = min(point.run.runs for _, point in scenario.points())
    for name, least, most in (("workers", 1, MAX_WORKERS), ("replay", 0, runs - 1), ("draws", 1, MAX_DRAWS)):
        value = getattr(request, name)
        if value is not None and not (isinstance(value, int | np.integer) and least <= value <= most):
            cure = "Runs count from 0. Give the study's own --runs too." * (name == "replay")
            raise InputError(
                f"{name} must be a whole number from {least} to {most:,}; found {quote(value)}", cure=cure
            )
    if request.target:
        request.target.check(scenario)
    if request.data is not None and (request.draws or request.target):
        flag = "--draws" if request.draws else "--target"
        raise InputError(f"{flag} and --data exclude each other", cure=f"{flag} simulates the agents' model.")
    if request.draws and not all(point.contents.uncertain for _, point in scenario.points()):
        cure = "Add, for example, 'uncertain: {a: {uniform: [0.9, 1.1]}}', where a is under 'parameters'."
        raise InputError("--draws needs the section 'uncertain'", cure=cure)
    if request.workers is not None and request.scheduler is not None:
        raise InputError(
            "--workers and --scheduler exclude each other", cure="A Dask cluster has its own workers."
        )


@contextmanager
def _workspace(scenario: Scenario, request: Request) -> Iterator[Workspace]:
    stem = scenario.name if request.replay is None else f"{scenario.name}-run-{request.replay}"
    out = request.out or default_name(stem, resume=request.resume, force=request.force)
    check_destination(out, request.force or request.resume)
    if out.exists() and not out.is_file():
        raise InputError(f"{out} is not an ordinary file")
    if out.exists() and Path(scenario.source).is_file() and out.samefile(scenario.source):
        raise InputError(f"{out} is the scenario itself", cure="Choose another name for the log.")
    require_suffix(out, "a log", ".h5", ".hdf5", ".hdf", ".he5", ".nc")
    space = Workspace(out)
    with space.claimed():
        check_destination(out, request.force or request.resume)  # another command may have just finished
        if space.is_started and not (request.resume or request.force):
            cure = "Finish it with --resume, or discard it with --force."
            raise InputError(f"there is an unfinished study for {out}", cure=cure)
        yield space


class _Study:
    """A study under way: its jobs in order, its workspace, and the Dask `client` or the local workers."""

    def __init__(
        self,
        scenario: Scenario,
        entries: Sequence[StudyEntry],
        request: Request,
        space: Workspace,
        client: Any,
    ) -> None:
        self.scenario, self.entries, self.request = scenario, entries, request
        self.out, self.space, self.client = space.name, space, client
        self.start = Checkpoint(fingerprint(entries), scenario.run.seed, request.force, 0, {})
        self.workers = LocalWorkers(request.workers)
        self.began = time.monotonic()
        self.sizes = [len(entry.job.wanted) * entry.job.settings.steps for entry in entries]
        self.is_compressed = any(entry.job.settings.compress for entry in entries)

    def starting_point(self) -> Checkpoint | None:
        """Where to go on from; None if the log is finished already."""
        request, checkpoint = self.request, self.start
        if request.resume and self.space.is_started:
            if (latest := self.space.checkpoints.latest()) is None:
                raise self.space.damaged()
            checkpoint = latest
            self._require_same(checkpoint.fingerprint, checkpoint.seed)
            self.start = replace(self.start, force=request.force or checkpoint.force)
            check_destination(self.out, self.start.force)
        elif request.resume and self.out.exists() and not request.force:
            with open_checked(self.out) as log:
                self._require_same(log.attrs.get("fingerprint"), log.attrs["seed"])
            request.tell(f"{self.out} is finished already.")
            return None
        elif request.resume:
            request.tell(
                f"There is nothing to resume for {self.out}, so the study starts from the beginning."
            )
        self.space.require_room(sum(map(size_of, self.entries)), 1 + self.is_compressed)
        return checkpoint

    def finish(self, checkpoint: Checkpoint, omitted: Sequence[Mapping[str, Any]]) -> None:
        space = self.space
        if checkpoint is self.start:
            space.clear()
            command = command_of(self.scenario, self.request)
            lay_out(space.draft, self.scenario, self.entries, omitted, self.start.fingerprint, command)
            space.checkpoints.save(self.start)
        try:
            with h5py.File(space.draft, "r", locking=False) as draft:
                slots = [Slots.of(draft[entry.path], (*FOUND, SCORES)) for entry in self.entries]
                flag = Slots.of(draft, [FINISHED])
        except (OSError, KeyError, RuntimeError):
            raise space.damaged() from None
        for index in range(checkpoint.job, len(self.entries)):
            saved = checkpoint.progress if index == checkpoint.job else {}
            self._complete(index, Scheduler(self.entries[index].job, slots[index], saved))
        space.checkpoints.save(replace(self.start, job=len(self.entries)))
        flag.write([LogPiece(FINISHED, (), np.ones(1))])
        if self.is_compressed:
            self.request.show(1.0, "compressing")
            compress(space.draft, space.compressed)
        check_destination(self.out, self.start.force)
        space.publish(space.compressed if self.is_compressed else space.draft)

    def _complete(self, index: int, scheduler: Scheduler) -> None:
        entry, sizes = self.entries[index], self.sizes
        before, total = sum(sizes[:index]), sum(sizes)
        label = ", ".join([entry.name, *(f"{key}={value}" for key, value in entry.settings.items())])

        def fraction() -> float:
            return (before + scheduler.fraction * sizes[index]) / total

        def save(*, durable: bool = False) -> None:
            self.space.checkpoints.save(
                replace(self.start, job=index, progress=scheduler.saved()), durable=durable
            )

        def after_task() -> None:
            self.request.show(fraction(), label)
            self.workers.note_progress(fraction())
            if self.space.checkpoints.are_due:
                save()

        self.workers.note_progress(fraction())
        try:
            with closing(self._pool(scheduler)) as pool:
                scheduler.complete(pool, after_task)
        except BaseException as error:
            # A fault in a block would recur on resuming, so keep the folder only if it holds much work.
            is_fault = isinstance(error, DpblocksError) and (error.block or isinstance(error, InputError))
            if is_fault and not self.request.resume and time.monotonic() < self.began + WORTH_KEEPING:
                self.space.clear()
            elif scheduler.is_consistent:
                with suppress(OSError):
                    save()  # first, in case a second Ctrl-C will not wait for the disk
                    save(durable=True)
            raise
        finally:
            entry.job.release()

    def _pool(self, scheduler: Scheduler) -> Pool:
        if self.client is not None:
            return dask_pool.ClusterPool(self.client, scheduler.job)
        return self.workers.pool(scheduler.job, scheduler.slots)

    def _require_same(self, found: str, seed: int) -> None:
        if found != self.start.fingerprint:
            other = f"the seed {seed}" if seed != self.start.seed else "another scenario, design or release"
            raise InputError(
                f"cannot resume {self.out}: it was started with {other}",
                cure=f"Repeat the command as it was, or start again: --out {self.out} --force, without --resume.",
            )


@contextmanager
def _reporting_a_full_disk(out: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:
        codes = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        # HDF5 gives the code only in its message.
        if not any(
            getattr(error, "errno", None) == code or f"errno = {code}," in str(error) for code in codes
        ):
            raise
        cure = "The finished batches are kept. Make room, and repeat the command with --resume."
        raise DpblocksError(f"the disk is full, and {out} is unfinished", cure=cure) from None
