"""Carrying out events.

An event of the scenario happens on its tick. Any other event happens as soon as the backend is
ready for the network that it leads to, so that a tick in real time never has to wait.
"""

from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from math import inf
from typing import NamedTuple

from pnpgrid.bus.errors import BadInputError, RunError

from .grid.admission import objection
from .grid.capacitance import FASTEST_LIVE_LOAD
from .grid.converter_events import SetCurrentLimit
from .grid.events import (
    AddDgu,
    Event,
    KillAgent,
    Plug,
    SetLink,
    SetLoad,
    SetReference,
    StartAgent,
    Trip,
    Unplug,
)
from .grid.experiment import Experiment
from .grid.network import Network
from .grid.outside import SetSignal
from .grid.peer_events import SetSharing
from .grid.sharing import lonely_warning
from .live_grid import LiveGrid
from .recording.journal import Denied, Happened, Journal, ProfileStep, Waiting, Warned
from .roster import Roster

NEAR = 0.02  # a breaker closes within this share of the reference
UNLIKE = 0.05  # neighbours whose references differ by a larger share draw a warning
BREAKER_PATIENCE = 30.0  # s of plant time
MOST_ORDERS = 256  # that may wait at once

Respond = Callable[[str, str], None]  # it takes the outcome, and a sentence for the operator


class Order(NamedTuple):
    """An event that is still to be carried out, and whom to tell of its outcome."""

    event: Event
    answer: Respond = lambda _outcome, _text: None
    waiting_since: int | None = None  # the tick since which its breaker has waited


class Operations:
    """Checks each event, applies it to the grid, and notes it in the journal."""

    def __init__(
        self,
        experiment: Experiment,
        grid: LiveGrid,
        roster: Roster,
        journal: Journal,
        *,
        supervised: bool,
        speed: float,
    ) -> None:
        """`supervised` says that the plant's host can start agents.

        `speed` is that of the real-time clock, or 0 for the other clocks.
        """
        self._speed = speed
        self.breakers: list[Order] = []  # plugs that wait for their DGU's voltage
        self._script = deque(experiment.events)
        self._orders: deque[Order] = deque()
        self._grid = grid
        self._roster = roster
        self._journal = journal
        self._supervised = supervised
        self._period = experiment.period
        self._patience = BREAKER_PATIENCE / experiment.period
        self._prepared_network: Network  # as it was at the last `_look_ahead`
        self._prepared_version: int  # of the roster, likewise
        self._next: float  # the tick of the scenario's next event
        self._look_ahead()

    def submit(self, order: Order) -> None:
        """Queue an operator's order. It is denied if too many are waiting."""
        if len(self._orders) + len(self.breakers) >= MOST_ORDERS:
            order.answer("denied", "too many requests are waiting; try again")
        else:
            self._orders.append(order)

    def run(self, tick: int) -> None:
        """Carry out all that is due at this tick."""
        roster, scripted = self._roster, False
        busy = roster.requests or self.breakers or self._orders
        if not busy and tick < self._next and roster.version == self._prepared_version:
            return
        while self._script and self._script[0].tick <= tick:
            self._attempt(Order(self._script.popleft()), tick, at_once=True)
            scripted = True
        while roster.requests:
            order = Order(roster.requests.pop(0))
            if not self._attempt(order, tick):
                self._orders.append(order)
        if self.breakers:
            waiting, self.breakers = self.breakers, []
            unready = [order for order in waiting if not self._attempt(order, tick)]
            self.breakers += unready
        while self._orders and self._attempt(self._orders[0], tick):
            self._orders.popleft()
        prepared = self._prepared_network, self._prepared_version
        if scripted or tick >= self._next or (self._grid.network, roster.version) != prepared:
            self._look_ahead()

    def trip(self, dgu: str, cause: str, tick: int) -> None:
        """Open a DGU's breaker and switch its converter off, until a new agent starts it."""
        self._carry_out(Trip(dgu, tick=tick, by="protection"), f": {cause}")
        self._roster.dismiss(dgu, "tripped", f"the protection tripped, as {cause}")
        self._roster.channels[dgu].switch_off()
        self._next = tick  # so that it looks ahead again

    def abandon(self) -> None:
        """Deny every order that still waits, because the run ends."""
        for order in (*self.breakers, *self._orders):
            self._deny(order, "the run ended first")

    def _look_ahead(self) -> None:
        """Have the model for the scenario's next events built before they are due."""
        network = self._grid.network
        self._prepared_network, self._prepared_version = network, self._roster.version
        self._next = self._script[0].tick if self._script else inf
        for event in self._script:
            if event.tick != self._script[0].tick:
                break
            with suppress(BadInputError):
                network = event.apply(network)
        self._grid.prepare(network)

    def _attempt(self, order: Order, tick: int, *, at_once: bool = False) -> bool:
        """Carry out or deny an order. Return False if it must wait for the backend."""
        event, network = replace(order.event, tick=tick), self._grid.network
        try:
            after = event.apply(network)
            if isinstance(event, Unplug):
                self._cancel_breakers(event.dgu)
            if self._is_needless(event, unchanged=after == network):
                order.answer("done", f"{event.describe()}: already so")
                return True
            self._permit(event, after)
            ready = at_once or self._grid.prepare(after)
            if (
                isinstance(event, Plug)
                and not event.force
                and not self._is_near_reference(event.dgu)
            ):
                self._wait_for_voltage(order, event.dgu, tick)
            elif not ready:
                return False
            else:
                self._carry_out(event)
                order.answer("done", f"{event.describe()}: done")
        except BadInputError as error:
            self._deny(order, str(error), "invalid")
        except RunError as error:
            self._deny(order, str(error))
        return True

    def _is_needless(self, event: Event, *, unchanged: bool) -> bool:
        """Tell whether what the event asks for is so already. A repeated reference is noted."""
        roster = self._roster
        match event:
            case SetReference(by="agent") if event.dgu in roster.vrefs:
                return True
            case SetReference() if unchanged and event.by != "agent":
                roster.vrefs[event.dgu] = event.vref
            case StartAgent() | AddDgu() if self._takes_an_id(event):
                return False
            case StartAgent():
                return roster.is_running(event.dgu)
            case KillAgent():  # one that is merely silent may be frozen, and can be killed
                member = roster.members.get(event.dgu)
                may_be_frozen = member is not None and not member.dismissal
                return not (roster.is_running(event.dgu) or may_be_frozen)
        return unchanged and event.by in ("operator", "agent") and not isinstance(event, SetSignal)

    def _takes_an_id(self, event: StartAgent | AddDgu) -> bool:
        return bool(event.unit) and event.dgu in self._grid.network.node_index

    def _permit(self, event: Event, after: Network) -> None:
        """Raise RunError or BadInputError if the event must not happen."""
        if against := self._grid.objection(event):
            raise BadInputError(against)
        match event:
            case SetLoad(by="operator"):
                bearable = max(FASTEST_LIVE_LOAD, self._grid.network.load_rate * self._speed)
                if after.load_rate * self._speed > bearable:
                    raise RunError(
                        "the plant could not keep to the clock with so large a current or power"
                    )
            case StartAgent() if not self._supervised:
                raise RunError("this plant did not launch the agents; start it on its own machine")
            case StartAgent() if self._takes_an_id(event):
                raise BadInputError(f'the id "{event.dgu}" is taken')
            case Plug(force=False) if against := self._objection(event):
                raise RunError(f"{against}; force overrides this")

    def _objection(self, plug: Plug) -> str:
        return objection(plug, self._grid.network, self._roster.certificates())

    def _is_near_reference(self, name: str) -> bool:
        """Tell whether a DGU's voltage, allowing for its droop, lets its breaker close."""
        state, network = self._grid.state, self._grid.network
        dgu, j = network.dgu(name), network.dgu_index[name]
        if meter := self._grid.meters.get(j):
            dgu = replace(dgu, soc=meter.soc)
        level = state[network.shape.V][j] + dgu.droop_per_ampere * state[network.shape.I][j]
        return bool(abs(level - dgu.setpoint) <= NEAR * dgu.vref)

    def _wait_for_voltage(self, order: Order, dgu: str, tick: int) -> None:
        wanted = f"its voltage to come within {NEAR:.0%} of its reference"
        if order.waiting_since is None:
            text = f"the breaker of DGU {dgu} waits for {wanted}"
            self._journal.add(Waiting(text, dgu=dgu))
            order.answer("pending", text)
            order = order._replace(waiting_since=tick)
        elif tick - order.waiting_since > self._patience:
            raise RunError(f"the breaker waited {BREAKER_PATIENCE:g} s in vain for {wanted}")
        self.breakers.append(order)

    def _cancel_breakers(self, dgu: str) -> None:
        for order in [order for order in self.breakers if order.event.node == dgu]:
            self.breakers.remove(order)
            self._deny(order, "it was unplugged while its breaker waited")

    def _carry_out(self, event: Event, remark: str = "") -> None:
        roster = self._roster
        if isinstance(event, Plug) and event.force and (against := self._objection(event)):
            remark = f", although {against}"
        self._grid.apply(event)
        kind = ProfileStep if event.by == "profile" else Happened
        self._journal.add(kind(event.describe() + remark, event=event))
        match event:  # what an event does beyond the network
            case Plug():
                self._compare_references(event.dgu)
            case AddDgu():
                roster.add_channel(event.unit, event.tick)
            case SetReference() if event.by != "agent":
                roster.vrefs[event.dgu] = event.vref
            case SetLink(by="operator") if text := event.link.rounding(self._period):
                warning = Warned(
                    f"the link of DGU {event.dgu}: {text}", dgu=event.dgu, topic="delay"
                )
                self._journal.once(warning)
            case SetSharing(on=True):
                self._review_sharing()
            case SetCurrentLimit():
                roster.warn_of_windup(self._grid.network.dgu(event.dgu))
            case KillAgent():
                roster.dismiss(event.dgu, "killed", f"it was killed by the {event.by}")
            case StartAgent():
                roster.awaited.add(event.dgu)

    def _review_sharing(self) -> None:
        network = self._grid.network
        for dgu in network.dgus:
            self._roster.warn_if_unable_to_share(dgu)
        if text := lonely_warning(network):
            self._journal.once(Warned(text, topic="lonely"))

    def _compare_references(self, dgu: str) -> None:
        """Warn if a DGU has been joined to a neighbour with quite another reference."""
        network = self._grid.network
        for line in [line for line in network.live_lines if dgu in line.between]:
            if all(end in network.dgu_index for end in line.between):
                a, b = (network.dgu(end) for end in line.between)
                if abs(a.vref - b.vref) > UNLIKE * max(a.vref, b.vref):
                    text = (
                        f"DGU {a.id} at {a.vref:g} V is now joined to DGU {b.id} at {b.vref:g} V, "
                        f"which will drive {abs(a.vref - b.vref) / line.r:.0f} A through their line"
                    )
                    self._journal.once(Warned(text, dgu=dgu, topic="references"))

    def _deny(self, order: Order, reason: str, outcome: str = "denied") -> None:
        event, word = order.event, "denied" if outcome == "denied" else "impossible"
        text = f"{event.describe()}: {word}, as {reason}"
        self._journal.add(
            Denied(text, do=event.do, dgu=event.node, by=event.by, reason=reason, outcome=outcome)
        )
        order.answer(outcome, text)
