"""The operators' requests and their replies."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any

import msgspec

from pnpgrid.bus import messages as m
from pnpgrid.bus.errors import BadInputError
from pnpgrid.bus.limits import is_name

from .core import Plant
from .grid.actions import ACTIONS, event_from_fields
from .operations import Order
from .recording.journal import Stopped
from .status import Status
from .status_reply import with_status

_MOST_REMEMBERED = 4096  # replies
_MOST_STATUSES = 32  # that are worked out at once


class Requests:
    """Answers the operators' requests, and passes their actions to the plant.

    An operator may repeat a request. A repeat gets the stored reply, so no action happens twice.
    """

    def __init__(self, plant: Plant, report: Callable[[str, m.Reply], None]) -> None:
        """Serve `plant`. `report` sends a status reply; other replies join the plant's outbox."""
        self._plant = plant
        self._report = report
        self._replies: dict[tuple[str, str], m.Reply] = {}  # by client and request id
        self.statuses: deque[Future[tuple[str, m.Reply]]] = deque()  # that are being worked out

    def receive(self, request: m.Request) -> None:
        """Answer a request at once, or submit its action, which is answered when it is decided."""
        plant = self._plant
        if not (is_name(request.client) and is_name(request.id)):
            plant.traffic.dropped["malformed"] += 1
        elif request.do == "status":
            self._begin_status(request)
            self.send_finished()
        elif reply := self._replies.get((request.client, request.id)):
            self._post(request, reply)
        elif request.do == "stop":
            plant.stop()
            plant.journal.add(Stopped("the operator stops the run"))
            self._answer(request, "done", "the run is stopping")
        elif request.do not in ACTIONS:
            self._answer(request, "invalid", f"requests are status, stop, {', '.join(ACTIONS)}")
        else:
            self._submit(request)

    def send_finished(self) -> None:
        """Send each status reply that is ready. Call it often while `statuses` has any."""
        while self.statuses and self.statuses[0].done():
            self._report(*self.statuses.popleft().result())

    def _begin_status(self, request: m.Request) -> None:
        if len(self.statuses) >= _MOST_STATUSES:
            return  # the operator repeats its request
        plant, after = self._plant, request.args.get("after")
        topic, reply = plant.topics.reply(request.client), self._reply(request, "done", data={})

        def as_reply(status: Status) -> tuple[str, m.Reply]:
            return topic, reply._replace(data=msgspec.to_builtins(status))

        self.statuses.append(with_status(plant, after if isinstance(after, int) else 0, as_reply))

    def _submit(self, request: m.Request) -> None:
        try:
            event = event_from_fields(request.do, request.args, tick=0, by="operator")
        except BadInputError as error:
            self._answer(request, "invalid", str(error))
            return
        if self._plant.measured < 0:
            self._answer(request, "denied", "the run has not begun: the plant waits for its agents")
            return
        # A repeat must find the request on record, even before the action is decided.
        self._replies[request.client, request.id] = self._reply(request, "pending")
        self._plant.operations.submit(Order(event, partial(self._answer, request)))

    def _answer(self, request: m.Request, outcome: str, text: str) -> None:
        """Send the final reply, and store it in case the request is repeated."""
        reply = self._reply(request, outcome, text, data={"t": self._plant.time})
        self._replies[request.client, request.id] = reply
        while len(self._replies) > _MOST_REMEMBERED:
            del self._replies[next(iter(self._replies))]  # the oldest
        self._post(request, reply)

    def _reply(
        self, request: m.Request, outcome: str, text: str = "", data: dict[str, Any] | None = None
    ) -> m.Reply:
        return m.Reply(
            sender=m.PLANT,
            plant=self._plant.incarnation,
            id=request.id,
            outcome=outcome,
            text=text,
            data=data,
        )

    def _post(self, request: m.Request, reply: m.Reply) -> None:
        self._plant.outbox.append((self._plant.topics.reply(request.client), reply))
