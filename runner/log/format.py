"""The names in a log, opening one, and describing its failed runs. docs/reference/log.md describes the format."""

import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.base.locking import NO_LOCKS
from dpblocks.theory.arrays import Array, Mask

FORMAT, FORMAT_VERSION = "dpblocks log", 1
PARTIAL_SUFFIX = ".partial"  # of the folder that holds a study until it is finished

FINISHED, SCENARIO, POINTS, TOPOLOGIES = "finished", "scenario", "points", "topologies"
SIGNALS, METRICS, DESIGN, FACTS = "signals", "metrics", "design", "facts"
BY_STEP, TRACES, INNOVATIONS, FAILURES = "by_step", "traces", "innovations", "failures"

NOT_FINITE, ROUNDING, RUNAWAY = 1, 2, 3  # what went wrong in a run; 0 if nothing did
RUNAWAY_GROWTH = 1e8  # of the loss, from which a run counts as RUNAWAY
# The datasets under FAILURES: each one's type, and its value for a sound run.
FAILURE_FIELDS = {"cause": ("int8", 0), "step": ("int64", -1), "block": ("int32", -1)}
AGENT_MU, SCORES, DRAWS = "mu", "scores", "draws"
FOUND = (SIGNALS, METRICS, BY_STEP, TRACES, INNOVATIONS, FAILURES)  # the groups that a study fills
EXPECTED = f"{BY_STEP}/loss_expected"
LAGS = 4  # of the innovations

_WAYS_TO_OPEN = [
    {"swmr": swmr, "locking": locking}
    for swmr in (False, True)
    for locking in (None, False, True, "best-effort")
]
_OPEN_IN_ANOTHER_WAY = ("flag values don't match", "flag not the same")  # HDF5's words
_FAILURE_WORDS = {
    NOT_FINITE: "diverged: a value overflowed or turned NaN",
    ROUNDING: "lost precision: the signals grew until rounding reached the error being measured",
    RUNAWAY: f"diverged: the loss grew over {RUNAWAY_GROWTH:.0e} times, and counts in the mean as it is",
}


def partial_folder(path: Path) -> Path:
    return path.with_name(path.name + PARTIAL_SUFFIX)


def open_checked(path: Path) -> h5py.File:
    """Open a finished log for reading, or say what the file is instead."""
    resume = "Repeat its 'run' command with --resume."
    if not path.exists():
        if partial_folder(path).is_dir():
            raise InputError(f"{path} is unfinished: its study is still running, or was stopped", cure=resume)
        raise InputError(f"there is no file {path}")
    if path.is_dir():
        if path.name.endswith(PARTIAL_SUFFIX):
            raise InputError(f"{path} holds an unfinished study", cure=resume)
        raise InputError(f"{path} is a folder", cure="Give a log that 'dpblocks run' wrote.")
    file = _open(path)
    try:
        _check(file, path, resume)
    except BaseException:
        file.close()
        raise
    return file


def topology_groups(file: h5py.File) -> Iterator[tuple[str, h5py.Group]]:
    """Each topology's name and group, point by point, in the order of the scenario."""
    points = [file[POINTS][str(index)] for index in range(len(file[POINTS]))] if POINTS in file else [file]
    for point in points:
        yield from sorted(point[TOPOLOGIES].items(), key=lambda item: item[1].attrs["order"])


def left_out(file: h5py.File) -> list[dict[str, Any]]:
    """The cases that could not be designed, or met no target: each one's topology, point, settings and failure."""
    return list(json.loads(file[SCENARIO][FACTS][()]).get("left_out", ()))


def why_left_out(case: Mapping[str, Any]) -> str:
    where = ", ".join(f"{key} = {value}" for key, value in case["settings"].items() if value is not None)
    return f"There is no result{f' at {where}' * bool(where)}: {case['failure']}"


def has_failed(causes: Array) -> Mask:
    """Whether each run is without a metric. One that only ran away keeps its own."""
    failed: Mask = (causes == NOT_FINITE) | (causes == ROUNDING)
    return failed


def describe(topology: h5py.Group) -> list[str]:
    """A sentence for each kind of failure in a topology of a log, naming the earliest run, step and block."""
    causes = topology[FAILURES]["cause"][()]
    sentences = []
    for cause, words in _FAILURE_WORDS.items():
        if not (found := np.flatnonzero(causes == cause)).size:
            continue
        steps, blocks = topology[FAILURES]["step"], topology[FAILURES]["block"]
        earliest = int(found[np.argmin(steps[()][found])])
        run, step = int(steps.dims[0][0][earliest]), int(steps[earliest])
        block = json.loads(topology[FACTS][()])["structure"]["blocks"][blocks[earliest]]["name"]
        cure = (
            f"Keep to {step} steps or fewer."
            if cause == ROUNDING and step
            else f"Add --replay {run} to see all its signals."
        )
        sentences.append(
            f"{len(found):,} of {len(causes):,} runs {words}. The first is run {run}, at step {step}, "
            f"in the block '{block}'. {cure}"
        )
    return sentences


def _open(path: Path) -> h5py.File:
    """HDF5 insists that one program opens a file in one way, and by default on a lock. Reading needs neither."""
    for options in _WAYS_TO_OPEN:
        try:
            return h5py.File(path, "r", **options)
        except OSError as error:
            failure = error
            if not (error.errno in NO_LOCKS or any(words in str(error) for words in _OPEN_IN_ANOTHER_WAY)):
                break
    if failure.errno in NO_LOCKS:
        raise InputError(f"{path} is on a file system without locks", cure="Set HDF5_USE_FILE_LOCKING=FALSE.")
    if (
        isinstance(failure, BlockingIOError)
        or "already open" in str(failure)
        or "unable to lock" in str(failure)
    ):
        raise InputError(f"{path} is open for writing in another program", cure="Close it there.")
    if any(words in str(failure) for words in _OPEN_IN_ANOTHER_WAY):
        raise InputError(
            f"{path} is open elsewhere in this program, with other options", cure="Close it there."
        )
    if failure.errno:
        raise InputError(f"{path} cannot be read: {os.strerror(failure.errno).lower()}")
    if "signature not found" in str(failure):
        raise InputError(f"{path} is not an HDF5 file", cure="Give a log that 'dpblocks run' wrote.")
    fault = "truncated" if "truncated" in str(failure) else "damaged"
    raise InputError(f"{path} is {fault}", cure="Copy it again, or repeat its study.")


def _check(file: h5py.File, path: Path, resume: str) -> None:
    try:
        if str(file.attrs.get("format")) != FORMAT:
            raise InputError(f"{path} is an HDF5 file, but not a dpblocks log")
        if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version}, and this dpblocks reads up to {FORMAT_VERSION}",
                cure="Upgrade dpblocks.",
            )
        if not file[FINISHED][()]:
            raise InputError(f"{path} is unfinished", cure=resume)
    except (OSError, KeyError, RuntimeError, TypeError, ValueError):
        raise InputError(f"{path} is damaged", cure="Copy it again, or repeat its study.") from None
