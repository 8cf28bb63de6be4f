"""What makes a run fail, and the findings about its journal, its logs and its messages."""

from collections.abc import Iterable, Iterator

from pnpgrid.agents.custom import OWN_WARNING
from pnpgrid.lab.analysis.measures.results import Report
from pnpgrid.lab.analysis.reading.logs import AgentLogs
from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.lab.analysis.reading.waveforms import waveforms_of
from pnpgrid.lab.output.wording import counted
from pnpgrid.plant.grid.events import KillAgent
from pnpgrid.plant.grid.findings import Finding, finding
from pnpgrid.plant.grid.wording import list_ids, without_numbers
from pnpgrid.plant.recording import journal


def failures(record: Record, report: Report) -> list[str]:
    """Return a text for each thing that makes the run fail, and `pnpgrid run` exit with 1."""
    texts = [f"at {trip.at:g} s, {trip.text}" for trip in report.trips]
    if not record.complete:
        texts.append(f"the record is incomplete after {report.duration:g} s: {report.ended}")
    if record.ends_silent:
        since = record.time(record.silences[-1][0])
        texts.append(f"the outside plant was silent from {since:g} s to the end")
    if record.manifest["clock"] == "lockstep":
        # Once an agent is lost, the numbers are no longer those of an offline run.
        texts += [entry.text for entry in record.of_kind(journal.Left) if not entry.planned]
    return texts


def of_journal_and_logs(record: Record, logs: AgentLogs, report: Report) -> Iterator[Finding]:
    """Yield the findings that come from the plant's journal, the agents' logs and the clock."""
    entries = list(_entries_to_warn_of(record))
    yield from _merged("denied", (e for e in entries if isinstance(e, journal.Denied)))
    yield from _merged("journal", (e for e in entries if not isinstance(e, journal.Denied)))
    yield from _merged("agent", _warnings_of_agents(logs))
    for text in (*_of_waveforms(record), *record.rounding):
        yield finding("record", [], text)
    yield from _of_messages(report)


def _entries_to_warn_of(record: Record) -> Iterator[journal.Entry]:
    """Yield the journal's entries that deserve a warning."""
    killed = {(event.tick, event.dgu) for event in record.events if isinstance(event, KillAgent)}
    yield from (e for e in record.of_kind(journal.Left) if (e.tick, e.dgu) not in killed)
    for entry in record.entries:
        match entry:
            case journal.Warned(topic=journal.COVERAGE | journal.OVERLOAD):
                pass  # the report judges these again, from the waveforms
            case journal.Warned(topic=journal.SILENT | journal.HEARD_AGAIN):
                pass  # these have findings of their own
            case journal.Denied(outcome="invalid", by="operator"):
                pass  # a typing mistake, which the operator has been told of
            case journal.Warned() | journal.Refused() | journal.Denied():
                yield entry
            case journal.BrokerChanged(connected=False):
                yield entry


def _merged(kind: str, entries: Iterable[journal.Entry]) -> Iterator[Finding]:
    """Yield one finding for each group of similar entries.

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
        text = f"{first} (and {len(others)} more like it{where})" if others else first
        yield finding(kind, filter(None, dgu_of.values()), text)


def _of_waveforms(record: Record) -> Iterator[str]:
    if not waveforms_of(record).known_between_ticks:
        yield (
            "peaks between ticks are not known: the extremes, settling times and plots are those "
            f"of the samples, which are {record.period * 1e3:g} ms apart"
        )


def _warnings_of_agents(logs: AgentLogs) -> list[journal.Entry]:
    """Return the warnings that the user's own controllers wrote to their agents' logs."""
    return [
        journal.Warned(f"{remark.who}: {remark.text}", dgu=remark.who.removeprefix("DGU "))
        for remark in logs.remarks
        if remark.kind == OWN_WARNING
    ]


def _of_messages(report: Report) -> Iterator[Finding]:
    timing = report.timing
    if stray := (report.agent_to_agent_messages or 0) - (report.peer_messages or 0):
        yield finding(
            "messages",
            [],
            f"{stray} messages passed between agents that were not declared peers, "
            "so control was not decentralised",
        )
    if timing.overruns:
        yield finding(
            "timing",
            [],
            f"{timing.overruns} of {timing.ticks} ticks began more than a period late (the "
            f"worst by {timing.worst_lag * 1e3:.3g} ms), so this run did not keep to its clock",
        )
    if count := report.traffic.dropped.get("too_old"):
        yield finding(
            "timing",
            [],
            f"{counted(count, 'command')} arrived too old to be used; "
            "a longer max_age, or auto, allows for a slower link",
        )
    if count := report.unattributed_messages:
        text = f"{count} messages on the grid's topics could not be credited to any sender"
        yield finding("messages", [], text)
    if missing := report.logs.missing:
        yield finding(
            "record",
            missing,
            f"the folder lacks an agent's own log for DGU {list_ids(missing)}, so its design, its "
            "warnings and its view of the link are not shown; copy that log into logs/",
        )
