"""A process that does jobs for the editor: one JSON line in for each job, and one out for each message."""

import json
import os
import queue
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
        """End with the server, even in the middle of a job, and even if it was killed."""
        for line in orders:
            waiting.put(line)
        if sys.platform != "win32":
            os.killpg(0, signal.SIGKILL)
        os._exit(0)

    def send(message: Mapping[str, Any]) -> None:
        print(json_text(message), file=messages, flush=True)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        send({"idle": True})
        order = json.loads(waiting.get())
        draft = Draft(order["text"], Path(order["path"]), tuple(map(Path, order["plugins"])))
        try:
            JOBS[order["job"]](draft, order["topology"], order["signal"], Path(order["log"]), send)
        except Exception as error:
            send({"failed": assessment.problems(draft, order["topology"], _explained(error))})


def _explained(error: Exception) -> DpblocksError:
    if isinstance(error, DpblocksError):
        return error
    traceback.print_exception(error)
    return DpblocksError(
        f"{type(error).__name__}: {error}", cure="The terminal that runs the editor has the details."
    )


if __name__ == "__main__":
    main()
