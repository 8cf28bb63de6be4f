"""Following one phase, to judge how each island ended it.

The end of the phase is read first. One pass can then tell from which tick on each voltage and
current stayed near its final value.
"""

from itertools import compress
from math import sqrt

import numpy as np

from pnpgrid.lab.analysis.reading.envelope import Envelope
from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.lab.checking.sharing import shared_rest
from pnpgrid.plant.grid.condition import EXCURSION
from pnpgrid.plant.grid.equilibrium import Equilibrium, equilibrium, is_collapsed
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.state import Array

from . import outcome
from .guarantee import Control
from .outcome import Bins, Drift, Swing
from .phases import Ending, Phase, dwell, step_impedance
from .tolerances import noise_seen, tolerances

_BINS = 64  # the watched ticks are cut into this many bins, or up to twice as many
_MOST_SHARING = 32  # DGUs in an island whose equilibrium with sharing is found for every phase
_STEP_GAIN = 10  # how many times its own size a repeated step of load can make a voltage swing


class PhaseWatch:
    """Follows one phase. States are laid out for the network at the end of the phase.

    A *signal* is a voltage or a current, given by its index in the state.
    """

    def __init__(self, record: Record, phase: Phase, band: float) -> None:
        self.phase = phase
        self._period = record.period
        self._is_last = phase.end >= record.rows - 1
        self._is_outside = record.experiment.outside is not None
        self._ends_silent = any(a < phase.end <= (b or phase.end) for a, b in record.silences)
        self._shape = shape = phase.network.shape
        self.final: Array = record.row(phase.end - 1).state[0]
        self._band, self._noise = tolerances(phase.network, self.final, band, phase.end)
        if self._noise.any():
            nodes = len(phase.network.nodes)
            seen = noise_seen(record, phase.watched_from, phase.end)
            self._noise[:nodes] = np.minimum(self._noise[:nodes], seen)
        # For each signal: the tick from which it has stayed within its band of its final value.
        self._inside_from = np.full(shape.size, phase.start)
        self._ripple = np.zeros(shape.size)  # peak to peak, at the latest ticks

        # The bins end with the phase. Watched ticks that fill no bin are left out at the start.
        watched = phase.end - phase.watched_from
        self._ticks_in_bin = max(1, watched // _BINS)
        bins = min(watched // self._ticks_in_bin, 2 * _BINS)
        self._first_binned = phase.end - bins * self._ticks_in_bin  # tick
        self._low = np.full((bins, shape.size), np.inf)
        self._high = np.full((bins, shape.size), -np.inf)
        self._sums, self._squares = np.zeros((2, bins, shape.size))  # of the offsets from `final`

    def add(self, envelope: Envelope) -> None:
        """Take the envelope of the phase's next stretch."""
        rows = envelope.rows
        low = rows.shape.grow(envelope.low_without_ripple, self._shape)
        high = rows.shape.grow(envelope.high_without_ripple, self._shape)
        outside = np.maximum(high - self.final, self.final - low) > self._band + self._noise
        after_last_outside = rows.end - outside[::-1].argmax(axis=0)
        self._inside_from = np.where(outside.any(axis=0), after_last_outside, self._inside_from)
        if envelope.has_ripple:
            # Two ticks are taken, since the run's last row has no waveform after it.
            ripple = rows.shape.grow((envelope.high - envelope.low)[-2:].max(axis=0), self._shape)
            self._ripple = ripple if len(rows.data) > 1 else np.maximum(ripple, self._ripple)

        skip = max(0, self._first_binned - rows.tick)
        if skip < len(rows.data):
            ticks = np.arange(rows.tick + skip, rows.end)
            bin_of_row = (ticks - self._first_binned) // self._ticks_in_bin
            bins, starts = np.unique(bin_of_row, return_index=True)
            low, high = low[skip:], high[skip:]
            offset = rows.shape.grow(rows.state, self._shape)[skip:] - self.final
            self._low[bins] = np.minimum(self._low[bins], np.minimum.reduceat(low, starts))
            self._high[bins] = np.maximum(self._high[bins], np.maximum.reduceat(high, starts))
            self._sums[bins] += np.add.reduceat(offset, starts)
            self._squares[bins] += np.add.reduceat(offset**2, starts)

    def endings(self, control: Control) -> list[Ending]:
        """Return an ending for each island, and a last one for the dead nodes if there are any."""
        network = control.condition.network
        mean = self.final + self._sums / self._ticks_in_bin
        bins = Bins(self._low, self._high, mean, duration=self._ticks_in_bin * self._period)
        endings = [
            self._ending(island, places.state, bins.of(places.state), control)
            for island, places in zip(network.islands, network.places, strict=True)
        ]
        if len(network.island_of) < len(network.nodes):
            fed = {signal for places in network.places for signal in places.state}
            dead = [signal for signal in range(self._shape.size) if signal not in fed]
            endings.append(self._ending(Network(()), dead, bins.of(dead), control))
        return endings

    def _ending(self, island: Network, signals: list[int], bins: Bins, control: Control) -> Ending:
        """Judge one island. `signals` lists its voltages and then its currents, as `bins` does."""
        phase, ids, nodes = self.phase, tuple(island.dgu_index), len(island.nodes)
        final, noise = self.final[signals], self._noise[signals]
        tolerance = self._band[signals] + noise
        inside_from = self._inside_from[signals]
        time_inside = (phase.end - inside_from) * self._period
        unsettled = time_inside < dwell(phase.end - phase.start, self._period)
        unsettled_signals = frozenset(compress(signals, unsettled))
        if (phase.trips | control.tripped).intersection(ids):
            return Ending(ids, outcome.TRIPPED, unsteady=unsettled_signals)

        if self._ends_silent:  # the trace only repeats a sample, which must not count as rest
            return Ending(ids, outcome.MOVING, drift=Drift(signals[0], float(final[0])))

        # A certified island has no oscillation of its own, so under a load profile none is sought.
        driven = not phase.driven.isdisjoint(island.node_index)
        certified = bool(ids) and ids[0] in control.condition.certified
        swings = () if driven and certified else self._swings(island, signals, bins, driven=driven)
        if swings:
            return Ending(
                ids, outcome.OSCILLATING, swings=swings, unsteady=unsettled_signals, driven=driven
            )

        # The island is known to head for its equilibrium only if the law of every DGU is known.
        steady, known = self._equilibrium(island, control, final[:nodes])
        if steady and known:
            target = steady.state
            with_ripple = tolerance + self._ripple[signals]
            to_go = outcome.distance_to_target(target, final, with_ripple)
        else:
            target = None
            to_go = outcome.distance_by_trend(bins, tolerance, noise)
        drift = outcome.largest_drift(to_go, final, target, bins)
        # Name the signal that entered its band last, and prefer a voltage to a current.
        if unsettled[:nodes].any() and (not drift or target is None):
            k = int(inside_from[:nodes].argmax())
            drift = Drift(k, float(final[k]))
        elif unsettled.any() and not drift:
            k = int(inside_from.argmax())
            drift = Drift(k, float(final[k]))

        collapsed = _collapsed_nodes(island, final, steady if drift else None, bins, known=known)
        unless_collapsed = outcome.MOVING if drift else outcome.AT_REST
        return Ending(
            dgus=ids,
            outcome=outcome.COLLAPSED if collapsed else unless_collapsed,
            steady_from=None if drift else int(inside_from.max()),
            drift=drift._replace(signal=signals[drift.signal]) if drift else None,
            collapsed=collapsed,
            noise=self._largest_deviation(signals[:nodes]) if noise.any() else None,
            unsteady=unsettled_signals.union(compress(signals, to_go > 1)),
            noise_band=float(tolerance[:nodes].max()) if noise[:nodes].any() else 0.0,
            driven=driven,
        )

    def _equilibrium(
        self, island: Network, control: Control, V: Array
    ) -> tuple[Equilibrium | None, bool]:
        """Return the equilibrium reached from `V`, and whether the island must head there."""
        condition = control.condition
        if not island.dgus or self._is_outside:  # an outside plant may differ from the scenario
            return None, False
        held, joins = condition.held, condition.joins
        sharing = {dgu.id for dgu in island.dgus if dgu.sharing and not dgu.layer}
        known = control.integrating.union(
            held, (dgu for dgu in sharing if joins.get(dgu) and joins[dgu].gains)
        ).issuperset(island.dgu_index)
        if known and sharing:
            # This takes a solve for each DGU, so a large island gets it only for the run's end.
            if len(island.dgus) <= _MOST_SHARING or self._is_last:
                shared = shared_rest(island, condition.network, joins, held, V, self._period)
                if shared.point:
                    return shared.point, True
            known = False
        point = equilibrium(island, held, V)
        return point, known and point is not None

    def _swings(
        self, island: Network, signals: list[int], bins: Bins, *, driven: bool
    ) -> tuple[Swing, ...]:
        """Return the largest swing of a DGU's voltage and of a bus's, or else that of a current."""
        buses, nodes = len(island.buses), len(island.nodes)
        # A swing is the island's own only if it is more than the steps of its loads can explain.
        amperes = _STEP_GAIN * sum(
            self.phase.load_steps.get(node, 0.0) for node in island.node_index
        )
        gross = EXCURSION * min((dgu.vref for dgu in island.dgus), default=np.inf)
        explained = np.full(len(signals), np.inf if driven else amperes)
        explained[:nodes] = min(amperes * step_impedance(island), gross)
        tolerance = self._band[signals] + 2 * self._noise[signals] + explained
        noisy = bool((self._noise[signals] + explained > outcome.FAINT * self._band[signals]).any())
        noisy = noisy or _has_random_links(island, self.phase.network)

        def largest_among(start: int, stop: int) -> tuple[Swing, ...]:
            part = bins.of(list(range(start, stop)))
            swing = outcome.oscillation(part, tolerance[start:stop], noisy=noisy)
            return (swing._replace(signal=signals[start + swing.signal]),) if swing else ()

        of_voltages = largest_among(buses, nodes) + largest_among(0, buses)
        return of_voltages or largest_among(nodes, len(signals))

    def _largest_deviation(self, signals: list[int]) -> float:
        """Return the largest standard deviation of these signals, in the later half of the bins."""
        half = len(self._sums) // 2
        count = (len(self._sums) - half) * self._ticks_in_bin
        mean = self._sums[half:, signals].sum(axis=0) / count
        mean_square = self._squares[half:, signals].sum(axis=0) / count
        return sqrt(max(float((mean_square - mean**2).max()), 0.0))


def _has_random_links(island: Network, network: Network) -> bool:
    """Tell whether chance delays or loses the island's messages, which then acts like noise."""
    links = [dgu.link for dgu in island.dgus]
    links += [p.link for dgu in island.dgu_index for p in network.peers_of.get(dgu, {}).values()]
    return any(link and link.is_random for link in links)


def _collapsed_nodes(
    island: Network, final: Array, target: Equilibrium | None, bins: Bins, *, known: bool
) -> dict[str, float]:
    """Return the voltages of the nodes that are too low, the lowest first.

    `target` is the equilibrium of an island that is still moving. A node has not collapsed if it
    is high enough there, and it is either `known` to get there or seen to rise.
    """
    too_low = is_collapsed(island, final) if island.dgus else np.zeros(0, bool)
    if target and any(too_low):
        rising = outcome.slopes(bins)[: len(too_low)] > 0
        recovering = ~is_collapsed(island, target.V) & (known | rising)
        too_low &= ~recovering
    voltages = {node.id: float(final[k]) for k, node in enumerate(island.nodes) if too_low[k]}
    return dict(sorted(voltages.items(), key=lambda item: item[1]))
