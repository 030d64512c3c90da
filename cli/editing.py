"""`edit`: the graphical editor, in the browser."""

import signal
import threading
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from dpblocks.base.errors import InputError
from dpblocks.cli import options, output


def edit(
    source: Annotated[
        str, typer.Argument(metavar="SCENARIO", help="A file, which may be new, or a bundled name to copy.")
    ],
    port: Annotated[
        int,
        typer.Option(metavar="N", min=0, max=65535, help="[default: any that is free]", show_default=False),
    ] = 0,
    no_browser: Annotated[bool, typer.Option("--no-browser", help="Only print the address.")] = False,
    plugins: options.Plugins = None,
) -> None:
    """Draw a scenario in the browser, and see the guarantee and the error follow each change."""
    if not (find_spec("starlette") and find_spec("uvicorn")):
        raise InputError(
            "the editor needs the extra 'editor'", cure="In the checkout, run: pip install '.[editor]'"
        )
    import webbrowser

    from dpblocks.editor.scenario_file import ScenarioFile
    from dpblocks.editor.server import serve

    file = ScenarioFile.named(source)

    def announce(address: str) -> None:
        print(address, flush=True)
        if file.path.exists() and file.path != Path(source):
            output.warn(f"{file.path} exists, so that is opened, and not a new copy.")
        output.warn(f"Editing {file.path}. Press Ctrl-C to stop.")
        if not no_browser:
            threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()

    # So that the editor's logs are removed then too.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        serve(file, plugins or (), port, announce)
