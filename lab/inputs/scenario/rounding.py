"""Where whole ticks change what a scenario says, by enough to tell its author."""

from collections.abc import Iterable, Iterator
from itertools import pairwise

from pnpgrid.plant.grid.events import Event, LineEvent, Plug, SetLink, SetLoad, Unplug
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.peer_events import SetPeers
from pnpgrid.plant.grid.wording import list_ids

Timed = tuple[float, Event]  # with the time that was written for it


def rounding_warnings(network: Network, events: Iterable[Timed], period: float) -> list[str]:
    timed = sorted(events, key=lambda item: (item[1].tick, item[0]))
    return [*_pulses(timed, period), *_delays(network, timed, period)]


def _subject(event: Event) -> str | None:
    """What an event sets, such that a later one with the same subject undoes it."""
    if isinstance(event, SetLoad):
        return f"the load at {event.dgu}"
    if isinstance(event, Plug | Unplug):
        return f"the breaker of DGU {event.dgu}"
    if isinstance(event, LineEvent):
        return f"line {'–'.join(sorted(event.between))}"
    return f"the {event.do} of DGU {event.node}" if event.do in ("vref", "link") else None


def _pulses(timed: list[Timed], period: float) -> Iterator[str]:
    by_subject: dict[str, list[Timed]] = {}
    for item in timed:
        if subject := _subject(item[1]):
            by_subject.setdefault(subject, []).append(item)
    short = [
        (subject, start, end, first.tick == second.tick)
        for subject, items in by_subject.items()
        for (start, first), (end, second) in pairwise(items)
        if end - start < period * (1 - 1e-6)
        and (first.do, first.fields()) != (second.do, second.fields())
    ]
    for vanishes in (True, False):
        if found := [pulse for pulse in short if pulse[3] == vanishes]:
            subject, start, end, _ = found[0]
            when = (
                f"at {start:g} s and again at {end:g} s" if end > start else f"twice at {end:g} s"
            )
            effect = "the first change never acts" if vanishes else "it lasts a whole tick"
            more = f" (and {len(found) - 1} more like it)" * (len(found) > 1)
            yield (
                f"{subject} changes {when}, which falls within one tick of {period * 1e3:g} ms, so "
                f"{effect}; a shorter period would resolve it{more}"
            )


def _delays(network: Network, timed: list[Timed], period: float) -> Iterator[str]:
    links = [(dgu.id, dgu.link) for dgu in network.dgus if dgu.link]
    links += [(event.dgu, event.link) for _, event in timed if isinstance(event, SetLink)]
    of_peers = [(pair.between, pair.link) for pair in network.peers if pair.link]
    of_peers += [(event.between, event.link) for _, event in timed if isinstance(event, SetPeers)]
    for ends, text in [(x, text) for x, link in of_peers if (text := link.rounding(period))][:1]:
        yield f"the link of peers {'–'.join(ends)}, and any like it: {text}"
    if rounded := [(dgu, text) for dgu, link in links if (text := link.rounding(period))]:
        first = rounded[0][1]
        alike = dict.fromkeys(dgu for dgu, text in rounded if text == first)
        others = sum(text != first for _, text in rounded)
        more = f" (and {others} more like it)" * bool(others)
        yield f"the link of DGU {list_ids(alike)}: {first}{more}"
