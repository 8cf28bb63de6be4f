"""Turning a log's energies into the mean power from each row to the next."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from pnpgrid.plant.grid.state import Array

from .window import Window

_HOUR = 3600  # s
_LONG_INTERVAL = 1.5  # times the usual interval


class EnergyError(ValueError):
    """A row's energy gives no power. The message completes a sentence about that row."""

    def __init__(self, row: int, text: str) -> None:
        super().__init__(text)
        self.row = row  # its index


Warn = Callable[[int, str], None]  # takes a row's index and a text


def _hours_between(t: Array, rows: NDArray[np.intp]) -> Array:
    """Return the hours from each of these rows to the next of them."""
    if len(rows) < 2:
        raise EnergyError(0, "is the only row with an energy, and a power needs two")
    hours = np.diff(t[rows]) / _HOUR
    if not hours.all():
        text = "has the time of the row before it, so its energy gives no power"
        raise EnergyError(int(rows[1 + hours.argmin()]), text)
    return hours


def power_of_intervals(window: Window, energy: Array, warn: Warn) -> Array:
    """Return the watts of each row, from its watt-hours until the next row. NaN is a gap.

    The last row's interval is as long as the interval before it.
    """
    hours = _hours_between(window.t, np.arange(len(energy)))
    hours = np.append(hours, hours[-1])
    usual = np.median(hours)
    if (is_long := window.is_played & (hours > _LONG_INTERVAL * usual)).any():
        row = int(is_long.argmax())
        warn(
            row,
            f"the next row is {hours[row] * 60:g} min later, and not {usual * 60:g} min as usual; "
            "this row's energy is spread over that time",
        )
    return np.asarray(energy / hours)


def power_of_meter(window: Window, total: Array, warn: Warn) -> Array:
    """Return the watts from each reading of a meter to the next. `total` is in watt-hours.

    The result is NaN where the reading is NaN, and for the last reading.
    """
    t, rows = window.t, np.flatnonzero(~np.isnan(total))
    hours, readings = _hours_between(t, rows), total[rows]
    watts = np.diff(readings) / hours
    is_needed = (t[rows[1:]] > 0) & (t[rows[:-1]] < window.end)
    is_reset = (watts < 0) & (np.abs(readings[1:]) < np.abs(readings[:-1]) / 2)
    # A reset that only closes the part to play, as that of a daily total, ends the profile early.
    if (is_wrong := is_reset & is_needed & (t[rows[1:]] < window.end)).any():
        raise EnergyError(
            int(rows[1 + is_wrong.argmax()]),
            "has less than half of the meter's reading before it. If the meter was reset, play a "
            'part without a reset. If the column is no running total, say energy = "interval"',
        )
    watts[is_reset] = np.nan
    if (falls := is_needed & (watts < 0)).any():
        warn(int(rows[1 + falls.argmax()]), "the meter runs backwards, which is read as generation")
    power = np.full(len(t), np.nan)
    power[rows[:-1]] = watts
    return power
