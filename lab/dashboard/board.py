"""The dashboard's recent history of the run, and the updates that browsers get from it. No I/O.

A browser asks for an update when it has drawn the previous one. For each browser, only a `Cursor`
into the shared history is kept. So a slow or hidden browser costs nothing, and no queue of outdated
updates builds up for it.

An update is little-endian binary, which feed.js reads:

    u32 length of the head;  the head, as JSON padded to a multiple of 4;  then frames, each with
    f64 t;  u32 DGUs, buses, lines;  f32 V, V_min, V_max, I, u, age, bus_V, line_I

A browser that asks for extremes gets, after each frame, f32 lows and highs of I, u, bus_V and
line_I in turn; then a u32 count of signals, and their f32 values, lows and highs. NaN stands for a
missing value.

Power and the state of charge come with the status, and not with the telemetry. The head lists them
as `readings`, one for each status.
"""

import json
import struct
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from math import inf, nan
from typing import Any, NamedTuple, TypeVar

from pnpgrid.bus.messages import Telemetry

SILENCE = 2.0  # s without telemetry, after which the page is not live
STATUS_SILENCE = 4.0  # likewise, in s since the last answered status request was sent
MOST_FRAMES = 1300  # a little over a minute
MOST_BYTES = 8 * 2**20  # of frames
MOST_READINGS = 200  # over a minute, with room for the extra statuses after operations
MOST_ENTRIES = 500  # of the journal

_DGU_COLUMNS = ("V", "V_min", "V_max", "I", "u", "age")  # in a frame's order
_READING_COLUMNS = {"power": "power", "available": "available_power", "soc": "soc"}

_T = TypeVar("_T")


@dataclass
class Cursor:
    """How many statuses, readings, frames and journal entries one browser has been sent."""

    run: int = -1  # the number of the run that the counts below belong to
    statuses: int = 0
    readings: int = 0
    frames: int = 0
    entries: int = 0  # of the journal


class _Frame(NamedTuple):
    """One telemetry message, packed for the browsers."""

    samples: bytes
    extremes: bytes  # with the signals

    @property
    def size(self) -> int:
        return len(self.samples) + len(self.extremes)


def _pack_frame(telemetry: Telemetry, dgu_columns: list[list[float]]) -> _Frame:
    values = list(chain(*dgu_columns, telemetry.bus_V, telemetry.line_I))
    sizes = len(telemetry.V), len(telemetry.bus_V), len(telemetry.line_I)
    extremes = list(chain(*_extremes(telemetry)))
    return _Frame(
        samples=struct.pack(f"<d3I{len(values)}f", telemetry.t, *sizes, *values),
        extremes=struct.pack(f"<{len(extremes)}f", *extremes) + _packed_signals(telemetry),
    )


def _last(items: deque[_T], count: int) -> list[_T]:
    return list(islice(reversed(items), count))[::-1]


def _as_list(parts: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the parts as a list, each with its id.

    A list keeps the plant's order, which the telemetry uses. JavaScript would sort the numeric keys
    of a map.
    """
    return [{**part, "id": name} for name, part in parts.items()]


def _reading(status: dict[str, Any]) -> dict[str, Any]:
    """Return the time of a status, and its DGUs' columns. A column that no DGU has is empty."""
    reading = {"t": status.get("t")}
    for name, field in _READING_COLUMNS.items():
        column = [dgu.get(field) for dgu in status["dgus"]]
        reading[name] = column if any(value is not None for value in column) else []
    return reading


def _extremes(telemetry: Telemetry) -> Iterator[list[float]]:
    """Yield the lows and the highs of each quantity. An older plant sends none: use its samples."""
    for name in ("I", "u", "bus_V", "line_I"):
        samples = getattr(telemetry, name)
        for values in (getattr(telemetry, f"{name}_min"), getattr(telemetry, f"{name}_max")):
            yield values if values and len(values) == len(samples) else samples


def _packed_signals(telemetry: Telemetry) -> bytes:
    columns = [
        column or [] for column in (telemetry.signals, telemetry.signals_min, telemetry.signals_max)
    ]
    count = min(map(len, columns))
    values = [nan if value is None else value for column in columns for value in column[:count]]
    return struct.pack(f"<I{len(values)}f", count, *values)


class Board:
    """The newest status, frames and journal entries of the run, shared by all browsers.

    The arguments `now` and `asked` are times in seconds on one monotonic clock.
    """

    def __init__(self, grid: str, broker: str) -> None:
        self.last_error = f"connecting to the broker at {broker}"  # empty while connected
        self.plant = ""  # the id of the plant's incarnation; empty until a plant is heard
        self.after = 0  # the number of the last journal entry
        self._grid = grid
        self._broker = broker
        self._totals = Cursor(run=0)  # the cursor of a browser that has been sent everything
        self._status: dict[str, Any] | None = None
        self._frames: deque[_Frame] = deque()
        self._frame_bytes = 0
        self._readings: deque[dict[str, Any]] = deque(maxlen=MOST_READINGS)
        self._entries: deque[dict[str, Any]] = deque(maxlen=MOST_ENTRIES)
        self._t = -inf  # the plant's time in the newest frame
        self._telemetry_at = self._status_asked_at = -inf  # on the caller's clock

    def take_telemetry(self, telemetry: Telemetry, now: float) -> None:
        """Add a telemetry message that arrived at `now`, and drop the oldest frames if needed."""
        dgu_columns = [getattr(telemetry, name) for name in _DGU_COLUMNS]
        if any(len(column) != len(telemetry.V) for column in dgu_columns):
            return
        self._reset_if_new_plant(telemetry.plant)
        self._telemetry_at = now
        if telemetry.t <= self._t:  # the plant's time stands still while it waits for an agent
            return
        self._t = telemetry.t
        frame = _pack_frame(telemetry, dgu_columns)
        self._frames.append(frame)
        self._frame_bytes += frame.size
        self._totals.frames += 1
        while len(self._frames) > MOST_FRAMES or self._frame_bytes > MOST_BYTES:
            self._frame_bytes -= self._frames.popleft().size

    def take_status(self, plant: str, data: Any, after: int, asked: float) -> None:
        """Store the reply to a status request, which asked for the journal entries after `after`.

        `asked` is when the request was sent. The reply has queued behind all earlier telemetry, so
        `asked` bounds the age of both the status and the telemetry.
        """
        try:
            json.dumps(data, allow_nan=False)
            status = {**data, "dgus": _as_list(data["dgus"]), "buses": _as_list(data["buses"])}
            entries = [entry for entry in status.pop("journal") if entry["n"] > after]
        except (ValueError, TypeError, LookupError, AttributeError, RecursionError):
            return  # this is not a valid status; the page will say that no status arrives
        self._reset_if_new_plant(plant)
        if after != self.after:  # the request used an entry number of the previous run
            return
        self._status, self._status_asked_at = status, asked
        self._totals.statuses += 1
        if status.get("running"):
            self._readings.append(_reading(status))
            self._totals.readings += 1
        self._entries += entries
        self._totals.entries += len(entries)
        self.after = entries[-1]["n"] if entries else after

    def ids(self) -> set[str]:
        """Return the ids of the DGUs and buses in the newest status."""
        status = self._status
        return {node["id"] for node in status["dgus"] + status["buses"]} if status else set()

    def state(self, now: float) -> tuple[str, str]:
        """Return "live", or what is missing ("broker" or "plant"), and a text that explains it."""
        if self.last_error:
            return "broker", self.last_error
        if not self.plant:
            return "plant", (
                f'no plant answers for grid "{self._grid}" at {self._broker}; '
                "check that it is running, and check the grid's name (--grid)"
            )
        if now - self._telemetry_at > SILENCE:
            return "plant", "the plant is silent"
        if now - self._status_asked_at > STATUS_SILENCE:
            return "plant", "the plant's status has not arrived"
        return "live", ""

    def update(self, cursor: Cursor, now: float, *, extremes: bool = False) -> bytes:
        """Return all that is new since `cursor`, in the binary format, and advance the cursor."""
        totals = self._totals
        state, text = self.state(now)
        head: dict[str, Any] = {"state": state, "text": text}
        if cursor.run != totals.run:
            vars(cursor).update(vars(Cursor(totals.run)))
            head["reset"] = {"grid": self._grid}
        if cursor.statuses != totals.statuses:
            head["status"] = self._status
            head["readings"] = _last(self._readings, totals.readings - cursor.readings)
            head["entries"] = _last(self._entries, totals.entries - cursor.entries)
        fresh = _last(self._frames, totals.frames - cursor.frames)
        frames = chain(*fresh) if extremes else (frame.samples for frame in fresh)
        vars(cursor).update(vars(totals))
        packed = json.dumps(head, separators=(",", ":")).encode()
        packed += b" " * (-len(packed) % 4)
        return b"".join([struct.pack("<I", len(packed)), packed, *frames])

    def _reset_if_new_plant(self, plant: str) -> None:
        """Clear the history if `plant` is a new incarnation, because a new run has then begun."""
        if plant != self.plant:
            self.plant, self.after = plant, 0
            self._totals = Cursor(self._totals.run + 1)
            self._status, self._frame_bytes = None, 0
            self._frames.clear()
            self._readings.clear()
            self._entries.clear()
            self._t = self._telemetry_at = self._status_asked_at = -inf
