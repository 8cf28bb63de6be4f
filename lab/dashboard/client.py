"""The dashboard's MQTT client. It sends requests to the plant, and receives telemetry and status.

It stores what it receives in the `Board`, which is the recent history that all browsers share.
"""

import asyncio
import logging
import socket
import sys
import time
from contextlib import suppress
from itertools import cycle
from math import inf
from typing import Any

import aiomqtt

from pnpgrid.bus import messages as m
from pnpgrid.bus.address import Address
from pnpgrid.bus.codec import DropError, encode
from pnpgrid.bus.diagnosis import RefusedError, SubscriptionError, explain
from pnpgrid.bus.errors import BadInputError, RunError
from pnpgrid.bus.limits import MAX_MESSAGE
from pnpgrid.bus.parts import Joiner
from pnpgrid.bus.session import CONNECT_TIMEOUT, KEEPALIVE
from pnpgrid.bus.topics import Topics
from pnpgrid.lab.running.remote import REPEAT, TIMEOUT

from .board import Board

POLL = 0.5  # s between status requests
RETRY = 0.5  # s between attempts to connect
MOST_WAITING = 32  # requests that wait for their replies
_LEAST_POLL_PAUSE = POLL / 5  # s between the end of one status request and the start of the next
_STATUS_TIMEOUT = 2.0  # s to wait for the reply to a status request
_CONNECTION_CHECK = 0.05  # s between checks, while a request waits for a connection
_MOST_QUEUED = 4096  # messages from the broker
_MOST_QUEUED_REPLIES = 8  # to one request

# aiomqtt's log is not needed, because every failure also arrives as an exception.
_SILENT_LOGGER = logging.Logger(__name__, logging.CRITICAL)


def _explain(error: Exception, address: Address) -> str:
    """Return why connecting failed, using the error that aiomqtt has wrapped."""
    inner = error if isinstance(error, OSError) else error.__context__
    if isinstance(error, aiomqtt.MqttCodeError):
        inner = RefusedError(str(error.rc))
    text = explain(inner if isinstance(inner, OSError) else OSError(str(error)), address)
    if isinstance(inner, TimeoutError):  # aiomqtt also reports a closed connection like this
        need = (
            "a client certificate that it trusts" if address.tls else f"TLS ({address.tls_scheme})"
        )
        text += f", and whether it needs {need}"
    return text


class PlantClient:
    """The dashboard's connection to the plant. Run `stay_connected` and `poll_status` as tasks."""

    def __init__(self, address: Address, grid: str, board: Board) -> None:
        self._address = address
        self._topics = Topics(grid)
        self._board = board
        self._name = m.new_incarnation()  # a random name, for the topic of this client's replies
        self._client: aiomqtt.Client | None = None  # None while not connected
        self._waiting: dict[str, asyncio.Queue[m.Reply]] = {}  # replies, by the request's id
        self._status_outdated = asyncio.Event()  # set when an operator's request ends

    async def stay_connected(self) -> None:
        """Receive messages until cancelled, and connect again after each failure.

        The broker may be a cluster of several nodes, which are then tried in turn. A node that
        fails again and again for the same reason causes only one warning.
        """
        last_warnings: dict[Address, str] = {}
        for node in cycle(self._address.nodes()):
            try:
                async with self._new_client(node) as client:
                    await self._listen(client)
            except (aiomqtt.MqttError, OSError) as error:
                was_connected = self._client is not None
                lost = f"lost the broker at {node.url}"
                trouble = lost if was_connected else _explain(error, node)
                if was_connected or trouble != last_warnings.get(node):
                    print(f"warning: {trouble}", file=sys.stderr)
                self._client = None
                self._board.last_error = last_warnings[node] = trouble
            await asyncio.sleep(RETRY)

    async def poll_status(self) -> None:
        """Fetch the status every POLL seconds, and sooner after a request, until cancelled."""
        board = self._board
        while True:
            after = board.after  # the number of the last journal entry that the board has
            asked_at = time.monotonic()
            self._status_outdated.clear()
            with suppress(RunError):
                # This request is not repeated. The plant would answer each repeat in full, which
                # would make a slow plant slower.
                reply = await self._ask("status", {"after": after}, _STATUS_TIMEOUT, repeat=inf)
                board.take_status(reply.plant, reply.data, after, asked_at)
            await asyncio.sleep(_LEAST_POLL_PAUSE)
            with suppress(TimeoutError):
                async with asyncio.timeout(asked_at + POLL - time.monotonic()):
                    await self._status_outdated.wait()

    async def request(self, do: str, args: dict[str, Any]) -> m.Reply:
        """Send an operator's request, and return the final reply. Raise RunError if none comes."""
        state, text = self._board.state(time.monotonic())
        if state != "live":
            raise RunError(f"nothing was sent: {text}")
        if len(self._waiting) > MOST_WAITING:
            raise RunError("too many requests are waiting; try again")
        try:
            return await self._ask(do, args, TIMEOUT, repeat=REPEAT)
        finally:
            self._status_outdated.set()

    def _new_client(self, address: Address) -> aiomqtt.Client:
        return aiomqtt.Client(
            address.host,
            address.port,
            username=address.username,
            password=address.password,
            identifier=f"pnpgrid{m.new_incarnation()}",
            tls_context=address.tls_context(),
            transport="websockets" if address.path else "tcp",
            websocket_path=address.path,
            keepalive=KEEPALIVE,
            timeout=CONNECT_TIMEOUT,
            max_queued_incoming_messages=_MOST_QUEUED,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=_SILENT_LOGGER,
        )

    async def _listen(self, client: aiomqtt.Client) -> None:
        """Subscribe, then pass telemetry to the board and replies to their waiting requests."""
        for topic in (self._topics.telemetry, self._topics.reply(self._name)):
            for code in await client.subscribe(topic):
                if getattr(code, "is_failure", False):
                    raise SubscriptionError([topic])
        self._client, self._board.last_error = client, ""
        joiner = Joiner()
        async for packet in client.messages:
            with suppress(DropError):
                message = joiner.read(packet.payload)
                if isinstance(message, m.Telemetry):
                    self._board.take_telemetry(message, time.monotonic())
                elif isinstance(message, m.Reply) and message.id in self._waiting:
                    with suppress(asyncio.QueueFull):  # a repeated request gets the reply again
                        self._waiting[message.id].put_nowait(message)

    async def _send(self, client: aiomqtt.Client, payload: bytes) -> None:
        """Publish a request. A failure counts as a lost message. The caller must limit the time."""
        with suppress(aiomqtt.MqttError):
            await client.publish(self._topics.request, payload, timeout=inf)

    async def _ask(self, do: str, args: dict[str, Any], patience: float, repeat: float) -> m.Reply:
        """Send a request every `repeat` seconds, and return its final reply.

        `do` names the action. Raises RunError after `patience` seconds without a reply. Each
        "pending" reply restarts that time.
        """
        request = m.Request(m.OPERATOR, client=self._name, id=m.new_incarnation(), do=do, args=args)
        payload, plant = encode(request), self._board.plant
        if len(payload) > MAX_MESSAGE:
            raise BadInputError("the request is too long; wire the lines in several requests")
        replies = self._waiting[request.id] = asyncio.Queue[m.Reply](_MOST_QUEUED_REPLIES)
        deadline = time.monotonic() + patience
        try:
            # Stop if the plant changes. The next run's plant would take a repeat for a new request,
            # and would carry it out.
            while (time_left := deadline - time.monotonic()) > 0 and plant == self._board.plant:
                if self._client is None:
                    await asyncio.sleep(_CONNECTION_CHECK)
                    continue
                with suppress(TimeoutError):  # after a timeout, the loop repeats or gives up
                    async with asyncio.timeout(min(time_left, repeat)):
                        await self._send(self._client, payload)
                        while (reply := await replies.get()).outcome == "pending":
                            deadline = time.monotonic() + patience
                        return reply
        finally:
            del self._waiting[request.id]
        cause = self._board.last_error or "the plant did not answer"
        raise RunError(f"{cause}; the event log will show whether the request was carried out")
