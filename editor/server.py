"""The editor's web server. It keeps no state but the file: the page holds the text, and sends it with each request."""

import secrets
import socket
import tempfile
from collections.abc import Callable, Sequence
from importlib.resources import files
from itertools import count
from pathlib import Path
from typing import Annotated, Any

import uvicorn
from pydantic import BaseModel, Field, NonNegativeInt, ValidationError
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import ClientDisconnect, Request
from starlette.responses import FileResponse, Response, StreamingResponse
from starlette.routing import Mount, Route
from starlette.types import ASGIApp

from dpblocks.base.errors import DpblocksError, InputError
from dpblocks.base.json_text import json_text
from dpblocks.editor import view
from dpblocks.editor.draft import Draft
from dpblocks.editor.edits import Edit
from dpblocks.editor.guard import LOOPBACK, REPORT_POLICY, Guard
from dpblocks.editor.scenario_file import ChangedOnDisk, ScenarioFile
from dpblocks.editor.worker_pool import WorkerPool
from dpblocks.graphs.scenario.includes import MAX_TEXT_BYTES

# Named here, since on Windows the registry may give a type for .js that browsers refuse.
_MEDIA = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_PAGE = Path(str(files("dpblocks.editor"))) / "page"


class Order(BaseModel, extra="forbid"):
    """The body of every POST. Each route reads the keys that it needs."""

    text: Annotated[str, Field(max_length=MAX_TEXT_BYTES)]
    topology: str = ""
    edits: list[Edit] = []
    arrange: bool = False
    signals: dict[str, list[NonNegativeInt]] = {}
    stamp: str = ""


class Editor:
    def __init__(self, file: ScenarioFile, plugins: Sequence[Path], folder: Path) -> None:
        self.file, self.plugins, self.folder = file, tuple(plugins), folder
        self.palette = view.palette(self._draft(""))
        self.pool, self.numbers = WorkerPool(folder), count(1)

    def application(self, token: str, port: int) -> ASGIApp:
        routes = [
            Route("/", self.page),
            Route("/file", self.open),
            Route("/edit", self.edit, methods=["POST"]),
            Route("/save", self.save, methods=["POST"]),
            *(Route(f"/{job}", self.work, methods=["POST"]) for job in ("assess", "run", "scope")),
            Route("/logs/{name}", self.log),
            Route("/{name}", self.page),
        ]
        refused: dict[Any, Any] = dict.fromkeys(
            (DpblocksError, ValidationError, OSError, ClientDisconnect), _refusal
        )
        return Guard(
            Starlette(routes=[Mount(f"/{token}", routes=routes)], exception_handlers=refused),
            token,
            port,
        )

    async def page(self, request: Request) -> Response:
        known = {path.name: path for path in _PAGE.iterdir() if path.suffix in _MEDIA}
        if (path := known.get(request.path_params.get("name", "index.html"))) is None:
            return Response(status_code=404)
        return Response(path.read_bytes(), media_type=_MEDIA[path.suffix])

    async def open(self, _: Request) -> Response:
        text, stamp = self.file.read()
        return _json({"name": self.file.path.name, "text": text, "stamp": stamp, **self.palette})

    async def edit(self, request: Request) -> Response:
        """Apply some edits, all or none, and return the new text with its view."""
        order = Order.model_validate_json(await request.body())

        def apply() -> Response:
            draft = self._draft(order.text)
            for edit in order.edits:
                if order.topology not in draft.topologies:
                    raise InputError("that topology is gone")
                draft = edit.apply(draft, order.topology)
            return _json({"text": draft.text, "view": view.view(draft, order.arrange)})

        return await run_in_threadpool(apply)

    async def save(self, request: Request) -> Response:
        order = Order.model_validate_json(await request.body())
        return _json({"stamp": self.file.save(order.text, order.stamp)})

    async def work(self, request: Request) -> Response:
        """Stream a job's messages. Closing the connection cancels it."""
        order = Order.model_validate_json(await request.body())
        job = order.model_dump(include={"text", "topology", "signals"}) | {
            "job": request.url.path.rpartition("/")[2],
            "path": str(self.file.path),
            "plugins": list(map(str, self.plugins)),
            "log": str(self.folder / f"{next(self.numbers)}.h5"),
        }
        return StreamingResponse(self.pool.messages(job), media_type="application/x-ndjson")

    async def log(self, request: Request) -> Response:
        known = {path.name: path for path in self.folder.iterdir() if path.suffix in (".h5", ".html")}
        if (path := known.get(request.path_params["name"])) is None:
            return Response(status_code=404)
        if path.suffix == ".h5":
            return FileResponse(path, filename=f"{self.file.path.stem}.h5")
        return FileResponse(path, media_type="text/html", headers={"Content-Security-Policy": REPORT_POLICY})

    def _draft(self, text: str) -> Draft:
        return Draft(text, self.file.path, self.plugins)


class _Server(uvicorn.Server):
    """Ends the jobs before it waits for their responses, which would otherwise be cut off with a traceback."""

    pool: WorkerPool

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        self.pool.start()

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        await self.pool.close()
        await super().shutdown(sockets)


def serve(file: ScenarioFile, plugins: Sequence[Path], port: int, announce: Callable[[str], None]) -> None:
    """Run until Ctrl-C. `announce` gets the address once it can be opened. Port 0 is any that is free."""
    file.read()
    try:
        listener = socket.create_server((LOOPBACK, port))
    except OSError as error:
        cure = "Choose another --port, or leave it out."
        raise InputError(f"cannot listen on port {port}: {error.strerror}", cure=cure) from None
    with (
        listener,
        tempfile.TemporaryDirectory(prefix="dpblocks-editor-", ignore_cleanup_errors=True) as folder,
    ):
        token, port = secrets.token_urlsafe(24), listener.getsockname()[1]
        editor = Editor(file, plugins, Path(folder))
        announce(f"http://{LOOPBACK}:{port}/{token}/")
        settings = uvicorn.Config(
            editor.application(token, port),
            log_level="error",
            ws="none",
            lifespan="off",
            proxy_headers=False,
            timeout_graceful_shutdown=1,
        )
        server = _Server(settings)
        server.pool = editor.pool
        server.run([listener])


def _json(document: dict[str, Any], status: int = 200) -> Response:
    return Response(json_text(document), status, media_type="application/json")


def _refusal(_: Request, error: Exception) -> Response:
    text = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) else str(error)
    place = error.each()[0].place if isinstance(error, DpblocksError) else None
    return _json(
        {"error": text, "line": place.line if place else None},
        409 if isinstance(error, ChangedOnDisk) else 400,
    )
