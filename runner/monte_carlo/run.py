"""`dpblocks.run`, and how its arguments become a scenario's `run` settings."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from dpblocks.design.solve import Options
from dpblocks.graphs.scenario.scenario import Scenario, Study
from dpblocks.runner.log.format import describe, open_checked, topology_groups
from dpblocks.runner.monte_carlo.request import Request
from dpblocks.runner.monte_carlo.study import conduct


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
) -> Path:
    """Simulate a scenario, a diagram, or diagrams by name, and return the path of the log.

    The arguments are the flags of `dpblocks run`. Runs that fail are reported in a RuntimeWarning.
    """
    settings = {"runs": runs, "steps": steps, "burn_in": burn_in, "seed": seed, "log": log}
    settings |= {"log_runs": log_runs, "log_every": log_every, "compress": compress, "precision": precision}
    scenario = with_run_settings(
        Scenario.of(study), settings, lambda remark: warnings.warn(remark, stacklevel=4)
    )
    scenario.check()
    path = None if out is None else Path(out)
    path = conduct(
        scenario, Request(path, workers, scheduler, resume, force, replay, Options(solver=solver, gap=gap))
    )
    with open_checked(path) as file:
        for name, topology in topology_groups(file):
            for sentence in describe(topology):
                warnings.warn(f"{name}: {sentence}", RuntimeWarning, stacklevel=2)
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
