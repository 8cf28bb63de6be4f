"""The report as plain data: what `report --json` prints. docs/analysis.md defines the fields."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import msgspec

from ...plant.grid.events import KillAgent, Plug, Trip, node_of
from ...plant.grid.network import list_ids
from ...plant.recording.journal import (
    BrokerChanged,
    Denied,
    Happened,
    Joined,
    Left,
    Refused,
    Warned,
)
from .logs import AgentLogs
from .record import Record
from .results import FORMAT, Report
from .statistics import Statistics
from .tables import counted
from .transients import BAND

_DETAILED = 200_000  # events times DGUs, up to which each event lists every DGU


def analyse(folder: Path) -> tuple[Statistics, AgentLogs, Report]:
    record = Record(folder)
    stats, logs = Statistics(record), AgentLogs(record)
    return stats, logs, summarise(stats, logs)


def summarise(stats: Statistics, logs: AgentLogs) -> Report:
    record = stats.record
    traffic, joins = record.traffic.fields() if record.traffic else {}, record.of_kind(Joined)
    report = {
        "format": FORMAT,
        "name": record.experiment.name,
        "verdict": "",
        "complete": record.complete,
        "ended": record.end.reason if record.end else "it was cut off, or is still running",
        "duration": record.time(record.rows - 1),
        "period": record.period,
        "model": "switching" if record.experiment.switching_frequency else "averaged",
        "timing": _timing(stats),
        "dgus": _dgus(stats, joins),
        "buses": _buses(stats),
        "black_start": stats.transients.after(None),
        "events": _events(stats),
        "denials": [
            {"at": entry.t, **{key: getattr(entry, key) for key in ("do", "dgu", "by", "reason")}}
            for entry in record.of_kind(Denied)
        ],
        "trips": [
            {"at": entry.t, "dgu": entry.event.dgu, "text": entry.text}
            for entry in record.of_kind(Happened)
            if isinstance(entry.event, Trip)
        ],
        **{key: traffic.get(key) for key in ("agent_to_agent_messages", "unattributed_messages")},
        "traffic": {
            "counted_until": traffic.get("t"),
            "published": traffic.get("published", []),
            "subscribed": {entry.dgu: entry.agent.subscriptions for entry in joins},
            "dropped": traffic.get("dropped", {}),
            "dropped_by_agents": traffic.get("dropped_by_agents", {}),
        },
        "logs": {"missing": logs.missing, "unreadable_lines": logs.unreadable},
    }
    report["failures"] = _failures(record, report)
    report["warnings"] = _warnings(record, report)
    report["verdict"] = _verdict(report)
    return msgspec.convert(report, Report)


def _timing(stats: Statistics) -> dict[str, Any]:
    clock, speed = (stats.record.manifest[key] for key in ("clock", "speed"))
    paced, commands = clock == "realtime", int(stats.expected.sum())
    return {
        "clock": clock,
        "speed": speed if paced else None,
        "real_time": paced and speed == 1 and stats.record.rows > 1 and not stats.overruns,
        "ticks": stats.record.rows - 1,
        "wall_time": float(stats.last.wall[-1] - next(stats.record.stretches(0, 1)).rows.wall[0]),
        "commands": commands,
        "late_fraction": int(stats.late.sum()) / max(commands, 1),
        "overruns": stats.overruns,
        "worst_lag": stats.worst_lag,
    }


def _dgus(stats: Statistics, joins: list[Joined]) -> dict[str, Any]:
    record, settled = stats.record, stats.transients.settled_at_end()
    agents: dict[str, dict[str, Joined]] = defaultdict(dict)  # one that reconnects counts once
    for entry in joins:
        agents[entry.dgu][entry.agent.agent] = entry
    V, I = (stats.last.column(name)[-1].tolist() for name in ("V", "I"))
    latest = {e.dgu: e.kind for e in record.entries if isinstance(e, Joined | Left)}
    present = {dgu for dgu, kind in latest.items() if kind == "join"}
    dgus = {}
    for j, dgu in enumerate(record.final.dgus):
        own = list(agents[dgu.id].values())
        last: dict[str, Any] = (
            own[-1].fields()
            if own
            else {"agent": {}, "tests": [], "reason": "it never had an agent"}
        )
        dgus[dgu.id] = {
            **{key: last["agent"].get(key) for key in ("gains", "method", "max_age")},
            "designs": sum(entry.agent.designs for entry in own),
            "pids": [entry.agent.pid for entry in own],
            "certified": bool(last["tests"]),
            "tests": last["tests"],
            "reason": last["reason"],
            "uncertified_time": record.time(int(stats.uncertified[j])),
            "uncertified_intervals": [list(map(record.time, pair)) for pair in stats.intervals[j]],
            "saturated_time": record.time(int(stats.saturated[j])),
            "late_fraction": int(stats.late[j]) / max(int(stats.expected[j]), 1),
            "oldest_command": record.time(int(stats.oldest[j])),
            "has_agent": dgu.id in present,
            "plugged": dgu.plugged,
            "vref": dgu.vref,
            "final_voltage": V[j],
            "final_current": I[j],
            "final_error": V[j] - dgu.vref,
            "settled": settled[j],
        }
    return dgus


def _buses(stats: Statistics) -> dict[str, Any]:
    network = stats.record.final
    band = BAND * min(dgu.vref for dgu in network.dgus)
    return {
        bus.id: {"final_voltage": V[-1], "settled": max(V) - min(V) <= band}
        for bus, V in zip(network.buses, stats.bus_tail.T.tolist(), strict=True)
    }


def _events(stats: Statistics) -> list[dict[str, Any]]:
    record = stats.record
    events = [event for event in record.events if event.by != "profile"]
    detailed = len(events) * len(record.final.dgus) <= _DETAILED
    return [
        {
            "at": record.time(event.tick),
            "do": event.do,
            "dgu": node_of(event),
            "between": event.fields().get("between"),
            "by": event.by,
            "forced": isinstance(event, Plug) and event.force,
            "text": event.describe(),
            **stats.transients.after(event),
            **({} if detailed else {"dgus": None}),
        }
        for event in events
    ]


def _failures(record: Record, report: dict[str, Any]) -> list[str]:
    failures = [f"at {trip['at']:g} s, {trip['text']}" for trip in report["trips"]]
    if not record.complete:
        failures.append(
            f"the record is incomplete after {report['duration']:g} s: {report['ended']}"
        )
    if record.manifest["clock"] == "lockstep":  # its numbers are no longer those of an offline run
        failures += [entry.text for entry in record.of_kind(Left) if not entry.planned]
    return failures


def _warnings(record: Record, report: dict[str, Any]) -> list[str]:
    timing, dgus = report["timing"], report["dgus"]
    texts = [entry.text for entry in record.entries if isinstance(entry, Warned | Refused)]
    texts += [e.text for e in record.of_kind(Denied) if e.outcome == "denied" or e.by != "operator"]
    killed = {(e.tick, e.dgu) for e in record.events if isinstance(e, KillAgent)}
    texts += [e.text for e in record.of_kind(Left) if (e.tick, e.dgu) not in killed]
    texts += [entry.text for entry in record.of_kind(BrokerChanged) if not entry.connected]
    if timing["overruns"]:
        texts.append(
            f"{timing['overruns']} of {timing['ticks']} ticks began more than a period late (the "
            f"worst by {timing['worst_lag'] * 1e3:.3g} ms), so this run did not keep to its clock"
        )
    for key, what in (("uncertified_time", "uncertified"), ("saturated_time", "saturated")):
        if affected := {dgu: facts[key] for dgu, facts in dgus.items() if facts[key]}:
            texts.append(
                f"DGU {list_ids(affected)} spent {'up to ' * (len(affected) > 1)}"
                f"{max(affected.values()):g} s {what}, which is outside the guarantee"
            )
    if count := report["traffic"]["dropped"].get("too_old"):
        texts.append(
            f"{counted(count, 'command')} arrived too old to be used; "
            "a longer max_age, or auto, allows for a slower link"
        )
    texts += _starved_loads(record, report)
    if count := report["agent_to_agent_messages"]:
        texts.append(f"{count} messages passed between agents, so control was not decentralised")
    if count := report["unattributed_messages"]:
        texts.append(f"{count} messages on the grid's topics could not be credited to any sender")
    if missing := report["logs"]["missing"]:
        texts.append(
            f"the folder lacks an agent's own log for DGU {list_ids(missing)}, so its design, its "
            "warnings and its view of the link are not shown; copy that log into logs/"
        )
    return [text for text in dict.fromkeys(texts) if text not in report["failures"]]


def _starved_loads(record: Record, report: dict[str, Any]) -> list[str]:
    final = {**report["buses"], **report["dgus"]}
    texts = []
    for node in record.final.nodes:
        V = final[node.id]["final_voltage"]
        if node.load.is_starved(V):
            texts.append(
                f"the voltage at {node.id} ends at {V:z.3g} V, below its load's v_min, "
                "so that load does not get its current or power"
            )
        elif node.id in report["buses"] and node.load.r and abs(V) < 1e-6:
            texts.append(f"bus {node.id} ends at 0 V: no line feeds its load")
    return texts


def _verdict(report: dict[str, Any]) -> str:
    sentences = []
    if not report["complete"]:
        sentences.append(f"The run is incomplete: {report['ended']}.")
    if report["trips"]:
        tripped = dict.fromkeys(trip["dgu"] for trip in report["trips"])
        sentences.append(f"The protection tripped DGU {list_ids(tripped)}.")
    dgus = report["dgus"]
    if orphans := [dgu for dgu, facts in dgus.items() if not facts["has_agent"]]:
        sentences.append(f"DGU {list_ids(orphans)} ended without an agent.")
    worst = max(abs(facts["final_error"]) for facts in dgus.values())
    if unsettled := [dgu for dgu, facts in dgus.items() if not facts["settled"]]:
        sentences.append(
            f"DGU {list_ids(unsettled)} had not settled within {BAND:.1%} of the reference by the "
            f"end; the largest final error is {worst:.3g} V."
        )
    else:
        sentences.append(
            f"Every DGU settled, and ended within {worst * 1e3 + 0.05:.1f} mV of its reference."
        )
    if moving := [bus for bus, facts in report["buses"].items() if not facts["settled"]]:
        sentences.append(f"The voltage of bus {list_ids(moving)} was still moving at the end.")
    if count := sum(not event["settled"] for event in report["events"]):
        sentences.append(
            f"The grid did not settle after {count} of {counted(len(report['events']), 'event')}."
        )
    if count := len(report["warnings"]):
        sentences.append(
            f"There {'are' if count > 1 else 'is'} {count} warning{'s' * (count > 1)}."
        )
    return " ".join(sentences)
