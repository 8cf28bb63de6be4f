"""What the plant tells operators of itself: its telemetry and its progress."""

from math import isfinite, nan
from typing import Any

import numpy as np

from pnpgrid.bus import messages as m

from .channel import Channel
from .core import Plant
from .grid.state import Array
from .recording.journal import Progress


class Telemeter:
    """Collects the extremes of all ticks between two telemetry messages."""

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._states: list[Array] = []  # the states since the last telemetry
        self._commands: list[list[float]] = []
        self._signals: list[list[float]] = []

    def watch(self) -> None:
        """Take the present values. Call it after each step, so that no tick's extreme is missed."""
        plant = self._plant
        if self._states and len(self._states[-1]) != plant.grid.shape.size:
            self._states, self._commands = [], []  # the grid has grown, so older rows do not fit
        self._states.append(plant.grid.state)
        self._commands.append(plant.commands)
        if own := plant.signals.own:  # the columns that controllers record
            self._signals.append([plant.signals.values[column] for column in own])

    def telemetry(self) -> m.Telemetry:
        """Return the present values, with their extremes since the last call."""
        plant = self._plant
        state, shape = plant.grid.state, plant.grid.shape
        channels = plant.roster.channels.values()
        u = [channel.u for channel in channels]
        states, commands = np.array(self._states or [state]), np.array(self._commands or [u])
        self._states, self._commands = [], []
        low, high = states.min(axis=0), states.max(axis=0)
        parts = {}
        for name in ("V", "I", "bus_V", "line_I"):
            place = getattr(shape, name)
            parts[name] = state[place].tolist()
            parts[f"{name}_min"], parts[f"{name}_max"] = low[place].tolist(), high[place].tolist()
        return m.Telemetry(
            m.PLANT,
            plant.incarnation,
            plant.time,
            **parts,
            **self._signal_fields(),
            u=u,
            u_min=commands.min(axis=0).tolist(),
            u_max=commands.max(axis=0).tolist(),
            age=[command_age(plant, channel) for channel in channels],
        )

    def _signal_fields(self) -> dict[str, Any]:
        signals = self._plant.signals
        if not signals.own:
            return {}
        now = [signals.values[column] for column in signals.own]
        # Older rows lack the newer signals. They get NaN, which fmin and fmax ignore.
        states = np.array([now, *(row + [nan] * (len(now) - len(row)) for row in self._signals)])
        self._signals = []
        parts = {"": states[0], "_min": np.fmin.reduce(states), "_max": np.fmax.reduce(states)}
        return {
            f"signals{suffix}": list(map(finite_or_none, x.tolist())) for suffix, x in parts.items()
        }


def command_age(plant: Plant, channel: Channel) -> float:
    """Return the seconds since the measurement from which the command in force was computed."""
    return (plant.tick - channel.source) * plant.experiment.period


def finite_or_none(value: float) -> float | None:
    """Return the value, or None for NaN and infinity, which JSON does not have."""
    return value if isfinite(value) else None


def progress(plant: Plant) -> Progress:
    """Return the voltages, the late commands and what is not certified, for the console."""
    grid, uncertified = plant.grid, dict[str, list[str]]()
    for dgu, status in plant.certification.statuses().items():
        if not status.certified:
            uncertified.setdefault(status.reason, []).append(dgu)
    return Progress(
        t=plant.time,
        V=dict(zip(plant.roster.channels, grid.state[grid.shape.V].tolist(), strict=True)),
        late_fraction=plant.late_fraction,
        uncertified=uncertified,
    )
