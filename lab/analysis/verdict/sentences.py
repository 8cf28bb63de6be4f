"""The sentences that sum a run up. People quote them, so none may read better than the run was."""

from collections.abc import Iterator, Sequence
from math import floor, log10

from pnpgrid.lab.analysis.measures.outcome import (
    AT_REST,
    COLLAPSED,
    MOVING,
    OSCILLATING,
    TRIPPED,
    Swing,
    worst,
)
from pnpgrid.lab.analysis.measures.phases import Ending
from pnpgrid.lab.analysis.measures.results import DguResult, Excursion, LineResult, Report
from pnpgrid.lab.output.wording import counted, percent, volts, warning_count
from pnpgrid.plant.grid.equilibrium import why_collapsed
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.wording import likewise, list_ids

from .sharing import is_meant_to_share, sharing_sentences


def is_clean(report: Report) -> bool:
    """Nothing about the run needs a second look."""
    windows = [*report.events, report.black_start]
    return (
        report.outcome == AT_REST
        and all(event.outcome == AT_REST and event.settled for event in report.events)
        and all(window.outcome in (AT_REST, MOVING) for window in windows)
        and all(dgu.settled for dgu in report.dgus.values())
        and not (report.failures or report.warnings or report.unstable_rests)
    )


def verdict(report: Report, endings: Sequence[Ending], network: Network) -> str:
    """`endings` are those of the run's last phase, and `network` is that phase's."""
    sentences = []
    if not report.complete:
        sentences.append(f"The run is incomplete: {report.ended}.")
    if report.trips:
        tripped = dict.fromkeys(trip.dgu for trip in report.trips)
        sentences.append(f"The protection tripped DGU {list_ids(tripped)}.")
    if running := [ending for ending in endings if ending.outcome != TRIPPED]:
        subject = "The grid" if len(running) == len(endings) else "The rest of the grid"
        sentences.append(f"{subject} {_how_it_ended(running, network)}{_profile(running)}.")
    sentences += [
        f"But that state is UNSTABLE in the island of DGU {list_ids(rest.dgus)}: a disturbance "
        f"would grow at {rest.growth_rate:.2g}/s."
        for rest in report.unstable_rests[:1]
    ]
    sentences += [
        *(f"But {clause}." for clause in starved_clauses(report)),
        *sharing_sentences(report),
        *_offsets(report),
        *_excursions(report),
        *_overloads(report),
        *_earlier_windows(report),
    ]
    if orphans := [dgu for dgu, facts in report.dgus.items() if not facts.has_agent]:
        sentences.append(f"DGU {list_ids(orphans)} ended without an agent.")
    sentences += [_certification(report), warning_count(len(report.warnings))]
    return " ".join(filter(None, sentences))


def starved_clauses(report: Report) -> list[str]:
    """A grid under held commands comes to rest too, and often sooner."""
    starved = [dgu for dgu, facts in report.dgus.items() if facts.starved]
    text = f"nothing regulated DGU {list_ids(starved)} at the end, as no command came through"
    late = " within its max_age" * bool(report.traffic.dropped.get("too_old"))
    return [text + late] * bool(starved)


def _how_it_ended(endings: Sequence[Ending], network: Network) -> str:
    outcome = worst([ending.outcome for ending in endings])
    drifts = [ending.drift for ending in endings if ending.drift]
    if outcome == OSCILLATING:
        swings = max(
            (ending.swings for ending in endings if ending.swings),
            key=lambda swings: max(swing.high - swing.low for swing in swings),
        )
        return f"ended oscillating: {', and '.join(_swing(swing, network) for swing in swings)}"
    if outcome == COLLAPSED:
        return f"ended collapsed: {collapse_clause(endings, network)}"
    if outcome == MOVING:
        drift = max(drifts, key=lambda drift: drift.target is not None)
        name, unit = _signal(drift.signal, network)
        if drift.signal >= network.shape.line_I.start and (drift.target or drift.value) < 0:
            name, _ = _signal(drift.signal, network, backwards=True)
            drift = drift._replace(value=-drift.value, target=drift.target and -drift.target)
        if drift.target is None:
            return (
                f"was still moving at the end: {name}, at {drift.value:z.4g} {unit}, had not "
                f"come to rest"
            )
        value, target = _apart(drift.value, drift.target)
        slow = drift.time_constant and drift.time_constant > 1
        pace = f" with a time constant of {drift.time_constant:.2g} s" if slow else ""
        return (
            f"was still moving at the end: {name} is {value} {unit}, on its way to {target} "
            f"{unit}{pace}"
        )
    noise = [ending.noise for ending in endings if ending.noise is not None]
    text = "ended at rest" + (f", above a noise floor of {volts(max(noise))} RMS" if noise else "")
    band = max(ending.noise_band for ending in endings)
    return text + f", which widens the band of rest to ±{volts(band)}" * bool(band)


def _profile(endings: Sequence[Ending]) -> str:
    outcome = worst([ending.outcome for ending in endings])
    driven = any(ending.driven and ending.outcome == outcome != AT_REST for ending in endings)
    return ", under a load profile that steps to the end" * driven


def _swing(swing: Swing, network: Network) -> str:
    (name, unit), (low, high) = _signal(swing.signal, network), _apart(swing.low, swing.high)
    return f"{name} swings between {low} and {high} {unit}"


def _signal(at: int, network: Network, *, backwards: bool = False) -> tuple[str, str]:
    """The name and the unit of a place in the state."""
    shape = network.shape
    if at < shape.I.start:
        return f"the voltage of {network.label(network.nodes[at].id)}", "V"
    if at < shape.line_I.start:
        return f"the current of DGU {network.dgus[at - shape.I.start].id}", "A"
    a, b = network.lines[at - shape.line_I.start].between[:: -1 if backwards else 1]
    return f"the current in the line from {a} to {b}", "A"


def _apart(a: float, b: float) -> tuple[str, str]:
    """Two numbers, with enough decimals to show how they differ."""
    decimals = min(max(2 - floor(log10(abs(a - b) or 1)), 0), 6)
    first, second = (f"{round(x, decimals):z.12g}" for x in (a, b))
    return first, second


def collapse_clause(endings: Sequence[Ending], network: Network) -> str:
    found = sorted(
        (item for ending in endings for item in ending.collapsed.items()), key=lambda item: item[1]
    )
    if not found:
        return ""
    (node, V), others = found[0], [node for node, _ in found[1:]]
    why = why_collapsed(network, node, V)
    return f"{network.label(node)} ends at {V:z.2f} V, {why}{likewise(others)}"


def _offsets(report: Report) -> Iterator[str]:
    """An offset from the reference is not motion, so it gets a sentence of its own."""
    dgus = report.dgus
    furthest = max(dgus, key=lambda dgu: abs(dgus[dgu].offset))
    error = dgus[furthest].offset
    unsettled = [dgu for dgu, facts in dgus.items() if not facts.settled]
    if report.outcome != AT_REST:
        if unsettled and not is_meant_to_share(report):
            yield (
                f"DGU {list_ids(unsettled)} had not settled within {percent(report.band)} of the "
                f"reference; the largest final error is {abs(error):.3g} V."
            )
    elif unsettled:
        side = "below" if error < 0 else "above"
        yield (
            f"The largest offset is that of DGU {furthest}, {volts(abs(error))} {side} its "
            f"reference{', without the ripple' * (report.model == 'switching')}."
        )
    else:
        error = max(abs(facts.final_error) for facts in dgus.values())
        within = f"ended within {abs(error) * 1e3 + 0.05:.1f} mV of its reference."
        calm = not (notable_excursions(report) or _overloads(report) or [*_earlier_windows(report)])
        yield f"Every DGU settled, and {within}" if calm else f"Each DGU {within}"


def notable_excursions(report: Report) -> list[Excursion]:
    """All but a node's ending low, where the outcome already says that it has not come up."""
    final = {node: facts.final_voltage for node, facts in report.dgus.items()}
    final |= {node: facts.final_voltage for node, facts in report.buses.items()}
    return [
        excursion
        for excursion in report.excursions
        if excursion.share > 0
        or report.outcome not in (MOVING, COLLAPSED)
        or excursion.voltage < final[excursion.node] - 0.01 * excursion.reference
    ]


def excursion_clause(excursion: Excursion, report: Report) -> str:
    kind = "DGU" if excursion.node in report.dgus else "bus"
    verb, side = ("peaked at", "above") if excursion.share > 0 else ("fell to", "below")
    return (
        f"{kind} {excursion.node} {verb} {excursion.voltage:z.1f} V at {excursion.at:g} s, "
        f"{abs(excursion.share) * 100:.0f} % {side} {excursion.reference:g} V"
    )


def _excursions(report: Report) -> Iterator[str]:
    found = notable_excursions(report)
    worst_of_each = list({e.share > 0: e for e in reversed(found)}.values())
    if worst_of_each:
        clauses = [excursion_clause(e, report) for e in found if e in worst_of_each]
        more = f"; and {counted(len(found) - len(clauses), 'lesser one')}" * (
            len(found) > len(clauses)
        )
        low = min(dgu.i_min for dgu in report.dgus.values())
        high = max(dgu.i_max for dgu in report.dgus.values())
        yield f"Excursions beyond 20 %: {'; '.join(clauses)}{more}."
        yield f"The DGUs' currents spanned {low:z.1f} to {high:z.1f} A."


def overload_clauses(report: Report) -> list[str]:
    """The worst DGU, and the worst line."""
    kinds: list[dict[str, DguResult | LineResult]] = [
        {f"DGU {name}": dgu for name, dgu in report.dgus.items()},
        {f"line {'–'.join(line.between)}": line for line in report.lines},
    ]
    clauses = []
    for parts in kinds:
        over = sorted(
            (-(x.peak_loading or 0), name) for name, x in parts.items() if x.overload_time
        )
        if over:
            part, others = parts[name := over[0][1]], [name for _, name in over[1:]]
            clauses.append(
                f"{name} was beyond its rating of {part.rating:g} A for {part.overload_time:g} s, "
                f"with up to {part.peak_current:.4g} A{likewise(others)}"
            )
    return clauses


def _overloads(report: Report) -> list[str]:
    return [f"{clause[0].upper()}{clause[1:]}." for clause in overload_clauses(report)]


def start_name(report: Report) -> str:
    return "black start" if report.start == "black" else "start"


def _earlier_windows(report: Report) -> Iterator[str]:
    start, events = report.black_start, report.events
    if start.outcome in (OSCILLATING, COLLAPSED) and start.until < report.duration:
        yield f"The {start_name(report)} left it {start.outcome}."
    restless = [event for event in events if event.outcome != AT_REST]
    earlier = [event for event in restless if event.until < report.duration]
    if earlier or (restless and len(events) > 1):
        text = f"The grid did not settle after {len(restless)} of {counted(len(events), 'event')}"
        outcome = worst([event.outcome for event in earlier if event.outcome != TRIPPED])
        first = next((event for event in earlier if event.outcome == outcome), None)
        yield f"{text}: it was {outcome} at {first.until:g} s." if first else f"{text}."


def _certification(report: Report) -> str:
    times = {dgu: f.uncertified_time for dgu, f in report.dgus.items() if f.uncertified_time}
    if not times:
        caveat = ", which promises stability but no limit on peaks" * bool(report.excursions)
        if report.start == "black" and any(dgu.floor_voltage for dgu in report.dgus.values()):
            caveat = ", though for constant power that leaves out the black start's climb"
        return f"It was certified throughout{caveat}."
    who = "It" if len(times) == len(report.dgus) else f"The island of DGU {list_ids(times)}"
    least, most = min(times.values()), max(times.values())
    if least == report.duration:
        return f"{who} was uncertified throughout."
    span = f"{most:g} s" if least == most else f"{least:g} to {most:g} s, depending on the DGU,"
    return f"{who} was uncertified for {span} of the {report.duration:g} s."
