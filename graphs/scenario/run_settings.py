"""The `run` section of a scenario: the size of a Monte Carlo study, and what it logs."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from dpblocks.base.errors import quote, suggest
from dpblocks.blocks.parameters.expressions import whole_number
from dpblocks.blocks.parameters.fields import require_between
from dpblocks.graphs.scenario.schema import RUN
from dpblocks.graphs.scenario.validation import Sections

MAX_STEPS = MAX_RUNS = 100_000_000
_RANGES = {
    "steps": (1, MAX_STEPS),
    "burn_in": (0, MAX_STEPS),
    "runs": (1, MAX_RUNS),
    "seed": (0, 2**63 - 1),
    "log_runs": (0, MAX_RUNS),
    "log_every": (1, MAX_STEPS),
}


@dataclass(frozen=True)
class RunSettings:
    """`log` is None for what is published. A topology skips the signals that it does not have."""

    steps: int = 1000
    burn_in: int = 0
    runs: int = 100
    seed: int = 0
    log: tuple[str, ...] | Literal["all"] | None = None
    log_runs: int | None = None
    log_every: int = 1
    compress: bool = False
    precision: str = "float64"


def read_run_settings(
    sections: Sections,
    value: Any,
    parameters: Mapping[str, float],
    horizon: int | None,
    signals: Collection[str] | None,
    settings: Collection[str] = (),
) -> RunSettings:
    """`signals` are those of all the topologies, if they could be found. `settings` are the keys that were set."""
    entries = sections.mapping(value, ("run",), RUN)
    found: dict[str, Any] = {} if horizon is None else {"steps": horizon + 1}
    for key in [key for key in _RANGES if key in entries]:
        with sections.at("run"):
            with sections.at("run", key):
                found[key] = whole_number(entries[key], parameters)
            require_between(key, found.get(key), *_RANGES[key])
    for key, allowed in (("compress", (True, False)), ("precision", RUN["precision"]["enum"])):
        if key in entries and entries[key] not in allowed:
            choices = " or ".join(str(choice).lower() for choice in allowed)
            sections.report(("run", key), f"expected {choices}, found {quote(entries[key])}")
        elif key in entries:
            found[key] = entries[key]
    if "log" in entries:
        found["log"] = _logged(sections, entries["log"], signals)
    # The file's steps were written for its own horizon. One that a setting has changed cuts them short.
    is_changed = any(key == "horizon" or key.removeprefix("parameters.") in parameters for key in settings)
    if horizon is not None and is_changed:
        if "run.steps" not in settings:
            found["steps"] = min(found["steps"], horizon + 1)
        if "run.burn_in" not in settings and found.get("burn_in", 0) > horizon:
            found["burn_in"] = 0
    run = RunSettings(**found)
    if not sections.is_faulty("run", "steps"):
        if horizon is not None and run.steps > horizon + 1:
            cause = f"is {run.steps}, but the horizon covers only {horizon + 1} steps, 0 to {horizon}"
            sections.report(("run", "steps"), cause, "Leave it out, or raise the horizon.")
        if run.steps <= run.burn_in <= MAX_STEPS:
            cause = f"is {run.burn_in}, so none of the {run.steps} steps would be scored"
            sections.report(("run", "burn_in"), cause, "Lower burn_in, or raise steps.")
    return run


def _logged(sections: Sections, value: Any, signals: Collection[str] | None) -> tuple[str, ...] | str:
    listed = [name.strip() for name in value.split(",")] if isinstance(value, str) else value
    names = sections.texts(listed, ("run", "log"))
    if names in (["all"], ["none"]) and (isinstance(value, str) or names[0] not in (signals or ())):
        return "all" if names == ["all"] else ()
    for index, name in enumerate(names):
        if signals is not None and name not in signals:
            sections.report(
                ("run", "log", index), f"there is no signal {quote(name)}", suggest(name, signals)
            )
    return tuple(dict.fromkeys(names))
