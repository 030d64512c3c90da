"""Running the command line inside the test process."""

import io
import json
from contextlib import redirect_stderr, redirect_stdout
from typing import NamedTuple

from dpblocks.cli.main import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def dpblocks(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err):
        status = main([str(argument) for argument in arguments])
    return Outcome(status, out.getvalue(), err.getvalue())


def topologies(*arguments):
    """The JSON that a command prints for each topology."""
    outcome = dpblocks(*arguments, "--json")
    assert outcome.status == 0, outcome.err
    return json.loads(outcome.out)["topologies"]
