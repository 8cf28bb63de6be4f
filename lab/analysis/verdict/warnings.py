"""A run's failures and warnings. Similar warnings are merged, and the worst come first."""

from collections.abc import Iterable, Iterator

from pnpgrid.agents.custom import OWN_WARNING
from pnpgrid.lab.analysis.measures.results import Report
from pnpgrid.lab.analysis.measures.statistics import Statistics
from pnpgrid.lab.analysis.reading.logs import AgentLogs
from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.lab.analysis.reading.waveforms import waveforms_of
from pnpgrid.lab.output.wording import counted
from pnpgrid.plant.grid.events import KillAgent
from pnpgrid.plant.grid.wording import likewise, list_ids, without_numbers
from pnpgrid.plant.recording import journal

from .sentences import collapse_clause, excursion_clause, notable_excursions, overload_clauses
from .sharing import sharing_warnings


def failures(record: Record, report: Report) -> list[str]:
    """Return a text for each thing that makes the run fail, and `pnpgrid run` exit with 1."""
    texts = [f"at {trip.at:g} s, {trip.text}" for trip in report.trips]
    if not record.complete:
        texts.append(f"the record is incomplete after {report.duration:g} s: {report.ended}")
    if record.manifest["clock"] == "lockstep":
        # Once an agent is lost, the numbers are no longer those of an offline run.
        texts += [entry.text for entry in record.of_kind(journal.Left) if not entry.planned]
    return texts


def warnings(stats: Statistics, logs: AgentLogs, report: Report) -> list[str]:
    """Return each warning once, the worst first. `report` must already have its failures."""
    record = stats.record
    texts = [
        *_of_voltages(stats, report),
        *overload_clauses(report),
        *sharing_warnings(record, report),
        *_of_guarantee(stats, report),
        *_merged(e for e in _entries_to_warn_of(record) if e.text not in report.failures),
        *_of_waveforms(record),
        *_of_agents(logs),
        *record.rounding,
        *_of_messages(report),
    ]
    return list(dict.fromkeys(texts))


def _of_voltages(stats: Statistics, report: Report) -> Iterator[str]:
    network = stats.record.final
    if collapse := collapse_clause(stats.endings, network):
        yield collapse
    for high in (True, False):
        excursions = [e for e in notable_excursions(report) if (e.share > 0) == high]
        if excursions:
            worst, *others = excursions
            text = excursion_clause(worst, report) + likewise(other.node for other in others)
            if high and not network.node(worst.node).c:
                text += (
                    "; without capacitance it takes the lines' whole kick, so give it its real c"
                )
            yield text
    dead = [
        bus.id
        for bus in network.buses
        if bus.id not in network.island_of and (bus.load.r or bus.load.nonlinear)
    ]
    if dead:
        V = max(report.buses[bus].final_voltage for bus in dead)
        yield f"bus {list_ids(dead)} ends at {round(V, 3):z.3g} V: no line feeds its load"


def _of_guarantee(stats: Statistics, report: Report) -> Iterator[str]:
    """Yield a warning for each topic that left DGUs uncertified, the longest first."""
    by_topic = stats.guarantee.tracker.uncertified_times
    for uncertified in sorted(by_topic.values(), key=lambda time: -max(time.ticks.values())):
        ticks, reason = uncertified.ticks, uncertified.longest
        times = {dgu: stats.record.time(ticks[dgu]) for dgu in report.dgus if dgu in ticks}
        other_causes = [node for node in sorted(uncertified.causes) if node not in reason.nodes]
        if other_causes:
            why = f"as {reason.text} (elsewhere or at other times, {list_ids(other_causes, 5)})"
        elif len(uncertified.reasons) > 1:
            why = f"longest as {reason.text}"
        else:
            why = f"as {reason.text}"
        yield f"{_time_spent(times)} uncertified, {why}"
    # Saturation needs no warning of its own if a warning above names all the saturated DGUs.
    named = by_topic["saturated"].causes if "saturated" in by_topic else set()
    saturated = {
        name: dgu.saturated_time for name, dgu in report.dgus.items() if dgu.saturated_time
    }
    if not named.issuperset(saturated):
        yield f"{_time_spent(saturated)} saturated, which is outside the guarantee"


def _time_spent(times: dict[str, float]) -> str:
    """Return words such as "DGU 1 spent 2 s". `times` has the seconds of each DGU."""
    all_equal = len(set(times.values())) == 1
    return f"DGU {list_ids(times)} spent {'' if all_equal else 'up to '}{max(times.values()):g} s"


def _entries_to_warn_of(record: Record) -> Iterator[journal.Entry]:
    """Yield the journal's entries that deserve a warning."""
    killed = {(event.tick, event.dgu) for event in record.events if isinstance(event, KillAgent)}
    yield from (e for e in record.of_kind(journal.Left) if (e.tick, e.dgu) not in killed)
    for entry in record.entries:
        match entry:
            case journal.Warned(topic=journal.COVERAGE | journal.OVERLOAD):
                pass  # the report judges these again, from the waveforms
            case journal.Denied(outcome="invalid", by="operator"):
                pass  # a typing mistake, which the operator has been told of
            case journal.Warned() | journal.Refused() | journal.Denied():
                yield entry
            case journal.BrokerChanged(connected=False):
                yield entry


def _merged(entries: Iterable[journal.Entry]) -> Iterator[str]:
    """Yield one text for each group of similar entries.

    Entries are similar if they share a topic, or differ only in their DGU and their numbers.
    """
    groups: dict[str, dict[str, str]] = {}  # each group has its texts, and the DGU of each text
    for entry in entries:
        dgu = getattr(entry, "dgu", None) or ""
        words = without_numbers(entry.text.replace(f"DGU {dgu}", "") if dgu else entry.text)
        groups.setdefault(getattr(entry, "topic", "") or words, {})[entry.text] = dgu
    for dgu_of in groups.values():
        first, *others = dgu_of
        dgus = list_ids(dict.fromkeys(dgu_of[text] for text in others if dgu_of[text]))
        where = f", for DGU {dgus}" if dgus else ""
        yield f"{first} (and {len(others)} more like it{where})" if others else first


def _of_waveforms(record: Record) -> Iterator[str]:
    if not waveforms_of(record).known_between_ticks:
        yield (
            "peaks between ticks are not known: the extremes, settling times and plots are those "
            f"of the samples, which are {record.period * 1e3:g} ms apart"
        )


def _of_agents(logs: AgentLogs) -> Iterator[str]:
    """Return the warnings that the user's own controllers wrote to their agents' logs."""
    entries = [
        journal.Warned(f"{remark.who}: {remark.text}", dgu=remark.who.removeprefix("DGU "))
        for remark in logs.remarks
        if remark.kind == OWN_WARNING
    ]
    return _merged(entries)


def _of_messages(report: Report) -> Iterator[str]:
    timing = report.timing
    if stray := (report.agent_to_agent_messages or 0) - (report.peer_messages or 0):
        yield (
            f"{stray} messages passed between agents that were not declared peers, "
            "so control was not decentralised"
        )
    if timing.overruns:
        yield (
            f"{timing.overruns} of {timing.ticks} ticks began more than a period late (the "
            f"worst by {timing.worst_lag * 1e3:.3g} ms), so this run did not keep to its clock"
        )
    if count := report.traffic.dropped.get("too_old"):
        yield (
            f"{counted(count, 'command')} arrived too old to be used; "
            "a longer max_age, or auto, allows for a slower link"
        )
    if count := report.unattributed_messages:
        yield f"{count} messages on the grid's topics could not be credited to any sender"
    if missing := report.logs.missing:
        yield (
            f"the folder lacks an agent's own log for DGU {list_ids(missing)}, so its design, its "
            "warnings and its view of the link are not shown; copy that log into logs/"
        )
