"""Computing a run again through the emulator and the agents' control law.

The circuit is driven by the recorded commands and events alone, and every state is compared.
Each controller is then fed the measurements that its agent saw, and every command that took effect
is compared. The ages, which no computation can predict, are taken from the record, and so is what
each DGU heard from its peers.
"""

from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from math import isnan
from typing import Any, NamedTuple

import numpy as np

from pnpgrid.agents.control import PaperControl, nameplate
from pnpgrid.agents.sample import Sample, heard_from
from pnpgrid.bus.errors import BadInputError
from pnpgrid.bus.messages import LAW_REVISION, Join
from pnpgrid.lab.output.names import state_names
from pnpgrid.lab.storage.run_folder import MANIFEST
from pnpgrid.plant.emulator.backend import Emulator
from pnpgrid.plant.grid.events import SetLoad, Trip
from pnpgrid.plant.grid.state import Array
from pnpgrid.plant.live_grid import LiveGrid
from pnpgrid.plant.recording.journal import Gap, Joined
from pnpgrid.plant.recording.trace import AGE, HEARD, HELD, Signal

from .reading.record import Record

TOLERANCE = 1e-9  # V or A
# pnpgrid 0.1.0 rounded some circuits differently, and stepped nonlinear loads at buses without
# capacitance by another rule. Each tick of such a run is computed from the recorded state, so that
# the differences cannot add up.
ROUNDING_TOLERANCE = 1e-6  # V or A
BARE_LOAD_TOLERANCE = 1e-2  # V or A
_BUILT_IN_METHODS = ("lmi", "explicit", "gains")


class _Heard(NamedTuple):
    """What one DGU heard at one tick. Both are by peer."""

    values: dict[str, dict[str, float]]
    ages: dict[str, float]  # s


def _heard(signals: Sequence[Signal], values: list[float]) -> dict[str, _Heard]:
    """Return what each DGU with peers heard from them at one tick."""
    found: dict[str, _Heard] = {}
    for (kind, dgu, name, peer), value in zip(signals, values, strict=True):
        if kind in (HEARD, AGE) and not isnan(value):
            heard = found.setdefault(dgu, _Heard({}, {}))
            message = heard.values.setdefault(peer, {})
            if kind == AGE:
                heard.ages[peer] = value
            else:
                message[name] = value
    return found


def _runs_known_law(join: Join) -> bool:
    """Tell whether an agent ran the built-in law alone, in a revision that this release has."""
    built_in = join.method in _BUILT_IN_METHODS and bool(join.gains) and not join.layer
    return built_in and join.law_revision <= LAW_REVISION


class _Controller:
    """One incarnation of an agent, run again."""

    def __init__(self, dgu: str, join: Join, period: float) -> None:
        self._control = PaperControl(nameplate(dgu, join, period), join)
        # The answers that are still young enough to take effect, each with its measurement's tick.
        self._answers: deque[tuple[int, float]] = deque(maxlen=round(join.max_age / period) + 2)
        self.missed: deque[list[int]] = deque()  # the ticks that it never saw, as [first, end)

    def answer(self, tick: int, sample: Sample) -> None:
        """Answer a measurement, unless the agent missed it."""
        while self.missed and self.missed[0][1] <= tick:
            self.missed.popleft()
        if not (self.missed and self.missed[0][0] <= tick):
            u, *_ = self._control.step(sample)
            self._answers.append((tick, u))

    def command(self, source: int) -> float:
        """Return the answer to the measurement of the tick `source`, or NaN if there is none."""
        while self._answers and self._answers[0][0] < source:
            self._answers.popleft()
        return self._answers[0][1] if self._answers and self._answers[0][0] == source else np.nan


def _agents_by_first_tick(record: Record) -> dict[int, dict[str, _Controller | None]]:
    """Return the agents that join at each tick, by DGU id. One with another law is None."""
    joining: dict[int, dict[str, _Controller | None]] = defaultdict(dict)
    latest: dict[str, _Controller | None] = {}
    for entry in record.entries:
        if isinstance(entry, Joined):
            known = _runs_known_law(entry.agent)
            agent = _Controller(entry.dgu, entry.agent, record.period) if known else None
            joining[entry.first][entry.dgu] = latest[entry.dgu] = agent
        elif isinstance(entry, Gap) and (agent := latest.get(entry.dgu)):
            agent.missed += entry.missed
    return joining


@dataclass
class ReplayResult:
    """How far a replay agreed with the trace."""

    tolerance: float  # V or A
    ticks: int = 0
    commands: int = 0  # that were computed again
    largest_difference: float = 0.0  # V or A, among those within the tolerance
    first_difference: dict[str, Any] | None = None
    not_recomputed: list[str] = field(default_factory=list)  # DGUs under other controllers


def _tolerance_for_older_run(record: Record) -> float | None:
    """Return the tolerance for a run that an older release stepped differently, or else None."""
    if record.manifest["versions"].get("pnpgrid") != "0.1.0":
        return None
    network = record.experiment.network
    loads = [(node, node.load) for node in network.nodes]
    loads += [(record.final.node(e.dgu), e.load) for e in record.events if isinstance(e, SetLoad)]
    nonlinear = [node for node, load in loads if load.nonlinear]
    if any(not node.c for node in nonlinear):
        return BARE_LOAD_TOLERANCE
    is_first_release = "shortcuts" not in record.manifest
    can_trip = any(dgu.i_trip for dgu in network.dgus)
    return ROUNDING_TOLERANCE if is_first_release or nonlinear or can_trip else None


class _Replay:
    def __init__(self, record: Record, tolerance: float | None) -> None:
        for_older_run = _tolerance_for_older_run(record)
        self._tick_by_tick = bool(for_older_run)
        if tolerance is None:
            tolerance = for_older_run or TOLERANCE
        self.outcome = ReplayResult(tolerance)
        self._record = record
        self._emulator = Emulator(record.experiment)
        self._grid = LiveGrid(record.experiment.start.network, self._emulator)
        self._controllers: dict[str, _Controller | None] = {}
        self._u: dict[str, float] = defaultdict(float, record.experiment.start.commands)
        self._source: dict[str, float] = {}
        self._joining = _agents_by_first_tick(record)

    def run(self) -> None:
        grid = self._grid
        for network, rows, events in self._record.all_stretches("replaying"):
            names = ("flags", "source", "u", "V_integral")
            for tick, state, socs, signals, flags, source, u, integral in zip(
                range(rows.tick, rows.end),
                rows.state,
                rows.socs(network),
                rows.signal_values,
                *map(rows.column, names),
                strict=True,
            ):
                self._follow_agents(tick)
                self._measure(tick, flags.tolist(), _heard(rows.signals, signals.tolist()))
                for event in events if tick == rows.tick else ():
                    grid.apply(event)
                    if isinstance(event, Trip):
                        self._u[event.dgu] = 0.0
                grid.commit()
                commands = self._commands(tick, source.tolist(), u.tolist())
                recorded = np.concatenate([state, u, integral, socs])
                replayed = np.concatenate([grid.state, commands, grid.V_integral, grid.socs()])
                if self._differs(tick, recorded, replayed):
                    return
                self.outcome.ticks = tick
                if self._tick_by_tick:
                    self._emulator.continue_from(state, integral.tolist())
                grid.advance(grid.step(u.tolist()))

    def _follow_agents(self, tick: int) -> None:
        """Take the agents that joined on this tick."""
        for dgu, controller in self._joining.pop(tick, {}).items():
            self._controllers[dgu] = controller
            if controller is None and dgu not in self.outcome.not_recomputed:
                self.outcome.not_recomputed.append(dgu)

    def _measure(self, tick: int, flags: list[float], heard: dict[str, _Heard]) -> None:
        t, grid = tick * self._record.period, self._grid
        readings = grid.sense()
        for j, dgu in enumerate(grid.network.dgus):
            if controller := self._controllers.get(dgu.id):
                sample = Sample(
                    t=t,
                    V=readings.V[j],
                    I=readings.I[j],
                    V_integral=readings.V_integral[j],
                    I_load=readings.I_load[j],
                    vref=dgu.vref,
                    u=self._u[dgu.id],
                    restart=bool(int(flags[j]) & HELD),
                )
                sample.I_integral = readings.I_integral[j]
                if meter := grid.meters.get(j):
                    sample.cut_integral, sample.soc = meter.cut_integral, meter.soc
                if dgu.id in heard:
                    sample.peers = heard_from(*heard[dgu.id])
                    sample.plugged, sample.sharing = dgu.plugged, dgu.sharing
                controller.answer(tick, sample)

    def _commands(self, tick: int, sources: list[float], recorded: list[float]) -> Array:
        """Return each DGU's command, computed again where a new one took effect."""
        computed = []
        for dgu, source, u in zip(self._grid.network.dgus, sources, recorded, strict=True):
            controller = self._controllers.get(dgu.id)
            if source == self._source.setdefault(dgu.id, tick - 1):
                computed.append(self._u[dgu.id])
            elif controller:
                computed.append(dgu.converter.command_range.clip(controller.command(int(source))))
                self.outcome.commands += 1
            else:
                computed.append(u)
            self._source[dgu.id], self._u[dgu.id] = source, u
        return np.array(computed)

    def _differs(self, tick: int, recorded: Array, replayed: Array) -> bool:
        """Note the difference at one tick in the outcome, and tell whether it is too large."""
        # Large numbers, such as ∫V dt after an hour, are compared to eleven digits.
        difference = np.abs(recorded - replayed) / np.maximum(1.0, np.abs(recorded) / 100)
        outcome, largest = self.outcome, float(difference.max())
        if largest <= outcome.tolerance:
            outcome.largest_difference = max(outcome.largest_difference, largest)
            return False
        network = self._grid.network
        names = state_names(network)
        names += [f"{name}_{dgu.id}" for name in ("u", "V_integral") for dgu in network.dgus]
        names += [f"soc_{network.dgus[j].id}" for j in network.batteries]
        at = int(np.argmax(np.nan_to_num(difference, nan=np.inf)))
        values = [float(x[at]) if np.isfinite(x[at]) else None for x in (recorded, replayed)]
        outcome.first_difference = {
            "tick": tick,
            "t": self._record.time(tick),
            "quantity": names[at],
            "recorded": values[0],
            "replayed": values[1],
        }
        return True


def replay(record: Record, tolerance: float | None = None) -> ReplayResult:
    """Compute a run again, up to its first difference. `tolerance` is in volts or amperes.

    Raises BadInputError if the run was not made by the emulator.
    """
    if record.waveform_source != "emulator":
        raise BadInputError(
            f"{record.folder} cannot be replayed: a replay solves the emulator's equations, and "
            f"this trace does not follow them (its {MANIFEST} has waveforms = "
            f'"{record.waveform_source}"); `report`, `compare` and `export` can read it'
        )
    again = _Replay(record, tolerance)
    again.run()
    return again.outcome
