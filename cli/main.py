"""The `dpblocks` command. Each command imports its work only when it runs."""

import atexit
import gc
import os
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from dpblocks.base.errors import DpblocksError
from dpblocks.cli import analyzing, authoring, designing, drawing, editing, ledger, party, releasing, running
from dpblocks.cli.output import warn

app = typer.Typer(
    help="Design, simulate and release differentially private Kalman filters and LQG controllers.",
    epilog="Exit status: 0 done; 1 failed while working; 2 bad input; 3 the privacy promise would be broken.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
# In the order of --help. Each command has its function's name.
for command in (
    *(designing.check, designing.design, running.run),
    *(analyzing.analyze, analyzing.plot, analyzing.report, analyzing.export, analyzing.compare),
    *(analyzing.figures, drawing.draw),
    *(releasing.audit, releasing.release, ledger.ledger),
    *(authoring.new, authoring.list_, authoring.schema, editing.edit),
):
    app.command(command.__name__.removesuffix("_"))(command)
app.add_typer(party.app, name="party")


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(version("dpblocks"))
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    pass


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    if arguments is None:  # this process is the command: collecting garbage would take a tenth of a short one
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(arguments, prog_name="dpblocks")
    except SystemExit as finished:
        return int(finished.code or 0)
    except DpblocksError as error:
        warn(error)
        return error.exit_status
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except MemoryError:
        warn("out of memory\nUse fewer agents or channels, or a shorter horizon.")
        return 1
    except OSError as error:
        warn(f"{error.filename}: {error.strerror}" if error.filename else error)
        return 1
    return 0
