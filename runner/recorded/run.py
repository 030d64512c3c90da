"""A recorded table, run through each topology with seeded noise, and scored against the estimate without privacy.

Neither the scores nor the log are private.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from os import PathLike
from pathlib import Path

import h5py
import numpy as np

from dpblocks.base.errors import DpblocksError, InputError
from dpblocks.base.files import check_destination, replacing
from dpblocks.blocks.block import NOISE
from dpblocks.design.solve import Options
from dpblocks.graphs.compile.compiler import compile_diagram
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.compile.program import Probe
from dpblocks.graphs.scenario.scenario import Scenario, Study
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.audit.harness import cost_of
from dpblocks.runner.engine.seeded_noise import SeededNoise
from dpblocks.runner.engine.stepper import Stepper
from dpblocks.runner.engine.subprogram import holding
from dpblocks.runner.log import format as names
from dpblocks.runner.monte_carlo.job import overlap
from dpblocks.runner.monte_carlo.log_writer import lay_out
from dpblocks.runner.monte_carlo.simulation import Simulation
from dpblocks.runner.monte_carlo.sweep import Entry
from dpblocks.runner.recorded.baseline import Spread, predicted_score, scored_outputs, without_privacy
from dpblocks.runner.release.inputs import records_for, require_apart
from dpblocks.runner.release.missing_data import Adapter
from dpblocks.theory.arrays import Array
from dpblocks.theory.linalg.operators import Operator

ENTRIES = 20_000_000  # held for one batch of runs
NOT_PRIVATE = (
    "Scored on a recorded table, against the estimate without privacy. "
    "These scores are not private: do not publish them, or this log."
)


def replay(
    study: Study,
    data: str | PathLike[str],
    out: str | PathLike[str],
    *,
    runs: int | None = None,
    burn_in: int | None = None,
    seed: int | None = None,
    force: bool = False,
) -> Path:
    """Replay the table `data`, and return the path of the log, as `run` does."""
    scenario = Scenario.of(study, runs=runs, burn_in=burn_in, seed=seed)
    scenario.check()
    write_replay(scenario, Path(data), Path(out), force, Options(), lambda *_: None)
    return Path(out)


def write_replay(
    scenario: Scenario,
    data: Path,
    out: Path,
    force: bool,
    solving: Options,
    show: Callable[[float, str], None],
) -> None:
    check_destination(out, force)
    require_apart([out], [data, Path(scenario.source)])
    replays, entries = [], []
    for index, (settings, point) in enumerate(scenario.points()):
        for order, (name, diagram) in enumerate(point.topologies.items()):
            plan = compile_diagram(diagram, solving).finished()
            replays.append(one := _Replay(point, plan, data, solving))
            entries.append(Entry(index if settings else None, settings, name, order, one.plan, one.job))
    with replacing(out) as draft:
        lay_out(draft, scenario, entries, "a replay", "")
        with h5py.File(draft, "r+") as file:
            for index, (entry, one) in enumerate(zip(entries, replays, strict=True)):
                for fraction in one.fill(file[entry.path]):
                    show((index + fraction) / len(entries), entry.name)
            file[names.FINISHED][()] = 1


@dataclass(frozen=True, eq=False)
class _ReplayedPlan(Plan):
    """A plan as a replay's log describes it. Its exact mean depends on the table, and is filled in later."""

    is_exact: bool

    def expected_by_step(self, steps: int) -> Array | None:
        return np.zeros(steps) if self.is_exact else None


class _Replay:
    def __init__(self, scenario: Scenario, plan: Plan, data: Path, solving: Options) -> None:
        own, reference = Adapter(plan), without_privacy(plan, solving)
        self._adapters, self._records = (own, Adapter(reference)), records_for(scenario, own, data)
        self._outputs, steps, run = scored_outputs(plan, reference), len(self._records.times), scenario.run
        own.require_within_horizon(steps)
        if not self._outputs:
            raise InputError(
                "nothing that is published has a counterpart without privacy, to be scored against"
            )
        notes = [NOT_PRIVATE, *self._records.notes, *plan.notes]
        if run.burn_in >= steps:
            run = replace(run, burn_in=run.burn_in * steps // run.steps)
            notes.append(
                f"The burn-in would leave none of the table's {steps} steps, so it is {run.burn_in}."
            )
        parts = self._adapters[1].half.parts.values()
        self._is_random = any(part.widths[NOISE] or part.initial_draws for part in parts)
        described = {key.name: getattr(plan, key.name) for key in fields(plan)}
        self.plan = replace(
            _ReplayedPlan(**described, is_exact=Spread.suits(own.half, steps) and not self._is_random),
            metric="mse",
            predicted=predicted_score(plan, reference),
            lower_bound=None,
            notes=tuple(notes),
        )
        published = [name for name, signal in plan.signals.items() if signal.port in own.published]
        chosen = published if run.log is None else plan.signals if run.log == "all" else run.log
        ports = {name: own.half.wiring.signal(name) for name in chosen}
        signals = {name: port for name, port in ports.items() if port and port in own.half.order}
        width = sum(map(own.half.width, self._outputs))
        trace = Probe(width, [{self._outputs[0]: Operator.zeros(width, own.half.width(self._outputs[0]))}])
        program = replace(plan.program, traces={"published": trace, "truth": trace})
        self.job = Simulation(
            program, "mse", replace(run, steps=steps), signals, range(run.runs), self.plan.predicted
        )

    def fill(self, group: h5py.Group) -> Iterator[float]:
        """Work out a topology's results and write them, yielding the fraction done."""
        job, steps, total = self.job, self.job.settings.steps, len(self.job.wanted)
        traced = job.gauges.trace_width // 2
        logged = sum(map(job.program.width, job.signals.values()))
        size = max(ENTRIES // (cost_of(self._adapters[0].half) + steps * (1 + 2 * traced + logged)), 1)
        means, squares = np.zeros((2, steps, 1 + 2 * traced))
        columns: dict[str, int | slice] = {
            "loss": 0,
            "published": slice(1, 1 + traced),
            "truth": slice(1 + traced, None),
        }
        for first in range(0, total, size):
            runs, rows = range(first, min(first + size, total)), []
            for row in self._steps(runs, traced):
                rows.append(row)
                yield (first + len(runs) * len(rows) / steps) / total
            gauged = np.stack([row[0] for row in rows], axis=1)
            group[names.METRICS]["mse"][first : runs.stop] = gauged[:, job.settings.burn_in :, 0].mean(axis=1)
            shift, share = gauged.mean(axis=0) - means, len(runs) / runs.stop  # Chan's update
            means, squares = (
                means + share * shift,
                squares + len(runs) * gauged.var(axis=0) + first * share * shift**2,
            )
            for name in job.gauges.traces:
                values = gauged[:, : len(job.traced_steps), columns[name]]
                _write(group[names.TRACES][name], runs, job.traced_runs, values)
            for index, name in enumerate(job.signals):
                values = np.stack([row[1][index] for row in rows[:: job.settings.log_every]], axis=1)
                _write(group[names.SIGNALS][name], runs, job.logged_runs, values)
            if self.plan.is_exact and not first:
                group[names.EXPECTED][:] = [row[2] for row in rows]
        for name, at in columns.items():
            group[names.BY_STEP][f"{name}_mean"][:] = means[:, at]
            group[names.BY_STEP][f"{name}_std"][:] = np.sqrt(squares[:, at] / (total - 1 or np.nan))
        for name, value in (("cause", 0), ("step", -1), ("block", -1)):
            group[names.FAILURES][name][:] = value
        group[names.INNOVATIONS].clear()  # their test needs independent runs, and these share one record
        facts = json.loads(group[names.FACTS][()])
        group[names.FACTS][()] = json.dumps(
            facts | {"recorded": True, "notes": facts["notes"] + self._adapters[0].notes}
        )

    def _steps(self, runs: range, traced: int) -> Iterator[tuple[Array, list[Array], float]]:
        """At each step: the runs' loss and traces side by side, their logged signals, and the exact mean loss."""
        own, reference = self._adapters
        draw = SeededNoise(self.job.settings.seed, runs)
        steppers = (
            Stepper(own.half, len(runs), draw),
            Stepper(reference.half, len(runs) if self._is_random else 1, draw),
        )
        spread = Spread(own.half, self._outputs) if self.plan.is_exact and not runs.start else None
        own.dropped = reference.dropped = 0
        for t, (time, y) in enumerate(zip(self._records.times, self._records.values, strict=True)):
            with np.errstate(all="ignore"):
                now, bare = own.at(t, y), reference.at(t, y)
                steppers[0].program, steppers[1].program = now.program, bare.program
                signals = steppers[0].step(holding(now.y))
                for name in own.mechanisms:
                    now.require_precision(name, signals[own.half.wiring.drivers[Port(name, "in")]], time)
                published, truth = (
                    _joined(one, self._outputs) for one in (signals, steppers[1].step(holding(bare.y)))
                )
                loss = ((published - truth) ** 2).sum(axis=1)
                if not np.isfinite(loss).all():
                    raise DpblocksError(
                        f"at {time}, a published value or its score has overflowed, or is not a number"
                    )
                mean, variance = spread.step(now) if spread else (truth[0], np.nan)
            truths = np.broadcast_to(truth, published.shape)
            gauged = np.column_stack([loss, published[:, :traced], truths[:, :traced]])
            yield (
                gauged,
                [signals[port] for port in self.job.signals.values()],
                ((mean - truth[0]) ** 2).sum() + variance,
            )


def _joined(signals: dict[Port, Array], ports: Sequence[Port]) -> Array:
    return np.hstack([signals[port] for port in ports])


def _write(dataset: h5py.Dataset, runs: range, wanted: range, values: Array) -> None:
    """Those of a batch's runs that a dataset holds."""
    if kept := overlap(wanted, runs):
        dataset[kept.start : kept.stop] = values[: len(kept)]
