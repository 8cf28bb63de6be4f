"""A run as a table or as arrays: CSV, Parquet and MATLAB."""

import csv
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.lab.analysis.reading.resampling import Samples, gather, resample
from pnpgrid.lab.output.files import escape_formula
from pnpgrid.lab.output.names import line_names, numbered
from pnpgrid.plant.grid.state import Array
from pnpgrid.plant.recording.trace import METER

from . import matlab


def signal_names(record: Record) -> list[str]:
    """Return a unique name for each recorded signal, from its kind, DGU, peer and own name."""
    names = []
    for signal in record.signals:
        parts = signal.kind, signal.dgu, signal.peer, signal.name
        if signal.kind == METER:
            parts = signal.name, signal.dgu, "", ""
        names.append("_".join(part for part in parts if part))
    return numbered(names)


def columns(record: Record, samples: Samples, *, lines: bool) -> dict[str, Array]:
    """Return the columns of a table by their headings. `lines` adds the line currents.

    No heading starts with an id, so a spreadsheet cannot take an id for a formula.
    """
    table = {"t": samples.t}
    for j, dgu in enumerate(record.final.dgus):
        table.update({f"{name}_{dgu.id}": getattr(samples, name)[:, j] for name in ("V", "I", "u")})
    table.update({f"V_{bus.id}": samples.bus_V[:, j] for j, bus in enumerate(record.final.buses)})
    if lines:
        names = line_names(record.final)
        table.update({f"line_{name}": samples.line_I[:, j] for j, name in enumerate(names)})
    return table | dict(zip(signal_names(record), samples.signals.T, strict=True))


def arrays(record: Record, step: float | None) -> dict[str, Any]:
    """Return what `Run.arrays` gives: a row for each `step` in seconds, or else for each tick."""
    return {
        **gather(resample(record, step))._asdict(),
        "dgus": [dgu.id for dgu in record.final.dgus],
        "buses": [bus.id for bus in record.final.buses],
        "lines": [line.between for line in record.final.lines],
        "signal_names": signal_names(record),
    }


def write_csv(tables: Iterator[dict[str, Array]], path: Path) -> None:
    """Write consecutive blocks of `columns` as one CSV file. NaN becomes an empty cell."""
    with path.open("w", encoding="utf-8", newline="") as file:
        for number, table in enumerate(tables):
            if number == 0:
                csv.writer(file, lineterminator="\n").writerow(map(escape_formula, table))
            for row in np.column_stack(list(table.values())):
                file.write(",".join(map(repr, row.tolist())).replace("nan", "") + "\n")


def write_parquet(tables: Iterator[dict[str, Array]], path: Path) -> None:
    """Write consecutive blocks of `columns` as one Parquet file. NaN becomes null."""
    import pyarrow  # noqa: PLC0415 (large, and for this format alone)
    from pyarrow import parquet  # noqa: PLC0415

    def with_nulls(table: dict[str, Array]) -> Any:
        return pyarrow.table(
            {name: pyarrow.array(values, from_pandas=True) for name, values in table.items()}
        )

    first = with_nulls(next(tables))
    with parquet.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(with_nulls(table))


def write_mat(record: Record, rows: int, samples: Iterator[Samples], path: Path) -> None:
    """Write the variables of `arrays` as a MATLAB file. `rows` is the total over all `samples`."""
    final = record.final
    widths = {
        "t": 1,
        "V": final.shape.dgus,
        "I": final.shape.dgus,
        "u": final.shape.dgus,
        "bus_V": final.shape.buses,
        "line_I": final.shape.lines,
        "signals": len(record.signals),
    }
    texts: dict[str, Sequence[Sequence[str]]] = {
        "dgus": [[dgu.id] for dgu in final.dgus],
        "buses": [[bus.id] for bus in final.buses],
        "lines": [line.between for line in final.lines],
        "signal_names": [[name] for name in signal_names(record)],
    }
    matlab.write_mat(path, rows, widths, (block._asdict() for block in samples), texts)
