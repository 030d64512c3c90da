"""The names in a log, and the check that a file is a whole one. docs/log.md describes the format."""

from collections.abc import Iterator
from pathlib import Path

import h5py

from dpblocks.base.errors import InputError

FORMAT, FORMAT_VERSION = "dpblocks log", 1
PARTIAL_SUFFIX = ".partial"  # of the folder that holds a study until it is finished

FINISHED, SCENARIO, POINTS, TOPOLOGIES = "finished", "scenario", "points", "topologies"
SIGNALS, METRICS, DESIGN, FACTS = "signals", "metrics", "design", "facts"
BY_STEP, TRACES, INNOVATIONS, FAILURES = "by_step", "traces", "innovations", "failures"

NOT_FINITE, ROUNDING, RUNAWAY = 1, 2, 3  # what went wrong in a run; 0 if nothing did
AGENT_MU = "mu"
FOUND = (SIGNALS, METRICS, BY_STEP, TRACES, INNOVATIONS, FAILURES)  # the groups that a study fills
EXPECTED = f"{BY_STEP}/loss_expected"
LAGS = 4  # of the innovations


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
    try:
        file = h5py.File(path, "r")
    except PermissionError:
        raise InputError(f"{path} cannot be read: permission denied") from None
    except BlockingIOError:
        raise InputError(f"{path} is open for writing in another program", cure="Close it there.") from None
    except OSError as error:
        if "signature not found" in str(error):
            raise InputError(
                f"{path} is not an HDF5 file", cure="Give a log that 'dpblocks run' wrote."
            ) from None
        fault = "truncated" if "truncated" in str(error) else "damaged"
        raise InputError(f"{path} is {fault}", cure="Copy it again, or repeat its study.") from None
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
