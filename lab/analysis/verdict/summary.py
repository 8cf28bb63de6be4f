"""The report's figures: what `report --json` prints. docs/analysis.md defines the fields."""

from collections import defaultdict
from math import isnan
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pnpgrid.lab.analysis.measures import results
from pnpgrid.lab.analysis.measures.outcome import TRIPPED, worst
from pnpgrid.lab.analysis.measures.results import Report
from pnpgrid.lab.analysis.measures.statistics import Statistics
from pnpgrid.lab.analysis.reading.logs import AgentLogs
from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.lab.inputs.values.band import BAND
from pnpgrid.plant.grid.condition import unserved_nodes
from pnpgrid.plant.grid.events import PairEvent, Plug, Trip
from pnpgrid.plant.grid.findings import UNKNOWN
from pnpgrid.plant.grid.margins import CertifiedPower, margins_of
from pnpgrid.plant.grid.parts import loading
from pnpgrid.plant.recording.journal import Denied, Happened, Joined, Left

from .history import uncertified_causes
from .judgement import judged

# Each event lists every DGU only if the number of events times the number of DGUs is at most this.
_MOST_EVENT_DETAILS = 200_000


class Analysis(NamedTuple):
    """A run's report, with the data from which the report was made."""

    stats: Statistics
    logs: AgentLogs
    report: Report


def analyse(folder: Path, band: float = BAND) -> Analysis:
    """Read a run folder and analyse it. `band` is the settling band, as a share of a reference."""
    record = Record(folder)
    stats, logs = Statistics(record, band), AgentLogs(record)
    return Analysis(stats, logs, summarise(stats, logs))


def summarise(stats: Statistics, logs: AgentLogs) -> Report:
    """Build the whole report: first the figures, then the findings."""
    record, traffic = stats.record, stats.record.traffic
    final = stats.final_control.condition
    energy = stats.sources.ledger.balance(final.network, final.state)
    margins = margins_of(final.network, stats.guarantee.certificates, every_island=False)
    dgus, buses, lines = _dgus(stats, margins.powers), _buses(stats), _lines(stats)
    nodes: list[results.DguResult | results.BusResult] = [*dgus.values(), *buses.values()]
    trips = [
        results.TripResult(at=record.time(entry.tick), dgu=entry.event.dgu, text=entry.text)
        for entry in record.of_kind(Happened)
        if isinstance(entry.event, Trip)
    ]
    noise = [ending.noise for ending in stats.endings if ending.noise is not None]
    report = Report(
        name=record.experiment.name,
        verdict="",
        findings=[],
        stability=UNKNOWN,
        healthy=False,
        unserved=unserved_nodes(record.final, stats.final_control.condition.switched_off),
        unserved_time=record.time(stats.guarantee.unserved_ticks),
        load_margin=margins.load.factor if margins.load else None,
        uncertified_causes=uncertified_causes(stats),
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
        energy_lost=energy.line_losses,
        energy=energy,
        lowest_bus=_lowest_bus(record, buses),
        start="equilibrium" if record.experiment.from_equilibrium else "black",
        noise_floor=max(noise, default=None),
        unstable_rests=[],
        excursions=stats.extremes.excursions(),
        timing=_timing(stats),
        dgus=dgus,
        buses=buses,
        lines=lines,
        black_start=stats.transients.after(None),
        events=_events(stats),
        denials=[
            results.DenialResult(
                at=record.time(entry.tick),
                do=entry.do,
                dgu=entry.dgu,
                by=entry.by,
                reason=entry.reason,
            )
            for entry in record.of_kind(Denied)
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
        logs=results.LogsResult(missing=logs.missing, unreadable_lines=logs.unreadable),
        failures=[],
        warnings=[],
    )
    return judged(report, stats, logs, margins.load)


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


def _dgus(stats: Statistics, powers: dict[str, CertifiedPower]) -> dict[str, results.DguResult]:
    record, guarantee, extremes = stats.record, stats.guarantee, stats.extremes
    shape = record.final.shape
    last_phase_number, _ = stats.last_phase
    settled = stats.transients.settled_at_end(last_phase_number)
    joins_by_dgu = _joins_by_dgu(record)
    last_join_or_leave = {
        entry.dgu: entry for entry in record.entries if isinstance(entry, Joined | Left)
    }
    V = stats.last.column("V")[-1].tolist()
    I, mean_V = stats.final.state[shape.I].tolist(), stats.final.state[shape.V].tolist()
    overload_times = stats.loading.overload_times[shape.I].tolist()
    signals, energies = _controller_signals(stats), stats.sources.ledger.of_sources(record.final)
    dgus = {}
    for j, dgu in enumerate(record.final.dgus):
        joins = joins_by_dgu.get(dgu.id, [])
        agent = joins[-1].agent if joins else None
        has_agent = isinstance(last_join_or_leave.get(dgu.id), Joined)
        power = powers.get(dgu.id)
        i_min, i_max = float(extremes.low[shape.I][j]), float(extremes.high[shape.I][j])
        peak_current = max(i_max, -i_min)
        dgus[dgu.id] = results.DguResult(
            gains=agent.gains if agent else None,
            method=agent.method if agent else None,
            max_age=agent.max_age if agent else None,
            designs=sum(entry.agent.designs for entry in joins),
            pids=[entry.agent.pid for entry in joins],
            tests=joins[-1].tests if joins else [],
            **guarantee.tracker.standing(dgu.id)._asdict(),
            constant_power=power.constant_power if power else None,
            power_margin=power.margin if power else None,
            uncertified_time=record.time(int(guarantee.uncertified[j])),
            uncertified_intervals=[list(map(record.time, pair)) for pair in guarantee.intervals[j]],
            saturated_time=record.time(int(guarantee.saturated[j])),
            limited_time=stats.sources.limited_times.get(dgu.id, 0.0),
            soc=stats.sources.socs.get(dgu.id),
            energy=energies[j],
            late_fraction=int(stats.late[j]) / max(int(stats.expected[j]), 1),
            oldest_command=record.time(int(stats.oldest[j])),
            has_agent=has_agent,
            starved=dgu.id in stats.final_control.condition.starved,
            plugged=dgu.plugged,
            vref=dgu.vref,
            final_voltage=V[j],
            final_current=I[j],
            final_error=V[j] - dgu.vref,
            offset=mean_V[j] - dgu.vref,
            settled=settled[j],
            v_min=extremes.lowest(shape.buses + j, V[j]),
            v_max=float(extremes.high[shape.V][j]),
            i_min=i_min,
            i_max=i_max,
            peak_current=peak_current,
            rating=dgu.rating,
            loading=loading(I[j], dgu.rating),
            peak_loading=loading(peak_current, dgu.rating),
            overload_time=overload_times[j],
            signals=signals[dgu.id],
            droop=dgu.droop,
            sharing=dgu.sharing,
            sharing_limit=agent.sharing_limit if agent and agent.sharing_gain else None,
            layer=agent.layer if agent else None,
            bias=dgu.bias,
        )
    return dgus


def _joins_by_dgu(record: Record) -> dict[str, list[Joined]]:
    """Return the last join of each agent that a DGU had. An agent that reconnects counts once."""
    by_agent: dict[str, dict[str, Joined]] = defaultdict(dict)
    for entry in record.of_kind(Joined):
        by_agent[entry.dgu][entry.agent.agent] = entry
    return {dgu: list(joins.values()) for dgu, joins in by_agent.items()}


def _controller_signals(stats: Statistics) -> dict[str, dict[str, results.SignalResult]]:
    """Return the figures of the signals that the controllers record, by DGU and then by name."""

    def known(value: float) -> float | None:
        return None if isnan(value) else float(value)

    outline = stats.outlines["signals"]
    final = stats.last.signal_values[-1, stats.own_signals]
    lowest, highest = np.fmin.reduce(outline.low), np.fmax.reduce(outline.high)
    by_dgu: dict[str, dict[str, results.SignalResult]] = defaultdict(dict)
    for k, index in enumerate(stats.own_signals):
        signal = stats.record.signals[index]
        by_dgu[signal.dgu][signal.name] = results.SignalResult(
            final=known(final[k]), min=known(lowest[k]), max=known(highest[k])
        )
    return by_dgu


def _buses(stats: Statistics) -> dict[str, results.BusResult]:
    final = stats.last.column("bus_V")[-1].tolist()
    # These are indices into the state vector, which begins with the buses' voltages.
    unsteady = {index for ending in stats.endings for index in ending.unsteady}
    return {
        bus.id: results.BusResult(
            final_voltage=V,
            settled=k not in unsteady,
            v_min=stats.extremes.lowest(k, V),
            v_max=float(stats.extremes.high[k]),
        )
        for k, (bus, V) in enumerate(zip(stats.record.final.buses, final, strict=True))
    }


def _lines(stats: Statistics) -> list[results.LineResult]:
    network, extremes = stats.record.final, stats.extremes
    peaks = np.maximum(extremes.high, -extremes.low)[network.shape.line_I].tolist()
    final = stats.final.state[network.shape.line_I].tolist()
    overloaded = stats.loading.overload_times[network.shape.line_I].tolist()
    return [
        results.LineResult(
            between=list(line.between),
            final_current=I,
            peak_current=peak,
            losses=float(stats.final.losses[k]),
            rating=line.rating,
            loading=loading(I, line.rating),
            peak_loading=loading(peak, line.rating),
            overload_time=overloaded[k],
        )
        for k, (line, I, peak) in enumerate(zip(network.lines, final, peaks, strict=True))
    ]


def _lowest_bus(record: Record, buses: dict[str, results.BusResult]) -> results.LowestBus | None:
    """Return the bus that fell lowest among the buses fed at the end, or among all if none is."""
    if not buses:
        return None
    fed = [name for name in buses if name in record.final.island_of]
    name = min(fed or buses, key=lambda name: buses[name].v_min)
    bus = buses[name]
    return results.LowestBus(id=name, v_min=bus.v_min, final_voltage=bus.final_voltage)


def _events(stats: Statistics) -> list[results.EventResult]:
    record = stats.record
    detailed = len(record.listed_events) * len(record.final.dgus) <= _MOST_EVENT_DETAILS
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
