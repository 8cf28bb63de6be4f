"""Operating a running grid from any machine."""

import time
from collections.abc import Mapping, Sequence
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
from pnpgrid.lab.inputs.scenario.hardware import read_current_limit
from pnpgrid.lab.inputs.scenario.parts import line_values
from pnpgrid.lab.inputs.values.ids import as_name
from pnpgrid.lab.inputs.values.keys import Table
from pnpgrid.lab.inputs.values.problems import Problems, show
from pnpgrid.lab.inputs.values.units import Quantity
from pnpgrid.plant.grid.link import Impairment
from pnpgrid.plant.grid.load import Load
from pnpgrid.plant.grid.parts import Bias

Id = str | int

REPEAT = 0.3  # s between repeats of a request
TIMEOUT = 5.0  # s without a reply from the plant
_POLL = 0.05  # s between checks for a reply, or for the plant's time
# All clients use this name, and so share one reply topic. A topic for each would leak memory, since
# the embedded broker never frees the log of a subscription.
_CLIENT_NAME = "remote"


def _checked_id(value: Id) -> str:
    if (name := as_name(value)) is None:
        raise BadInputError(f"{show(value)} cannot be an id")
    return name


def _arguments(**values: Any) -> Table:
    return Table(values, "", Problems("the request"))


class Grid:
    """A connection to a running grid, through which an operator changes that grid.

    Each operation waits until the plant has done it, and returns the plant's time of that moment,
    in seconds. Repeating an operation is safe. A quantity is a number in SI units, or a text with a
    unit, such as "8 ms".

    If the plant denies a request, RunError gives the reason. An impossible request raises
    BadInputError.
    """

    def __init__(self, address: Address, grid: str, timeout: float = TIMEOUT) -> None:
        """Connect to the broker. Users call `connect` instead."""
        self._topics = Topics(grid)
        self._timeout = timeout
        self._joiner = Joiner()
        self._connection = Connection(address, [self._topics.reply(_CLIENT_NAME)])
        # A cluster of brokers may refuse connections while it elects a leader, so keep trying.
        self._connection.wait_connected(timeout if address.others else 0.0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.disconnect()

    def disconnect(self) -> None:
        """Close the connection to the broker. The grid keeps running."""
        self._connection.close()

    def status(self) -> dict[str, Any]:
        """Return the grid's present state, as `pnpgrid status --json` prints it."""
        return self._ask("status", {}).data or {}

    def plug(
        self,
        dgu: Id,
        lines: Mapping[Id, Quantity | tuple[Quantity, Quantity]] | None = None,
        *,
        force: bool = False,
    ) -> float:
        """Plug a DGU in, by closing its breaker once its voltage is near its reference.

        `lines` first wires the DGU to its neighbours: {neighbour: R} or {neighbour: (R, L)}, in
        ohms and henries. `force` closes the breaker at once, whatever the DGU's certificate and
        voltage.
        """
        wiring, problems = [], Problems("the request")
        for other, value in (lines or {}).items():
            given = value if isinstance(value, tuple) else (value,)
            values = dict(zip(("r", "l"), given, strict=False))
            table = Table(values, f"the line to {show(other)}", problems)
            wiring.append(vars(line_values(table, (_checked_id(dgu), _checked_id(other)))))
        problems.settle()
        return self._perform("plug", dgu=_checked_id(dgu), lines=wiring, force=force)

    def unplug(self, dgu: Id) -> float:
        """Open a DGU's breaker. The DGU goes on feeding its own load."""
        return self._perform("unplug", dgu=_checked_id(dgu))

    def set_load(
        self,
        dgu: Id,
        *,
        r: Quantity | None = None,
        i: Quantity | None = None,
        p: Quantity | None = None,
        v_min: Quantity | None = None,
    ) -> float:
        """Replace the whole load of a DGU or a bus. With no values, remove the load.

        The load is a resistance `r` (ohms), a constant current `i` (amperes) and a constant power
        `p` (watts) in parallel. A negative current or power is generation. `v_min` (volts) is the
        voltage below which the current and the power are no longer constant.
        """
        table = _arguments(r=r, i=i, p=p, v_min=v_min)
        load = Load.read(table)
        table.problems.settle()
        return self._perform("load", dgu=_checked_id(dgu), load=vars(load))

    def set_vref(self, dgu: Id, vref: Quantity) -> float:
        """Set a DGU's voltage reference, in volts."""
        table = _arguments(vref=vref)
        volts = table.quantity("vref", "voltage", required=True)
        table.problems.settle()
        return self._perform("vref", dgu=_checked_id(dgu), vref=volts)

    def set_i_limit(self, dgu: Id, i_limit: Quantity | Sequence[Quantity]) -> float:
        """Limit a DGU's current, in amperes: in both directions, or to a range such as [-5, 20]."""
        table = _arguments(i_limit=i_limit)
        limit = read_current_limit(table, "i_limit")
        table.problems.settle()
        return self._perform("limit", dgu=_checked_id(dgu), i_limit=list(limit or ()))

    def set_pv_power(self, dgu: Id, power: Quantity) -> float:
        """Set the power that a DGU's PV has available, in watts."""
        table = _arguments(power=power)
        watts = table.quantity("power", "power", required=True, zero=True)
        table.problems.settle()
        return self._perform("pv", dgu=_checked_id(dgu), power=watts)

    def set_link(
        self, dgu: Id, *, delay: Quantity = 0, jitter: Quantity = 0, loss: Quantity = 0
    ) -> float:
        """Replace the impairment of the link that carries a DGU's commands.

        `delay` and `jitter` are in seconds, and `loss` is a fraction from 0 to 1. With no values,
        the impairment is removed.
        """
        table = _arguments(delay=delay, jitter=jitter, loss=loss)
        link = Impairment.read(table)
        table.problems.settle()
        return self._perform("link", dgu=_checked_id(dgu), link=vars(link))

    def open_line(self, a: Id, b: Id) -> float:
        """Open the line between nodes `a` and `b`, so that it carries no current."""
        return self._perform("open", between=[_checked_id(a), _checked_id(b)])

    def close_line(self, a: Id, b: Id) -> float:
        """Close the line between nodes `a` and `b` again."""
        return self._perform("close", between=[_checked_id(a), _checked_id(b)])

    def set_peers(
        self, a: Id, b: Id, *, delay: Quantity = 0, jitter: Quantity = 0, loss: Quantity = 0
    ) -> float:
        """Let two DGUs exchange messages, or replace the impairment of those messages.

        `delay`, `jitter` and `loss` are as in `set_link`.
        """
        table = _arguments(delay=delay, jitter=jitter, loss=loss)
        link = Impairment.read(table)
        table.problems.settle()
        return self._perform("peer", between=[_checked_id(a), _checked_id(b)], link=vars(link))

    def part_peers(self, a: Id, b: Id) -> float:
        """End the exchange of messages between two DGUs that are peers."""
        return self._perform("unpeer", between=[_checked_id(a), _checked_id(b)])

    def set_sharing(self, on: bool, dgu: Id | None = None) -> float:
        """Switch load sharing on or off at one DGU, or at all DGUs that have a rating."""
        return self._perform("sharing", on=on, dgu=None if dgu is None else _checked_id(dgu))

    def set_sensors(self, dgu: Id, *, v: Quantity = 0, i: Quantity = 0) -> float:
        """Make a DGU's sensors read `v` volts and `i` amperes too much. Zero removes a bias."""
        table = _arguments(v=v, i=i)
        bias = Bias.read(table)
        table.problems.settle()
        return self._perform("sensor", dgu=_checked_id(dgu), bias=vars(bias))

    def tamper(
        self, dgu: Id, peer: Id, *, bias: Mapping[str, Quantity] | None = None, freeze: bool = False
    ) -> float:
        """Falsify the messages that `dgu` receives from `peer`.

        `bias` gives an offset for each named number in the messages. `freeze` keeps the messages at
        their last values. With neither, the tampering ends.
        """
        table = _arguments(dgu=dgu, peer=peer, bias=bias, freeze=freeze)
        event = read_action("tamper", table)
        table.problems.settle()
        return self._perform("tamper", **(event.fields() if event else {}))

    def set_signal(self, signal: str, value: Quantity) -> float:
        """Give a value to an input of an outside plant."""
        table = _arguments(signal=signal, value=value)
        event = read_action("set", table)
        table.problems.settle()
        return self._perform("set", **(event.fields() if event else {}))

    def kill_agent(self, dgu: Id) -> float:
        """End a DGU's agent abruptly, as a crash would."""
        return self._perform("kill", dgu=_checked_id(dgu))

    def start_agent(self, dgu: Id) -> float:
        """Start a DGU's agent. This works only for a grid that `pnpgrid run` started."""
        return self._perform("start", dgu=_checked_id(dgu))

    def stop(self) -> float:
        """End the run."""
        return self._perform("stop")

    def wait_until(self, t: Quantity) -> float:
        """Wait until the run has begun and its time has reached `t` seconds. Return that time."""
        table = _arguments(t=t)
        goal = table.quantity("t", "time", required=True, zero=True) or 0.0
        table.problems.settle()
        while True:
            status = self.status()
            if status["running"] and status["t"] >= goal:
                return float(status["t"])
            time.sleep(_POLL)

    def _perform(self, do: str, **args: Any) -> float:
        """Have the plant carry out a request, and return the plant's time when it did."""
        reply = self._ask(do, args)
        if reply.outcome == "denied":
            raise RunError(reply.text)
        if reply.outcome != "done":
            raise BadInputError(reply.text)
        return float((reply.data or {})["t"])

    def _ask(self, do: str, args: dict[str, Any]) -> m.Reply:
        """Send a request repeatedly until the final reply comes, and return that reply.

        Each "pending" reply restarts the timeout. Raises RunError when the timeout passes.
        """
        request = m.Request(m.OPERATOR, _CLIENT_NAME, m.new_incarnation(), do, args)
        payload = encode(request)
        if len(payload) > MAX_MESSAGE:
            raise BadInputError("the request is too long; wire the lines in several requests")
        deadline, next_send = time.monotonic() + self._timeout, -inf
        while (now := time.monotonic()) < deadline:
            if now > next_send and self._connection.connected:
                self._connection.send([(self._topics.request, payload)])
                next_send = now + REPEAT
            for _topic, answer in self._connection.poll(_POLL):
                with suppress(DropError):
                    reply = self._joiner.read(answer)
                    if isinstance(reply, m.Reply) and reply.id == request.id:
                        if reply.outcome != "pending":
                            return reply
                        deadline = time.monotonic() + self._timeout
        url = self._connection.address.url
        raise RunError(
            self._connection.last_error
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
    """Connect to the running grid named `grid`, through the broker at the URL `broker`.

    Settings that are not given come from the environment, as they do for the commands. `ca`, `cert`
    and `key` are the paths of files for TLS. `timeout` is how many seconds an operation waits for a
    reply from the plant.
    """
    address = resolve(
        broker, username=username, password_file=password_file, ca=ca, cert=cert, key=key
    )
    return Grid(address, _checked_id(grid), timeout)
