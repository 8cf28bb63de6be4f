"""A run folder, opened for reading."""

from bisect import bisect_right
from collections.abc import Iterator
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
from pnpgrid.plant.recording.journal import Ended, Entry, Happened, Joined, Left, TrafficCounted
from pnpgrid.plant.recording.reader import damaged, read_frames
from pnpgrid.plant.recording.trace import Rows, Signal
from pnpgrid.plant.recording.writer import TRACE

_STRETCH = 2**18  # numbers
_LEAST_ROWS = 25  # or a large grid's work for each stretch would outweigh that for its rows
_Kind = TypeVar("_Kind", bound=Entry)


class Stretch(NamedTuple):
    """Rows over which the network and the agents stay the same."""

    network: Network
    rows: Rows
    events: list[Event]  # those that happened at its first tick


class Record:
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
        # Its times have been rounded to ticks, so what that changed is told by the manifest.
        self.rounding = [str(text) for text in self.manifest.get("rounding", scenario.rounding)]
        self.period = self.experiment.period
        self.rows = 0
        self.entries: list[Entry] = []  # all but the traffic counts
        self.traffic: TrafficCounted | None = None  # the latest of them
        self.events: list[Event] = []  # as they happened
        self.final = self.experiment.network
        self.signals: tuple[Signal, ...] = ()
        self._index: list[tuple[int, int]] = []  # each block's first tick and offset
        self._scan(folder / TRACE)
        self.listed_events = [event for event in self.events if event.by != "profile"]
        changes = (e.tick for e in self.entries if isinstance(e, Happened | Joined | Left))
        self._cuts = sorted({*changes, self.rows})
        self.end = next(iter(self.of_kind(Ended)), None)
        self.complete = bool(self.end and self.end.complete)

    def time(self, tick: int) -> float:
        return plant_time(tick, self.period)

    def of_kind(self, kind: type[_Kind]) -> list[_Kind]:
        return [entry for entry in self.entries if isinstance(entry, kind)]

    def row(self, tick: int) -> Rows:
        return next(self.blocks(tick, tick + 1))

    def all_stretches(self, work: str) -> Iterator[Stretch]:
        """With a progress bar for this work, if it takes long."""
        return tracked(self.stretches(), self.rows, work, lambda stretch: len(stretch.rows.data))

    def steps_in(self, rows: Rows) -> int:
        """How many periods follow these rows: none follows the run's last."""
        return max(0, min(rows.end, self.rows - 1) - rows.tick)

    def stretches(self, start: int = 0, stop: int | None = None) -> Iterator[Stretch]:
        """The ticks from `start` up to `stop`, in pieces of a bounded size."""
        network, at, events = self.experiment.network, 0, self.events
        for block in self.blocks(start, self.rows if stop is None else stop):
            tick = block.tick
            while tick < block.end:
                fresh = []
                while at < len(events) and events[at].tick <= tick:
                    network = events[at].apply(network)
                    fresh += [events[at]] if events[at].tick == tick else []
                    at += 1
                if network.shape != block.shape:
                    raise damaged(self.folder, f"its trace does not fit its {SCENARIO}")
                end = min(block.end, self._cuts[bisect_right(self._cuts, tick)])
                data = block.data[tick - block.tick : end - block.tick]
                yield Stretch(network, block._replace(tick=tick, data=data), fresh)
                tick = end

    def _scan(self, path: Path) -> None:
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
                self._index.append((item.tick, offset))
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
        """The file's blocks, which are short in real time, joined into longer ones."""
        first = max(0, bisect_right(self._index, start, key=lambda block: block[0]) - 1)
        stop, pending, size = min(stop, self.rows), list[Rows](), 0

        def joined() -> Rows:
            return pending[0]._replace(data=np.concatenate([rows.data for rows in pending]))

        for _, item in read_frames(self.folder / TRACE, self._index[first][1]):
            if not isinstance(item, Rows):
                continue
            if item.tick >= stop:
                break
            layout = item.shape, len(item.signals)
            if pending and (
                layout != (pending[0].shape, len(pending[0].signals))
                or size >= max(_STRETCH, _LEAST_ROWS * item.data.shape[1])
            ):
                yield joined()
                pending, size = [], 0
            skip = max(0, start - item.tick)
            data = item.data[skip : stop - item.tick]
            pending.append(item._replace(tick=item.tick + skip, data=data))
            size += item.data.size
        if pending:
            yield joined()
