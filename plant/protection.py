"""What trips a DGU, and the warning of an overload.

Both act at ticks. `i_trip` sees the largest current of the period before, and the others see only
the values at the tick.
"""

from collections.abc import Iterator
from dataclasses import replace
from math import inf, pi
from operator import lt

import numpy as np

from pnpgrid.bus.errors import RunError

from .channel import Channel
from .grid.bridge import CLIPPED
from .grid.converter import OVERVOLTAGE
from .grid.link import CLEAR
from .grid.parts import Dgu
from .live_grid import LiveGrid
from .recording.journal import OVERLOAD, Journal, Warned
from .roster import Roster

MOST_SWINGS = 10  # separate runs into saturation, close together, that trip a DGU
LONGEST_OVERRUN = 0.1  # s for which a current may stay beyond its limit, as in an inrush
_LONGEST_PERIOD = pi / 6  # rad of the resonance: beyond this a command is over 45° late
_ADVISED_PERIOD = 0.15  # rad


def period_advice(dgu: Dgu, period: float) -> str:
    """Say why a controller that acts on the ringing of this DGU's filter is too late, or return "".

    A command acts one and a half periods after its measurement, on average, and later still
    on a slow link.
    """
    link, resonance = dgu.link or CLEAR, dgu.converter.resonance
    _, most_ticks = link.lags(period)
    delay, late = link.longest_delay, (most_ticks + 0.5) * period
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


def _overrun(dgu: Dgu, I: float) -> str:
    """Return why a DGU trips whose current has stayed beyond its limit."""
    cause = "its bridge is at the end of its range"
    if dgu.hardware.boost and I > 0:
        cause = "a boost cannot limit it while its voltage is below its source's"
    return f"its current of {I:.4g} A stayed beyond its limit for {LONGEST_OVERRUN:g} s: {cause}"


class Protection:
    """Finds the DGUs with too high a voltage or current, or with a command that swings."""

    def __init__(self, grid: LiveGrid, roster: Roster, journal: Journal, period: float) -> None:
        self._period = period
        self._grid = grid
        self._roster = roster
        self._journal = journal
        self._warned: set[str] = set()  # DGUs that have been beyond their rating
        self._overrun_ticks: dict[int, int] = {}  # by the index of each DGU that is beyond a limit
        self.follow_network()

    def follow_network(self) -> None:
        """Set the limits anew. Call it when a DGU or a line has been added."""
        dgus = self._grid.network.dgus
        shape = self._grid.shape
        self._limits = [inf] * shape.size  # on the magnitude of each value in the state
        self._limits[shape.V] = [dgu.converter.trip_voltage for dgu in dgus]
        self._limits[shape.I] = [self._current_limit(dgu) for dgu in dgus]
        self._trip_currents = [dgu.i_trip or inf for dgu in dgus]

    def _current_limit(self, dgu: Dgu) -> float:
        """Return the current at which the DGU trips or first draws a warning, in amperes."""
        rating = None if dgu.id in self._warned else dgu.rating
        return min(rating or inf, dgu.i_trip or inf)

    def is_within_limits(self) -> bool:
        """Tell whether every voltage and current is finite and within its limit.

        Call it once a tick.
        """
        grid = self._grid
        if (grid.modes or self._overrun_ticks) and self._count_overruns():
            return False
        if grid.peak_I and not all(map(lt, grid.peak_I, self._trip_currents)):
            return False
        return all(map(lt, map(abs, grid.values), self._limits))

    def _count_overruns(self) -> bool:
        """Count the ticks for which a bridge has failed to hold its limit. Tell if any has."""
        grid, before, self._overrun_ticks = self._grid, self._overrun_ticks, {}
        for j, mode in grid.modes.items():
            if mode & CLIPPED and j in grid.meters:
                dgu, shape = replace(grid.network.dgus[j], soc=grid.meters[j].soc), grid.shape
                V, I = grid.values[shape.V.start + j], grid.values[shape.I.start + j]
                if dgu.converter.is_beyond_limit(V, I):
                    self._overrun_ticks[j] = before.get(j, 0) + 1
        return bool(self._overrun_ticks)

    def trips(self) -> Iterator[tuple[str, str]]:
        """Yield each DGU that must trip now, with the reason."""
        for dgu, cause in self._breaches():
            yield dgu, cause + self._likely_cause(dgu)

    def _likely_cause(self, tripped: str) -> str:
        """Blame too long a period, if a DGU of the island has gains that do not allow for it."""
        network, certificates = self._grid.network, self._roster.certificates()
        island = network.islands[network.island_of[tripped]]
        for dgu in (island.dgu(tripped), *island.dgus):
            suspect = dgu.id in certificates and not certificates[dgu.id].tests
            if suspect and (advice := period_advice(dgu, self._period)):
                return f". At DGU {dgu.id}, {advice}"
        return ""

    def _breaches(self) -> Iterator[tuple[str, str]]:
        grid = self._grid
        if not np.isfinite(grid.state).all():  # no known input does this; never record it
            raise RunError(
                f"the circuit's solution is no longer finite at tick {self._journal.tick}"
            )
        state, shape = grid.state, grid.shape
        beyond = np.abs(state) > self._limits
        currents = np.abs(state[shape.I])
        if peaks := grid.peak_I:  # a DGU that has just been added has none
            currents[: len(peaks)] = np.maximum(currents[: len(peaks)], peaks)
        beyond_a_limit = (
            beyond[shape.V] | beyond[shape.I] | (currents > self._trip_currents)
        ).tolist()
        for j, (name, channel) in enumerate(self._roster.channels.items()):
            if channel.swings >= MOST_SWINGS:
                yield name, f"its command swung into saturation {MOST_SWINGS} times in a row"
            elif channel.u and self._overrun_ticks.get(j, 0) * self._period > LONGEST_OVERRUN:
                yield name, _overrun(grid.network.dgus[j], state[shape.I][j])
            elif beyond_a_limit[j]:
                V, I = state[shape.V][j], abs(state[shape.I][j])
                if cause := self._judge(grid.network.dgus[j], channel, V, I, currents[j]):
                    yield name, cause

    def _judge(self, dgu: Dgu, channel: Channel, V: float, I: float, peak_I: float) -> str:
        """Return why a DGU trips at this voltage and these currents, or "". Warn of an overload."""
        in_use = dgu.plugged or channel.first is not None
        if not in_use and not channel.u:
            return ""  # it is off already
        if in_use and abs(V) > dgu.converter.trip_voltage:
            of_what = "twice its reference" if dgu.hardware.boost else "its vdc"
            return f"its voltage reached {V:.4g} V, beyond {OVERVOLTAGE:g} times {of_what}"
        if dgu.i_trip and dgu.i_trip < peak_I:
            return f"its current reached {peak_I:.4g} A, beyond its i_trip of {dgu.i_trip:g} A"
        if dgu.rating and dgu.rating < I and dgu.id not in self._warned:
            text = f"DGU {dgu.id} carries {I:.4g} A, beyond its rating of {dgu.rating:g} A"
            self._journal.add(Warned(text, dgu=dgu.id, topic=OVERLOAD))
            self._warned.add(dgu.id)
            self.follow_network()
        return ""
