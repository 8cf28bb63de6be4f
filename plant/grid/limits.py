"""Which DGUs of an island are at a limit in steady state, and the voltages that follow.

A DGU follows its command, unless a *bound* stops it. The bounds are its highest and its lowest
current, and the top and the bottom of its bridge's range. Under a current limit a DGU is a current
source, and with its bridge at an end it is a voltage behind a resistance.

The bounds are found by policy iteration. Solve the grid, put each DGU that breaks a bound at that
bound, release each DGU that pulls away from its bound, and repeat. A later bound overrides the
earlier ones, so each has a loop of its own around theirs. Each loop moves the voltages one way.
"""

from collections.abc import Mapping
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from .bridge import AT_LOWER_LIMIT, AT_UPPER_LIMIT, CLIPPED, UNLIMITED, is_off
from .converter import Thevenin
from .network import Network
from .parts import Dgu
from .power_flow import RUNAWAY, Curve, currents, node_voltages
from .state import Array

_MOST_ROUNDS = 30  # of one loop
_TOLERANCE = 1e-7  # V or A
_SAGGED = 0.999  # a DGU that starts below this share of its voltage is first tried at its limit
# S. Each current source gets a capacitor's pull to its last voltage, so that a solution exists.
_INERTIA = 1e-6


class Bound(IntEnum):
    """What stops a DGU from following its command. A later one overrides the earlier ones."""

    NONE = 0
    HIGHEST_CURRENT = 1
    LOWEST_CURRENT = 2
    BRIDGE_TOP = 3
    BRIDGE_BOTTOM = 4

    @property
    def mode(self) -> int:
        """The mode of bridge.py that the converter is then in."""
        return (0, AT_UPPER_LIMIT, AT_LOWER_LIMIT, CLIPPED, CLIPPED)[self]


class Solution(NamedTuple):
    """An island in steady state."""

    V: Array  # V, at each node
    I: list[float]  # A, in each DGU's inductor
    line_I: Array  # A
    bounds: dict[int, Bound]  # by the index of each DGU that is at one


class _Unit:
    """One DGU in steady state. `held` is its command if it gets no new one, in volts."""

    def __init__(self, dgu: Dgu, held: float | None, shift: float, *, limited: bool) -> None:
        self.dgu, self.converter, self._held = dgu, dgu.converter, held
        self._setpoint = dgu.setpoint + shift
        self.is_off = held is not None and is_off(self.converter.parameters, held)
        self.has_bounds = limited and not (self.converter.is_plain or self.is_off)

    def voltage_at(self, I: float) -> float:
        """Return the voltage at which it carries this current, if no bound stops it."""
        if self._held is None:
            return self._setpoint - self.dgu.droop_per_ampere * I
        return self.converter.voltage_under(self._held, I)

    def source(self, bound: Bound) -> Thevenin | Curve:
        """Return what it is to the grid at this bound."""
        if self.is_off or bound in (Bound.HIGHEST_CURRENT, Bound.LOWEST_CURRENT):
            return _CurrentSource(self, bound)
        if bound:
            return self.converter.at_end_of_range(top=bound == Bound.BRIDGE_TOP)
        hardware = self.dgu.hardware
        resistance = self.dgu.droop if self._held is None else hardware.effective_filter.rt
        if hardware.boost and resistance:
            return _BentSource(self, resistance)
        return Thevenin(self.voltage_at(0.0), resistance)

    def limit(self, bound: Bound, V: float) -> float:
        """Return the current at one of its two limits. One that is switched off has none."""
        low, high = (0.0, 0.0) if self.is_off else self.converter.current_limits(V)
        return high if bound == Bound.HIGHEST_CURRENT else low

    def breaks(self, bound: Bound, V: float, I: float) -> bool:
        """Tell whether V and I lie beyond a bound."""
        if bound == Bound.HIGHEST_CURRENT:
            return self.limit(bound, V) + _TOLERANCE < I
        if bound == Bound.LOWEST_CURRENT:
            return self.limit(bound, V) - _TOLERANCE > I
        top = bound == Bound.BRIDGE_TOP
        above = self.converter.above_end_of_range(V, I, top=top)
        return above > _TOLERANCE if top else above < -_TOLERANCE

    def stays_at(self, bound: Bound, V: float, I: float) -> bool:
        """Tell whether a DGU that is at a bound, with V and I, still pushes against it."""
        wants_more = self.voltage_at(I) - V
        if bound == Bound.HIGHEST_CURRENT:
            return wants_more > -_TOLERANCE
        if bound == Bound.LOWEST_CURRENT:
            return wants_more < _TOLERANCE
        low, high = self.converter.current_limits(V)
        if bound == Bound.BRIDGE_TOP:
            return low > I or (high > I and wants_more > -_TOLERANCE)
        return high < I or (low < I and wants_more < _TOLERANCE)


class _CurrentSource:
    """The `Curve` of a DGU at a current limit."""

    def __init__(self, unit: _Unit, bound: Bound) -> None:
        self.voltage = max(unit.voltage_at(0.0), unit.dgu.vref)
        self._unit, self._bound = unit, bound
        # Below this the curve is taken as level. A boost's bridge has clipped long before.
        self._lowest = unit.converter.E * (0.1 if unit.dgu.hardware.boost else 1e-6)
        self._is_idle = not unit.limit(bound, self.voltage)  # then at any voltage

    def _delivered(self, V: float) -> float:
        volts = max(V, self._lowest)
        return self._unit.converter.delivered(volts, self._unit.limit(self._bound, volts))

    def tangent(self, V: float) -> tuple[float, float]:
        if self._is_idle:
            return _INERTIA, _INERTIA * V
        current, step = self._delivered(V), 1e-6 * self.voltage
        G = (current - self._delivered(V + step)) / step
        if G < 0:  # it absorbs a constant power, and is treated as such a load is
            G = -current / max(V, self._lowest)
        return G + _INERTIA, current + (G + _INERTIA) * V


class _BentSource:
    """The `Curve` of a boost under droop or a held command: nearly a source behind a resistance."""

    def __init__(self, unit: _Unit, resistance: float) -> None:
        self.voltage = unit.voltage_at(0.0)
        self._unit, self._G = unit, 1 / resistance
        self._J: float | None = None  # of the last tangent

    def tangent(self, V: float) -> tuple[float, float]:
        converter = self._unit.converter
        volts = max(V, converter.E)
        delivered = 0.0 if self._J is None else self._J - self._G * V
        # Beyond its limits and its largest power, the curve goes on straight.
        low, high = converter.current_limits(V)
        most = min(high, 0.45 * converter.E / (converter.resistance or 1 / UNLIMITED))
        I = min(max(converter.inductor_current(volts, delivered), low), most)
        self._J = converter.delivered(volts, I) + self._G * self._unit.voltage_at(I)
        return self._G, self._J


class _Search:
    """Finds the bounds of one island."""

    def __init__(self, island: Network, units: list[_Unit], start: Array | None) -> None:
        self._island, self._units, self._start = island, units, start
        self._bounded = [j for j, unit in enumerate(units) if unit.has_bounds]
        self._solved: dict[frozenset[tuple[int, Bound]], Solution | None] = {}

    def solve(self, bound: Bound, fixed: dict[int, Bound]) -> Solution | None:
        """Find who is at this bound or an earlier one, while the DGUs in `fixed` stay at theirs."""
        if not (bound and self._bounded):
            if (key := frozenset(fixed.items())) not in self._solved:
                self._solved[key] = self._with_bounds(fixed)
            return self._solved[key]
        free = [j for j in self._bounded if j not in fixed]
        members = set(filter(self._has_sagged, free)) if bound == Bound.HIGHEST_CURRENT else set()
        for _ in range(_MOST_ROUNDS):
            found = self.solve(Bound(bound - 1), fixed | dict.fromkeys(members, bound))
            if found is None:
                return None
            V = found.V[self._island.shape.V].tolist()
            before, members = members, set()
            for j in free:
                test = self._units[j].stays_at if j in before else self._units[j].breaks
                if test(bound, V[j], found.I[j]):
                    members.add(j)
            if members == before:
                return found
        return None

    def _has_sagged(self, j: int) -> bool:
        """Tell whether a DGU starts so low that its limit may keep it there."""
        if self._start is None:
            return False
        unit, V = self._units[j], float(self._start[len(self._island.buses) + j])
        high = unit.limit(Bound.HIGHEST_CURRENT, V)
        return high < UNLIMITED and _SAGGED * unit.voltage_at(high) > V

    def _with_bounds(self, bounds: dict[int, Bound]) -> Solution | None:
        units = self._units
        sources = [unit.source(bounds.get(j, Bound.NONE)) for j, unit in enumerate(units)]
        V = node_voltages(self._island, sources, self._start)
        if V is None:
            return None
        delivered, line_I = currents(self._island, V)
        each = zip(
            units, sources, V[self._island.shape.V].tolist(), delivered.tolist(), strict=True
        )
        I = [
            unit.limit(bounds.get(j, Bound.NONE), volts)
            if isinstance(source, _CurrentSource)
            else unit.converter.inductor_current(volts, amperes)
            for j, (unit, source, volts, amperes) in enumerate(each)
        ]
        return Solution(V, I, line_I, bounds)


def solve_with_limits(
    island: Network,
    held: Mapping[str, float],
    start: Array | None,
    shifts: Mapping[str, float],
) -> Solution | None:
    """Return the steady state for the arguments of `equilibrium`, or None if none is found."""
    units = [
        _Unit(dgu, held.get(dgu.id), shifts.get(dgu.id, 0.0), limited=dgu.id not in shifts)
        for dgu in island.dgus
    ]
    found = _Search(island, units, start).solve(max(Bound), {})
    if found and found.bounds:
        highest = max(max(unit.voltage_at(0.0), unit.dgu.vref) for unit in units)
        if np.max(found.V) >= RUNAWAY * highest:
            return None
    return found
