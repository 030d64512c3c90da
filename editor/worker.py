"""A process that does the editor's long jobs: designs, studies and scopes.

It reads one JSON line for each job, and writes one for each message to the page.
"""

import json
import os
import queue
import shutil
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

from dpblocks.base.errors import DpblocksError
from dpblocks.base.json_text import json_text
from dpblocks.design.solve import Options, Progress
from dpblocks.editor import assessment
from dpblocks.editor.draft import Draft

Send: TypeAlias = Callable[[Mapping[str, Any]], None]
Signals: TypeAlias = Mapping[str, list[int]]  # those to scope, with their channels


def assess(draft: Draft, topology: str, signals: Signals, log: Path, send: Send) -> None:
    for message in assessment.assess(draft, topology, lambda name: _showing_progress(name, send)):
        send(message)


def run(draft: Draft, topology: str, signals: Signals, log: Path, send: Send) -> None:
    """Run the scenario's study, and send its summary. The report follows, beside the log."""
    from dpblocks.analysis.report import write_report
    from dpblocks.analysis.results import findings, notes
    from dpblocks.analysis.results.reader import LogFile
    from dpblocks.analysis.results.summary import summarize
    from dpblocks.runner.monte_carlo.request import Request
    from dpblocks.runner.monte_carlo.study import conduct

    draft.check()
    scenario = draft.scenario()
    scenario.check()
    request = Request(
        out=log,
        solving=_showing_progress("", send),
        show=lambda fraction, detail: send({"progress": detail, "fraction": fraction}),
    )
    with LogFile(conduct(scenario, request)) as study:
        points = summarize(study.results)
        remarks = [f"{name}: {note}" for name, own in notes.gathered(points).items() for note in own]
        remarks += ["The sweep is left out here. 'dpblocks run' runs it."] * bool(draft.section("sweep"))
        table = findings.metric_table(points)._asdict()
        summary = {
            "scope": findings.scope(study.results),
            "finding": findings.finding(points),
            "notes": remarks,
        }
        send({"summary": summary | table})
        write_report(study, study.results, log.with_suffix(".html"))
        send({"log": log.stem})


def scope(draft: Draft, topology: str, signals: Signals, log: Path, send: Send) -> None:
    from dpblocks.editor.scope import scope

    send(scope(draft, topology, signals, log, _showing_progress(topology, send)))


def _showing_progress(topology: str, send: Send) -> Options:
    def report(state: Progress) -> None:
        send({"designing": topology, "progress": str(state)})

    return Options(progress=report)


JOBS = {"assess": assess, "run": run, "scope": scope}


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
            JOBS[order["job"]](draft, order["topology"], order["signals"], Path(order["log"]), send)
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
