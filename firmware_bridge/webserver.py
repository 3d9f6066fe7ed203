"""An aiohttp application on a thread of its own, with bounds on its connections."""

import asyncio
import socket
import ssl
import threading
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from aiohttp import web

from firmware_bridge import addresses
from firmware_bridge.transport import EndpointError

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]

STALL_S = 10.0
_SURPLUS = (
    b"HTTP/1.1 503 Service Unavailable\r\nRetry-After: 2\r\nConnection: close\r\n"
    b"Content-Length: 21\r\n\r\ntoo many connections\n"
)
_KINDS = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_SAFE = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


def listen(address: str) -> socket.socket:
    try:
        return addresses.tcp_listener(f"tcp://{address}")
    except OSError as error:
        raise EndpointError(f"cannot listen at {address}: {error.strerror or error}") from None


def tls(certificate: tuple[Path, Path] | None) -> ssl.SSLContext | None:
    if certificate is None:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(*certificate)
    except OSError as error:
        raise EndpointError(f"cannot use {certificate[0]} with {certificate[1]}: {error}") from None
    return context


def page_routes(folder: Path) -> list[web.RouteDef]:
    """A route for each file of a page, with index.html at the root."""

    def route(path: Path) -> web.RouteDef:
        body, kind = path.read_bytes(), _KINDS[path.suffix]

        async def send(request: web.Request) -> web.Response:
            return web.Response(body=body, content_type=kind, charset="utf-8")

        return web.get("/" + path.name.removesuffix("index.html"), send)

    return [route(path) for path in folder.iterdir() if path.suffix in _KINDS]


@contextmanager
def running(
    app: web.Application, listener: socket.socket, context: ssl.SSLContext | None, most: int
) -> Iterator[int]:
    """Serve at most `most` connections, and yield the port. One that asks nothing is dropped."""
    server = _Server(app, listener, context, most)
    thread = threading.Thread(target=lambda: asyncio.run(server.serve()), daemon=True)
    with listener:
        thread.start()
        stop = server.started.result()
        try:
            yield listener.getsockname()[1]
        finally:
            stop()
            thread.join()


def drop(transport: asyncio.WriteTransport) -> None:
    # Debian 12's Python raises this for a TLS connection that was closed twice, and ends anyway.
    with suppress(AttributeError):
        transport.abort()


class _Server:
    def __init__(
        self,
        app: web.Application,
        listener: socket.socket,
        context: ssl.SSLContext | None,
        most: int,
    ) -> None:
        self.started: Future[Callable[[], object]] = Future()
        self._app, self._listener, self._context, self._most = app, listener, context, most
        self._idle_since: dict[Any, float | None] = {}  # by transport; None during a request
        self._handshakes: set[asyncio.Task[None]] = set()
        app.middlewares.insert(0, web.middleware(lambda r, handler: self._watch(r, handler)))
        app.on_response_prepare.append(self._secure)

    async def serve(self) -> None:
        loop, stopping = asyncio.get_running_loop(), asyncio.Event()
        loop.set_exception_handler(lambda loop, context: None)  # a caller's noise is no news
        runner = web.AppRunner(
            self._app,
            access_log=None,
            shutdown_timeout=0.2,
            lingering_time=1,
            auto_decompress=False,
        )
        try:
            await runner.setup()
        except BaseException as error:
            self.started.set_exception(error)
            raise
        self._listener.setblocking(False)
        accepting = asyncio.create_task(self._accept(runner))
        self.started.set_result(lambda: loop.call_soon_threadsafe(stopping.set))
        while not stopping.is_set():
            with suppress(TimeoutError):
                await asyncio.wait_for(stopping.wait(), STALL_S / 10)
            self._drop_the_idle(loop.time() - STALL_S)
        accepting.cancel()
        await runner.cleanup()

    async def _accept(self, runner: web.AppRunner) -> None:
        loop = asyncio.get_running_loop()
        while True:
            try:
                line, _ = await loop.sock_accept(self._listener)
            except OSError:
                await asyncio.sleep(0.1)
                continue
            self._drop_the_idle(-1.0)
            if len(self._idle_since) + len(self._handshakes) >= self._most:
                with line, suppress(OSError):
                    line.send(b"" if self._context else _SURPLUS)
                    line.recv(1 << 16)  # unread data would turn the close into a reset
            else:
                self._handshakes.add(task := asyncio.create_task(self._join(runner, line)))
                task.add_done_callback(self._handshakes.discard)
            await asyncio.sleep(0)

    async def _join(self, runner: web.AppRunner, line: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        options: dict[str, Any] = {"ssl": self._context, "ssl_handshake_timeout": STALL_S}
        try:
            assert runner.server is not None
            transport, _ = await loop.connect_accepted_socket(
                runner.server, line, **options if self._context else {}
            )
            self._idle_since.setdefault(transport, loop.time())
        except OSError:
            line.close()

    def _drop_the_idle(self, before: float) -> None:
        for transport, since in list(self._idle_since.items()):
            if transport.is_closing() or (since is not None and since < before):
                del self._idle_since[transport]
                drop(transport)

    async def _watch(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if (transport := request.transport) is None:
            raise web.HTTPBadRequest
        self._idle_since[transport] = None
        try:
            return await handler(request)
        finally:
            self._idle_since[transport] = asyncio.get_running_loop().time()

    async def _secure(self, request: web.Request, response: web.StreamResponse) -> None:
        for name, value in _SAFE.items():
            response.headers.setdefault(name, value)
        response.headers["Server"] = "eih"
