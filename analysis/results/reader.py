"""Reading a log: its study, and in it the result of each topology at each point. Arrays are read on demand."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from dpblocks.base.errors import InputError, suggest
from dpblocks.base.files import check_destination
from dpblocks.runner.log import format as names
from dpblocks.theory.arrays import Array

SHOWN_ROUNDING = 1e-6  # the relative rounding of a setting in a table
BLOCK_ENTRIES = 2_000_000  # read at once, whatever the size of the log


class Result:
    """One topology at one point of the sweep."""

    def __init__(self, path: Path, name: str, group: h5py.Group) -> None:
        self.path, self.name, self.group = path, name, group
        self.point: str = group.parent.name
        self.runs, self.steps, self.burn_in, self.seed = (
            int(group.attrs[key]) for key in ("runs", "steps", "burn_in", "seed")
        )
        self.facts: dict[str, Any] = json.loads(group[names.FACTS][()])
        self.settings: dict[str, Any] = dict(self.facts["settings"])
        self.metric: str | None = self.facts["metric"]
        self.predicted: float | None = self.facts["predicted"]
        self.horizon: int | None = self.facts["horizon"]
        self.notes = [str(note) for note in self.facts["notes"]]
        self.is_recorded = bool(self.facts.get("recorded"))  # run on a table, and not on the model
        self.guarantee = {key: self.facts["guarantee"][key] for key in ("private", "mu", "epsilon", "delta")}
        # Logs of the first release have none of these.
        self.guarantee["adjacency"] = self.facts["guarantee"].get("adjacency", "energy")
        self.caveats = [str(caveat) for caveat in self.facts["guarantee"].get("caveats", ())]
        self.sample_time = float(self.facts.get("sample_time", 1))
        self.time_unit = str(self.facts.get("time_unit", ""))
        self.draws: dict[str, Any] | None = self.facts.get("draws")
        self.target: dict[str, Any] | None = self.facts.get("target")
        self.structure: dict[str, Any] = self.facts["structure"]
        self.agents: int = sum(block.get("agents", 0) for block in self.structure["blocks"])

    @property
    def label(self) -> str:
        return f"{self.name} at {describe(self.settings)}" if self.settings else self.name

    @property
    def setting_cells(self) -> list[Any]:
        return [
            value if type(value) in (int, float) else setting_text(value) for value in self.settings.values()
        ]

    def reading(self) -> AbstractContextManager[None]:
        """A context in which whatever is missing or malformed is blamed on the file."""
        return blaming_file(self.path, self.group)

    def has(self, name: str) -> bool:
        with self.reading():
            return name in self.group

    def members(self, folder: str) -> list[str]:
        with self.reading():
            return list(self.group.get(folder, ()))

    def datasets(self, folder: str) -> list[str]:
        """The names of all the arrays under a folder, at any depth."""
        found: list[str] = []
        with self.reading():
            if folder in self.group:
                self.group[folder].visit(found.append)
            return [name for name in found if isinstance(self.group[folder][name], h5py.Dataset)]

    def shape(self, name: str) -> tuple[int, ...]:
        with self.reading():
            return tuple(self.group[name].shape)

    def attribute(self, name: str, key: str) -> int:
        with self.reading():
            return int(self.group[name].attrs.get(key, 0))

    def read(self, name: str, part: Any = ()) -> Array:
        with self.reading():
            return np.asarray(self.group[name][part], dtype=np.float64)

    def axis(self, name: str, axis: int) -> range:
        """The true run or step numbers along an axis of an array. They are evenly spaced."""
        with self.reading():
            dataset = self.group[name]
            first, second = (dataset.dims[axis][0][:2].tolist() + [0] * 2)[:2]
            stride = max(int(second - first), 1)
            return range(int(first), int(first) + dataset.shape[axis] * stride, stride)

    def metrics(self) -> Array | None:
        """Each run's metric."""
        return self.read(f"{names.METRICS}/{self.metric}") if self.metric else None

    def drawn(self) -> tuple[dict[str, Array], Array]:
        """Each draw's parameters, and its metric."""
        folder = f"{names.DRAWS}/parameters"
        parameters = {name: self.read(f"{folder}/{name}") for name in self.members(folder)}
        return parameters, self.read(f"{names.DRAWS}/metric")

    def run_numbers(self) -> range:
        return self.axis(f"{names.FAILURES}/cause", 0)

    def failures(self) -> list[str]:
        """Which runs failed, where and why."""
        with self.reading():
            return names.describe(self.group)

    def signal(self, name: str) -> str:
        """The array of a logged signal, or else of a trace."""
        known = self.signals()
        if name not in known:
            cure = suggest(name, known) if known else "Repeat the study with --log."
            raise InputError(f"{self.path} holds no signal {name!r} for {self.name}", cure=cure)
        return known[name]

    def signals(self) -> dict[str, str]:
        found: dict[str, str] = {}
        for folder in (names.SIGNALS, names.TRACES):
            for name in self.members(folder):
                found.setdefault(name, f"{folder}/{name}")
        return found


class LogFile:
    """An open log."""

    def __init__(self, path: Path) -> None:
        self.path, self.file = path, names.open_checked(path)
        try:
            with blaming_file(path, self.file):
                self.stamp = file_stamp(path)
                self.results = [Result(path, name, group) for name, group in names.topology_groups(self.file)]
                self.facts: dict[str, Any] = json.loads(self.file[names.SCENARIO][names.FACTS][()])
                self.name, self.description = str(self.facts["name"]), str(self.facts["description"])
                self.source = str(self.facts["source"])
                self.settings, self.sweep = dict(self.facts["settings"]), dict(self.facts["sweep"])
                self.text: str = self.file[names.SCENARIO]["text"][()].decode()
                self.command = str(self.file.attrs["command"])
                self.versions: dict[str, str] = dict(json.loads(self.file.attrs["versions"]))
                self.topologies = list(dict.fromkeys(result.name for result in self.results))
                self.left_out = [
                    (str(case["topology"]), names.why_left_out(case), case)
                    for case in names.left_out(self.file)
                ]
                self.swept = list(self.results[0].settings)
        except InputError:
            self.file.close()
            raise

    def __enter__(self) -> "LogFile":
        return self

    def __exit__(self, *_: object) -> None:
        self.file.close()

    def attachments(self) -> Iterator[tuple[str, bytes]]:
        """The files and plugins that the scenario used, by name."""
        with blaming_file(self.path, self.file):
            for kind in ("files", "plugins"):
                for index, name in enumerate(self.facts[kind]):
                    yield str(name), bytes(self.file[f"{names.SCENARIO}/{kind}/{index}"][()])

    def flags(self) -> Iterator[str]:
        """The flags that turn the scenario as written into this study, for an old log that holds no command."""
        for key, value in self.settings.items():
            yield from ("--set", f"{key}={json.dumps(value)}")
        for key, values in self.sweep.items():
            yield from ("--sweep", f"{key}={json.dumps(values)}")
        for flag, values in (("--topology", self.topologies), ("--plugin", self.facts["plugins"])):
            yield from (word for value in values for word in (flag, value))

    def select(self, topologies: str | Sequence[str] | None, at: Mapping[str, Any] | None) -> list[Result]:
        """The results of some topologies, at the points that have these settings. None means all."""
        known = self.topologies
        wanted = [topologies] if isinstance(topologies, str) else topologies or known
        for name in wanted:
            if name not in known:
                raise InputError(f"{self.path} holds no topology {name!r}", cure=suggest(name, known))
        found = [result for result in self.results if result.name in wanted]
        for key, value in (at or {}).items():
            if key not in self.swept:
                raise InputError(f"{self.path} holds no sweep over {key!r}", cure=suggest(key, self.swept))
            values = [result.settings[key] for result in found]
            exact = [own == value or str(own) == str(value) for own in values]
            matches = exact if any(exact) else [_reads_as(own, value) for own in values]
            if not any(matches):
                choices = ", ".join(list(dict.fromkeys(map(setting_text, values)))[:30])
                raise InputError(
                    f"the sweep has no point with {key} = {value}", cure=f"Choose from: {choices}."
                )
            found = [result for result, match in zip(found, matches, strict=True) if match]
        return found

    def one(self, topology: str | None, at: Mapping[str, Any] | None) -> Result:
        first, *others = self.select(topology, at)
        if names_of := dict.fromkeys(other.name for other in others if other.name != first.name):
            raise InputError("choose one topology", cure=f"There are: {', '.join([first.name, *names_of])}.")
        if others:
            raise InputError(
                "choose one point of the sweep", cure=f"The first is at {describe(first.settings)}."
            )
        return first


def file_stamp(path: Path) -> tuple[int, int]:
    """The size and the time of the last change, which tell a file from one that has replaced it."""
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def by_point(results: Sequence[Result]) -> list[list[Result]]:
    """Results that share a point of the sweep, together."""
    points: dict[str, list[Result]] = {}
    for result in results:
        points.setdefault(result.point, []).append(result)
    return list(points.values())


def describe(settings: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {setting_text(value)}" for key, value in settings.items())


def setting_text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.7g}"
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def blocks(shape: tuple[int, ...], entries: int = BLOCK_ENTRIES) -> Iterator[tuple[slice, ...]]:
    """Parts that cover an array in order, each of at most so many entries, or else of one last axis."""
    if len(shape) == 0:
        yield ()
    elif (inner := math.prod(shape[1:])) <= entries or len(shape) == 2:
        count = max(1, entries // max(inner, 1))
        for start in range(0, shape[0], count):
            yield (slice(start, min(start + count, shape[0])), *(slice(0, size) for size in shape[1:]))
    else:
        for start in range(shape[0]):
            yield from ((slice(start, start + 1), *rest) for rest in blocks(shape[1:], entries))


def check_derived(path: Path) -> None:
    """A picture or a report can be made again, so it may replace another; but never a log, under any name."""
    check_destination(path, force=True)
    if path.is_file() and h5py.is_hdf5(path):
        raise InputError(f"{path} is an HDF5 file, and will not be replaced", cure="Choose another name.")
    if path.is_symlink() and path.is_file() and path.resolve().suffix.lower() != path.suffix.lower():
        raise InputError(f"{path} is a link to {path.resolve()}", cure="Choose another name.")


def _reads_as(value: Any, asked: Any) -> bool:
    """Whether a user means this value, perhaps by the digits that a table shows."""
    try:
        return math.isclose(value, float(asked), rel_tol=SHOWN_ROUNDING)
    except (TypeError, ValueError):
        return setting_text(value).replace(" ", "") == str(asked).replace(" ", "")


@contextmanager
def blaming_file(path: Path, handle: h5py.Group) -> Iterator[None]:
    """Turn the errors of reading a malformed log into one that names the file."""
    if not handle:
        raise InputError(f"the log {path} has been closed")
    try:
        yield
    except (OSError, LookupError, RuntimeError, TypeError, ValueError, AttributeError):
        raise InputError(f"{path} is damaged", cure="Copy it again, or repeat its study.") from None
