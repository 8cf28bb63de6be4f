"""A run as a table or as arrays: CSV, Parquet and MATLAB."""

import csv
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.lab.analysis.reading.resampling import Samples, gather, resample
from pnpgrid.lab.output.files import defused
from pnpgrid.lab.output.names import line_names, numbered
from pnpgrid.plant.grid.state import Array

from . import matlab


def signal_names(record: Record) -> list[str]:
    return numbered("_".join(filter(None, (s.kind, s.dgu, s.peer, s.name))) for s in record.signals)


def columns(record: Record, samples: Samples, *, lines: bool) -> dict[str, Array]:
    """Every heading starts with our own letters, so no spreadsheet takes an id for a formula."""
    table = {"t": samples.t}
    for j, dgu in enumerate(record.final.dgus):
        table.update({f"{name}_{dgu.id}": getattr(samples, name)[:, j] for name in ("V", "I", "u")})
    table.update({f"V_{bus.id}": samples.bus_V[:, j] for j, bus in enumerate(record.final.buses)})
    if lines:
        names = line_names(record.final)
        table.update({f"line_{name}": samples.line_I[:, j] for j, name in enumerate(names)})
    return table | dict(zip(signal_names(record), samples.signals.T, strict=True))


def arrays(record: Record, step: float | None) -> dict[str, Any]:
    return {
        **gather(resample(record, step))._asdict(),
        "dgus": [dgu.id for dgu in record.final.dgus],
        "buses": [bus.id for bus in record.final.buses],
        "lines": [line.between for line in record.final.lines],
        "signal_names": signal_names(record),
    }


def write_csv(tables: Iterator[dict[str, Array]], path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        for number, table in enumerate(tables):
            if number == 0:
                csv.writer(file, lineterminator="\n").writerow(map(defused, table))
            for row in np.column_stack(list(table.values())):
                file.write(",".join(map(repr, row.tolist())).replace("nan", "") + "\n")


def write_parquet(tables: Iterator[dict[str, Array]], path: Path) -> None:
    import pyarrow  # noqa: PLC0415 (large, and for this format alone)
    from pyarrow import parquet  # noqa: PLC0415

    def with_nulls(table: dict[str, Array]) -> Any:
        return pyarrow.table(
            {name: pyarrow.array(x, from_pandas=True) for name, x in table.items()}
        )

    first = with_nulls(next(tables))
    with parquet.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(with_nulls(table))


def write_mat(record: Record, rows: int, samples: Iterator[Samples], path: Path) -> None:
    final = record.final
    buses, dgus, lines = final.shape
    widths = dict(
        zip(Samples._fields, (1, dgus, dgus, dgus, buses, lines, len(record.signals)), strict=True)
    )
    texts: dict[str, Sequence[Sequence[str]]] = {
        "dgus": [[dgu.id] for dgu in final.dgus],
        "buses": [[bus.id] for bus in final.buses],
        "lines": [line.between for line in final.lines],
        "signal_names": [[name] for name in signal_names(record)],
    }
    matlab.write_mat(path, rows, widths, (block._asdict() for block in samples), texts)
