"""A boost converter's operating points, for the link test. docs/theory.md, "Boost converters".

At an operating point with the ratio m = 1 - duty, a boost is a buck with a referred filter and one
more term, G, which is its right-half-plane zero. With i = m δI and the bridge's set-point b:

    (Lt/m²) i' = κ δb - δV - (Rt/m²) i        delivered current = i - G δb

The *range* of a boost is every source voltage and current that its own hardware allows.
"""

from functools import lru_cache

from pnpgrid.bus.hardware import Filter, Hardware, InnerLoop

from .link_test import OperatingPoint

_NO_LOOP = InnerLoop(a=1.0, rv=0.0)


@lru_cache(maxsize=4096)
def corners(hardware: Hardware, vref: float, droop: float) -> tuple[OperatingPoint, ...]:
    """Return the corners of a boost's range, and its points without current.

    The result is empty if the boost cannot work at some corner; `why_no_range` says why.
    """
    if why_no_range(hardware, vref, droop):
        return ()
    return tuple(
        operating_point(hardware, V, I, soc) for V, I, soc in _extremes(hardware, vref, droop)
    )


def why_no_range(hardware: Hardware, vref: float, droop: float) -> str:
    """Return why some corner of a boost's range is no operating point, or ""."""
    most = hardware.lowest_source_voltage / (2 * (hardware.rt + hardware.source_resistance) or 1e-9)
    for V, I, _ in _extremes(hardware, vref, droop):
        if most <= I:
            return (
                f"beyond {most:.4g} A its resistance takes so much that more current gives less "
                f"power, and its range goes up to {I:g} A"
            )
        if V <= 0:
            return f"at {I:g} A its droop would take its voltage to zero"
    return ""


def operating_point(hardware: Hardware, V: float, I: float, soc: float | None) -> OperatingPoint:
    """Return the small-signal model at an output voltage (V) and an inductor current (A)."""
    E, R = hardware.source_voltage(soc), hardware.rt + hardware.source_resistance
    loop = hardware.inner_loop or _NO_LOOP
    m = (E - R * I) / V
    b = E / m
    return OperatingPoint(
        filt=Filter(R / m**2, hardware.lt / m**2, hardware.ct),
        kappa=V / b,
        G=m * I / b,
        sensed=hardware.current_ratio / m,
        a=loop.a,
        rv=loop.rv,
    )


def _extremes(
    hardware: Hardware, vref: float, droop: float
) -> list[tuple[float, float, float | None]]:
    """Return V, I and the state of charge of each corner. The heaviest current comes first."""
    battery, (low, high) = hardware.battery, hardware.design_currents or (0.0, 0.0)
    found = []
    for I in dict.fromkeys((high, low, 0.0)):
        for soc in battery.soc_range if battery else (None,):
            shift = battery.shift(soc) if battery and soc is not None else 0.0
            found.append((vref + shift - droop * hardware.current_ratio * I, I, soc))
    return found
