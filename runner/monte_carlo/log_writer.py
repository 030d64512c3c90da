"""Creates a log: writes all that is known before the study, and reserves a dataset for each of its results."""

import platform
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import h5py
import llvmlite
import numpy as np
import scipy

from dpblocks.base.json_text import json_text
from dpblocks.graphs.compile import plan_json
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.scenario.scenario import Scenario
from dpblocks.runner.log import format as names
from dpblocks.runner.log.raw_writes import reserve
from dpblocks.runner.monte_carlo.sweep import StudyEntry

MAX_DESIGN_ENTRIES = 4_000_000
MAX_SPANS = 100  # of agents, in the facts; each costs a search for its epsilon
SLAB = 1 << 17  # values handled at once along an axis
# netCDF's mark for an axis that has a length and no values.
BARE_AXIS = "This is a netCDF dimension but not a netCDF variable.{:10d}"


def lay_out(
    path: Path,
    scenario: Scenario,
    entries: Sequence[StudyEntry],
    left_out: Sequence[Mapping[str, Any]],
    fingerprint: str,
    command: str,
) -> None:
    with h5py.File(path, "w", locking=False) as file:
        file.attrs.update(format=names.FORMAT, format_version=names.FORMAT_VERSION, seed=scenario.run.seed)
        file.attrs.update(versions=_json(_versions()), command=_storable(command), fingerprint=fingerprint)
        file[names.FINISHED] = np.uint8(0)
        _write_scenario(file.create_group(names.SCENARIO), scenario, left_out)
        for entry in entries:
            _lay_out_topology(file.create_group(entry.path), entry)


def size_of(entry: StudyEntry) -> int:
    """About how many bytes a job adds to a log."""
    job = entry.job
    channels = sum(map(job.program.width, job.signals.values())) * np.dtype(job.settings.precision).itemsize
    by_run = 5 + len(job.scores) + (names.LAGS + 1) * len(job.tested_filters(entry.plan))
    traced = len(job.traced_runs) * len(job.traced_steps) * job.statistics
    always = len(job.wanted) * by_run + job.settings.steps * (3 + 2 * job.statistics) + traced
    return len(job.logged_runs) * len(job.logged_steps) * channels + 8 * always + 100_000


def _write_scenario(group: h5py.Group, scenario: Scenario, left_out: Sequence[Mapping[str, Any]]) -> None:
    group["text"] = _storable(scenario.text)
    plugins = {}
    for plugin in scenario.plugins:
        with suppress(OSError):
            plugins[str(plugin)] = plugin.read_bytes()
    facts = {key: getattr(scenario, key) for key in ("name", "description", "source", "settings", "sweep")}
    facts |= {"left_out": left_out} if left_out else {}
    group[names.FACTS] = _json(facts | {"files": list(scenario.files), "plugins": list(plugins)})
    axes = _Axes(group, ())
    for kind, contents in (("files", scenario.files), ("plugins", plugins)):
        folder = group.create_group(kind)
        for index, raw in enumerate(contents.values()):
            axes.attach(folder.create_dataset(str(index), data=np.frombuffer(raw, np.uint8)), "byte")


def _lay_out_topology(group: h5py.Group, entry: StudyEntry) -> None:
    plan, job, run = entry.plan, entry.job, entry.job.settings
    group.attrs.update(order=entry.order, runs=len(job.wanted), steps=run.steps, burn_in=run.burn_in)
    group.attrs.update(seed=run.seed, log_every=run.log_every)
    facts = {
        "settings": entry.settings,
        **plan_json.design_facts(plan),
        "horizon": plan.diagram.horizon,
        "sample_time": plan.diagram.sample_time,
        "time_unit": plan.diagram.time_unit,
        "guarantee": plan_json.guarantee_facts(plan),
        "agents": plan_json.agent_facts(plan, MAX_SPANS),
        "structure": plan_json.structure(plan),
        **job.facts,
        **entry.facts,
    }
    group[names.FACTS] = _json(facts)
    filters = job.tested_filters(plan)
    for name in names.FOUND:
        group.create_group(name)
    axes = _Axes(
        group,
        [
            *job.signals,
            *filters,
            *job.scores,
            *plan.guarantee.agents,
            *(entry.draws.parameters if entry.draws else ()),
        ],
    )
    runs, steps = ("run", job.wanted), ("step", range(run.steps))

    def slot(name: str, *shape: tuple[str, range | int], dtype: str = "float64") -> h5py.Dataset:
        dataset = reserve(group, name, tuple(n if isinstance(n, int) else len(n) for _, n in shape), dtype)
        return axes.attach(dataset, *(kind if isinstance(n, int) else (kind, n) for kind, n in shape))

    logged_runs = runs if job.logged_runs == job.wanted else ("logged_run", job.logged_runs)
    logged_steps = steps if run.log_every == 1 else ("logged_step", job.logged_steps)
    for name, port in job.signals.items():
        signal = plan.signals[job.program.wiring.label(port)]
        shape = (logged_runs, logged_steps, ("channel", signal.width))
        privacy = "private" if signal.status == "private" else "publishable"
        slot(f"{names.SIGNALS}/{name}", *shape, dtype=run.precision).attrs.update(
            status=signal.status, privacy=privacy
        )
    for name, (dtype, _) in names.FAILURE_FIELDS.items():
        slot(f"{names.FAILURES}/{name}", runs, dtype=dtype)
    for name, test in filters.items():
        slot(f"{names.INNOVATIONS}/{name}", runs, ("lag", range(names.LAGS + 1))).attrs.update(test._asdict())
    for name in job.scores:
        slot(f"{names.SCORES}/{name}", runs)
    if job.metric:
        slot(f"{names.METRICS}/{job.metric}", runs)
        channels = {name: ("channel", at.stop - at.start) for name, at in job.trace_columns.items()}
        for statistic in ("mean", "std"):
            slot(f"{names.BY_STEP}/loss_{statistic}", steps)
            for name, axis in channels.items():
                slot(f"{names.BY_STEP}/{name}_{statistic}", steps, axis)
        for name, axis in channels.items():
            traced = ("traced_run", job.traced_runs), ("traced_step", job.traced_steps)
            slot(f"{names.TRACES}/{name}", *traced, axis).attrs["width"] = job.trace_widths[name]
        if (expected := job.expected(plan)) is not None:
            dataset = slot(names.EXPECTED, steps)
            dataset[: len(expected)] = expected
            for part in _slabs(len(expected), run.steps):
                dataset[part] = np.full(part.stop - part.start, expected[-1])
    _write_design(group.create_group(names.DESIGN), plan, facts, axes)
    for name, mu in plan.guarantee.agents.items():
        axes.attach(group.create_dataset(f"{names.AGENT_MU}/{name}", data=mu), "agent")
    if draws := entry.draws:
        arrays = {"metric": draws.metrics} | {
            f"parameters/{name}": one for name, one in draws.parameters.items()
        }
        for name, array in arrays.items():
            dataset = group.create_dataset(f"{names.DRAWS}/{name}", data=array)
            axes.attach(dataset, ("draw", range(len(array))))
        for name in draws.parameters:
            group[f"{names.DRAWS}/parameters/{name}"].attrs["designed"] = plan.diagram.parameters[name]


def _write_design(group: h5py.Group, plan: Plan, facts: Mapping[str, Any], axes: "_Axes") -> None:
    for name in ("predicted", "lower_bound"):
        if (value := facts.get(name)) is not None:
            group[name] = float(value)
    for name, array in plan.arrays(MAX_DESIGN_ENTRIES).items():
        kinds = ("entry",) if array.ndim == 1 else ("design_step", "row", "column")[-array.ndim :]
        axes.attach(group.create_dataset(f"blocks/{name}" if "/" in name else name, data=array), *kinds)


class _Axes:
    """Dimension scales, made in one group as they are needed. None takes a name that is `taken`."""

    def __init__(self, group: h5py.Group, taken: Sequence[str]) -> None:
        self.group, self.taken = group, set(taken)
        self._scales: dict[str, h5py.Dataset] = {}

    def attach(self, dataset: h5py.Dataset, *axes: str | tuple[str, range]) -> h5py.Dataset:
        """Each axis is a kind, or a name with its values."""
        for dimension, size, axis in zip(dataset.dims, dataset.shape, axes, strict=True):
            name, values = (f"{axis}_{size}", None) if isinstance(axis, str) else axis
            while name in self.taken:
                name += "_"
            if name not in self._scales:
                # A scale lists its datasets in an attribute. Only with `track_order` may that exceed 64 kB.
                scale = self.group.create_dataset(name, (size,), "int64", track_order=True)
                self._scales[name] = scale
                scale.make_scale(BARE_AXIS.format(size) if values is None else name)
                for part in _slabs(0, len(values or ())):
                    own = (values or range(0))[part]
                    scale[part] = np.arange(own.start, own.stop, own.step)
            dimension.attach_scale(self._scales[name])
        return dataset


def _slabs(start: int, stop: int) -> Iterator[slice]:
    return (slice(first, min(first + SLAB, stop)) for first in range(start, stop, SLAB))


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    with suppress(PackageNotFoundError):
        versions["dpblocks"] = version("dpblocks")
    return versions | {module.__name__: module.__version__ for module in (np, scipy, h5py, llvmlite)}


def _storable(text: str) -> str:
    return text.encode(errors="backslashreplace").decode().replace("\0", "\\0")


def _json(document: Mapping[str, Any]) -> str:
    """A setting given in Python may be any object, and is then kept as its repr."""
    return json_text(document, default=repr)
