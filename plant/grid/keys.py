"""Where the keys of an event, a load, a link or a line are read from.

Each of those has one `read` method, which asks a `Keys` for its values. `Fields` is the `Keys` of
requests and of the journal: plain maps in SI units. A scenario's table is the other one. It also
takes units, and it collects its problems rather than raise at the first.
"""

from collections.abc import Mapping
from typing import Any, Protocol

from pnpgrid.bus.errors import BadInputError
from pnpgrid.bus.hardware import CurrentLimit
from pnpgrid.bus.limits import MAX_NAME, RANGES, in_range, is_name

Ends = tuple[str, str]  # the ids at the two ends of a line, or of a pair of peers


class Keys(Protocol):
    """Named values. A method returns None for a key that is absent, or that it has rejected."""

    def name(self, key: str, *, required: bool = False) -> str | None:
        """Return an id."""

    def quantity(
        self,
        key: str,
        kind: str,
        *,
        required: bool = False,
        zero: bool = False,
        signed: bool = False,
        usual: tuple[float, float] | None = None,
    ) -> float | None:
        """Return a number in SI units. It is positive, unless `zero` or `signed` allows more.

        `kind` is a key of `limits.RANGES`. A user is warned of a value outside `usual`.
        """

    def truth(self, key: str, *, default: bool) -> bool:
        """Return true or false."""

    def get(self, key: str, *, required: bool = False) -> Any:
        """Return a value as it was given."""

    def reject(self, key: str, text: str) -> None:
        """Report a wrong value. `text` completes a sentence that starts with the key."""


class EventKeys(Keys, Protocol):
    """The keys of an event, some of which hold further keys."""

    def ends(self) -> Ends:
        """Return the two ids that the event is about."""

    def nested(self, key: str, example: str, *, required: bool = False) -> Keys:
        """Return the keys within a key. There are none if the key is absent."""

    def current_limit(self, key: str) -> CurrentLimit:
        """Return the range of currents under a key that is required."""

    def numbers_by_name(self, key: str) -> dict[str, float]:
        """Return a table of signed numbers whose names the user chooses."""

    def new_lines(self, dgu: str) -> list[tuple[Ends, Keys]]:
        """Return the ends and the keys of each line that is to lead from this DGU."""


class Fields:
    """The `EventKeys` of a plain map in SI units. A wrong value raises BadInputError."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self._values = values

    def get(self, key: str, *, required: bool = False) -> Any:
        """Return a value as it was given."""
        value = self._values.get(key)
        if required and value is None:
            self.reject(key, "is missing")
        return value

    def reject(self, key: str, text: str) -> None:
        """Raise BadInputError."""
        raise BadInputError(f"{key} {text}")

    def name(self, key: str, *, required: bool = False) -> str | None:
        """Return an id."""
        value = self.get(key)
        return checked_id(value) if required or value is not None else None

    def quantity(
        self,
        key: str,
        kind: str,
        *,
        required: bool = False,
        zero: bool = False,
        signed: bool = False,
        usual: tuple[float, float] | None = None,
    ) -> float | None:
        """Return a number. For a key that is not required, zero means that it is absent."""
        value = self.get(key)
        if value == 0 and (zero or signed):
            return 0.0
        if not value and not required:
            return None
        size = abs(value) if signed and isinstance(value, float | int) else value
        if isinstance(value, bool) or not in_range(size, kind):
            low, high = RANGES[kind]
            self.reject(key, f"must be a {kind} from {low:g} to {high:g}, in SI units")
        return float(value)

    def truth(self, key: str, *, default: bool) -> bool:
        """Return true or false."""
        value = self.get(key)
        if value is not None and not isinstance(value, bool):
            self.reject(key, "must be true or false")
        return default if value is None else bool(value)

    def ends(self) -> Ends:
        """Return the two ids of the field `between`."""
        ids = self.get("between")
        if not isinstance(ids, list | tuple) or len(ids) != 2:
            self.reject("between", "must be a list of two ids")
        return checked_id(ids[0]), checked_id(ids[1])

    def nested(self, key: str, example: str, *, required: bool = False) -> "Fields":
        """Return the fields within a field."""
        return Fields(self.get(key, required=required) or {})

    def current_limit(self, key: str) -> CurrentLimit:
        """Return a list of the lowest and the highest current."""
        pair = self.get(key, required=True)
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            self.reject(key, "must be a list of the lowest and the highest current")
        ends = (Fields({key: end}).quantity(key, "current", signed=True) for end in pair)
        limit = CurrentLimit(*(end or 0.0 for end in ends))
        if fault := limit.fault():
            self.reject(key, fault)
        return limit

    def numbers_by_name(self, key: str) -> dict[str, float]:
        """Return a map of signed numbers."""
        inner = self.nested(key, "")
        return {name: inner.quantity(name, "number", signed=True) or 0.0 for name in inner._values}

    def new_lines(self, dgu: str) -> list[tuple[Ends, Keys]]:
        """Return the ends and the fields of each item of the field `lines`."""
        return [(line.ends(), line) for line in map(Fields, self.get("lines") or ())]


def checked_id(value: Any) -> str:
    """Return the value if it can be the id of a DGU or a bus. Otherwise raise BadInputError."""
    if not is_name(value):
        raise BadInputError(f"an id must be printable text of 1 to {MAX_NAME} characters")
    return str(value)
