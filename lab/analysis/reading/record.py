"""A run folder, opened for reading."""

from bisect import bisect_right
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.inputs.scenario.scenario import load_scenario
from pnpgrid.lab.inputs.values.problems import Problems
from pnpgrid.lab.inputs.values.text import fingerprint, read_text
from pnpgrid.lab.output.progress import tracked
from pnpgrid.lab.storage.run_folder import SCENARIO, WaveformSource, read_manifest
from pnpgrid.plant.grid.events import Event
from pnpgrid.plant.grid.experiment import plant_time
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.recording.journal import (
    HEARD_AGAIN,
    SILENT,
    Ended,
    Entry,
    Happened,
    Joined,
    Left,
    TrafficCounted,
    Warned,
)
from pnpgrid.plant.recording.reader import damaged, read_frames
from pnpgrid.plant.recording.trace import Rows, Signal
from pnpgrid.plant.recording.writer import TRACE

_BLOCK = 2**18  # numbers, from which on a block of rows is not made longer
_LEAST_ROWS = 25  # in a block; with fewer, a large grid's fixed cost for each block would dominate
_Kind = TypeVar("_Kind", bound=Entry)


class Stretch(NamedTuple):
    """Consecutive rows over which the network and the agents stay the same."""

    network: Network
    rows: Rows
    events: list[Event]  # those that happened at its first tick


class _BlockStart(NamedTuple):
    tick: int
    offset: int  # bytes into the trace file


class Record:
    """The scenario, the journal and the trace of one run. Rows are read only when asked for."""

    def __init__(self, folder: Path, *, allow_edits: bool = False) -> None:
        """Check the whole folder, or raise BadInputError. No code that it names is run."""
        self.folder = folder
        self.manifest = read_manifest(folder)
        self.waveform_source: WaveformSource = self.manifest["waveforms"]
        text = read_text(folder / SCENARIO, Problems(""))
        if fingerprint(text) != self.manifest["scenario_sha256"] and not allow_edits:
            raise damaged(
                folder / SCENARIO, "it has been changed since the run; edit a copy instead"
            )
        self.scenario = scenario = load_scenario(folder / SCENARIO)
        self.experiment = scenario.experiment
        # The stored scenario is already rounded to ticks. The manifest says what that changed.
        self.rounding = [str(text) for text in self.manifest.get("rounding", scenario.rounding)]
        self.period = self.experiment.period  # s
        self.rows = 0  # in the trace; there is one for each tick, from tick 0
        self.entries: list[Entry] = []  # the journal, without the traffic counts
        self.traffic: TrafficCounted | None = None  # the latest traffic count
        self.events: list[Event] = []  # as they happened
        self.final = self.experiment.network  # the network at the end of the run
        self.signals: tuple[Signal, ...] = ()
        self._index: list[_BlockStart] = []
        self._scan(folder / TRACE)
        # The events that a report lists: all but the steps of load profiles.
        self.listed_events = [event for event in self.events if event.by != "profile"]
        changes = (e.tick for e in self.entries if isinstance(e, Happened | Joined | Left))
        self._cuts = sorted({*changes, self.rows})  # the ticks before which a stretch must end
        self.end = next(iter(self.of_kind(Ended)), None)
        self.complete = bool(self.end and self.end.complete)

    def time(self, tick: int) -> float:
        """Return the plant's time at a tick, or the length of that many ticks, in s."""
        return plant_time(tick, self.period)

    @cached_property
    def silences(self) -> list[tuple[int, int | None]]:
        """From which tick to which an outside plant got the safe values. None is the run's end."""
        warnings = list(self.of_kind(Warned))
        starts = [entry.tick for entry in warnings if entry.topic == SILENT]
        ends = [entry.tick for entry in warnings if entry.topic == HEARD_AGAIN]
        return list(zip(starts, [*ends, None], strict=False))

    @property
    def ends_silent(self) -> bool:
        """Whether an outside plant had stopped sending when the run ended."""
        return any(end is None for _, end in self.silences)

    def of_kind(self, kind: type[_Kind]) -> list[_Kind]:
        """Return the journal's entries of one class, in their order."""
        return [entry for entry in self.entries if isinstance(entry, kind)]

    def row(self, tick: int) -> Rows:
        """Read the single row of a tick."""
        return next(self.blocks(tick, tick + 1))

    def all_stretches(self, work: str) -> Iterator[Stretch]:
        """Yield the whole run. If that takes long, show a progress bar with the label `work`."""
        return tracked(self.stretches(), self.rows, work, lambda stretch: len(stretch.rows.data))

    def steps_in(self, rows: Rows) -> int:
        """Return how many of these rows a period follows. None follows the run's last row."""
        return max(0, min(rows.end, self.rows - 1) - rows.tick)

    def stretches(self, start: int = 0, stop: int | None = None) -> Iterator[Stretch]:
        """Yield the ticks from `start` up to `stop`, in pieces of a bounded size."""
        network, applied = self.experiment.network, 0  # how many events have been applied
        for block in self.blocks(start, self.rows if stop is None else stop):
            tick = block.tick
            while tick < block.end:
                events_at_tick = []
                while applied < len(self.events) and self.events[applied].tick <= tick:
                    event = self.events[applied]
                    network = event.apply(network)
                    applied += 1
                    if event.tick == tick:
                        events_at_tick.append(event)
                if network.shape != block.shape:
                    raise damaged(self.folder, f"its trace does not fit its {SCENARIO}")
                end = min(block.end, self._cuts[bisect_right(self._cuts, tick)])
                data = block.data[tick - block.tick : end - block.tick]
                yield Stretch(network, block._replace(tick=tick, data=data), events_at_tick)
                tick = end

    def _scan(self, path: Path) -> None:
        """Check the whole trace, index its blocks, and keep its journal and its events."""
        if not path.is_file():
            raise BadInputError(f"{self.folder} has no {TRACE}: the run never began, or it is lost")
        for offset, item in read_frames(path):
            if isinstance(item, Rows):
                if item.tick != self.rows:
                    raise damaged(path, f"tick {self.rows} is followed by tick {item.tick}")
                if item.signals is not self.signals:
                    if item.signals[: len(self.signals)] != self.signals:
                        raise damaged(path, f"its signals change their order at tick {item.tick}")
                    self.signals = item.signals
                self._index.append(_BlockStart(item.tick, offset))
                self.rows = item.end
            elif isinstance(item, TrafficCounted):
                self.traffic = item
            else:
                self.entries.append(item)
        if not self.rows:
            why = "".join(f" ({entry.reason})" for entry in self.of_kind(Ended))
            raise BadInputError(f"{self.folder} holds no tick: the run ended before it began{why}")
        try:
            for entry in self.of_kind(Happened):
                if entry.tick < self.rows:
                    self.final = entry.event.apply(self.final)
                    self.events.append(entry.event)
        except BadInputError as error:
            raise damaged(path, f"an event does not fit the scenario: {error}") from None

    def blocks(self, start: int, stop: int) -> Iterator[Rows]:
        """Yield the rows from the tick `start` up to `stop`, whatever events lie between them.

        A real-time run writes short blocks, so the file's blocks are joined into longer ones.
        """
        first = max(0, bisect_right(self._index, start, key=lambda block: block.tick) - 1)
        stop = min(stop, self.rows)
        pending: list[Rows] = []
        size = 0  # numbers in `pending`

        def joined() -> Rows:
            return pending[0]._replace(data=np.concatenate([rows.data for rows in pending]))

        for _, item in read_frames(self.folder / TRACE, self._index[first].offset):
            if not isinstance(item, Rows):
                continue
            if item.tick >= stop:
                break
            layout = item.shape, len(item.signals)
            if pending and (
                layout != (pending[0].shape, len(pending[0].signals))
                or size >= max(_BLOCK, _LEAST_ROWS * item.data.shape[1])
            ):
                yield joined()
                pending, size = [], 0
            skip = max(0, start - item.tick)
            data = item.data[skip : stop - item.tick]
            pending.append(item._replace(tick=item.tick + skip, data=data))
            size += item.data.size
        if pending:
            yield joined()
