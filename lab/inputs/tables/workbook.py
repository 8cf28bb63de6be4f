"""Reading one sheet of an .xlsx workbook with openpyxl, row by row.

Read in that way, openpyxl tells neither merged cells nor whether formulas were computed. So the
workbook's XML is searched for those.
"""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date, time, timedelta
from itertools import count, repeat
from pathlib import Path
from typing import Any

from openpyxl.reader.excel import ExcelReader
from openpyxl.utils import range_boundaries
from openpyxl.utils.datetime import to_excel

from pnpgrid.bus.errors import one_line
from pnpgrid.bus.limits import MAX_CELLS, MAX_UNPACKED
from pnpgrid.lab.inputs.values.problems import show

from .number_formats import number_text, time_text
from .sheet import Row, Sheet, SheetError, Uncomputed

# A "Strict" workbook has other names for its XML namespaces, which openpyxl does not know.
_STRICT = b"http://purl.oclc.org/ooxml/"
_USUAL = b"http://schemas.openxmlformats.org/"
_NAMESPACES = {
    b"spreadsheetml/main": b"spreadsheetml/2006/main",
    b"officeDocument/relationships": b"officeDocument/2006/relationships",
}
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_MERGED = re.compile(rb"""mergeCell ref=["']([A-Z]{1,3}\d{1,9}:[A-Z]{1,3}\d{1,9})""")
# A program that computes no formulas stores 0 as their values, and asks the next to compute them.
_NOT_COMPUTED = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)|calcOnSave=["'](?:0|false)""")
_MAX_ROWS = 2**20  # in any sheet
_BATCH = 200  # rows that are parsed at a time


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Turn any failure to read the workbook into SheetError."""
    try:
        with warnings.catch_warnings(action="ignore"):  # openpyxl warns of unknown styles
            yield
    except SheetError:
        raise
    except OSError as error:
        raise SheetError(f"cannot read {path}: {error.strerror or error}") from None
    except Exception as error:  # openpyxl has no common class for its errors
        raise SheetError(f"{path.name} is no readable workbook ({one_line(error)})") from None


def _unpacked(path: Path) -> bytes:
    """Return the workbook's XML as an archive without compression, in the usual namespaces."""
    copy = io.BytesIO()
    with zipfile.ZipFile(path) as archive, zipfile.ZipFile(copy, "w") as target:
        if sum(item.file_size for item in archive.infolist()) > MAX_UNPACKED:
            raise SheetError(
                f"{path.name} unpacks to over {MAX_UNPACKED // 2**20} MB; save the sheet as CSV"
            )
        for name in archive.namelist():
            data = archive.read(name)
            for strict, usual in _NAMESPACES.items():
                data = data.replace(_STRICT + strict, _USUAL + usual)
            target.writestr(name, data)
    return copy.getvalue()


def _reader(archive: bytes, *, computed_values: bool) -> Any:
    """Return openpyxl's reader. A formula's cell holds its stored value, or else its text."""
    reader = ExcelReader(io.BytesIO(archive), read_only=True, data_only=computed_values)
    reader.read()
    for sheet in reader.wb.worksheets:
        sheet.reset_dimensions()  # some programs state them wrongly
    return reader


def _choose_sheet(path: Path, titles: list[str], wanted: str | None, subject: str) -> str:
    """Return the wanted sheet's title, or else that of the only sheet or of the subject's sheet."""
    if wanted is not None:
        accepted = {wanted.lower()}
    elif len(titles) == 1:
        return titles[0]
    else:
        accepted = {subject, f"{subject}s", f"{subject}es", f"{subject}_dc"}
    found = [title for title in titles if title.strip().lower() in accepted]
    if len(found) == 1:
        return found[0]
    choices = ", ".join(map(show, titles))
    problem = f"has no sheet {show(wanted)}" if wanted is not None else "has several sheets"
    raise SheetError(f'{path.name} {problem}; choose one of {choices}, as in "{path.name}#NAME"')


def open_workbook(path: Path, wanted_title: str | None, subject: str) -> Sheet:
    """Return one sheet of a workbook, or raise SheetError. `open_sheet` has the arguments."""
    with _reading(path):
        rows = _SheetRows(path, wanted_title, subject)
    return Sheet(rows.name, rows.after, delimiter="", least_rows=rows.filled_rows)


class _SheetRows:
    """The rows of one sheet. Each is parsed once, when it is first needed."""

    def __init__(self, path: Path, wanted_title: str | None, subject: str) -> None:
        archive = _unpacked(path)
        reader = _reader(archive, computed_values=True)
        titles = [sheet.title for sheet in reader.wb.worksheets]
        title = _choose_sheet(path, titles, wanted_title, subject)
        self.name = f"{path.name}, sheet {show(title)},"
        self._path, self._epoch = path, reader.wb.epoch
        self._zero_is_uncomputed = bool(
            _NOT_COMPUTED.search(reader.archive.read(reader.parser.workbook_part_name))
        )
        parts = {sheet.name: link.target for sheet, link in reader.parser.find_sheets()}
        xml = reader.archive.read(parts[title])
        self.filled_rows = xml.count(b"</v></c></row>")  # at least
        self._merged_downwards = self._find_merged(xml)
        formulas: Iterator[Any] = repeat(())
        if _FORMULA.search(xml):
            formulas = _reader(archive, computed_values=False).wb[title].iter_rows()
        self._unparsed = self._parse(reader.wb[title].iter_rows(), formulas)
        self._parsed: list[Row] = []

    def after(self, number: int) -> Iterator[Row]:
        """Yield the rows that are not empty, after this row. May raise SheetError."""
        for index in count():
            if index == len(self._parsed):
                with _reading(self._path):
                    batch = zip(range(_BATCH), self._unparsed, strict=False)
                    self._parsed += [row for _, row in batch]
            if index == len(self._parsed):
                return
            if self._parsed[index].number > number:
                yield self._parsed[index]

    def _too_large(self) -> SheetError:
        return SheetError(
            f"{self.name} spans over {MAX_CELLS:,} cells; delete those that are unused"
        )

    def _find_merged(self, xml: bytes) -> dict[int, list[tuple[int, int]]]:
        """Return the column's index and the last row of each merged cell, by its first row."""
        merged: dict[int, list[tuple[int, int]]] = {}
        cells = 0
        for match in _MERGED.finditer(xml):
            left, top, right, bottom = range_boundaries(match[1].decode())
            cells += (abs(right - left) + 1) * (abs(bottom - top) + 1)
            if cells > MAX_CELLS:
                raise self._too_large()
            merged.setdefault(top, []).append((left - 1, bottom))
        return merged

    def _parse(self, values: Iterator[Any], formulas: Iterator[Any]) -> Iterator[Row]:
        cell_count = 0
        from_above: dict[int, tuple[str, int]] = {}  # a merged cell's text and last row, by column
        for number, (stored, written) in enumerate(zip(values, formulas, strict=False), 1):
            cell_count += len(stored) + len(from_above)
            if cell_count > MAX_CELLS or number > _MAX_ROWS:
                raise self._too_large()
            row = Row(number, [self._text(cell) for cell in stored])
            for k, cell in enumerate(written):
                if cell.data_type == "f" and self._is_uncomputed(stored[k]):
                    row.cells[k] = Uncomputed(cell.coordinate)
            # The value of a cell that is merged with the cells below it applies to each such row.
            from_above = {k: merged for k, merged in from_above.items() if merged[1] >= number}
            for k, last_row in self._merged_downwards.get(number, ()):
                from_above[k] = row.cell(k), last_row
            if any(row.cells):
                for k, (text, _) in from_above.items():
                    row.cells.extend([""] * (k + 1 - len(row.cells)))
                    row.cells[k] = text
                yield row

    def _is_uncomputed(self, formula: Any) -> bool:
        """Return whether a formula's cell lacks its value. One that gives "" has the type "str"."""
        if formula.value is None:
            return bool(formula.data_type == "n" or self._zero_is_uncomputed)
        if isinstance(formula.value, date | time | timedelta):
            return self._zero_is_uncomputed and to_excel(formula.value, self._epoch) == 0
        return self._zero_is_uncomputed and formula.value == 0

    def _text(self, cell: Any) -> str:
        """Return a cell as text. A number becomes a `Cell`, since its decimal mark is known."""
        value = cell.value
        if value is None:
            return ""
        if type(value) in (int, float):
            return number_text(value, cell.number_format or "")
        if isinstance(value, date | time | timedelta):
            return time_text(to_excel(value, self._epoch), cell.number_format or "", self._epoch)
        return str(value).strip()
