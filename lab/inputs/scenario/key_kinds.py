"""The kind of quantity that a varied key holds, and its values in SI units.

A text alone does not tell its value: "100m" is 0.1 as a resistance, and 100 as a length.
"""

import json
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.inputs.values.keys import key_name
from pnpgrid.lab.inputs.values.problems import Problems
from pnpgrid.lab.inputs.values.units import UNIT_KINDS, QuantityError, parse_quantity, written_unit

from .changes import apply_changes
from .scenario import parse_scenario

_INTEGER = re.compile(r"-?\d{1,19}")  # enough digits for any seed
_SYMBOLS = {
    "resistance": "Ω",
    "inductance": "H",
    "capacitance": "F",
    "voltage": "V",
    "current": "A",
    "power": "W",
    "frequency": "Hz",
    "time": "s",
    "length": "m",
    "charge": "Ah",
    "energy": "Wh",
}


class KeyKinds:
    """Learns the kind of each key from the scenario's own reader."""

    def __init__(self, written: dict[str, Any]) -> None:
        """`written` has the values of the scenario whose keys are varied."""
        self._written = written
        self._kinds: dict[str, str | None] = {}  # by the last part of a key

    def of(self, key: str) -> str | None:
        """Return a kind such as "length", or None for an option or a key that is no quantity."""
        parts = [key_name(part) for part in key.split(".")]
        if "options" in parts:
            return None
        if parts[-1] not in self._kinds:
            problems = Problems("")
            with suppress(BadInputError):
                # Any value makes the reader ask for the key. A wrong one also ends it early.
                values = apply_changes(self._written, {key: "?"}, lambda _: None)
                parse_scenario(values, problems, Path("grid"))
            self._kinds = {parts[-1]: None, **problems.kinds, **self._kinds}
        return self._kinds[parts[-1]]


def _numbers(texts: Iterable[str], kind: str) -> dict[str, float]:
    """Return the SI value of each text that is a quantity of this kind."""
    numbers = {}
    for text in texts:
        with suppress(QuantityError):
            numbers[text] = parse_quantity(text, kind)
    return numbers


class Column(NamedTuple):
    """How the table of results shows the values of one varied key."""

    unit: str  # the symbol of its SI unit; empty for a plain number, or if it is not known
    numbers: dict[str, float]  # the SI value of each text that is a quantity

    @classmethod
    def of(cls, values: Iterable[Any], kind: str | None) -> "Column":
        """Return the column of a key with these values.

        If the key's `kind` is None, the units of the values decide. Texts stay texts if those
        units have two meanings.
        """
        texts = {value for value in values if isinstance(value, str)}
        if kind:
            return cls(_SYMBOLS.get(kind, ""), _numbers(texts, kind))
        kinds = ("number", *UNIT_KINDS) if any(map(written_unit, texts)) else ("number",)
        readings = [cls.of(texts, each) for each in kinds]
        most = max(len(reading.numbers) for reading in readings)
        first, *others = (reading for reading in readings if len(reading.numbers) == most)
        if not others:
            return first
        agreed = all(other.numbers == first.numbers for other in others)
        return cls("", first.numbers if agreed else {})

    def cell(self, value: Any) -> Any:
        """Return a value for the table: a quantity in SI units, and a list or a table as JSON."""
        if isinstance(value, str):
            return (
                int(value) if _INTEGER.fullmatch(value.strip()) else self.numbers.get(value, value)
            )
        return json.dumps(value, default=str) if isinstance(value, list | dict) else value
