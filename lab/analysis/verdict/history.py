"""The findings about the course of a run: trips, overloads, excursions and uncertified time."""

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from pnpgrid.lab.analysis.measures.outcome import (
    AT_REST,
    COLLAPSED,
    MOVING,
    OSCILLATING,
    TRIPPED,
    worst,
)
from pnpgrid.lab.analysis.measures.results import (
    DguResult,
    Excursion,
    LineResult,
    Report,
    UncertifiedCause,
)
from pnpgrid.lab.analysis.measures.statistics import Statistics
from pnpgrid.lab.checking.model import model_result
from pnpgrid.lab.output.wording import counted
from pnpgrid.plant.grid.condition import Condition, far_voltages, of_far_voltages
from pnpgrid.plant.grid.findings import UNSTABLE, Finding, finding
from pnpgrid.plant.grid.tracking import UncertifiedTime
from pnpgrid.plant.grid.wording import likewise, list_ids

# Kinds of finding.
INCIDENTS = (
    "was silent",
    "was unserved",
    "excursion",
    "inrush",
    "was limited",
    "was unstable",
    "was overloaded",
    "was unsettled",
)

_MOST_ANALYSED = 50  # DGUs in an island whose earlier stability is looked into
_DIP_BELOW_FINAL = 0.01  # of the reference: a smaller dip is the same as the final voltage


def start_name(report: Report) -> str:
    """Return the name of the window before the first event: "black start" or "start"."""
    return "black start" if report.start == "black" else "start"


def of_trips(report: Report) -> Iterator[Finding]:
    """Yield a finding that names every DGU that tripped, and gives the cause of the first trip."""
    if report.trips:
        ids = list(dict.fromkeys(trip.dgu for trip in report.trips))
        first = report.trips[0]
        cause = first.text.removeprefix(f"trip DGU {first.dgu}: ")
        which = f"DGU {first.dgu} was the first, " if len(report.trips) > 1 else ""
        text = f"the protection tripped DGU {list_ids(ids)}: {which}at {first.at:g} s, {cause}"
        yield finding("tripped", ids, text)


def of_lost_supply(stats: Statistics, report: Report) -> Iterator[Finding]:
    """Yield a finding if a load had no supply for a time, but has one at the end."""
    if nodes := [node for node in stats.guarantee.ever_unserved if node not in report.unserved]:
        text, time = f"the load at {list_ids(nodes)} had no supply for ", report.unserved_time
        if len(stats.guarantee.ever_unserved) == 1:
            text += f"{time:g} s"
        else:
            text += f"a time; some load had none for {time:g} s"
        yield finding("was unserved", nodes, text)


def of_overloads(report: Report) -> Iterator[Finding]:
    """Yield findings for the DGUs and lines that are, or were, beyond their ratings."""
    parts: dict[str, DguResult | LineResult] = {}
    nodes: dict[str, list[str]] = {}
    for dgu, result in report.dgus.items():
        parts[f"DGU {dgu}"], nodes[f"DGU {dgu}"] = result, [dgu]
    for line in report.lines:
        name = f"line {'–'.join(line.between)}"
        if name not in parts or (line.loading or 0, line.overload_time) > (
            parts[name].loading or 0,
            parts[name].overload_time,
        ):
            parts[name], nodes[name] = line, line.between  # the worst of parallel lines
    at_end = [name for name, part in parts.items() if (part.loading or 0) > 1]
    earlier = [name for name, part in parts.items() if part.overload_time and name not in at_end]
    for kind, names in (("overloaded", at_end), ("was overloaded", earlier)):
        if names:
            names.sort(key=lambda name: (-(parts[name].peak_loading or 0), name))
            text = _overload_clause(parts, names, at_end=kind == "overloaded")
            yield finding(kind, (node for name in names for node in nodes[name]), text)


def _overload_clause(
    parts: Mapping[str, DguResult | LineResult], names: list[str], *, at_end: bool
) -> str:
    name, *others = names
    part = parts[name]
    # A line has no rating at the end if a plug-in has replaced it with one that has none.
    rating = f"its rating of {part.rating:g} A" if part.rating else "its earlier rating"
    text = (
        f"{name} was beyond {rating} for {part.overload_time:.4g} s, "
        f"with up to {part.peak_current:.4g} A"
    )
    if at_end:
        text += f", and still is at the end, with {abs(part.final_current):.4g} A"
    return text + likewise(others)


def of_earlier_limits(stats: Statistics, condition: Condition) -> Iterator[Finding]:
    """Yield findings for the DGUs that were at their current limit or empty, and now regulate."""
    sources = stats.sources
    states = {
        "was at its current limit": sources.ticks_at_i_limit,
        "had an empty battery": sources.ticks_empty,
    }
    for state, ticks in states.items():
        if ids := [
            dgu for dgu, count in ticks.most_common() if count and dgu not in condition.limited
        ]:
            first, *others = ids
            text = (
                f"DGU {first} {state} for {stats.record.time(ticks[first]):g} s, and did not "
                f"regulate then{likewise(others, 'DGU')}"
            )
            yield finding("was limited", ids, text)


def of_inrushes(stats: Statistics) -> Iterator[Finding]:
    """Yield a finding for the boosts whose current went beyond what their limits allow."""
    if inrushes := stats.sources.inrushes:
        first, *others = ids = sorted(inrushes, key=lambda dgu: -inrushes[dgu].current)
        current, limit = inrushes[first]
        text = (
            f"DGU {first} carried up to {current:.4g} A, BEYOND its limit of {limit:.4g} A, as a "
            "boost cannot limit its current while its voltage is below its source's"
        )
        if stats.record.final.dgu(first).hardware.pv:
            text += "; a real panel could not give that, yet the energies include it"
        yield finding("inrush", ids, text + likewise(others, "DGU"))


def of_excursions(report: Report, stats: Statistics) -> Iterator[Finding]:
    """Yield findings for the voltages that stay far off, for the worst peak, and the worst dip."""
    network, lasting = stats.final_control.condition.network, dict[str, float]()
    at_rest = {dgu for ending in stats.endings if ending.outcome == AT_REST for dgu in ending.dgus}
    for island, places in zip(network.islands, network.places, strict=True):
        if at_rest.issuperset(island.dgu_index):
            lasting |= far_voltages(island, stats.final.state[places.nodes])
    yield from of_far_voltages(network, lasting)
    excursions = [
        each
        for each in _notable_excursions(report)
        if abs(each.share - lasting.get(each.node, 0.0)) > _DIP_BELOW_FINAL
    ]
    for high in (True, False):
        on_this_side = [each for each in excursions if (each.share > 0) == high]
        if not on_this_side:
            continue
        largest, *others = on_this_side
        verb, side = ("peaked at", "above") if high else ("fell to", "below")
        text = (
            f"{network.label(largest.node)} {verb} {largest.voltage:z.1f} V at {largest.at:g} s, "
            f"{abs(largest.share) * 100:.0f} % {side} {largest.reference:g} V"
            f"{likewise(other.node for other in others)}"
        )
        if high and not network.node(largest.node).c:
            text += "; without capacitance it takes the lines' whole kick, so give it its real c"
        yield finding("excursion", (each.node for each in on_this_side), text)


def _notable_excursions(report: Report) -> list[Excursion]:
    """Return the excursions that tell more than the outcome does, the largest first.

    If the run ended moving or collapsed, the outcome already says that a voltage ends low. A dip
    is then left out, unless it went clearly below the node's final voltage.
    """
    if report.outcome not in (MOVING, COLLAPSED):
        return list(report.excursions)
    final = {name: dgu.final_voltage for name, dgu in report.dgus.items()}
    final |= {name: bus.final_voltage for name, bus in report.buses.items()}
    return [
        excursion
        for excursion in report.excursions
        if excursion.share > 0
        or excursion.voltage < final[excursion.node] - _DIP_BELOW_FINAL * excursion.reference
    ]


def of_earlier_windows(report: Report) -> Iterator[Finding]:
    """Say whether the start, or an event before the last, ended without a steady state."""
    start, events = report.black_start, report.events
    if start.outcome in (OSCILLATING, COLLAPSED) and start.until < report.duration:
        yield finding("was unsettled", [], f"the {start_name(report)} left it {start.outcome}")
    unsteady = [event for event in events if event.outcome != AT_REST]
    earlier = [event for event in unsteady if event.until < report.duration]
    if earlier or (unsteady and len(events) > 1):
        text = f"the grid did not settle after {len(unsteady)} of {counted(len(events), 'event')}"
        outcome = worst([event.outcome for event in earlier if event.outcome != TRIPPED])
        if first := next((event for event in earlier if event.outcome == outcome), None):
            text += f": it was {outcome} at {first.until:g} s"
        yield finding("was unsettled", [], text)


def of_earlier_instability(stats: Statistics, unstable_now: Collection[str]) -> Iterator[Finding]:
    """Yield a finding for the first island that was unstable before an event, and is not now."""
    for phase, condition in stats.uncertified_phases:
        for island in condition.network.islands:
            ids = list(island.dgu_index)
            if ids[0] in condition.certified or ids[0] in unstable_now or len(ids) > _MOST_ANALYSED:
                continue
            from_above = np.full(len(island.nodes), max(dgu.vref for dgu in island.dgus))
            if model_result(condition, island, from_above).stability == UNSTABLE:
                until = stats.record.time(phase.end)
                text = f"just before {until:g} s, the island of DGU {list_ids(ids)} was UNSTABLE"
                yield finding("was unstable", ids, text)
                return


def _longest_first(stats: Statistics) -> list[UncertifiedTime]:
    times = stats.guarantee.tracker.uncertified_times.values()
    return sorted(times, key=lambda time: -max(time.ticks.values()))


def uncertified_causes(stats: Statistics) -> list[UncertifiedCause]:
    """Return the total time of each cause of being uncertified, the longest first."""
    return [
        UncertifiedCause(
            reason=time.longest.text,
            nodes=sorted(time.causes),
            time=stats.record.time(max(time.ticks.values())),
        )
        for time in _longest_first(stats)
    ]


def of_certificates(stats: Statistics, report: Report) -> Iterator[Finding]:
    """Yield a finding for each cause of uncertified time, or a note that there was none."""
    for time in _longest_first(stats):
        reason, ids = time.longest, [dgu for dgu in report.dgus if dgu in time.ticks]
        other_causes = [node for node in sorted(time.causes) if node not in reason.nodes]
        if other_causes:
            why = f"as {reason.text} (elsewhere or at other times, {list_ids(other_causes, 5)})"
        elif len(time.reasons) > 1:
            why = f"longest as {reason.text}"
        else:
            why = f"as {reason.text}"
        least, most = (stats.record.time(pick(time.ticks.values())) for pick in (min, max))
        if least == report.duration:
            span = "throughout"
        else:
            span = f"for {'' if least == most else 'up to '}{most:g} s of the {report.duration:g} s"
        subject = (
            "the grid" if len(ids) == len(report.dgus) else f"the island of DGU {list_ids(ids)}"
        )
        text = f"{subject} was uncertified {span}, {why}"
        yield finding("uncertified", [*reason.nodes, *other_causes], text)
    if not report.certified_throughout:
        return
    if report.unserved_time:
        caveat = ", which promises stability, and says nothing of supply"
    elif report.start == "black" and any(c.floors for c in stats.guarantee.tracker.coverages):
        caveat = ", though for constant power that leaves out the black start's climb"
    elif report.excursions:
        caveat = ", which promises stability but no limit on peaks"
    else:
        caveat = ""
    yield finding("certified", [], f"it was certified throughout{caveat}")
