"""The page that `pnpgrid report` writes. Each private function adds one section to the page."""

import json
from pathlib import Path

import numpy as np

from pnpgrid.lab.analysis.measures.guarantee import MOST_INTERVALS
from pnpgrid.lab.analysis.measures.results import Report
from pnpgrid.lab.analysis.measures.statistics import Statistics
from pnpgrid.lab.analysis.reading.logs import AgentLogs
from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.lab.analysis.reading.waveforms import waveforms_of
from pnpgrid.lab.analysis.verdict import energy_tables, tables
from pnpgrid.lab.analysis.verdict.judgement import is_clean
from pnpgrid.lab.output.plain_data import as_data
from pnpgrid.lab.output.wording import percent
from pnpgrid.plant.grid.events import AddDgu
from pnpgrid.plant.grid.findings import as_lines, headline
from pnpgrid.plant.grid.network import Network

from . import diagrams, feeder, figures, source_figures
from .page import MOST_ROWS, Page
from .plotting import style

MOST_ZOOMS = 12  # events that get a figure of their own
MOST_SIGNALS = 16  # names of controllers' signals that are plotted
MOST_UNFOLDED = 30  # rows; a longer table opens on a click


def write_report(stats: Statistics, logs: AgentLogs, report: Report, folder: Path) -> Path:
    """Write report.html, report.json and the figures into `folder`, and return the page's path."""
    page = Page(f"pnpgrid run: {report.name}", folder)
    (folder / "report.json").write_text(
        json.dumps(as_data(report), indent=2) + "\n", encoding="utf-8"
    )
    summary = headline(healthy=report.healthy, stability=report.stability)
    page.verdict(summary, good=is_clean(report), details=as_lines(report.findings))
    page.text(f"{tables.range_sentence(report)} {tables.timing_sentence(report)}")
    with style():
        caption = f"Voltages, {_what_is_drawn(stats)}. Dotted lines mark events."
        page.figure(figures.voltages(stats), "voltages", caption)
        _sources(page, stats, report)
        _events(page, stats, report)
        _sharing(page, stats, report)
        _feeders(page, stats.record.final, report)
        _topology(page, stats, report)
        _stability(page, stats)
        _energy(page, report)
        _signals(page, stats, report)
        _timing(page, stats, report)
    _parameters(page, stats.record, report)
    _log(page, stats.record, logs)
    return page.write("report.html")


def _log(page: Page, record: Record, logs: AgentLogs) -> None:
    page.heading("Log")
    page.text("The plant's journal and the agents' own logs, merged on the plant's time.")
    timeline = [(f"{row.t:.3f} s", row.who, row.kind, row.text) for row in logs.timeline()]
    page.table([("at", "who", "kind", ""), *timeline], folded=f"{len(timeline)} entries")
    manifest = record.manifest
    versions = ", ".join(f"{name} {version}" for name, version in manifest["versions"].items())
    if source := manifest.get("source"):
        versions += f"; the fingerprint of pnpgrid's source is {source}"
    page.text(f"Started {manifest.get('started')}, seed {manifest.get('seed')}, with {versions}.")


def _sources(page: Page, stats: Statistics, report: Report) -> None:
    network = stats.record.final
    if not network.not_plain:
        return
    page.heading("Power and sources")
    caption = (
        "The power of each DGU at its node, after its own losses, at the ticks. Above 0 a DGU "
        "gives, and below 0 it takes."
    )
    if any(dgu.hardware.pv for dgu in network.dgus):
        caption += " PV is curtailed where it stays well below its dashed line."
        caption += " A small gap is its converter's loss."
    page.figure(source_figures.power_and_charge(stats), "power", caption)
    rows = energy_tables.source_rows(report)
    page.table(rows, folded=f"{len(rows) - 1} sources" if len(rows) > MOST_UNFOLDED else "")
    page.text(
        "Time at a limit includes normal operation: PV at full power, a full battery, an idle "
        f"rectifier. The energies are those of the run's {report.duration:g} s."
        f"{_speed_sentences(stats.record)}"
    )


def _speed_sentences(record: Record) -> str:
    """Say what runs faster than the run's own time, if anything does."""
    text, day = "", record.experiment.day
    if day and day.speed != 1:
        text += " They are not the energies of the day that is played back."
    batteries = (dgu.hardware.battery for dgu in record.final.dgus)
    speeds = sorted({battery.speed for battery in batteries if battery} - {1})
    if speeds:
        factors = " or ".join(f"{speed:g}" for speed in speeds)
        text += (
            f" A battery's speed of {factors} multiplies the change of its state of charge, "
            "and no energy."
        )
    return text


def _energy(page: Page, report: Report) -> None:
    page.heading("Energy balance")
    page.table(energy_tables.balance_rows(report))
    page.text("Each term is integrated on its own, so a small residual confirms the simulation.")


def _events(page: Page, stats: Statistics, report: Report) -> None:
    page.heading("Events")
    page.table(tables.event_rows(report, MOST_ROWS))
    page.text(
        "Each figure is the worst among the plugged DGUs, up to the next electrical event. "
        f"Settled means within {percent(report.band)} of the reference, which is the grey band "
        "below. At rest means that every voltage and current, at buses too, has stopped moving, "
        "wherever that is."
    )
    happened = stats.record.listed_events
    electrical = [(k + 1, event) for k, event in enumerate(report.events) if happened[k].electrical]
    for number, event in electrical[:MOST_ZOOMS]:
        caption = f"At {event.at:g} s: {event.text}."
        page.figure(figures.zoom(stats.record, event, report.band), f"event-{number}", caption)
    if len(electrical) > MOST_ZOOMS:
        page.text(
            f"Only the first {MOST_ZOOMS} of {len(electrical)} electrical events are plotted."
        )


def _sharing(page: Page, stats: Statistics, report: Report) -> None:
    if not report.sharing:
        return
    page.heading("Sharing the load")
    if np.isfinite(stats.outlines["sharing"].low).any():
        caption = (
            "Each DGU's current as a share of its rating; the highest less the lowest of those "
            "among the plugged DGUs; and their mean voltage, weighted by the ratings."
            " With several islands, these are the worst one's error and the largest one's voltage."
        )
        page.figure(figures.sharing(stats), "sharing", caption)
    if any(dgu.sharing or dgu.layer for dgu in report.dgus.values()):
        page.text(
            "A second layer is outside the line-independent guarantee; `check` judges sharing."
        )
    rows = [
        (
            "–".join(pair.between),
            pair.link.describe() if pair.link else "clear",
            "never heard" if found.age is None else f"{found.age * 1e3:.4g} ms",
            "tampered with" if found.tampered else "",
        )
        for pair, found in zip(stats.record.final.peers, report.sharing.peers, strict=True)
    ]
    if rows:
        header = "peers at the end", "link", "age of the newest message", ""
        page.table(
            [header, *rows], folded=f"{len(rows)} pairs" if len(rows) > MOST_UNFOLDED else ""
        )


def _feeders(page: Page, network: Network, report: Report) -> None:
    lines = tables.line_rows(report, MOST_ROWS)
    if not report.buses and len(lines) == 1:  # only the header
        return
    page.heading("Buses and lines")
    if report.lowest_bus:
        caption = f"The voltage along the feeders. The lowest bus is {report.lowest_bus.id}."
        page.figure(feeder.voltage_profile(network, report), "feeders", caption)
    for table in (tables.bus_rows(report, MOST_ROWS), lines):
        if len(table) > 1:
            header, *rows = table
            summary = f"{len(rows)} rows, one for each {header[0]}"
            page.table(table, folded=summary if len(table) > MOST_UNFOLDED else "")
    mean = report.energy_lost / (report.duration or 1)
    page.text(f"The lines lose {report.losses:.6g} W at the end, and {mean:.4g} W on average.")


def _topology(page: Page, stats: Statistics, report: Report) -> None:
    page.heading("DGUs and topology")
    page.table(tables.dgu_rows(report, MOST_ROWS))
    count = len(diagrams.topologies(stats.record))
    caption = "The topology over time. White DGUs are unplugged, and dotted lines carry no current."
    if count > diagrams.MOST_SNAPSHOTS:
        caption += f" These are the first {diagrams.MOST_SNAPSHOTS} of {count}."
    page.figure(diagrams.snapshots(stats.record), "topology", caption)
    caption = (
        "A DGU is uncertified while its island is outside the guarantee. The warnings say why."
    )
    page.figure(diagrams.timeline(stats), "timeline", caption)
    intervals = [
        (name, f"{start:g} s", f"{end:g} s")
        for name, dgu in report.dgus.items()
        for start, end in dgu.uncertified_intervals
    ]
    if intervals:
        page.table([("DGU", "from", "to"), *intervals], folded="Uncertified intervals")
    if any(len(dgu.uncertified_intervals) == MOST_INTERVALS for dgu in report.dgus.values()):
        page.text(f"Only a DGU's first {MOST_INTERVALS} intervals are listed and drawn.")


def _what_is_drawn(stats: Statistics) -> str:
    """Say how much of the waveforms a figure shows."""
    if waveforms_of(stats.record).known_between_ticks:
        return "with their extremes between ticks"
    return "at the ticks alone"


def _stability(page: Page, stats: Statistics) -> None:
    page.heading("Currents and stability")
    page.figure(
        figures.currents(stats),
        "currents",
        f"Currents and commands, {_what_is_drawn(stats)}.",
    )
    if figure := figures.lyapunov(stats):
        caption = (
            "The collective Lyapunov function. It jumps when an event moves the equilibrium. "
            "Delay lets it rise for a moment; it is blank while a DGU has no P."
        )
        page.figure(figure, "lyapunov", caption)
    else:
        page.text("There is no collective Lyapunov function, since some DGU never had a P.")


def _signals(page: Page, stats: Statistics, report: Report) -> None:
    names = list(dict.fromkeys(name for dgu in report.dgus.values() for name in dgu.signals))
    if names:
        page.heading("The controllers' signals")
        caption = "Each value stands where the command that it came with is in force."
        if len(names) > MOST_SIGNALS:
            caption += f" These are the first {MOST_SIGNALS} of {len(names)} names."
        page.figure(figures.signals(stats, names[:MOST_SIGNALS]), "signals", caption)
        rows = tables.signal_rows(report)
        page.table(rows, folded=f"{len(rows) - 1} signals" if len(rows) > MOST_UNFOLDED else "")


def _parameters(page: Page, record: Record, report: Report) -> None:
    page.heading("The grid's parameters")
    experiment = record.experiment
    initial = experiment.network
    added_dgus = [event.unit for event in record.events if isinstance(event, AddDgu)]
    added_lines = record.final.lines[len(initial.lines) :]
    grid = Network((*initial.dgus, *added_dgus), (*initial.lines, *added_lines), initial.buses)
    for table in tables.parameter_tables(grid, report):
        page.table(table, folded=f"{len(table) - 1} rows" if len(table) > MOST_UNFOLDED else "")
    frequency = experiment.switching_frequency
    model = f"switching at {frequency:g} Hz" if frequency else "averaged"
    page.text(
        f"These are the values at the start. The period is {experiment.period * 1e3:g} ms, σ̄ is "
        f"{experiment.sigma:g}, and the converters are {model}."
    )


def _timing(page: Page, stats: Statistics, report: Report) -> None:
    page.heading("Timing and traffic")
    limits = {dgu.max_age for dgu in report.dgus.values() if dgu.max_age}
    caption = "A command on time reaches an age of two periods. Red counts all past the limit."
    page.figure(diagrams.timing(stats, limits), "timing", caption)
    traffic = report.traffic
    published = [(row.sender, row.topic, str(row.messages)) for row in traffic.published]
    page.table(
        [("sender", "topic", "messages"), *published], folded="Who published what, as observed"
    )
    subscribed = [
        (dgu, ", ".join(topics or ["not declared"])) for dgu, topics in traffic.subscribed.items()
    ]
    page.table(
        [("DGU", "topics"), *subscribed], folded="Who subscribed to what, as each agent declared"
    )
    dropped = [("plant", cause, str(count)) for cause, count in traffic.dropped.items()]
    dropped += [
        (f"DGU {dgu}", "any", str(count)) for dgu, count in traffic.dropped_by_agents.items()
    ]
    if dropped:
        page.table([("dropped by", "cause", "messages"), *dropped])
