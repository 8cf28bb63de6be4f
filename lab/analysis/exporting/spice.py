"""A run as a SPICE netlist: the same circuit, driven by the recorded commands and events.

Nothing of the plant's solver is used, so ngspice's answer is an independent check of the trace.
Ids appear only in comments; nodes are numbered.

Whatever changes in time (a command, a part of a load, the state of a line) is a *waveform*. The
netlist holds each waveform as the voltage of a piecewise linear source, on a node of that name.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.plant.grid.load import Load
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.parts import Line
from pnpgrid.plant.recording.trace import Rows

from . import spice_converters as converters

_EDGE = 1e-9  # s: the rise time of a step
_ZERO, _ONE = "0.0", "1.0"  # as `_take_expression` writes these constants


class _Step(NamedTuple):
    """A waveform has this value from this time on."""

    time: float  # s
    value: float


class _Branch(NamedTuple):
    """One version of a line. A line whose parameters change has a branch for each version."""

    line_index: int
    line: Line


_Waveforms = dict[str, list[_Step]]  # by name


def netlist(record: Record, stem: str, stop: int, max_step: float) -> Iterator[str]:
    """Yield the lines of a netlist for the ticks before `stop`.

    Running the netlist writes `stem`.txt. `max_step` is ngspice's longest time step, in seconds.
    """
    network = next(record.stretches(stop - 1, stop)).network
    waveforms, branches = _collect_waveforms(record, stop, network)
    frequency = record.experiment.switching_frequency
    first_row = record.row(0)
    output = re.sub(r"[^a-z0-9_-]", "_", stem.lower()) + ".txt"

    yield "* A pnpgrid run. `ngspice -b` on this file writes the time and each node's voltage,"
    yield f"* in the order of the nodes below and at every tick, to {output}."
    if frequency and network.not_plain:
        yield from converters.carrier(frequency)
        max_step = min(max_step, 1 / frequency / converters.STEPS_IN_CARRIER)
    yield from _nodes(network, first_row, waveforms, frequency)
    yield from _branches(network, branches, first_row, waveforms)
    for name, steps in waveforms.items():  # only the waveforms that still need a source
        yield from _source(name, steps)
    probes = " ".join(f"v(n{n})" for n in range(len(network.nodes)))
    # With tighter tolerances, ngspice stalls when a breaker moves.
    yield ".options method=gear reltol=1e-6 abstol=1e-6 chgtol=1e-6"
    yield f".save {probes}"
    yield f".tran {record.period!r} {record.time(stop - 1)!r} 0 {max_step!r} uic"
    yield from (".control", "run", "linearize", "set wr_singlescale", "set numdgt=12")
    yield from (f"wrdata {output} {probes}", "quit", ".endc", ".end")


def _collect_waveforms(
    record: Record, stop: int, last: Network
) -> tuple[_Waveforms, list[_Branch]]:
    """Return the waveforms of the ticks before `stop`, and every branch that is ever live.

    `last` is the network at the last of those ticks.
    """
    waveforms: _Waveforms = defaultdict(list)
    branches: dict[_Branch, None] = {}  # an ordered set
    period, frequency = record.period, record.experiment.switching_frequency
    for stretch in record.stretches(0, stop):
        network, rows = stretch.network, stretch.rows
        start = rows.tick * period
        for n, load in enumerate(network.working_loads):
            for key, value in _load_parameters(load).items():
                _add_step(waveforms[f"{key}{n}"], start, value)
        for j in (j for j in last.not_plain if j < len(network.dgus)):
            for key, value in converters.changing_values(network.dgus[j]).items():
                _add_step(waveforms[f"{key}{j}"], start, value)
        live = {_Branch(k, line): None for k, line in enumerate(network.lines) if network.live[k]}
        branches.update(live)
        for n, branch in enumerate(branches):
            _add_step(waveforms[f"on{n}"], start, 1.0 if branch in live else 0.0)
        for tick, commands in enumerate(rows.column("u").tolist(), rows.tick):
            for j, (u, dgu) in enumerate(zip(commands, network.dgus, strict=True)):
                steps, vdc = waveforms[f"u{j}"], dgu.hardware.vdc
                if not frequency or j in last.not_plain:
                    _add_step(steps, tick * period, u)
                    continue
                half_width = u / vdc / frequency / 2  # of a pulse, centred in its carrier period
                for cycle in range(round(period * frequency)):
                    middle = tick * period + (cycle + 0.5) / frequency
                    _add_step(steps, middle - half_width, vdc)
                    _add_step(steps, middle + half_width, 0.0)
    return waveforms, list(branches)


def _load_parameters(load: Load) -> dict[str, float]:
    """Return the parts of a load, by the names of their waveforms."""
    return {
        "g": load.conductance,
        "knee": load.v_min or 1.0,
        "ci": max(0.0, load.i),  # the current and the power that are consumed
        "cp": max(0.0, load.p),
        "gi": max(0.0, -load.i),  # the current and the power that are generated
        "gp": max(0.0, -load.p),
    }


def _add_step(steps: list[_Step], time: float, value: float) -> None:
    """Let a waveform take `value` from `time` on."""
    if steps and time - steps[-1].time < 3 * _EDGE:  # too short for two edges: replace the last
        time = steps.pop().time
    if not steps or steps[-1].value != value:
        steps.append(_Step(time, value))


def _take_expression(waveforms: _Waveforms, name: str) -> str:
    """Return a waveform as a SPICE expression.

    A constant waveform becomes a number. It is removed from `waveforms`, as it needs no source.
    """
    first, *later = waveforms[name]
    if not later and (first.time == 0 or first.value == 0):
        del waveforms[name]
        return repr(first.value)
    return f"V({name})"


def _source(name: str, steps: list[_Step]) -> Iterator[str]:
    """Yield a voltage source on the node `name`. The voltage is zero before the first step."""
    before = steps[0].value if steps[0].time == 0 else 0.0
    yield f"V{name} {name} 0 PWL(0 {before!r}"
    for time, value in steps:
        if time > 0:
            yield f"+ {time - _EDGE / 2:.15g} {before!r} {time + _EDGE / 2:.15g} {value!r}"
        before = value
    yield "+ )"


def _initial_value(first_row: Rows, part: slice, index: int) -> float:
    """Return an entry of a part of the first state. A DGU or line that is added later has 0."""
    values: list[float] = first_row.state[0, part].tolist()
    return values[index] if index < len(values) else 0.0


def _initial_condition(value: float) -> str:
    return f" IC={value!r}" if value else ""


def _nodes(
    network: Network, first_row: Rows, waveforms: _Waveforms, frequency: float | None
) -> Iterator[str]:
    """Yield the elements at each node: a DGU's filter, the capacitance, and the load."""
    voltages = slice(0, first_row.shape.I.start)
    for n, node in enumerate(network.nodes):
        j = n - len(network.buses)  # the DGU's index; the buses come first
        if j < 0:
            yield f"* n{n} is the bus {node.id}"
        else:
            hardware = network.dgus[j].hardware
            I = _initial_value(first_row, first_row.shape.I, j)
            yield f"* n{n} is DGU {node.id}"
            if j in network.not_plain:
                keys = converters.changing_values(network.dgus[j])
                values = {key: _take_expression(waveforms, f"{key}{j}") for key in keys}
                yield from converters.elements(network.dgus[j], j, f"n{n}", I, frequency, values)
            else:
                yield f"Rt{j} u{j} f{j} {hardware.rt!r}"
                yield f"Lt{j} f{j} n{n} {hardware.lt!r}{_initial_condition(I)}"
        V = _initial_value(first_row, voltages, n)
        if node.c:
            yield f"C{n} n{n} 0 {node.c!r}{_initial_condition(V)}"
        else:
            yield f"Rleak{n} n{n} 0 1e9"
        yield from _load(n, waveforms)
        if V:
            yield f".ic v(n{n})={V!r}"  # this also chooses among the solutions for a bus's voltage


def _load(n: int, waveforms: _Waveforms) -> Iterator[str]:
    """Yield the load and the generation at node `n`. Below its knee, a load acts as a resistor."""

    def expression(key: str) -> str:
        return _take_expression(waveforms, f"{key}{n}")

    conductance, knee = expression("g"), expression("knee")
    current, power = expression("ci"), expression("cp")
    generated_current, generated_power = expression("gi"), expression("gp")
    clamped = f"max(V(n{n}), max({knee}, 1e-9))"
    if generated_current != _ZERO or generated_power != _ZERO:
        yield f"Bmade{n} 0 n{n} I = {generated_current} + {generated_power} / {clamped}"
    if current != _ZERO or power != _ZERO:
        nonlinear = f"({current} + {power} / {clamped}) / {clamped}"
        yield f"Bload{n} n{n} 0 I = V(n{n}) * ({conductance} + {nonlinear})"
    elif conductance.startswith("V"):  # it changes in time
        yield f"Bload{n} n{n} 0 I = V(n{n}) * {conductance}"
    elif float(conductance):
        yield f"Rload{n} n{n} 0 {1 / float(conductance)!r}"


def _branches(
    network: Network, branches: list[_Branch], first_row: Rows, waveforms: _Waveforms
) -> Iterator[str]:
    """Yield each branch's inductance and resistance. An open branch conducts 1 µS."""
    for n, (line_index, line) in enumerate(branches):
        start, end = (f"n{network.node_index[node]}" for node in line.between)
        on = _take_expression(waveforms, f"on{n}")
        if line.l:
            I = _initial_value(first_row, first_row.shape.line_I, line_index)
            yield f"Lline{n} {start} m{n} {line.l!r}{_initial_condition(I)}"
            start = f"m{n}"
        if on == _ONE:
            yield f"Rline{n} {start} {end} {line.r!r}"
        else:
            yield f"Bline{n} {start} {end} I = V({start}, {end}) * ({on} / {line.r!r} + 1e-6)"
