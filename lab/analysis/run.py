"""A recorded run, for Python programs."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from pnpgrid.lab.inputs.scenario.events import to_tick
from pnpgrid.lab.inputs.scenario.scenario import Scenario
from pnpgrid.lab.inputs.values.band import BAND, read_band
from pnpgrid.lab.inputs.values.ids import as_name
from pnpgrid.lab.inputs.values.keys import Arguments
from pnpgrid.lab.inputs.values.problems import pass_on
from pnpgrid.lab.inputs.values.units import Quantity
from pnpgrid.lab.output.plain_data import as_data
from pnpgrid.lab.output.shown import Block, Shown, blocks_text

from .exporting.data_files import arrays, columns
from .exporting.rerun import as_it_ran
from .measures.results import Report
from .measures.statistics import Statistics
from .reading.logs import AgentLogs
from .reading.record import Record
from .reading.resampling import gather, resample
from .verdict.summary import summarise
from .verdict.tables import summary_blocks


def _read_step(step: Quantity | None) -> float | None:
    """Return the argument `step` in s, or raise BadInputError."""
    arguments = Arguments(step=step)
    seconds = arguments.quantity("step", "time")
    arguments.settle()
    return seconds


class Run(Shown):
    """A run folder. Get one from `load` or `run`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._record = Record(folder)
        self._reports: dict[float, Report] = {}  # by their band

    def __repr__(self) -> str:
        return f"<Run {self.folder}>"

    def __str__(self) -> str:
        return blocks_text(self._blocks())

    def _blocks(self) -> Iterator[Block]:
        yield f"Run {self.folder}"
        yield from summary_blocks(self._report(BAND))

    def _report(self, band: float) -> Report:
        if band not in self._reports:
            record = self._record
            self._reports[band] = summarise(Statistics(record, band), AgentLogs(record))
        return self._reports[band]

    def report(self, band: float | str | None = None) -> dict[str, Any]:
        """Return what `pnpgrid report --json` prints.

        `band` is that command's --band: a share of the reference, such as 0.005 or "0.5 %".
        """
        arguments = Arguments(band=band)
        share = read_band(arguments)
        arguments.settle()
        return as_data(self._report(share))

    def scenario(self, *, timing: bool = False) -> Scenario:
        """Return the scenario as it ran, with the operator's actions as events, to run it again.

        With `timing`, an offline run of it also repeats which messages were late or lost.
        """
        scenario, remarks = as_it_ran(self._record, timing=timing)
        pass_on(remarks)
        return scenario

    def plot(
        self,
        quantity: str = "V",
        ax: Any = None,
        *,
        ids: Iterable[str | int] | str | int | None = None,
        start: Quantity = 0,
        until: Quantity | None = None,
        **look: Any,
    ) -> Any:
        """Draw on matplotlib axes, by default the current ones, and return them.

        `quantity` is "V", "I", "u", "line_I", "loading", "power", "soc", or the name of a
        controller's signal. "power" includes PV's available power, as a dashed line.
        `ids` chooses DGUs, buses or lines, and `start` and `until` choose a span of time.
        Peaks between ticks are drawn too, if they are known. `look` goes to `ax.plot`. With a
        `label` in `look`, the axes choose the colours, which suits drawing several runs.
        """
        from .pages.drawing import draw_run  # noqa: PLC0415 (matplotlib is slow to load)

        arguments, record = Arguments(start=start, until=until), self._record
        first = to_tick(arguments.quantity("start", "time", zero=True) or 0.0, record.period)
        end = arguments.quantity("until", "time")
        last = record.rows - 1 if end is None else min(to_tick(end, record.period), record.rows - 1)
        if first >= max(last, 1):
            arguments.reject("start", f"should be before the end, at {record.time(last):g} s")
        arguments.settle()
        listed = [ids] if isinstance(ids, str | int) else ids
        names = None if listed is None else [as_name(name) or "" for name in listed]
        return draw_run(record, quantity, ax, names, range(first, last + 1), look)

    def arrays(self, step: float | str | None = None) -> dict[str, Any]:
        """Return NumPy arrays with a row for each tick, or for each `step` of time, in SI units.

        `t` has the times. `V`, `I` and `u` have a column for each id in `dgus`. Likewise `bus_V`
        goes with `buses`, `line_I` with `lines`, and `signals` with `signal_names`. What has not
        joined yet is NaN.
        """
        return arrays(self._record, _read_step(step))

    def frame(self, step: float | str | None = None) -> Any:
        """Return a pandas data frame with the columns of `pnpgrid export --lines`."""
        import pandas  # noqa: PLC0415 (half a second, for this method alone)

        samples = gather(resample(self._record, _read_step(step)))
        return pandas.DataFrame(columns(self._record, samples, lines=True))


def load(folder: str | os.PathLike[str]) -> Run:
    """Open a run folder. Raises BadInputError if it is damaged, or in a newer format."""
    return Run(Path(folder))
