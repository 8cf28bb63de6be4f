"""What the dashboard knows of the run, and what each browser has yet to hear of it. No I/O.

A browser asks for news when it has drawn the last. All that is kept for it is a `Cursor` into the
shared history, so a slow or hidden one costs nothing and never gets a backlog of old "present"s.

An update is little-endian binary, which feed.js reads:

    u32 length of the head;  the head, as JSON padded to a multiple of 4;  then any number of
    f64 t;  u32 DGUs, buses, lines;  f32 V, V_min, V_max, I, u, age, bus_V, line_I

A browser that asks for extremes gets, after each of those, f32 lows and highs of I, u, bus_V and
line_I in turn; then a u32 count of signals, and their f32 values, lows and highs. NaN is no value.
"""

import json
import struct
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from math import inf, nan
from typing import Any, TypeVar

from pnpgrid.bus.messages import Telemetry

SILENCE = 2.0  # s without telemetry
STATUS_SILENCE = 4.0  # s since the last answered status request was made
MOST_FRAMES = 1300  # a little over a minute
MOST_BYTES = 8 * 2**20  # of frames
MOST_ENTRIES = 500

_T = TypeVar("_T")


@dataclass
class Cursor:
    """How much of each thing one browser has been sent."""

    run: int = -1
    statuses: int = 0
    frames: int = 0
    entries: int = 0


def _last(items: deque[_T], count: int) -> list[_T]:
    return list(islice(reversed(items), count))[::-1]


def _listed(parts: dict[str, Any]) -> list[dict[str, Any]]:
    """JavaScript would sort a map's numeric keys, and telemetry follows the plant's order."""
    return [{**part, "id": name} for name, part in parts.items()]


def _extremes(m: Telemetry) -> Iterator[list[float]]:
    """An older plant sends none, and then the samples stand in for them."""
    for name in ("I", "u", "bus_V", "line_I"):
        samples = getattr(m, name)
        for values in (getattr(m, f"{name}_min"), getattr(m, f"{name}_max")):
            yield values if values and len(values) == len(samples) else samples


def _signals(m: Telemetry) -> bytes:
    columns = [column or [] for column in (m.signals, m.signals_min, m.signals_max)]
    count = min(map(len, columns))
    values = [nan if x is None else x for column in columns for x in column[:count]]
    return struct.pack(f"<I{len(values)}f", count, *values)


class Board:
    def __init__(self, grid: str, broker: str) -> None:
        self.trouble = f"connecting to the broker at {broker}"  # empty while connected
        self.plant = ""  # its incarnation
        self.after = 0  # the number of the last journal entry
        self._grid = grid
        self._broker = broker
        self._count = Cursor(run=0)
        self._status: dict[str, Any] | None = None
        self._frames: deque[tuple[bytes, bytes]] = deque()  # each with its extremes
        self._bytes = 0
        self._entries: deque[dict[str, Any]] = deque(maxlen=MOST_ENTRIES)
        self._t = self._heard = self._asked = -inf

    def take_telemetry(self, m: Telemetry, now: float) -> None:
        columns = m.V, m.V_min, m.V_max, m.I, m.u, m.age
        if any(len(column) != len(m.V) for column in columns):
            return
        self._follow(m.plant)
        self._heard = now
        if m.t <= self._t:  # the plant waits for an agent
            return
        self._t = m.t
        values = list(chain(*columns, m.bus_V, m.line_I))
        sizes = len(m.V), len(m.bus_V), len(m.line_I)
        extremes = list(chain(*_extremes(m)))
        frame = struct.pack(f"<d3I{len(values)}f", m.t, *sizes, *values)
        self._frames.append((frame, struct.pack(f"<{len(extremes)}f", *extremes) + _signals(m)))
        self._bytes += sum(map(len, self._frames[-1]))
        self._count.frames += 1
        while len(self._frames) > MOST_FRAMES or self._bytes > MOST_BYTES:
            self._bytes -= sum(map(len, self._frames.popleft()))

    def take_status(self, plant: str, data: Any, after: int, asked: float) -> None:
        """Take the answer to a request that was made at `asked` for the entries past `after`.

        The answer has queued behind all earlier telemetry, so `asked` bounds the age of both.
        """
        try:
            json.dumps(data, allow_nan=False)
            status = {**data, "dgus": _listed(data["dgus"]), "buses": _listed(data["buses"])}
            entries = [entry for entry in status.pop("journal") if entry["n"] > after]
        except (ValueError, TypeError, LookupError, AttributeError, RecursionError):
            return  # it is no status, and the page will say that none comes
        self._follow(plant)
        if after != self.after:  # that number belonged to the run before
            return
        self._status, self._asked = status, asked
        self._count.statuses += 1
        self._entries += entries
        self._count.entries += len(entries)
        self.after = entries[-1]["n"] if entries else after

    def ids(self) -> set[str]:
        status = self._status
        return {node["id"] for node in status["dgus"] + status["buses"]} if status else set()

    def state(self, now: float) -> tuple[str, str]:
        """The state, which is "live" or names what is missing, and a sentence about it."""
        if self.trouble:
            return "broker", self.trouble
        if not self.plant:
            return "plant", (
                f'no plant answers for grid "{self._grid}" at {self._broker}; '
                "check that it is running, and check the grid's name (--grid)"
            )
        if now - self._heard > SILENCE:
            return "plant", "the plant is silent"
        if now - self._asked > STATUS_SILENCE:
            return "plant", "the plant's status has not arrived"
        return "live", ""

    def update(self, cursor: Cursor, now: float, *, extremes: bool = False) -> bytes:
        """All that is new since `cursor`, which is moved on."""
        count = self._count
        state, text = self.state(now)
        head: dict[str, Any] = {"state": state, "text": text}
        if cursor.run != count.run:
            vars(cursor).update(vars(Cursor(count.run)))
            head["reset"] = {"grid": self._grid}
        if cursor.statuses != count.statuses:
            head["status"] = self._status
            head["entries"] = _last(self._entries, count.entries - cursor.entries)
        fresh = _last(self._frames, count.frames - cursor.frames)
        frames = chain(*fresh) if extremes else (frame for frame, _ in fresh)
        vars(cursor).update(vars(count))
        packed = json.dumps(head, separators=(",", ":")).encode()
        packed += b" " * (-len(packed) % 4)
        return b"".join([struct.pack("<I", len(packed)), packed, *frames])

    def _follow(self, plant: str) -> None:
        """Another incarnation means another run."""
        if plant != self.plant:
            self.plant, self.after = plant, 0
            self._count = Cursor(self._count.run + 1)
            self._status, self._bytes = None, 0
            self._frames.clear()
            self._entries.clear()
            self._t = self._heard = self._asked = -inf
