"""Who may talk to the editor. Any site in the same browser, and any user of the machine, can reach its port."""

import secrets

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from dpblocks.graphs.scenario.includes import MAX_TEXT_BYTES

LOOPBACK = "127.0.0.1"
LONGEST_BODY = 8 * MAX_TEXT_BYTES  # a scenario, with each character escaped
REPORT_POLICY = "sandbox; default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'; base-uri 'none'",
    "Referrer-Policy": "same-origin",  # the address holds the token
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class Guard:
    """Passes on only requests that have the token, name this host, and come from the editor's own page."""

    def __init__(self, application: ASGIApp, token: str, port: int) -> None:
        self.application, self.token = application, token.encode()
        self.hosts = {f"{name}:{port}".removesuffix(":80") for name in (LOOPBACK, "localhost")}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                for name, value in _HEADERS.items():
                    MutableHeaders(scope=message).setdefault(name, value)
            await send(message)

        await (self._refusal(scope) or self.application)(scope, receive, send_with_headers)

    def _refusal(self, scope: Scope) -> PlainTextResponse | None:
        headers = Headers(scope=scope)
        host, length = headers.get("host"), headers.get("content-length", "")
        if host not in self.hosts or headers.get("origin", f"http://{host}") != f"http://{host}":
            return PlainTextResponse("The editor answers only its own page.", 403)
        if not secrets.compare_digest(
            scope["path"][1:].partition("/")[0].encode(errors="replace"), self.token
        ):
            return PlainTextResponse("Open the whole address that 'dpblocks edit' printed.", 403)
        is_short = length.isdecimal() and float(length) <= LONGEST_BODY
        # Chunks would overrule the stated length.
        if "transfer-encoding" in headers or (scope["method"] == "POST" and not is_short):
            return PlainTextResponse(
                f"A request must state its length, of at most {LONGEST_BODY:,} bytes.", 413
            )
        return None
