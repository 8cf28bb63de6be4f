"""The report's figures: what `report --json` prints. docs/analysis.md defines the fields."""

from collections import defaultdict
from dataclasses import replace
from math import isnan
from pathlib import Path
from typing import Any

import numpy as np

from pnpgrid.lab.analysis.measures import results
from pnpgrid.lab.analysis.measures.fragility import unstable_rests
from pnpgrid.lab.analysis.measures.outcome import TRIPPED, worst
from pnpgrid.lab.analysis.measures.results import Report
from pnpgrid.lab.analysis.measures.statistics import Statistics
from pnpgrid.lab.analysis.reading.logs import AgentLogs
from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.lab.inputs.values.band import BAND
from pnpgrid.plant.grid.coverage import certified_powers
from pnpgrid.plant.grid.events import PairEvent, Plug, Trip
from pnpgrid.plant.grid.parts import loading
from pnpgrid.plant.recording.journal import Denied, Happened, Joined, Left

from .sentences import verdict
from .warnings import failures, warnings

_DETAILED = 200_000  # events times DGUs, up to which each event lists every DGU


def analyse(folder: Path, band: float = BAND) -> tuple[Statistics, AgentLogs, Report]:
    record = Record(folder)
    stats, logs = Statistics(record, band), AgentLogs(record)
    return stats, logs, summarise(stats, logs)


def summarise(stats: Statistics, logs: AgentLogs) -> Report:
    record, traffic = stats.record, stats.record.traffic
    dgus, buses, lines = _dgus(stats), _buses(stats), _lines(stats)
    nodes: list[results.DguResult | results.BusResult] = [*dgus.values(), *buses.values()]
    trips = [
        results.TripResult(record.time(entry.tick), entry.event.dgu, entry.text)
        for entry in record.of_kind(Happened)
        if isinstance(entry.event, Trip)
    ]
    noise = [ending.noise for ending in stats.endings if ending.noise is not None]
    report = Report(
        name=record.experiment.name,
        verdict="",
        outcome=TRIPPED if trips else worst([ending.outcome for ending in stats.endings]),
        certified_throughout=not stats.guarantee.uncertified.any(),
        complete=record.complete,
        ended=record.end.reason if record.end else "it was cut off, or is still running",
        duration=record.time(record.rows - 1),
        period=record.period,
        model="switching" if record.experiment.switching_frequency else "averaged",
        band=stats.band,
        v_min=min(node.v_min for node in nodes),
        v_max=max(node.v_max for node in nodes),
        peak_current=max(dgu.peak_current for dgu in dgus.values()),
        losses=sum(line.losses for line in lines),
        energy_lost=stats.loading.energy_lost,
        lowest_bus=_lowest_bus(record, buses),
        start="equilibrium" if record.experiment.from_equilibrium else "black",
        noise_floor=max(noise, default=None),
        unstable_rests=[results.UnstableRest(*found) for found in unstable_rests(stats)],
        excursions=stats.extremes.excursions(),
        timing=_timing(stats),
        dgus=dgus,
        buses=buses,
        lines=lines,
        black_start=stats.transients.after(None),
        events=_events(stats),
        denials=[
            results.DenialResult(record.time(e.tick), e.do, e.dgu, e.by, e.reason)
            for e in record.of_kind(Denied)
        ],
        trips=trips,
        agent_to_agent_messages=traffic.agent_to_agent_messages if traffic else None,
        peer_messages=traffic.peer_messages if traffic else None,
        sharing=stats.sharing.result(stats.last),
        unattributed_messages=traffic.unattributed_messages if traffic else None,
        traffic=results.TrafficResult(
            counted_until=traffic.t if traffic else None,
            published=traffic.published if traffic else [],
            subscribed={entry.dgu: entry.agent.subscriptions for entry in record.of_kind(Joined)},
            dropped=traffic.dropped if traffic else {},
            dropped_by_agents=traffic.dropped_by_agents if traffic else {},
        ),
        logs=results.LogsResult(logs.missing, logs.unreadable),
        failures=[],
        warnings=[],
    )
    report = replace(report, failures=failures(record, report))
    report = replace(report, warnings=warnings(stats, logs, report))
    return replace(report, verdict=verdict(report, stats.endings, stats.last_phase[1].network))


def _timing(stats: Statistics) -> results.Timing:
    record = stats.record
    clock, speed = record.manifest["clock"], record.manifest["speed"]
    paced, commands = clock == "realtime", int(stats.expected.sum())
    return results.Timing(
        clock=clock,
        speed=speed if paced else None,
        real_time=paced and speed == 1 and record.rows > 1 and not stats.overruns,
        ticks=record.rows - 1,
        wall_time=float(stats.last.wall[-1] - record.row(0).wall[0]),
        commands=commands,
        late_fraction=int(stats.late.sum()) / max(commands, 1),
        overruns=stats.overruns,
        worst_lag=stats.worst_lag,
    )


def _dgus(stats: Statistics) -> dict[str, results.DguResult]:
    record, guarantee, extremes = stats.record, stats.guarantee, stats.extremes
    shape, settled = record.final.shape, stats.transients.settled_at_end(stats.last_phase[0])
    agents: dict[str, dict[str, Joined]] = defaultdict(dict)  # one that reconnects counts once
    for entry in record.of_kind(Joined):
        agents[entry.dgu][entry.agent.agent] = entry
    latest = {e.dgu: e for e in record.entries if isinstance(e, Joined | Left)}
    powers = {
        dgu: power
        for island in record.final.islands
        if any(dgu.load.draws_power for dgu in island.dgus)
        for dgu, power in certified_powers(island, guarantee.certificates).items()
    }
    V, I = (stats.last.column(name)[-1].tolist() for name in ("V", "I"))
    means, signals, dgus = _without_ripple(record, V), _signals(stats), {}
    for j, dgu in enumerate(record.final.dgus):
        own, power = list(agents[dgu.id].values()), powers.get(dgu.id)
        join, has_agent = own[-1].agent if own else None, isinstance(latest.get(dgu.id), Joined)
        i_min, i_max = float(extremes.low[shape.I][j]), float(extremes.high[shape.I][j])
        dgus[dgu.id] = results.DguResult(
            gains=join.gains if join else None,
            method=join.method if join else None,
            max_age=join.max_age if join else None,
            designs=sum(entry.agent.designs for entry in own),
            pids=[entry.agent.pid for entry in own],
            tests=own[-1].tests if own else [],
            **guarantee.tracker.standing(dgu.id)._asdict(),
            constant_power=power.constant_power if power else None,
            power_margin=power.margin if power else None,
            uncertified_time=record.time(int(guarantee.uncertified[j])),
            uncertified_intervals=[list(map(record.time, pair)) for pair in guarantee.intervals[j]],
            saturated_time=record.time(int(guarantee.saturated[j])),
            late_fraction=int(stats.late[j]) / max(int(stats.expected[j]), 1),
            oldest_command=record.time(int(stats.oldest[j])),
            has_agent=has_agent,
            starved=has_agent
            and _is_starved(int(stats.final_age[j]), own[-1].agent.max_age, record),
            plugged=dgu.plugged,
            vref=dgu.vref,
            final_voltage=V[j],
            final_current=I[j],
            final_error=V[j] - dgu.vref,
            offset=means[j] - dgu.vref,
            settled=settled[j],
            v_min=extremes.lowest(shape.buses + j, V[j]),
            v_max=float(extremes.high[shape.V][j]),
            i_min=i_min,
            i_max=i_max,
            peak_current=max(i_max, -i_min),
            rating=dgu.rating,
            loading=loading(I[j], dgu.rating),
            peak_loading=loading(max(i_max, -i_min), dgu.rating),
            overload_time=record.time(int(stats.loading.overloaded[shape.I][j])),
            signals=signals[dgu.id],
            droop=dgu.droop,
            sharing=dgu.sharing,
            layer=join.layer if join else None,
            bias=dgu.bias,
        )
    return dgus


def _is_starved(age: int, max_age: float, record: Record) -> bool:
    """A few lost commands are no outage. Ten times the max age, or half the run, is one."""
    return record.time(age) > max(max_age, min(10 * max_age, record.time(record.rows) / 2))


def _signals(stats: Statistics) -> dict[str, dict[str, results.SignalResult]]:
    """The controllers' own, by DGU and name."""
    outline, found = stats.outlines["signals"], defaultdict[str, dict[str, Any]](dict)
    final = stats.last.signal_values[-1, stats.own_signals]
    figures = np.array([final, np.fmin.reduce(outline.low), np.fmax.reduce(outline.high)])
    for k, values in zip(stats.own_signals, figures.T.tolist(), strict=True):
        _, dgu, name, _ = stats.record.signals[k]
        found[dgu][name] = results.SignalResult(*(None if isnan(x) else x for x in values))
    return found


def _without_ripple(record: Record, V: list[float]) -> list[float]:
    """A switching converter's last voltage is a point of its ripple, so take a tick's mean."""
    if not record.experiment.switching_frequency or record.rows < 2:
        return V
    before, last = (record.row(record.rows - k).column("V_integral")[0] for k in (2, 1))
    return [*((last[: len(before)] - before) / record.period).tolist(), *V[len(before) :]]


def _buses(stats: Statistics) -> dict[str, results.BusResult]:
    final = stats.last.column("bus_V")[-1].tolist()
    restless = {bus for ending in stats.endings for bus in ending.restless}
    return {
        bus.id: results.BusResult(
            final_voltage=V,
            settled=k not in restless,
            v_min=stats.extremes.lowest(k, V),
            v_max=float(stats.extremes.high[k]),
        )
        for k, (bus, V) in enumerate(zip(stats.record.final.buses, final, strict=True))
    }


def _lines(stats: Statistics) -> list[results.LineResult]:
    network, extremes = stats.record.final, stats.extremes
    peaks = np.maximum(extremes.high, -extremes.low)[network.shape.line_I].tolist()
    final = stats.last.column("line_I")[-1].tolist()
    overloaded = stats.loading.overloaded[network.shape.line_I].tolist()
    return [
        results.LineResult(
            *(list(line.between), I, peak, line.r * I * I),
            *(line.rating, loading(I, line.rating), loading(peak, line.rating)),
            stats.record.time(ticks),
        )
        for line, I, peak, ticks in zip(network.lines, final, peaks, overloaded, strict=True)
    ]


def _lowest_bus(record: Record, buses: dict[str, results.BusResult]) -> results.LowestBus | None:
    """Among those that are fed at the end, or else among all."""
    names = [bus for bus in buses if bus in record.final.island_of] or list(buses)
    name = min(names, key=lambda bus: buses[bus].v_min, default=None)
    return (
        None
        if name is None
        else results.LowestBus(name, buses[name].v_min, buses[name].final_voltage)
    )


def _events(stats: Statistics) -> list[results.EventResult]:
    record = stats.record
    detailed = len(record.listed_events) * len(record.final.dgus) <= _DETAILED
    return [
        results.EventResult(
            at=record.time(event.tick),
            do=event.do,
            dgu=event.node,
            between=list(event.between) if isinstance(event, PairEvent) else None,
            by=event.by,
            forced=isinstance(event, Plug) and event.force,
            text=event.describe(),
            **vars(stats.transients.after(event, detailed=detailed)),
        )
        for event in record.listed_events
    ]
