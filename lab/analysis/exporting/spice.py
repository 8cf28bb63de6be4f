"""A run as a SPICE netlist: the same circuit, driven by the recorded commands and events.

Nothing of the plant's solver is used, so ngspice's answer is an independent check of the trace.
Ids appear only in comments; nodes are numbered.
"""

import re
from collections import defaultdict
from collections.abc import Iterator

from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.plant.grid.parts import Line

_EDGE = 1e-9  # s that a step takes
Steps = list[tuple[float, float]]  # from this time on, this value


def _note(steps: Steps, t: float, value: float) -> None:
    if steps and t - steps[-1][0] < 3 * _EDGE:  # too short for two edges
        t = steps.pop()[0]
    if not steps or steps[-1][1] != value:
        steps.append((t, value))


def _source(name: str, steps: Steps) -> Iterator[str]:
    """A voltage source on the node `name`. It is zero before its first step."""
    before = steps[0][1] if steps[0][0] == 0 else 0.0
    yield f"V{name} {name} 0 PWL(0 {before!r}"
    for t, value in steps:
        if t > 0:
            yield f"+ {t - _EDGE / 2:.15g} {before!r} {t + _EDGE / 2:.15g} {value!r}"
        before = value
    yield "+ )"


def _waveforms(record: Record, stop: int) -> tuple[dict[str, Steps], list[tuple[int, Line]]]:
    """What each source does in time, and the branches: one for each version of each line."""
    sources: dict[str, Steps] = defaultdict(list)
    branches: dict[tuple[int, Line], None] = {}
    period, frequency = record.period, record.experiment.switching_frequency
    for network, rows, _ in record.stretches(0, stop):
        start = rows.tick * period
        for n, load in enumerate(network.working_loads):
            values = {"g": load.conductance, "knee": load.v_min or 1.0}
            values |= {"ci": max(0.0, load.i), "cp": max(0.0, load.p)}
            values |= {"gi": max(0.0, -load.i), "gp": max(0.0, -load.p)}
            for key, value in values.items():
                _note(sources[f"{key}{n}"], start, value)
        lines = zip(network.lines, network.live, strict=True)
        live = {(n, line): None for n, (line, on) in enumerate(lines) if on}
        branches.update(live)
        for n, branch in enumerate(branches):
            _note(sources[f"on{n}"], start, float(branch in live))
        for tick, commands in enumerate(rows.column("u").tolist(), rows.tick):
            for j, (u, dgu) in enumerate(zip(commands, network.dgus, strict=True)):
                steps = sources[f"u{j}"]
                if not frequency:
                    _note(steps, tick * period, u)
                    continue
                for cycle in range(round(period * frequency)):
                    middle, half = (
                        tick * period + (cycle + 0.5) / frequency,
                        u / dgu.hardware.vdc / frequency / 2,
                    )
                    _note(steps, middle - half, dgu.hardware.vdc)
                    _note(steps, middle + half, 0.0)
    return sources, list(branches)


def _load(n: int, g: str, i: str, p: str, made_i: str, made_p: str, knee: str) -> Iterator[str]:
    clamped = f"max(V(n{n}), max({knee}, 1e-9))"
    if (made_i, made_p) != ("0.0", "0.0"):
        yield f"Bmade{n} 0 n{n} I = {made_i} + {made_p} / {clamped}"
    if (i, p) != ("0.0", "0.0"):
        yield f"Bload{n} n{n} 0 I = V(n{n}) * ({g} + ({i} + {p} / {clamped}) / {clamped})"
    elif g.startswith("V"):
        yield f"Bload{n} n{n} 0 I = V(n{n}) * {g}"
    elif float(g):
        yield f"Rload{n} n{n} 0 {1 / float(g)!r}"


def netlist(record: Record, stem: str, stop: int, max_step: float) -> Iterator[str]:
    """The lines of a netlist for the ticks before `stop`. Running it writes `stem`.txt."""
    sources, branches = _waveforms(record, stop)
    network = next(record.stretches(stop - 1, stop)).network
    index, output = network.node_index, re.sub(r"[^a-z0-9_-]", "_", stem.lower()) + ".txt"

    first = record.row(0)

    def begins(part: slice, at: int) -> str:
        values = first.state[0, part].tolist()
        return f" IC={values[at]!r}" if at < len(values) and values[at] else ""

    def signal(name: str) -> str:
        steps = sources[name]
        if len(steps) == 1 and (steps[0][0] == 0 or steps[0][1] == 0):
            del sources[name]
            return repr(steps[0][1])
        return f"V({name})"

    yield "* A pnpgrid run. `ngspice -b` on this file writes the time and each node's voltage,"
    yield f"* in the order of the nodes below and at every tick, to {output}."
    for n, node in enumerate(network.nodes):
        j = n - len(network.buses)
        yield f"* n{n} is {'the bus' if j < 0 else 'DGU'} {node.id}"
        if j >= 0:
            dgu = network.dgus[j]
            yield from (
                f"Rt{j} u{j} f{j} {dgu.hardware.rt!r}",
                f"Lt{j} f{j} n{n} {dgu.hardware.lt!r}{begins(first.shape.I, j)}",
            )
        yield (
            f"C{n} n{n} 0 {node.c!r}{begins(slice(0, first.shape.I.start), n)}"
            if node.c
            else f"Rleak{n} n{n} 0 1e9"
        )
        yield from _load(n, *(signal(f"{key}{n}") for key in ("g", "ci", "cp", "gi", "gp", "knee")))
        if value := begins(slice(0, first.shape.I.start), n).removeprefix(" IC="):
            yield f".ic v(n{n})={value}"  # which also chooses among a bus's solutions
    for n, (at, line) in enumerate(branches):
        (a, b), on = (f"n{index[end]}" for end in line.between), signal(f"on{n}")
        if line.l:
            yield f"Lline{n} {a} m{n} {line.l!r}{begins(first.shape.line_I, at)}"
            a = f"m{n}"
        if on == "1.0":
            yield f"Rline{n} {a} {b} {line.r!r}"
        else:
            yield f"Bline{n} {a} {b} I = V({a}, {b}) * ({on} / {line.r!r} + 1e-6)"
    for name, steps in sources.items():
        yield from _source(name, steps)
    probes = " ".join(f"v(n{n})" for n in range(len(network.nodes)))
    yield ".options method=gear reltol=1e-6 abstol=1e-6 chgtol=1e-6"  # tighter stalls a breaker
    yield f".save {probes}"
    yield f".tran {record.period!r} {record.time(stop - 1)!r} 0 {max_step!r} uic"
    yield from (".control", "run", "linearize", "set wr_singlescale", "set numdgt=12")
    yield from (f"wrdata {output} {probes}", "quit", ".endc", ".end")
