"""Operating a running grid from any machine."""

import time
from collections.abc import Mapping
from contextlib import suppress
from math import inf
from typing import Any, Self

from pnpgrid.bus import messages as m
from pnpgrid.bus.address import Address, resolve
from pnpgrid.bus.codec import DropError, encode
from pnpgrid.bus.connection import Connection
from pnpgrid.bus.errors import BadInputError, RunError
from pnpgrid.bus.limits import MAX_MESSAGE
from pnpgrid.bus.parts import Joiner
from pnpgrid.bus.topics import Topics
from pnpgrid.lab.inputs.scenario.events import read_action
from pnpgrid.lab.inputs.scenario.parts import bias_values, line_values, link_values, load_values
from pnpgrid.lab.inputs.values.ids import as_name
from pnpgrid.lab.inputs.values.keys import Table
from pnpgrid.lab.inputs.values.problems import Problems, show
from pnpgrid.lab.inputs.values.units import Quantity

Id = str | int

REPEAT = 0.3  # s between repeats of a request
TIMEOUT = 5.0  # s without a word from the plant
# All share one reply topic, since the embedded broker never frees the log of a subscription.
_CLIENT = "remote"


def _id(value: Id) -> str:
    if (name := as_name(value)) is None:
        raise BadInputError(f"{show(value)} cannot be an id")
    return name


def _arguments(**values: Any) -> Table:
    return Table(values, "", Problems("the request"))


class Grid:
    """A running grid. Each operation waits until the plant has done it, and returns the plant's
    time at which it did. It is safe to repeat.

    A denial raises RunError with the reason; an impossible request raises BadInputError.
    """

    def __init__(self, address: Address, grid: str, timeout: float = TIMEOUT) -> None:
        """Use `connect`."""
        self._topics = Topics(grid)
        self._timeout = timeout
        self._joiner = Joiner()
        self._connection = Connection(address, [self._topics.reply(_CLIENT)])
        self._connection.wait_connected(timeout if address.others else 0.0)  # through an election

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.disconnect()

    def disconnect(self) -> None:
        self._connection.close()

    def status(self) -> dict[str, Any]:
        """What `pnpgrid status --json` prints."""
        return self._ask("status", {}).data or {}

    def plug(
        self,
        dgu: Id,
        lines: Mapping[Id, Quantity | tuple[Quantity, Quantity]] | None = None,
        *,
        force: bool = False,
    ) -> float:
        """Plug a DGU in. `lines` wires it first: {neighbour: R} or {neighbour: (R, L)}."""
        wiring, problems = [], Problems("the request")
        for other, value in (lines or {}).items():
            values = dict(zip("rl", value if isinstance(value, tuple) else (value,), strict=False))
            table = Table(values, f"the line to {show(other)}", problems)
            wiring.append(vars(line_values(table, (_id(dgu), _id(other)))))
        problems.settle()
        return self._do("plug", dgu=_id(dgu), lines=wiring, force=force)

    def unplug(self, dgu: Id) -> float:
        return self._do("unplug", dgu=_id(dgu))

    def set_load(
        self,
        dgu: Id,
        *,
        r: Quantity | None = None,
        i: Quantity | None = None,
        p: Quantity | None = None,
        v_min: Quantity | None = None,
    ) -> float:
        """Replace the whole load of a DGU or a bus. With no arguments, remove it."""
        load = load_values(table := _arguments(r=r, i=i, p=p, v_min=v_min))
        table.problems.settle()
        return self._do("load", dgu=_id(dgu), load=vars(load))

    def set_vref(self, dgu: Id, vref: Quantity) -> float:
        volts = (table := _arguments(vref=vref)).quantity("vref", "voltage", required=True)
        table.problems.settle()
        return self._do("vref", dgu=_id(dgu), vref=volts)

    def set_link(
        self, dgu: Id, *, delay: Quantity = 0, jitter: Quantity = 0, loss: Quantity = 0
    ) -> float:
        """Replace the impairment of a DGU's link. With no arguments, remove it."""
        link = link_values(table := _arguments(delay=delay, jitter=jitter, loss=loss))
        table.problems.settle()
        return self._do("link", dgu=_id(dgu), link=vars(link))

    def open_line(self, a: Id, b: Id) -> float:
        return self._do("open", between=[_id(a), _id(b)])

    def close_line(self, a: Id, b: Id) -> float:
        return self._do("close", between=[_id(a), _id(b)])

    def set_peers(
        self, a: Id, b: Id, *, delay: Quantity = 0, jitter: Quantity = 0, loss: Quantity = 0
    ) -> float:
        """Let two DGUs talk, or replace the impairment of their messages."""
        link = link_values(table := _arguments(delay=delay, jitter=jitter, loss=loss))
        table.problems.settle()
        return self._do("peer", between=[_id(a), _id(b)], link=vars(link))

    def part_peers(self, a: Id, b: Id) -> float:
        return self._do("unpeer", between=[_id(a), _id(b)])

    def set_sharing(self, on: bool, dgu: Id | None = None) -> float:
        """Switch sharing on or off at one DGU, or at all that have a rating."""
        return self._do("sharing", on=on, dgu=None if dgu is None else _id(dgu))

    def set_sensors(self, dgu: Id, *, v: Quantity = 0, i: Quantity = 0) -> float:
        """Bias a DGU's voltage and current sensors. With no arguments, they read true again."""
        bias = bias_values(table := _arguments(v=v, i=i))
        table.problems.settle()
        return self._do("sensor", dgu=_id(dgu), bias=vars(bias))

    def tamper(
        self, dgu: Id, peer: Id, *, bias: Mapping[str, Quantity] | None = None, freeze: bool = False
    ) -> float:
        """Bias named numbers in what `dgu` hears from `peer`, or freeze it. Neither ends that."""
        table = _arguments(dgu=dgu, peer=peer, bias=bias, freeze=freeze)
        event = read_action("tamper", table, lambda *_: None)
        table.problems.settle()
        return self._do("tamper", **(event.fields() if event else {}))

    def kill_agent(self, dgu: Id) -> float:
        return self._do("kill", dgu=_id(dgu))

    def start_agent(self, dgu: Id) -> float:
        """Have a DGU's agent started. Only a grid under `pnpgrid run` can."""
        return self._do("start", dgu=_id(dgu))

    def stop(self) -> float:
        """End the run."""
        return self._do("stop")

    def wait_until(self, t: Quantity) -> float:
        """Wait until the run has begun and the plant's time has reached `t`."""
        goal = (table := _arguments(t=t)).quantity("t", "time", required=True, zero=True) or 0.0
        table.problems.settle()
        while not (status := self.status())["running"] or status["t"] < goal:
            time.sleep(0.05)
        return float(status["t"])

    def _do(self, do: str, **args: Any) -> float:
        reply = self._ask(do, args)
        if reply.outcome != "done":
            raise (RunError if reply.outcome == "denied" else BadInputError)(reply.text)
        return float((reply.data or {})["t"])

    def _ask(self, do: str, args: dict[str, Any]) -> m.Reply:
        request = m.Request(m.OPERATOR, _CLIENT, m.new_incarnation(), do, args)
        payload = encode(request)
        if len(payload) > MAX_MESSAGE:
            raise BadInputError("the request is too long; wire the lines in several requests")
        deadline, repeat = time.monotonic() + self._timeout, -inf
        while (now := time.monotonic()) < deadline:
            if now > repeat and self._connection.connected:
                self._connection.send([(self._topics.request, payload)])
                repeat = now + REPEAT
            for _topic, answer in self._connection.poll(0.05):
                with suppress(DropError):
                    reply = self._joiner.read(answer)
                    if isinstance(reply, m.Reply) and reply.id == request.id:
                        if reply.outcome != "pending":
                            return reply
                        deadline = time.monotonic() + self._timeout
        url = self._connection.address.url
        raise RunError(
            self._connection.trouble
            or f'no plant answers for grid "{self._topics.grid}" at {url}; '
            "check that it is running, and check the grid's name (--grid)"
        )


def connect(
    broker: str | None = None,
    grid: str = "paper",
    *,
    username: str | None = None,
    password_file: str | None = None,
    ca: str | None = None,
    cert: str | None = None,
    key: str | None = None,
    timeout: float = TIMEOUT,
) -> Grid:
    """Connect to a running grid. What is not given comes from the environment, as for commands."""
    address = resolve(
        broker, username=username, password_file=password_file, ca=ca, cert=cert, key=key
    )
    return Grid(address, _id(grid), timeout)
