"""A recorded run, for Python programs."""

import os
from pathlib import Path
from typing import Any

from ..inputs.band import read_band
from ..inputs.fields import Problems, Table
from ..plain_data import as_data
from .export import arrays, columns
from .logs import AgentLogs
from .record import Record
from .results import Report
from .statistics import Statistics
from .summary import summarise
from .waveform import gather, resample


def _step(step: float | str | None) -> float | None:
    table = Table({"step": step}, "", Problems("the call"))
    value = table.quantity("step", "time")
    table.problems.settle()
    return value


class Run:
    """A run folder. Get one from `load` or `run`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._record = Record(folder)
        self._reports: dict[float, Report] = {}  # by their band

    def __repr__(self) -> str:
        return f"<Run {self.folder}>"

    def report(self, band: float | str | None = None) -> dict[str, Any]:
        """What `pnpgrid report --json` prints. `band` is its --band, such as 0.005 or "0.5 %"."""
        table = Table({"band": band}, "", Problems("the call"))
        share = read_band(table)
        table.problems.settle()
        if share not in self._reports:
            record = self._record
            self._reports[share] = summarise(Statistics(record, share), AgentLogs(record))
        return as_data(self._reports[share])

    def arrays(self, step: float | str | None = None) -> dict[str, Any]:
        """NumPy arrays with a row for each tick, or for each `step` of the rebuilt waveform.

        `t`; `V`, `I` and `u`, with a column for each id in `dgus`; `bus_V` for `buses`;
        `line_I` for `lines`; and `signals` for `signal_names`. What has not joined yet is NaN.
        """
        return arrays(self._record, _step(step))

    def frame(self, step: float | str | None = None) -> Any:
        """A pandas data frame with the columns of `pnpgrid export --lines`."""
        import pandas  # noqa: PLC0415 (half a second, for this method alone)

        samples = gather(resample(self._record, _step(step)))
        return pandas.DataFrame(columns(self._record, samples, lines=True))


def load(folder: str | os.PathLike[str]) -> Run:
    """Open a run folder. Raises BadInputError if it is damaged, or in a newer format."""
    return Run(Path(folder))
