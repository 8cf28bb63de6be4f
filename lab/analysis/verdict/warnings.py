"""A run's failures and warnings. Alike warnings are merged into one, and the worst come first."""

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
    texts = [f"at {trip.at:g} s, {trip.text}" for trip in report.trips]
    if not record.complete:
        texts.append(f"the record is incomplete after {report.duration:g} s: {report.ended}")
    if record.manifest["clock"] == "lockstep":  # its numbers are no longer those of an offline run
        texts += [entry.text for entry in record.of_kind(journal.Left) if not entry.planned]
    return texts


def warnings(stats: Statistics, logs: AgentLogs, report: Report) -> list[str]:
    record = stats.record
    texts = [
        *_of_voltages(stats, report),
        *overload_clauses(report),
        *sharing_warnings(record, report),
        *_of_guarantee(stats, report),
        *_merged(e for e in _remarkable(record) if e.text not in report.failures),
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
        found = [e for e in notable_excursions(report) if (e.share > 0) == high]
        if found:
            others = likewise(e.node for e in found[1:])
            node = network.node(found[0].node)
            bare = "; without capacitance it takes the lines' whole kick, so give it its real c"
            yield excursion_clause(found[0], report) + others + bare * (high and not node.c)
    dead = [
        bus.id
        for bus in network.buses
        if bus.id not in network.island_of and (bus.load.r or bus.load.nonlinear)
    ]
    if dead:
        V = max(report.buses[bus].final_voltage for bus in dead)
        yield f"bus {list_ids(dead)} ends at {round(V, 3):z.3g} V: no line feeds its load"


def _of_guarantee(stats: Statistics, report: Report) -> Iterator[str]:
    uncertified_times = stats.guarantee.tracker.uncertified_times
    for spell in sorted(uncertified_times.values(), key=lambda spell: -max(spell.ticks.values())):
        times = {
            dgu: stats.record.time(spell.ticks[dgu]) for dgu in report.dgus if dgu in spell.ticks
        }
        others = [node for node in sorted(spell.causes) if node not in spell.longest.nodes]
        also = f" (elsewhere or at other times, {list_ids(others, 5)})" * bool(others)
        varied = not others and len(spell.reasons) > 1
        yield f"{_spent(times)} uncertified, {'longest ' * varied}as {spell.longest.text}{also}"
    times = {
        dgu: facts.saturated_time for dgu, facts in report.dgus.items() if facts.saturated_time
    }
    if times and not set(times) <= (
        uncertified_times["saturated"].causes if "saturated" in uncertified_times else set()
    ):
        yield f"{_spent(times)} saturated, which is outside the guarantee"


def _spent(times: dict[str, float]) -> str:
    alike = len(set(times.values())) == 1
    return f"DGU {list_ids(times)} spent {'' if alike else 'up to '}{max(times.values()):g} s"


def _remarkable(record: Record) -> Iterator[journal.Entry]:
    """The journal's entries that deserve a warning. Coverage and loading are judged afresh."""
    killed = {(event.tick, event.dgu) for event in record.events if isinstance(event, KillAgent)}
    yield from (e for e in record.of_kind(journal.Left) if (e.tick, e.dgu) not in killed)
    for entry in record.entries:
        match entry:
            case journal.Warned(topic=journal.COVERAGE | journal.OVERLOAD):
                pass
            case journal.Denied(outcome="invalid", by="operator"):
                pass  # a typing mistake, which the operator has been told of
            case journal.Warned() | journal.Refused() | journal.Denied():
                yield entry
            case journal.BrokerChanged(connected=False):
                yield entry


def _merged(entries: Iterable[journal.Entry]) -> Iterator[str]:
    """Entries are alike if they share a topic, or differ only in their DGU and their numbers."""
    alike: dict[str, dict[str, str]] = {}  # the texts, each with its DGU
    for entry in entries:
        dgu = getattr(entry, "dgu", None) or ""
        words = without_numbers(entry.text.replace(f"DGU {dgu}", "") if dgu else entry.text)
        alike.setdefault(getattr(entry, "topic", "") or words, {})[entry.text] = dgu
    for texts in alike.values():
        (first, _), *others = texts.items()
        dgus = list_ids(dict.fromkeys(dgu for _, dgu in others if dgu))
        where = f", for DGU {dgus}" * bool(dgus)
        yield first + f" (and {len(others)} more like it{where})" * bool(others)


def _of_waveforms(record: Record) -> Iterator[str]:
    if not waveforms_of(record).known_between_ticks:
        yield (
            "peaks between ticks are not known: the extremes, settling times and plots are those "
            f"of the samples, which are {record.period * 1e3:g} ms apart"
        )


def _of_agents(logs: AgentLogs) -> Iterator[str]:
    own = [(r.who.removeprefix("DGU "), r.text) for r in logs.remarks if r.kind == OWN_WARNING]
    return _merged(journal.Warned(f"DGU {dgu}: {text}", dgu=dgu) for dgu, text in own)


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
