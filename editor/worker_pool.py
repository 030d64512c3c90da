"""Worker processes that are kept ready, so that an edit never waits for the design of the one before it."""

import asyncio
import json
import os
import signal
import sys
from asyncio.subprocess import PIPE, Process
from collections.abc import AsyncIterator, Coroutine, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

WORKERS = 3  # one for a study, one for a design, and one to take over from that
GRACE = 1.5  # seconds for an abandoned job to end by itself, which is quicker than a new process
LONGEST_MESSAGE = 1 << 28
_IDLE = b'{"idle": true}'
_LOST = {"cause": "the process that did this work has ended", "cure": "It may have run out of memory."}
_STOPPED = {"cause": "the editor has stopped", "cure": "Run 'dpblocks edit' again."}


class WorkerPool:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._environment = os.environ | {"DPBLOCKS_CACHE": str(folder / "designs")}
        # Last in, first out: the worker that has just finished remembers the unchanged topologies.
        self._ready: asyncio.LifoQueue[Process | None] = asyncio.LifoQueue()
        self._is_closed = False
        self._all: set[Process] = set()
        self._chores: set[asyncio.Task[None]] = set()

    def start(self) -> None:
        async def one_by_one() -> None:
            for _ in range(WORKERS):
                await self._spawn()

        self._aside(one_by_one())

    async def close(self) -> None:
        """End every job, and start no more workers. Those who wait for one get None."""
        self._is_closed = True
        self._ready.put_nowait(None)
        for chore in self._chores:
            chore.cancel()
        await asyncio.gather(*self._chores, return_exceptions=True)
        await asyncio.gather(*map(self._kill, list(self._all)))

    async def messages(self, order: Mapping[str, Any]) -> AsyncIterator[bytes]:
        """Do a job, and yield its messages as lines. If the caller stops listening, the job is abandoned."""
        worker, line = await self._ready.get(), b"not yet"
        if worker is None or self._is_closed:
            self._ready.put_nowait(None)
            yield _failure(_STOPPED)
            return
        assert worker.stdin
        try:
            worker.stdin.write(json.dumps(order).encode() + b"\n")
            while (line := await _line(worker)) not in (_IDLE, b""):
                yield line + b"\n"
            if not line:
                yield _failure(_STOPPED if self._is_closed else _LOST)
        finally:
            if line == _IDLE:
                self._ready.put_nowait(worker)
            elif not self._is_closed:
                self._aside(self._retire(worker))

    async def _spawn(self) -> None:
        # -P keeps the current folder off the path, so that no file there is imported.
        command = (sys.executable, "-P", "-m", "dpblocks.editor.worker", str(self._folder))
        worker = await asyncio.create_subprocess_exec(
            *command,
            stdin=PIPE,
            stdout=PIPE,
            env=self._environment,
            limit=LONGEST_MESSAGE,
            start_new_session=True,
        )
        self._all.add(worker)
        await _line(worker)
        self._make_spare(worker)

    async def _retire(self, worker: Process) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(GRACE):
                while line := await _line(worker):
                    if line == _IDLE:
                        return self._make_spare(worker)
        await self._kill(worker)
        return await self._spawn()

    def _make_spare(self, worker: Process) -> None:
        """Put a worker behind those that are ready."""
        others = [self._ready.get_nowait() for _ in range(self._ready.qsize())]
        for one in (worker, *reversed(others)):
            self._ready.put_nowait(one)

    async def _kill(self, worker: Process) -> None:
        with suppress(ProcessLookupError, PermissionError):
            if sys.platform == "win32":
                worker.kill()
            else:
                os.killpg(worker.pid, signal.SIGKILL)  # with the workers of its study
        with suppress(TimeoutError):  # it waits for the pipes too, which a stray child may hold
            await asyncio.wait_for(worker.wait(), GRACE)
        self._all.discard(worker)

    def _aside(self, chore: Coroutine[None, None, None]) -> None:
        self._chores.add(task := asyncio.create_task(chore))
        task.add_done_callback(self._chores.discard)


def _failure(problem: dict[str, str]) -> bytes:
    return json.dumps({"failed": [{**problem, "blocks": [], "wires": []}]}).encode() + b"\n"


async def _line(worker: Process) -> bytes:
    assert worker.stdout
    return (await worker.stdout.readline()).rstrip()
