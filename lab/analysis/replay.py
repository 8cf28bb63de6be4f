"""Computing a run again through the plant's physics and the agents' control law.

The circuit is driven by the recorded commands and events alone, and every state is compared.
Each controller is then fed the measurements that its agent saw, and every command that took effect
is compared. The ages, which no computation can predict, are taken from the record, and so is what
each DGU heard from its peers.
"""

from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from math import isnan
from typing import Any

import numpy as np

from pnpgrid.agents.control import PaperControl, nameplate
from pnpgrid.agents.sample import Sample, heard_from
from pnpgrid.bus.messages import Join
from pnpgrid.lab.output.names import state_names
from pnpgrid.plant.emulator.physics import Physics
from pnpgrid.plant.grid.events import Trip
from pnpgrid.plant.grid.state import Array
from pnpgrid.plant.recording.journal import Gap, Joined
from pnpgrid.plant.recording.trace import AGE, HEARD, HELD, Signal

from .reading.record import Record

TOLERANCE = 1e-9  # V or A
_OURS = ("lmi", "explicit", "gains")


_Heard = tuple[dict[str, dict[str, float]], dict[str, float]]  # by the peer: numbers, and ages


def _heard(signals: Sequence[Signal], values: list[float]) -> dict[str, _Heard]:
    """What each DGU with peers was told of them at one tick."""
    found: dict[str, _Heard] = {}
    for (kind, dgu, name, peer), value in zip(signals, values, strict=True):
        if kind in (HEARD, AGE) and not isnan(value):
            numbers, ages = found.setdefault(dgu, ({}, {}))
            own = numbers.setdefault(peer, {})
            (ages if kind == AGE else own)[peer if kind == AGE else name] = value
    return found


class _Controller:
    """One incarnation of an agent, run again."""

    def __init__(self, dgu: str, join: Join, period: float) -> None:
        self._control = PaperControl(nameplate(dgu, join, period), join)
        self._unread: deque[tuple[int, Sample]] = deque(maxlen=2 * round(join.max_age / period) + 4)
        self.missed: list[list[int]] = []

    def show(self, tick: int, sample: Sample) -> None:
        self._unread.append((tick, sample))

    def command(self, source: int) -> float:
        u = np.nan
        while self._unread and self._unread[0][0] <= source:
            tick, sample = self._unread.popleft()
            if not any(start <= tick < end for start, end in self.missed):
                u = self._control.step(sample)[0]
        self.missed = [gap for gap in self.missed if gap[1] > source]
        return u


@dataclass
class ReplayResult:
    ticks: int = 0
    commands: int = 0
    largest_difference: float = 0.0
    first_difference: dict[str, Any] | None = None
    not_recomputed: list[str] = field(default_factory=list)  # DGUs under other controllers


class _Replay:
    def __init__(self, record: Record, tolerance: float) -> None:
        self.outcome = ReplayResult()
        self._record = record
        self._tolerance = tolerance
        self._physics = Physics(record.experiment, shortcuts="shortcuts" in record.manifest)
        self._controllers: dict[str, _Controller | None] = {}
        self._u: dict[str, float] = defaultdict(float, record.experiment.start.commands)
        self._source: dict[str, float] = {}
        self._due: dict[int, list[Joined | Gap]] = defaultdict(list)
        for entry in record.entries:
            if isinstance(entry, Joined | Gap):
                self._due[entry.first if isinstance(entry, Joined) else entry.tick].append(entry)

    def run(self) -> None:
        physics = self._physics
        for _, rows, events in self._record.all_stretches("replaying"):
            names = ("flags", "source", "u", "V_integral")
            for tick, state, signals, flags, source, u, integral in zip(
                range(rows.tick, rows.end),
                rows.state,
                rows.signal_values,
                *map(rows.column, names),
                strict=True,
            ):
                self._meet_agents(tick)
                self._measure(tick, flags.tolist(), _heard(rows.signals, signals.tolist()))
                for event in events if tick == rows.tick else ():
                    physics.apply(event)
                    if isinstance(event, Trip):
                        self._u[event.dgu] = 0.0
                physics.commit()
                commands = self._commands(tick, source.tolist(), u.tolist())
                recorded = np.concatenate([state, u, integral])
                if self._differs(
                    tick,
                    recorded,
                    np.concatenate([physics.state, commands, physics.sensors.V_integral]),
                ):
                    return
                self.outcome.ticks = tick
                physics.step(u.tolist())

    def _meet_agents(self, tick: int) -> None:
        for entry in self._due.pop(tick, ()):
            dgu = entry.dgu
            if isinstance(entry, Gap):
                if controller := self._controllers.get(dgu):
                    controller.missed += entry.missed
            elif entry.agent.method in _OURS and entry.agent.gains and not entry.agent.layer:
                self._controllers[dgu] = _Controller(dgu, entry.agent, self._record.period)
            else:
                self._controllers[dgu] = None
                if dgu not in self.outcome.not_recomputed:
                    self.outcome.not_recomputed.append(dgu)

    def _measure(self, tick: int, flags: list[float], heard: dict[str, _Heard]) -> None:
        t, physics = tick * self._record.period, self._physics
        readings = zip(*physics.sense(), strict=True)
        for dgu, flag, (V, I, integral, I_load, charge) in zip(
            physics.network.dgus, flags, readings, strict=False
        ):
            if controller := self._controllers.get(dgu.id):
                held = bool(int(flag) & HELD)
                sample = Sample(t, V, I, integral, I_load, dgu.vref, self._u[dgu.id], held)
                sample.I_integral = charge
                if dgu.id in heard:
                    sample.peers = heard_from(*heard[dgu.id])
                    sample.plugged, sample.sharing = dgu.plugged, dgu.sharing
                controller.show(tick, sample)

    def _commands(self, tick: int, sources: list[float], recorded: list[float]) -> Array:
        computed = []
        for dgu, source, u in zip(self._physics.network.dgus, sources, recorded, strict=True):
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
        # Large numbers, such as ∫V dt after an hour, are compared to eleven digits.
        difference = np.abs(recorded - replayed) / np.maximum(1.0, np.abs(recorded) / 100)
        outcome, largest = self.outcome, float(difference.max())
        if largest <= self._tolerance:
            outcome.largest_difference = max(outcome.largest_difference, largest)
            return False
        network = self._physics.network
        names = state_names(network)
        names += [f"{name}_{dgu.id}" for name in ("u", "V_integral") for dgu in network.dgus]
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


def replay(record: Record, tolerance: float = TOLERANCE) -> ReplayResult:
    again = _Replay(record, tolerance)
    again.run()
    return again.outcome
