"""How a study is to be carried out, as opposed to what it computes; and the command line that reproduces it."""

import json
import shlex
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from dpblocks.base.errors import DpblocksError
from dpblocks.design.solve import Options
from dpblocks.graphs.scenario.points import Case
from dpblocks.graphs.scenario.scenario import Scenario
from dpblocks.graphs.scenario.target import Target

_COUNT_FLAGS = ("runs", "steps", "burn_in", "seed", "log_runs", "log_every")


def _raise(_: Case, error: DpblocksError) -> None:
    raise error


@dataclass(frozen=True)
class Request:
    """The flags of `dpblocks run`. `tell` gets remarks, and `show` the fraction done with what is under way.

    `spare` gets each case of a sweep that cannot be designed. Unless it raises, the study goes on without that case.
    """

    out: Path | None = None
    workers: int | None = None
    scheduler: str | None = None
    resume: bool = False
    force: bool = False
    replay: int | None = None
    solving: Options = field(default_factory=Options)
    data: Path | None = None
    tell: Callable[[str], None] = lambda _: None
    show: Callable[[float, str], None] = lambda *_: None
    draws: int | None = None
    target: Target | None = None
    spare: Callable[[Case, DpblocksError], None] = _raise


def command_of(scenario: Scenario, request: Request) -> str:
    """The command that reproduces a study: all that decides its results, but not the log's name or the workers.

    A scenario that was built in Python has no file, and so no command.
    """
    if not scenario.source:
        return ""
    words = ["dpblocks", "run", scenario.source]
    for key, value in scenario.settings.items():
        name = key.removeprefix("run.")
        if name != key and name in _COUNT_FLAGS and isinstance(value, int):
            words += [f"--{name.replace('_', '-')}", str(value)]
        else:
            words += ["--set", f"{key}={_text(value)}"]
    repeated = {
        "--sweep": [f"{key}={_text(values)}" for key, values in scenario.sweep.items()],
        "--topology": scenario.chosen or (),
        "--plugin": scenario.plugins,
        "--data": [request.data],
        "--replay": [request.replay],
        "--draws": [request.draws],
        "--target": [request.target and request.target.value],
        "--vary": [request.target and request.target.key],
        "--solver": [request.solving.solver] * (request.solving.solver != "auto"),
        "--gap": [request.solving.gap],
    }
    words += [
        str(word) for flag, own in repeated.items() for one in own if one is not None for word in (flag, one)
    ]
    return shlex.join(words)


def _text(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, default=lambda array: np.asarray(array).tolist())
