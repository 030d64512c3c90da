"""The command line that reproduces a study, whether a command or a Python program ran it."""

import json
import shlex
from typing import Any

import numpy as np

from dpblocks.graphs.scenario.scenario import Scenario
from dpblocks.runner.monte_carlo.request import Request

_COUNT_FLAGS = ("runs", "steps", "burn_in", "seed", "log_runs", "log_every")


def command_of(scenario: Scenario, request: Request) -> str:
    """It holds all that decides the results, and not where they were written or who computed them.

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
        "--solver": [request.solving.solver] * (request.solving.solver != "auto"),
        "--gap": [request.solving.gap],
    }
    words += [
        str(word) for flag, own in repeated.items() for one in own if one is not None for word in (flag, one)
    ]
    return shlex.join(words)


def _text(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, default=lambda array: np.asarray(array).tolist())
