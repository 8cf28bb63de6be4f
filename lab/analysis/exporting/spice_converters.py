"""The SPICE elements of a converter that is not plain, as behavioural sources.

They state the equations of docs/converters.md a second time, so that ngspice stays an independent
check. For the DGU j, the nodes are:

    e    its source's open-circuit voltage        s    its battery's state of charge
    b    the bridge's set-point                   h    that set-point as the firmware last set it
    t    the voltage at its source's terminals    o    what the bridge puts out; for a boost, m
    q    the duty cycle
"""

from collections.abc import Iterator, Mapping

from pnpgrid.plant.grid.bridge import UNLIMITED
from pnpgrid.plant.grid.parts import Dgu

STEPS_IN_CARRIER = 500  # the fewest of ngspice's steps that follow the edges of the pulses

_LIMITER_LAG = 1e-6  # s: the time constant that stands for an ideal limiter
_NO_LIMIT = 1e5  # A
_SAMPLING = 5e-9  # s for which the firmware's sample is taken
_EDGE_SHARE = 0.03  # of a carrier period: the rise time of a pulse, unless the pulse is shorter


def changing_values(dgu: Dgu) -> dict[str, float]:
    """Return the values of a DGU that events can change, by the names of their waveforms."""
    p = dgu.converter.parameters
    values = {"low": max(p.low, -_NO_LIMIT), "high": min(p.high, _NO_LIMIT)}
    return values | ({"pv": p.power} if p.power < UNLIMITED else {})


def carrier(frequency: float) -> Iterator[str]:
    """Yield the sampling gate, and a triangular carrier that is 0 in the middle of its period."""
    period = 1 / frequency
    yield f"Vcarrier carrier 0 PULSE(1 0 0 {period / 2!r} {period / 2 - 1e-12!r} 1e-12 {period!r})"
    yield f"Vgate gate 0 PULSE(0 1 1e-9 1e-9 1e-9 {_SAMPLING!r} {period!r})"


def _between(value: str, low: str, high: str) -> str:
    return f"min(max({value}, {low}), {high})"


def elements(
    dgu: Dgu, j: int, node: str, I: float, frequency: float | None, values: Mapping[str, str]
) -> Iterator[str]:
    """Yield a DGU's source, bridge and inductor, which starts at the current I.

    `values` has the expression for each of its `changing_values`.
    """
    hardware = dgu.hardware
    V, current, u = f"V({node})", f"I(Vi{j})", f"V(u{j})"
    yield from _source(dgu, j)
    set_point = _set_point(dgu, j, V, 1 / frequency if frequency else _LIMITER_LAG, values)
    yield f"Bb{j} b{j} 0 V = {set_point}"
    b = f"V(b{j})"
    if frequency:
        yield f"Bh{j} 0 h{j} I = V(gate) * 5 * ({b} - V(h{j}))"
        yield f"Ch{j} h{j} 0 1e-9"
        b = f"V(h{j})"

    r = hardware.source_resistance
    if hardware.boost:
        terminals, drawn = f"V(e{j}) - {r!r} * {current}", current
        duty = f"1 - V(e{j}) / max({b}, 1e-3)"
    else:
        terminals = f"(V(e{j}) + sqrt(max(V(e{j}) * V(e{j}) - {4 * r!r} * {b} * {current}, 0))) / 2"
        duty, drawn = f"{b} / max(V(t{j}), 1e-3)", f"V(o{j}) * {current} / max(V(t{j}), 1e-3)"
    yield f"Bt{j} t{j} 0 V = {terminals}"
    if frequency:  # a soft edge, which has the volt-seconds of a sharp one
        yield f"Bq{j} q{j} 0 V = {duty}"
        rise = f"max(min({_EDGE_SHARE!r}, min(V(q{j}), 1 - V(q{j}))), 1e-6)"
        duty = f"min(max(0.5 + (V(q{j}) - V(carrier)) / (2 * {rise}), 0), 1)"
    if hardware.boost:
        off = f"{hardware.rt!r} * {current} - {hardware.lt / _LIMITER_LAG!r} * {current}"
        yield f"Bo{j} o{j} 0 V = {u} > 0 ? 1 - ({duty}) : 0"
        yield f"Bd{j} d{j} 0 V = {u} > 0 ? V(t{j}) - V(o{j}) * {V} : {off}"
        yield f"Bn{j} 0 {node} I = V(o{j}) * {current}"
        drive, end = f"d{j}", "0"
    else:
        yield f"Bo{j} o{j} 0 V = " + (f"V(t{j}) * {duty}" if frequency else b)
        drive, end = f"o{j}", node
    yield f"Vi{j} {drive} r{j} 0"
    yield f"Rt{j} r{j} f{j} {hardware.rt!r}" if hardware.rt else f"Vt{j} r{j} f{j} 0"
    yield f"Lt{j} f{j} {end} {hardware.lt!r} IC={I!r}"
    if hardware.battery:
        yield f"Bs{j} s{j} 0 I = {hardware.battery.soc_per_coulomb!r} * {drawn}"


def _source(dgu: Dgu, j: int) -> Iterator[str]:
    battery = dgu.hardware.battery
    if not battery:
        yield f"Ve{j} e{j} 0 {dgu.hardware.vdc!r}"
        return
    points = [(-1.0, battery.ocv[0][1]), *battery.ocv, (2.0, battery.ocv[-1][1])]
    yield f"Cs{j} s{j} 0 1 IC={battery.soc!r}"
    yield f".ic v(s{j})={battery.soc!r}"
    yield f"Be{j} e{j} 0 V = pwl(V(s{j})"
    yield from (f"+ , {soc!r}, {volts!r}" for soc, volts in points)
    yield "+ )"


def _current_limits(dgu: Dgu, j: int, V: str, values: Mapping[str, str]) -> tuple[str, str]:
    hardware, low, high = dgu.hardware, values["low"], values["high"]
    if hardware.pv:
        power, volts = values["pv"], f"max({V}, 1e-9)"
        most = f"{power} / V(e{j})"
        if not hardware.boost:
            most = (
                f"2 * {power} / ({volts} + sqrt({volts} * {volts} + {4 * hardware.rt!r} * {power}))"
            )
        return "0", f"min({high}, {most})"
    if battery := hardware.battery:
        low = f"(V(s{j}) < {battery.soc_max!r} ? {low} : 0)"
        high = f"(V(s{j}) > {battery.soc_min!r} ? {high} : 0)"
    return low, high


def _set_point(dgu: Dgu, j: int, V: str, lag: float, values: Mapping[str, str]) -> str:
    """Return the bridge's set-point. The limiter takes the current to a limit within `lag`."""
    hardware, loop = dgu.hardware, dgu.hardware.inner_loop
    current, wanted = f"I(Vi{j})", f"V(u{j})"
    if loop:
        rv = loop.rv * hardware.current_ratio
        wanted = f"{V} + {loop.a!r} * ({wanted} - {V}) - ({rv!r}) * {current}"
    r, E = hardware.source_resistance, f"V(e{j})"

    def holding(limit: str) -> str:
        across = f"{hardware.lt / lag!r} * ({limit} - {current})"  # the inductor
        if not hardware.boost:
            return f"{V} + {hardware.rt!r} * {current} + {across}"
        return f"{E} * max({V}, 1e-9) / max({E} - {hardware.rt + r!r} * {current} - {across}, 1e-9)"

    limited = _between(wanted, *map(holding, _current_limits(dgu, j, V, values)))
    if hardware.boost:
        return _between(limited, E, f"{E} / {1 - hardware.boost.max_duty!r}")
    return _between(limited, "0", f"{E} - {r!r} * {current}")
