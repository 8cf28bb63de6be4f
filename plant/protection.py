"""What trips a DGU, and the warning of an overload. Both see the ticks alone."""

from collections.abc import Iterator
from math import inf, pi
from operator import lt

import numpy as np

from pnpgrid.bus.errors import RunError

from .emulator.physics import Physics
from .grid.converter import OVERVOLTAGE
from .grid.link import CLEAR
from .grid.parts import Dgu
from .recording.journal import OVERLOAD, Journal, Warned
from .roster import Roster

MOST_SWINGS = 10
_LONGEST_PERIOD = pi / 6  # rad of the resonance: beyond this a command is over 45° late
_ADVISED_PERIOD = 0.15  # rad


def period_advice(dgu: Dgu, period: float) -> str:
    """Say why a controller that acts on the ringing of this DGU's filter is too late, or return "".

    A command acts one and a half periods after its measurement, on average, and later still
    on a slow link.
    """
    link, resonance = dgu.link or CLEAR, dgu.converter.resonance
    delay, late = link.longest_delay, (link.lags(period)[1] + 0.5) * period
    if resonance * late < 1.5 * _LONGEST_PERIOD:
        return ""
    cycle, advised = 2 * pi / resonance, _ADVISED_PERIOD / resonance
    cause = f"the period of {period * 1e3:g} ms"
    cure = f"a period of {float(f'{advised * 1e3:.1g}'):g} ms or less"
    if delay > advised:
        cause += f" with the link's delay of {delay * 1e3:g} ms"
        cure += " and a delay as short"
    return (
        f"{cause} is too long for the filter's resonance: it rings every {cycle * 1e3:.3g} ms, "
        f"and a command comes {late / cycle * 360:.0f}° of that late. That is the usual cause; "
        f"try {cure}, or lower gains"
    )


class Protection:
    def __init__(self, physics: Physics, roster: Roster, journal: Journal, period: float) -> None:
        self._period = period
        self._physics = physics
        self._roster = roster
        self._journal = journal
        self._warned: set[str] = set()
        self.follow_network()

    def follow_network(self) -> None:
        """Call it when a DGU or a line has been added."""
        dgus = self._physics.network.dgus
        ratings = [None if dgu.id in self._warned else dgu.rating for dgu in dgus]
        currents = [min(x or inf, d.i_trip or inf) for x, d in zip(ratings, dgus, strict=True)]
        volts, (buses, _, lines) = [dgu.converter.trip_voltage for dgu in dgus], self._physics.shape
        self._limits = [*[inf] * buses, *volts, *currents, *[inf] * lines]

    def is_calm(self) -> bool:
        """Whether all is within its limits, and finite. Swings are not looked at."""
        return all(map(lt, map(abs, self._physics.values), self._limits))

    def causes(self) -> Iterator[tuple[str, str]]:
        """Each DGU that must trip now, and why."""
        for dgu, cause in self._breaches():
            yield dgu, cause + self._likely_cause(dgu)

    def _likely_cause(self, tripped: str) -> str:
        """Certified gains allow for the period, so only the others are suspected."""
        network, certificates = self._physics.network, self._roster.certificates()
        island = network.islands[network.island_of[tripped]]
        for dgu in (island.dgu(tripped), *island.dgus):
            suspect = dgu.id in certificates and not certificates[dgu.id].tests
            if suspect and (advice := period_advice(dgu, self._period)):
                return f". At DGU {dgu.id}, {advice}"
        return ""

    def _breaches(self) -> Iterator[tuple[str, str]]:
        physics, count = self._physics, self._physics.shape.dgus
        if not np.isfinite(physics.state).all():  # no known input does this; never record it
            raise RunError(
                f"the circuit's solution is no longer finite at tick {self._journal.tick}"
            )
        own = physics.state[physics.shape.V.start : physics.shape.I.stop]
        over = (np.abs(physics.state) > self._limits)[physics.shape.buses :].tolist()
        for j, (name, channel) in enumerate(self._roster.channels.items()):
            if channel.swings >= MOST_SWINGS:
                yield name, f"its command swung into saturation {MOST_SWINGS} times in a row"
            elif over[j] or over[count + j]:
                dgu, V, I = physics.network.dgus[j], own[j], abs(own[count + j])
                if not dgu.plugged and channel.first is None and not channel.u:
                    continue  # it is off already
                if over[j] and (dgu.plugged or channel.first is not None):
                    yield (
                        name,
                        f"its voltage reached {V:.4g} V, beyond {OVERVOLTAGE:g} times its vdc",
                    )
                elif dgu.i_trip and dgu.i_trip < I:
                    yield (
                        name,
                        f"its current reached {I:.4g} A, beyond its i_trip of {dgu.i_trip:g} A",
                    )
                elif dgu.rating and dgu.rating < I and name not in self._warned:
                    text = f"DGU {name} carries {I:.4g} A, beyond its rating of {dgu.rating:g} A"
                    self._journal.add(Warned(text, dgu=name, topic=OVERLOAD))
                    self._warned.add(name)
                    self.follow_network()
