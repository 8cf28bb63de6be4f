"""The cases of a sweep: which keys it varies, and the values that each run gives them."""

import csv
import json
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from itertools import islice
from math import prod
from pathlib import Path
from typing import Any

from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.inputs.values.plain import plain
from pnpgrid.lab.inputs.values.problems import Problems, show
from pnpgrid.lab.inputs.values.text import read_text
from pnpgrid.lab.inputs.values.units import UNIT_KINDS, QuantityError, parse_quantity, written_unit

MOST_RUNS = 100_000

Case = dict[str, Any]

_RANGE = re.compile(r"(.+?)\.\.(.+?)(?::(.+))?")


def _too_many(count: str) -> BadInputError:
    return BadInputError(
        f"the sweep would have {count} runs, and the limit is {MOST_RUNS:,}; "
        "take fewer values, or split it"
    )


class Cases:
    """Every combination of one choice from each axis. The last axis changes fastest."""

    def __init__(self, axes: Sequence[Sequence[Case]], shown: "Cases | None" = None) -> None:
        """`shown` has the values as they were given, if these have their files' full paths."""
        self.axes, self.shown = axes, shown or self
        self.keys = [key for axis in axes for key in dict.fromkeys(k for c in axis for k in c)]
        self._count = prod(map(len, axes))
        if self._count > MOST_RUNS:
            raise _too_many(f"{self._count:,}")
        if not (self.keys and self._count):
            raise BadInputError("the sweep has nothing to vary")
        if twice := [key for key in self.keys if self.keys.count(key) > 1]:
            raise BadInputError(f"the key {show(twice[0])} is varied twice")

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, row: int) -> Case:
        chosen = []
        for axis in reversed(self.axes):
            row, at = divmod(row, len(axis))
            chosen.append(axis[at])
        return {key: value for case in reversed(chosen) for key, value in case.items()}


def _bounded(values: Iterable[Any]) -> list[Any]:
    listed = list(islice(values, MOST_RUNS + 1))
    if len(listed) > MOST_RUNS:
        raise _too_many(f"more than {MOST_RUNS:,}")
    return listed


def _axis(key: object, values: object) -> list[Case]:
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        raise BadInputError(f"{show(key)} should have a list of values, such as [{show(values)}]")
    if not (listed := _bounded(sorted(values) if isinstance(values, set) else values)):
        raise BadInputError(f"{show(key)} has no value")
    return [{str(key).strip(): plain(value)} for value in listed]


def from_python(vary: Any) -> Cases:
    """A dict of lists, whose every combination is run; or a list of cases, each a dict."""
    if isinstance(vary, Mapping):
        return Cases([_axis(key, values) for key, values in vary.items()])
    rows = plain(vary) if hasattr(vary, "iterrows") else vary
    listed = _bounded(rows) if isinstance(rows, Iterable) else [rows]
    if not all(isinstance(case, Mapping) for case in listed):
        raise BadInputError(
            'a sweep takes a dict of lists, such as {"seed": range(30)}, '
            'or a list of cases, such as [{"period": "2 ms", "seed": 1}]'
        )
    return Cases([plain(listed)])


def _value(text: str) -> Any:
    """As in a scenario's file, but a text needs no quotes."""
    with suppress(ValueError, RecursionError):
        value = tomllib.loads(f"value = {text}")["value"]
        json.dumps(value, allow_nan=False)
        return value
    return None if text.lower() == "none" else text


def _split(text: str) -> Iterator[str]:
    """At the commas that stand outside brackets and quotes."""
    start, depth, quoted = 0, 0, False
    for at, letter in enumerate(text):
        quoted ^= letter == '"'
        depth += 0 if quoted else (letter in "[{") - (letter in "]}")
        if letter == "," and not (depth or quoted):
            yield text[start:at].strip()
            start = at + 1
    yield text[start:].strip()


def _values(text: str) -> Iterator[Any]:
    """One value, or a range such as 0..29 or 0ms..20ms:4ms, with both its ends."""
    match = _RANGE.fullmatch(text)
    if not match or not all(type(as_column(x)) in (int, float) for x in match.groups("1")):
        yield _value(text)
        return
    first, last, step = (Decimal(repr(as_column(x))) for x in match.groups("1"))
    if not match[3] and any(written_unit(x) or "." in x for x in match.groups("")):
        raise BadInputError(f"the range {show(text)} needs its step, as in 0ms..20ms:4ms")
    if step <= 0 or last < first:
        raise BadInputError(f"the range {show(text)} should rise, by a step above zero")
    whole = first == int(first) and step == int(step)
    for k in range(int((last - first) / step) + 1):
        yield int(first + k * step) if whole else float(first + k * step)


def _listed(path: Path) -> list[Case]:
    """A CSV file with a column for each key. An empty cell leaves its key as it is."""
    lines = [line for line in read_text(path, Problems("")).split("\n") if line.strip(" ,;\t")]
    if len(lines) < 2:
        raise BadInputError(f"{path} should have a row of keys, and then a row for each case")
    delimiter = max(",;\t", key=lines[0].count)
    header, *rows = (
        [cell.strip() for cell in row] for row in csv.reader(lines, delimiter=delimiter)
    )
    for number, row in enumerate(rows, 1):
        if any(cell and not "".join(header[k : k + 1]) for k, cell in enumerate(row)):
            raise BadInputError(f"{path}: case {number} has a value in a column without a key")
    if twice := [key for key in header if key and header.count(key) > 1]:
        raise BadInputError(f"{path} has two columns for {show(twice[0])}")
    return [
        {key: _value(cell) for key, cell in zip(header, row, strict=False) if cell} for row in rows
    ]


def from_flags(varied: Sequence[str], file: Path | None) -> Cases:
    axes = [_listed(file)] if file else []
    for text in varied:
        key, _, values = text.partition("=")
        if not (key.strip() and all(parts := list(_split(values)))):
            raise BadInputError(f"--vary {show(text)} should be like period=2ms,4ms or seed=0..29")
        axes.append(_axis(key, (value for part in parts for value in _values(part))))
    if not axes:
        raise BadInputError("the sweep has nothing to vary; add --vary KEY=V1,V2 or --cases FILE")
    return Cases(axes)


def as_column(value: Any) -> Any:
    """A value as its key's column has it: a quantity in SI units, and a list or a table as JSON."""
    if isinstance(value, str):
        if re.fullmatch(r"-?\d{1,19}", value.strip()):
            return int(value)
        for kind in ("number", "time", *UNIT_KINDS):
            with suppress(QuantityError):
                return parse_quantity(value, kind)
    return json.dumps(value) if isinstance(value, list | dict) else value
