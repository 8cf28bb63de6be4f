"""The verdict: the paragraph that sums up a run.

People quote the verdict. Therefore no sentence may make the run look better than it was.
"""

from collections.abc import Iterator, Sequence

from pnpgrid.lab.analysis.measures.outcome import AT_REST, COLLAPSED, OSCILLATING, TRIPPED, worst
from pnpgrid.lab.analysis.measures.phases import Ending
from pnpgrid.lab.analysis.measures.results import Excursion, Report
from pnpgrid.lab.output.wording import counted, percent, volts, warning_count
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.wording import list_ids

from .ending import ending_sentence
from .sentences import (
    excursion_clause,
    notable_excursions,
    overload_clauses,
    start_name,
    starved_clauses,
)
from .sharing import is_meant_to_share, sharing_sentences


def verdict(report: Report, endings: Sequence[Ending], network: Network) -> str:
    """Return the verdict. `endings` and `network` belong to the last phase of the run."""
    sentences = []
    if not report.complete:
        sentences.append(f"The run is incomplete: {report.ended}.")
    if report.trips:
        tripped = dict.fromkeys(trip.dgu for trip in report.trips)
        sentences.append(f"The protection tripped DGU {list_ids(tripped)}.")
    sentences.append(ending_sentence(endings, network))
    if report.unstable_rests:
        unstable = report.unstable_rests[0]
        sentences.append(
            f"But that state is UNSTABLE in the island of DGU {list_ids(unstable.dgus)}: a "
            f"disturbance would grow at {unstable.growth_rate:.2g}/s."
        )
    sentences += [f"But {clause}." for clause in starved_clauses(report)]
    sentences += sharing_sentences(report)
    incidents = [*_excursions(report), *_overloads(report), *_earlier_windows(report)]
    sentences.append(_offset(report, had_incidents=bool(incidents)))
    sentences += incidents
    without_agent = [name for name, dgu in report.dgus.items() if not dgu.has_agent]
    if without_agent:
        sentences.append(f"DGU {list_ids(without_agent)} ended without an agent.")
    sentences += [_certification(report), warning_count(len(report.warnings))]
    return " ".join(sentence for sentence in sentences if sentence)


def _offset(report: Report, *, had_incidents: bool) -> str:
    """Say how far the DGUs ended from their references, or return "".

    The outcome only says whether the grid still moves. A grid in a steady state can have an offset.
    """
    dgus = report.dgus
    furthest = max(dgus, key=lambda name: abs(dgus[name].offset))
    offset = dgus[furthest].offset
    unsettled = [name for name, dgu in dgus.items() if not dgu.settled]
    if report.outcome != AT_REST:
        if not unsettled or is_meant_to_share(report):
            return ""
        return (
            f"DGU {list_ids(unsettled)} had not settled within {percent(report.band)} of the "
            f"reference; the largest final error is {abs(offset):.3g} V."
        )
    if unsettled:
        side = "below" if offset < 0 else "above"
        ripple = ", without the ripple" if report.model == "switching" else ""
        return (
            f"The largest offset is that of DGU {furthest}, {volts(abs(offset))} {side} its "
            f"reference{ripple}."
        )
    error = max(abs(dgu.final_error) for dgu in dgus.values())
    millivolts = error * 1e3 + 0.05  # half of the last digit, so that the bound is rounded up
    within = f"ended within {millivolts:.1f} mV of its reference."
    return f"Each DGU {within}" if had_incidents else f"Every DGU settled, and {within}"


def _excursions(report: Report) -> Iterator[str]:
    """Name the worst peak and the worst dip of a voltage, and count the other excursions."""
    excursions = notable_excursions(report)
    if not excursions:
        return
    worst_on_side: dict[bool, Excursion] = {}  # by whether the voltage was above its reference
    for excursion in excursions:  # the largest comes first
        worst_on_side.setdefault(excursion.share > 0, excursion)
    text = "; ".join(excursion_clause(excursion, report) for excursion in worst_on_side.values())
    left_out = len(excursions) - len(worst_on_side)
    if left_out:
        text += f"; and {counted(left_out, 'lesser one')}"
    low = min(dgu.i_min for dgu in report.dgus.values())
    high = max(dgu.i_max for dgu in report.dgus.values())
    yield f"Excursions beyond 20 %: {text}."
    yield f"The DGUs' currents spanned {low:z.1f} to {high:z.1f} A."


def _overloads(report: Report) -> list[str]:
    return [f"{clause[0].upper()}{clause[1:]}." for clause in overload_clauses(report)]


def _earlier_windows(report: Report) -> Iterator[str]:
    """Say whether the start, or an event before the last, ended without a steady state."""
    start, events = report.black_start, report.events
    if start.outcome in (OSCILLATING, COLLAPSED) and start.until < report.duration:
        yield f"The {start_name(report)} left it {start.outcome}."
    unsteady = [event for event in events if event.outcome != AT_REST]
    earlier = [event for event in unsteady if event.until < report.duration]
    if earlier or (unsteady and len(events) > 1):
        text = f"The grid did not settle after {len(unsteady)} of {counted(len(events), 'event')}"
        outcome = worst([event.outcome for event in earlier if event.outcome != TRIPPED])
        first = next((event for event in earlier if event.outcome == outcome), None)
        yield f"{text}: it was {outcome} at {first.until:g} s." if first else f"{text}."


def _certification(report: Report) -> str:
    """Say for how long the grid was uncertified, or else what its certificate does not promise."""
    dgus = report.dgus
    times = {name: dgu.uncertified_time for name, dgu in dgus.items() if dgu.uncertified_time}
    if not times:
        if report.start == "black" and any(dgu.floor_voltage for dgu in dgus.values()):
            caveat = ", though for constant power that leaves out the black start's climb"
        elif report.excursions:
            caveat = ", which promises stability but no limit on peaks"
        else:
            caveat = ""
        return f"It was certified throughout{caveat}."
    subject = "It" if len(times) == len(dgus) else f"The island of DGU {list_ids(times)}"
    least, most = min(times.values()), max(times.values())
    if least == report.duration:
        return f"{subject} was uncertified throughout."
    span = f"{most:g} s" if least == most else f"{least:g} to {most:g} s, depending on the DGU,"
    return f"{subject} was uncertified for {span} of the {report.duration:g} s."
