"""Warnings for times in a scenario that change noticeably when they are rounded to whole ticks."""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

from pnpgrid.plant.grid.events import Event, LineEvent, Plug, SetLink, SetLoad, Unplug
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.peer_events import SetPeers
from pnpgrid.plant.grid.wording import list_ids

Timed = tuple[float, Event]  # the time in seconds before rounding, and the event


class _Pulse(NamedTuple):
    """Two different changes of the same thing, less than one period apart."""

    subject: str  # what changes, in words
    start: float  # s, the time of the first change before rounding
    end: float  # s, likewise of the second change
    in_same_tick: bool  # the first change then has no effect


def rounding_warnings(network: Network, events: Iterable[Timed], period: float) -> list[str]:
    """Return warnings of changes that last less than a tick, and of delays that are rounded up.

    `period` is the length of a tick in seconds.
    """
    in_order = sorted(events, key=_tick_and_time)
    return [
        *_pulse_warnings(in_order, period),
        *_peer_delay_warnings(network, in_order, period),
        *_dgu_delay_warnings(network, in_order, period),
    ]


def _tick_and_time(timed: Timed) -> tuple[int, float]:
    time, event = timed
    return event.tick, time


def _subject(event: Event) -> str | None:
    """Return what an event sets, in words. A later event with the same subject overrides it."""
    if isinstance(event, SetLoad):
        return f"the load at {event.dgu}"
    if isinstance(event, Plug | Unplug):
        return f"the breaker of DGU {event.dgu}"
    if isinstance(event, LineEvent):
        return f"line {'–'.join(sorted(event.between))}"
    return (
        f"the {event.do} of DGU {event.node}"
        if event.do in ("vref", "link", "limit", "pv")
        else None
    )


def _short_pulses(events: list[Timed], period: float) -> Iterator[_Pulse]:
    by_subject: dict[str, list[Timed]] = {}
    for time, event in events:
        if subject := _subject(event):
            by_subject.setdefault(subject, []).append((time, event))
    for subject, changes in by_subject.items():
        for (start, first), (end, second) in pairwise(changes):
            is_short = end - start < period * (1 - 1e-6)  # with room for a rounding error
            if is_short and (first.do, first.fields()) != (second.do, second.fields()):
                yield _Pulse(subject, start, end, in_same_tick=first.tick == second.tick)


def _pulse_warnings(events: list[Timed], period: float) -> Iterator[str]:
    """Yield one warning for all pulses that vanish, and one for all pulses that get longer."""
    pulses = list(_short_pulses(events, period))
    by_effect = {
        "the first change never acts": [pulse for pulse in pulses if pulse.in_same_tick],
        "it lasts a whole tick": [pulse for pulse in pulses if not pulse.in_same_tick],
    }
    for effect, alike in by_effect.items():
        if not alike:
            continue
        pulse = alike[0]
        if pulse.end > pulse.start:
            when = f"at {pulse.start:g} s and again at {pulse.end:g} s"
        else:
            when = f"twice at {pulse.end:g} s"
        yield (
            f"{pulse.subject} changes {when}, which falls within one tick of {period * 1e3:g} ms, "
            f"so {effect}; a shorter period would resolve it{_and_more(len(alike) - 1)}"
        )


def _peer_delay_warnings(network: Network, events: list[Timed], period: float) -> Iterator[str]:
    """Yield a warning for the first link between peers whose delay is rounded up noticeably."""
    links = [(pair.between, pair.link) for pair in network.peers if pair.link]
    links += [(event.between, event.link) for _, event in events if isinstance(event, SetPeers)]
    for ends, link in links:
        if text := link.rounding(period):
            yield f"the link of peers {'–'.join(ends)}, and any like it: {text}"
            return


def _dgu_delay_warnings(network: Network, events: list[Timed], period: float) -> Iterator[str]:
    """Yield one warning for all links of DGUs whose delay is rounded up noticeably."""
    links = [(dgu.id, dgu.link) for dgu in network.dgus if dgu.link]
    links += [(event.dgu, event.link) for _, event in events if isinstance(event, SetLink)]
    rounded = [(dgu, text) for dgu, link in links if (text := link.rounding(period))]
    if rounded:
        _, first_text = rounded[0]
        alike = [dgu for dgu, text in rounded if text == first_text]
        ids = list_ids(dict.fromkeys(alike))
        yield f"the link of DGU {ids}: {first_text}{_and_more(len(rounded) - len(alike))}"


def _and_more(count: int) -> str:
    return f" (and {count} more like it)" if count else ""
