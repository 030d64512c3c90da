"""A process that does jobs for the editor: one JSON line in for each job, and one out for each message."""

import json
import os
import queue
import shutil
import signal
import sys
import threading
import traceback
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dpblocks.base.errors import DpblocksError
from dpblocks.base.json_text import json_text
from dpblocks.editor import assessment
from dpblocks.editor.draft import Draft
from dpblocks.editor.jobs import JOBS


def main() -> None:
    # The pipes move to descriptors of their own, so that a plugin's print cannot spoil a message.
    orders, messages = os.fdopen(os.dup(0), encoding="utf-8"), os.fdopen(os.dup(1), "w", encoding="utf-8")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    waiting: queue.SimpleQueue[str] = queue.SimpleQueue()

    def listen() -> None:
        for line in orders:
            waiting.put(line)
        end()

    def end() -> None:
        """End with the server, even in the middle of a job, and even if it was killed."""
        shutil.rmtree(sys.argv[1], ignore_errors=True)  # its temporary folder, which it can no longer remove
        if sys.platform != "win32":
            os.killpg(0, signal.SIGKILL)
        os._exit(0)

    def send(message: Mapping[str, Any]) -> None:
        try:
            print(json_text(message), file=messages, flush=True)
        except OSError:
            end()

    threading.Thread(target=listen, daemon=True).start()
    while True:
        send({"idle": True})
        order = json.loads(waiting.get())
        draft = Draft(order["text"], Path(order["path"]), tuple(map(Path, order["plugins"])))
        try:
            JOBS[order["job"]](draft, order["topology"], order["signal"], Path(order["log"]), send)
        except Exception as error:
            send({"failed": _problems(draft, order["topology"], error)})


def _problems(draft: Draft, topology: str, error: Exception) -> list[dict[str, Any]]:
    try:
        return assessment.problems(draft, topology, _explained(error))
    except DpblocksError:  # the text cannot be read, so there are no blocks to mark
        return assessment.problems(draft.edited(""), topology, _explained(error))


def _explained(error: Exception) -> DpblocksError:
    if isinstance(error, DpblocksError):
        return error
    traceback.print_exception(error)
    return DpblocksError(
        f"{type(error).__name__}: {error}", cure="The terminal that runs the editor has the details."
    )


if __name__ == "__main__":
    main()
