"""The cases of a sweep: which keys it varies, and the values that each run gives them.

A *case* is a set of changes to a scenario. An *axis* is a list of alternative cases, such as one
for each value of a key. A sweep runs every combination of one case from each axis.
"""

import csv
import json
import re
import tomllib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from itertools import islice, zip_longest
from math import prod
from pathlib import Path
from typing import Any

from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.inputs.values.problems import Problems, show
from pnpgrid.lab.inputs.values.text import read_text
from pnpgrid.lab.inputs.values.units import EXAMPLES, written_unit

from .key_kinds import Column, KeyKinds
from .plain import plain

MAX_RUNS = 100_000

Case = dict[str, Any]  # values by keys such as "period" or "dgu.3.lt"

_FILLED_LINE = re.compile(r"^[ ,;\t]*+.+", re.MULTILINE)
_RANGE = re.compile(r"(?P<first>.+?)\.\.(?P<last>.+?)(?::(?P<step>.+))?")


def _too_many(count: str) -> BadInputError:
    return BadInputError(
        f"the sweep would have {count} runs, and the limit is {MAX_RUNS:,}; "
        "take fewer values, or split it"
    )


class Cases:
    """Every combination of one case from each axis, by row. The last axis changes fastest."""

    def __init__(self, axes: Sequence[Sequence[Case]], shown: "Cases | None" = None) -> None:
        """Raise BadInputError if there are no runs or too many, or if two axes share a key.

        If the files in `axes` were given their full paths, `shown` has the values as the user
        wrote them.
        """
        self.axes = axes
        self.shown = shown or self
        self.keys = [key for axis in axes for key in _keys_of(axis)]
        self._count = prod(map(len, axes))
        if self._count > MAX_RUNS:
            raise _too_many(f"{self._count:,}")
        if not (self.keys and self._count):
            raise BadInputError("the sweep has nothing to vary")
        if repeated := [key for key, count in Counter(self.keys).items() if count > 1]:
            raise BadInputError(f"the key {show(repeated[0])} is varied twice")

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, row: int) -> Case:
        """Return all changes of the run in this row. Rows are counted from 0."""
        chosen = []
        for axis in reversed(self.axes):
            row, index = divmod(row, len(axis))
            chosen.append(axis[index])
        return {key: value for case in reversed(chosen) for key, value in case.items()}

    def columns(self, kinds: KeyKinds) -> dict[str, Column]:
        """Return how the table of results shows each key, in the order of `keys`."""
        return {
            key: Column.of((case.get(key) for case in axis), kinds.of(key))
            for axis in self.axes
            for key in _keys_of(axis)
        }


def _keys_of(axis: Sequence[Case]) -> list[str]:
    """Return each key of an axis once, in order of first appearance."""
    return list(dict.fromkeys(key for case in axis for key in case))


def _bounded_list(values: Iterable[Any]) -> list[Any]:
    """Return the values as a list. Raise BadInputError if there are too many, or endless ones."""
    listed = list(islice(values, MAX_RUNS + 1))
    if len(listed) > MAX_RUNS:
        raise _too_many(f"more than {MAX_RUNS:,}")
    return listed


def _sorted(values: set[Any]) -> list[Any]:
    """Return a set's values in an order that is the same in every process."""
    try:
        return sorted(values)
    except TypeError:  # as with numbers and texts
        return sorted(values, key=repr)


def _axis_of_key(key: object, values: object) -> list[Case]:
    """Return the axis in which one key takes each of these values."""
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        raise BadInputError(f"{show(key)} should have a list of values, such as [{show(values)}]")
    listed = _bounded_list(_sorted(values) if isinstance(values, set) else values)
    if not listed:
        raise BadInputError(f"{show(key)} has no value")
    return [{str(key).strip(): plain(value, str(key))} for value in listed]


def from_python(vary: Any) -> Cases:
    """Return the cases that a Python caller asks for, or raise BadInputError.

    For a dict of lists, every combination is run. For a list of dicts or a data frame, each dict or
    row is one run.
    """
    if isinstance(vary, Mapping):
        return Cases([_axis_of_key(key, values) for key, values in vary.items()])
    rows = plain(vary) if hasattr(vary, "iterrows") else vary
    listed = _bounded_list(rows) if isinstance(rows, Iterable) else [rows]
    if not all(isinstance(case, Mapping) for case in listed):
        raise BadInputError(
            'a sweep takes a dict of lists, such as {"seed": range(30)}, '
            'or a list of cases, such as [{"period": "2 ms", "seed": 1}]'
        )
    return Cases([plain(listed)])


def from_flags(varied: Sequence[str], file: Path | None, kinds: KeyKinds) -> Cases:
    """Return the cases of the flags --vary KEY=V1,V2 and --cases FILE, or raise BadInputError."""
    axes = [_axis_of_file(file)] if file else []
    for text in varied:
        key, _, values_text = text.partition("=")
        parts = list(_split_at_commas(values_text))
        if not (key.strip() and all(parts)):
            raise BadInputError(f"--vary {show(text)} should be like period=2ms,4ms or seed=0..29")
        values = (value for part in parts for value in _expand(part, key.strip(), kinds))
        axes.append(_axis_of_key(key, values))
    if not axes:
        raise BadInputError("the sweep has nothing to vary; add --vary KEY=V1,V2 or --cases FILE")
    return Cases(axes)


def _parse_value(text: str) -> Any:
    """Read a value as TOML does, except that a text needs no quotes and "none" is None."""
    with suppress(ValueError, TypeError, RecursionError):
        value = tomllib.loads(f"value = {text}")["value"]
        json.dumps(value, allow_nan=False)  # raises for nan, inf and dates, which stay texts
        return value
    return None if text.lower() == "none" else text


def _split_at_commas(text: str) -> Iterator[str]:
    """Split a text at the commas that stand outside brackets and quotes."""
    start, depth, in_quotes = 0, 0, False
    for index, character in enumerate(text):
        if character == '"':
            in_quotes = not in_quotes
        elif in_quotes:
            continue
        elif character in "[{":
            depth += 1
        elif character in "]}":
            depth -= 1
        elif character == "," and depth == 0:
            yield text[start:index].strip()
            start = index + 1
    yield text[start:].strip()


def _expand(text: str, key: str, kinds: KeyKinds) -> Iterator[Any]:
    """Yield a single value, or each value of a range such as 0..29 or 0ms..20ms:4ms.

    A range includes both its ends, and its values are in SI units. `key` is the key that takes
    them.
    """
    match = _RANGE.fullmatch(text)
    if not match or not all(map(_is_quantity, match.groups(default="1"))):
        yield _parse_value(text)
        return
    parts = match.groups(default="1")
    column = Column.of(parts, kinds.of(key))
    numbers = [column.cell(part) for part in parts]
    if any(isinstance(number, str) for number in numbers):
        unit = f"in {column.unit}, or without a unit" if column.unit else "without a unit"
        raise BadInputError(
            f"the units of the range {show(text)} do not suit {key}; write it {unit}"
        )
    # Decimal arithmetic keeps rounding errors out of the values: 3 × 0.1 is exactly 0.3.
    first, last, step = (Decimal(repr(number)) for number in numbers)
    needs_step = any(written_unit(end) or "." in end for end in (match["first"], match["last"]))
    if needs_step and not match["step"]:
        raise BadInputError(f"the range {show(text)} needs its step, as in 0ms..20ms:4ms")
    if step <= 0 or last < first:
        raise BadInputError(f"the range {show(text)} should rise, by a step above zero")
    is_whole = first == int(first) and step == int(step)
    for k in range(int((last - first) / step) + 1):
        number = int(first + k * step) if is_whole else float(first + k * step)
        # Beside a resistance for each km, a length must have its unit.
        yield f"{number} m" if column.unit == "m" and any(map(written_unit, parts)) else number


def _is_quantity(text: str) -> bool:
    """Return whether a text is a number, with or without a unit of any kind."""
    return any(Column.of([text], kind).numbers for kind in EXAMPLES)


def _axis_of_file(path: Path) -> list[Case]:
    """Read a CSV file with a column for each key. An empty cell leaves its key unchanged."""
    filled = _FILLED_LINE.finditer(read_text(path, Problems("")))
    lines = [match[0] for match in islice(filled, MAX_RUNS + 2)]
    if len(lines) > MAX_RUNS + 1:
        raise _too_many(f"more than {MAX_RUNS:,}")
    if len(lines) < 2:
        raise BadInputError(f"{path} should have a row of keys, and then a row for each case")
    delimiter = max(",;\t", key=lines[0].count)
    try:
        keys, *rows = (list(map(str.strip, row)) for row in csv.reader(lines, delimiter=delimiter))
    except csv.Error as error:
        raise BadInputError(f"{path}: {error}") from None
    for number, row in enumerate(rows, 1):
        if any(cell and not key for key, cell in zip_longest(keys, row)):
            raise BadInputError(f"{path}: case {number} has a value in a column without a key")
    if repeated := [key for key, count in Counter(keys).items() if key and count > 1]:
        raise BadInputError(f"{path} has two columns for {show(repeated[0])}")
    return [
        {key: _parse_value(cell) for key, cell in zip_longest(keys, row) if cell} for row in rows
    ]
