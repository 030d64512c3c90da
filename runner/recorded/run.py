"""`dpblocks.replay`: a study on a recorded table. Neither its scores nor its log are private."""

from __future__ import annotations

import json
import pickle
from dataclasses import replace
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from dpblocks.base.notes import warn_of
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.scenario.scenario import Scenario, Study
from dpblocks.runner.log import format as names
from dpblocks.runner.monte_carlo.request import Request
from dpblocks.runner.monte_carlo.study import conduct
from dpblocks.runner.recorded.job import RecordedJob
from dpblocks.runner.release.inputs import PLAIN, records_for, require_apart
from dpblocks.tabular.containers import Source
from dpblocks.tabular.records.reader import Records
from dpblocks.tabular.records.suspect_values import suspect_values


def replay(
    study: Study,
    data: Source,
    out: str | PathLike[str] | None = None,
    *,
    runs: int | None = None,
    burn_in: int | None = None,
    seed: int | None = None,
    force: bool = False,
) -> Any:
    """Run each topology on `data`, a table's path or a pandas frame, as `run --data` does.

    With `out`, it writes that log and returns its path. Without, it returns a frame of each topology's scores,
    and warns of what changes their meaning.
    """
    scenario = Scenario.of(study, runs=runs, burn_in=burn_in, seed=seed)
    scenario.check()
    if out is not None:
        return conduct_on(scenario, data, Request(Path(out), force=force))
    notes: list[str] = []
    with TemporaryDirectory() as folder:
        scores = _scores(
            conduct_on(scenario, data, Request(Path(folder, "replay.h5")), keeps_signals=False, notes=notes)
        )
    scores.attrs["notes"] = tuple(dict.fromkeys(notes))
    warn_of(notes)
    return scores


def conduct_on(
    scenario: Scenario,
    data: Source,
    request: Request,
    *,
    keeps_signals: bool = True,
    notes: list[str] | None = None,
) -> Path:
    """Run the study, and return the path of its log. `notes` is filled with those on the table and the scores."""
    if isinstance(data, str | PathLike):
        request = replace(request, data=Path(data))
        require_apart([request.out] if request.out else [], [Path(data)])
    tables: dict[bytes, Records] = {}  # the table is read once for all the topologies that read it alike

    def make_job(point: Scenario, plan: Plan, request: Request) -> RecordedJob:
        agents = [(name, one.names, one.counts, one.population.kinds()) for name, one in plan.rosters.items()]
        widths = [one.measurements for one in plan.populations.values()]
        if (key := pickle.dumps((point.data, agents, widths))) not in tables:
            records = records_for(point, plan, data)
            suspect = suspect_values(records, np.concatenate(widths), point.data or PLAIN)
            tables[key] = replace(records, notes=(*suspect, *records.notes))
        run = point.run if keeps_signals else replace(point.run, log=())
        job = RecordedJob.of(plan, tables[key], run, request.replay)
        if notes is not None:
            notes.extend([*job.records.notes, *job.accuracy.notes])
        return job

    return conduct(scenario, request, make_job)


def _scores(path: Path) -> Any:
    """A row for each topology, at each point of a sweep. Each score is the mean over the runs."""
    import pandas as pd

    rows = []
    with names.open_checked(path) as file:
        for name, group in names.topology_groups(file):
            facts = json.loads(group[names.FACTS][()])
            scores = {key: values[()].mean() for key, values in group.get(names.SCORES, {}).items()}
            rows.append(
                {
                    **facts["settings"],
                    "topology": name,
                    "error": scores.get("error", np.nan),
                    "noisy_sum_error": facts["noisy_sum_error"] or np.nan,
                    "coverage": scores.get("coverage", np.nan),
                    "mean": group[names.METRICS]["mse"][()].mean(),
                }
            )
    return pd.DataFrame(rows).set_index("topology")
