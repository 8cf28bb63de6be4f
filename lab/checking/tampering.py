"""Which `tamper` events cannot change what a DGU does, and why.

A grid that shares perfectly under such a fault has shown no resilience. What the user's own class
reads is not known, so a fault in what such a class hears is never judged by that.
"""

from collections.abc import Callable, Container, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from pnpgrid.agents.sharing import READ_AT_START, names_read
from pnpgrid.lab.inputs.scenario.scenario import Scenario
from pnpgrid.plant.grid.events import Event, SetLoad
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.peer_events import PartPeers, Tamper
from pnpgrid.plant.grid.wording import list_ids


@dataclass
class Fault:
    """A `tamper` event, over the time for which it is in force."""

    event: Tamper
    sharing: set[str]  # the ends that are plugged with sharing on, at some time
    until: int | None = None  # the tick of the event that replaces it; None if it lasts


class InertFault(NamedTuple):
    """A `tamper` event, or a part of one, that has no effect."""

    fault: Fault
    what: str  # such as "the bias of y in what DGU 2 hears from 1"
    why: str  # such as "DGU 2 never reads y in the built-in sharing"
    lasting_only: bool  # it may have a passing effect, so only a lasting effect is ruled out
    whole: bool  # no other part of the event has an effect either

    @property
    def dgus(self) -> list[str]:
        """The DGU that hears, and the DGU that sends."""
        return [self.fault.event.dgu, self.fault.event.peer]

    def describe(self, verb: str) -> str:
        """Return the whole clause. `verb` gives its tense, such as "had" or "will have"."""
        effect = "lasting effect" if self.lasting_only else "effect"
        return f"{self.what} {verb} NO {effect}: {self.why}"


# It returns the names that the messages held while a fault was in force, or None if unknown.
NamesHeld = Callable[[Fault], list[str] | None]

_FREEZE = ""  # stands for the freeze among the biased names; no name is empty


def foreseen_inert_faults(scenario: Scenario) -> list[InertFault]:
    """Return the scenario's `tamper` events that will have no effect, without running it."""
    own = {dgu for dgu, agent in scenario.agents.items() if agent.own_class}
    experiment = scenario.experiment
    return find_inert_faults(experiment.network, experiment.events, own, lambda _: None)


def find_inert_faults(
    network: Network, events: Iterable[Event], own: Container[str], names_held: NamesHeld
) -> list[InertFault]:
    """Return the `tamper` events that have no effect, with one entry for each cause.

    `network` is the one before the events. `own` has the DGUs that run a class of the user's.
    """
    events = [event for event in events if not isinstance(event, SetLoad)]  # those can be many
    if not any(isinstance(event, Tamper) for event in events):
        return []
    faults = _faults(network, events)
    return [inert for fault in faults for inert in _inert_parts(fault, own, names_held(fault))]


def _faults(network: Network, events: Iterable[Event]) -> list[Fault]:
    """Follow each fault from its event to the next `tamper` or `unpeer` event of its messages."""
    faults = []
    in_force: dict[tuple[str, str], Fault] = {}  # by the DGU that hears and the DGU that sends
    for event in events:
        network = event.apply(network)
        ended = []
        if isinstance(event, Tamper):
            ended = [(event.dgu, event.peer)]
        elif isinstance(event, PartPeers):
            a, b = event.between
            ended = [(a, b), (b, a)]
        for ends in ended:
            if ends in in_force:
                in_force.pop(ends).until = event.tick
        if isinstance(event, Tamper) and (event.bias or event.freeze):
            faults.append(Fault(event, sharing=set()))
            in_force[event.dgu, event.peer] = faults[-1]
        for ends, fault in in_force.items():
            fault.sharing |= {
                dgu.id for dgu in map(network.dgu, ends) if dgu.sharing and dgu.plugged
            }
    return faults


def _inert_parts(fault: Fault, own: Container[str], held: list[str] | None) -> Iterator[InertFault]:
    """Yield the parts of a fault that have no effect. Parts with the same cause come together."""
    event = fault.event
    parts = [name for name, _ in event.bias]
    if event.freeze:
        parts.append(_FREEZE)
    causes = []
    for inert, why, lasting_only in _causes(fault, own, held):
        if names := [name for name in parts if name in inert]:
            parts = [name for name in parts if name not in names]
            causes.append((names, why, lasting_only))
    for names, why, lasting_only in causes:
        biased = list_ids(name for name in names if name != _FREEZE)
        subjects = [f"the bias of {biased} in"] if biased else []
        if _FREEZE in names:
            subjects.append("the freeze of")
        what = f"{' and '.join(subjects)} what DGU {event.dgu} hears from {event.peer}"
        yield InertFault(fault, what, why, lasting_only, whole=not parts)


def _causes(
    fault: Fault, own: Container[str], held: list[str] | None
) -> Iterator[tuple[set[str], str, bool]]:
    """Yield the parts that each cause makes inert, the cause in words, and `lasting_only`."""
    event = fault.event
    dgu, peer, biased = event.dgu, event.peer, {name for name, _ in event.bias}
    if dgu not in own and dgu not in fault.sharing:
        yield {*biased, _FREEZE}, f"DGU {dgu} has its sharing off, or is unplugged", False
    if held is not None:
        absent = biased.difference(held) if held else {*biased, _FREEZE}
        yield absent, f"those messages hold {list_ids(held) or 'nothing'}", False
    if dgu in own:
        return
    unread = biased - names_read(dgu, peer)
    if never := unread - READ_AT_START:
        yield (
            never,
            f"DGU {dgu} never reads {list_ids(sorted(never))} in the built-in sharing",
            False,
        )
    at_start = list_ids(sorted(READ_AT_START))
    yield unread, f"DGU {dgu} reads {at_start} only when the pair starts", True
    # A freeze keeps the messages from before, so the peer's present state says nothing of them.
    if peer not in own and peer not in fault.sharing and not event.freeze:
        yield biased, f"DGU {peer} has its sharing off, or is unplugged", True
