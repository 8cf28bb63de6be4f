"""The dashboard's web server. It serves the page's files and updates, and takes its requests."""

import asyncio
import errno
import json
import os
import signal
import socket
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from aiohttp import WSCloseCode, WSMsgType, web

from pnpgrid.bus.address import Address
from pnpgrid.bus.errors import BadInputError, RunError
from pnpgrid.lab.output.palette import PALETTE

from .access import Gate
from .board import Board, Cursor
from .client import PlantClient
from .forms import read_form

USUAL_PORT = 8050
MOST_VIEWERS = 200
_LEAST_INTERVAL = 0.05  # s between two updates to one browser
_NICENESS = 10
_MOST_REQUEST_BYTES = 2**16
_CONTENT_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_HTTP_STATUS_OF_OUTCOME = {"done": 200, "invalid": 400, "denied": 409, "failed": 503}
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; img-src data:; base-uri 'none'; form-action 'self'; "
        "frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


def listen(host: str, port: int | None) -> socket.socket:
    """Return a listening socket. Raise RunError if the address cannot be used.

    Without a `port`, take USUAL_PORT, or any free port if that one is in use.
    """
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, USUAL_PORT if port is None else port), family=family)
    except OSError as error:
        if port is None and error.errno == errno.EADDRINUSE:
            return listen(host, 0)
        advice = {
            errno.EADDRINUSE: "stop what is using it, or choose another port",
            errno.EACCES: "choose a port above 1023",
        }.get(error.errno or 0, "--listen needs an address of this machine")
        cause = os.strerror(error.errno or 0).lower()
        raise RunError(
            f"cannot listen on {host} port {port or USUAL_PORT}: {cause}; {advice}"
        ) from None


def _lower_priority() -> None:
    """Give the control loop's processes priority, and never interrupt them on waking."""
    with suppress(OSError):
        os.nice(_NICENESS)
        if sys.platform == "linux":
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


class WebApp:
    """The routes of the dashboard. `app` is the aiohttp application that serves them."""

    def __init__(self, board: Board, plant: PlantClient, gate: Gate) -> None:
        self._board = board
        self._plant = plant
        self._viewers: set[web.WebSocketResponse] = set()
        self._files = {
            path.name: (path.read_bytes(), _CONTENT_TYPES[path.suffix])
            for path in Path(__file__).parent.iterdir()
            if path.suffix in _CONTENT_TYPES
        }
        palette = f"export const PALETTE = {json.dumps(PALETTE)};"
        self._files["palette.js"] = palette.encode(), _CONTENT_TYPES[".js"]
        self.app = web.Application(middlewares=[gate.admit], client_max_size=_MOST_REQUEST_BYTES)
        self.app.router.add_get("/feed", self._feed)
        self.app.router.add_post("/request", self._request)
        self.app.router.add_get("/{name:[^/]*}", self._file)
        self.app.on_response_prepare.append(self._add_headers)
        self.app.on_shutdown.append(self._close_viewers)

    async def _file(self, request: web.Request) -> web.Response:
        name = request.match_info["name"] or "index.html"
        if name not in self._files:
            raise web.HTTPNotFound
        body, kind = self._files[name]
        return web.Response(body=body, content_type=kind, charset="utf-8")

    async def _feed(self, request: web.Request) -> web.WebSocketResponse:
        """Open a WebSocket, and answer each message of the browser with one update."""
        if len(self._viewers) >= MOST_VIEWERS:
            raise web.HTTPServiceUnavailable(text="Too many browsers are open on this dashboard.")
        viewer = web.WebSocketResponse(timeout=0.5, heartbeat=30, compress=False, max_msg_size=64)
        await viewer.prepare(request)
        self._viewers.add(viewer)
        cursor = Cursor()
        try:
            with suppress(ConnectionError):
                async for message in viewer:
                    if message.type is WSMsgType.TEXT:
                        now, extremes = time.monotonic(), message.data == "extremes"
                        await viewer.send_bytes(self._board.update(cursor, now, extremes=extremes))
                        await asyncio.sleep(_LEAST_INTERVAL)
        finally:
            self._viewers.discard(viewer)
        return viewer

    async def _request(self, request: web.Request) -> web.Response:
        """Pass a form of the page to the plant, and return the outcome as JSON."""
        if request.content_type != "application/json":  # another site's form cannot send that
            raise web.HTTPUnsupportedMediaType(text="A request is application/json.")
        warnings: list[str] = []
        try:
            do, args, warnings = read_form(_parse(await request.read()), self._board.ids())
            reply = await self._plant.request(do, args)
            outcome, text = reply.outcome, reply.text
        except BadInputError as error:
            outcome, text = "invalid", str(error)
        except RunError as error:
            outcome, text = "failed", str(error)
        answer = {"outcome": outcome, "text": text, "warnings": warnings}
        return web.json_response(answer, status=_HTTP_STATUS_OF_OUTCOME.get(outcome, 502))

    async def _add_headers(self, _request: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(_HEADERS)

    async def _close_viewers(self, _app: web.Application) -> None:
        closings = [viewer.close(code=WSCloseCode.GOING_AWAY) for viewer in self._viewers]
        with suppress(TimeoutError):
            async with asyncio.timeout(1):
                await asyncio.gather(*closings)


def _parse(body: bytes) -> object:
    try:
        return json.loads(body)
    except (ValueError, RecursionError):
        raise BadInputError("a request should be a JSON object") from None


async def serve(
    listener: socket.socket, gate: Gate, address: Address, grid: str, ready: Callable[[], None]
) -> None:
    """Serve the dashboard until Ctrl-C or SIGTERM. Call `ready` once browsers can connect."""
    stopped = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stopped.set)
    board = Board(grid, address.url)
    plant = PlantClient(address, grid, board)
    runner = web.AppRunner(WebApp(board, plant, gate).app, access_log=None, shutdown_timeout=0.5)
    await runner.setup()
    await web.SockSite(runner, listener).start()
    _lower_priority()
    ready()
    jobs = (plant.stay_connected(), plant.poll_status(), stopped.wait())
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        for task in done:
            task.result()  # raises the task's error, if it failed
    finally:
        await runner.cleanup()
        while not all(task.done() for task in tasks):  # aiomqtt can swallow a cancellation
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks, timeout=0.5)
