"""Reading keys from a table of a file, from flags or from arguments, and collecting every problem.

A reading method does not raise an error for a bad value. It records a problem, and returns None or
a placeholder. The caller reads all keys, calls `finish` to find unknown keys, and then calls
`settle`, which raises one error that lists all problems.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from pnpgrid.bus.limits import MAX_NAME, RANGES

from .ids import as_name
from .problems import BadKeyError, Problems, pass_on, show, suggestion, warn
from .units import SI_SCALE, QuantityError, parse_quantity, unit_scale, written_unit

_TRUTH_WORDS = {
    **dict.fromkeys(("true", "yes", "y", "1", "on", "wahr", "vrai"), True),
    **dict.fromkeys(("false", "no", "n", "0", "off", "falsch", "faux"), False),
}
# In TOML, a key that stands below a [[table]] belongs to that table. Users often misplace these.
_TOP_LEVEL_KEYS = (
    "duration",
    "period",
    "sigma",
    "seed",
    "model",
    "max_age",
    "method",
    "start",
    "junctions",
    "peer",
)
_SI_UNITS = {
    "resistance": "ohm",
    "inductance": "H",
    "capacitance": "F",
    "voltage": "V",
    "time": "s",
}
_MAX_DIGITS = 24  # of a whole number


def key_name(written: str) -> str:
    """Return a key in its standard spelling: "Max-Age" and "max age" become "max_age"."""
    return written.strip().lower().replace("-", "_").replace(" ", "_")


class Table:
    """The keys and values that a user gave in one place, with methods that read and check them.

    Keys may be in upper or lower case. A key whose value is None counts as absent. Unless a method
    says otherwise, it returns None for a key that is absent or has a bad value. With `required`,
    an absent key is a problem too.
    """

    def __init__(self, values: Mapping[str, Any], place: str, problems: Problems) -> None:
        self.place = place  # begins each message, such as 'dgu "3"'; empty at the top of a file
        self.problems = problems
        self.parent: Table | None = None  # where `inherit` looks for a key that is absent here
        self._values: dict[str, Any] = {}
        self._asked_keys: dict[str, None] = {}  # a set that keeps its order
        for written, value in values.items():
            key = key_name(written)
            if key in self._values:
                self.complain(f"{show(key)} is given twice")
            if value is not None:
                self._values[key] = value

    @property
    def values(self) -> dict[str, Any]:
        """The unchecked values, by the standard spelling of their keys."""
        return self._values

    def label(self, key: str) -> str:
        """Return a key as messages show it to the user."""
        return key

    def complain(self, text: str) -> None:
        """Record a problem at this table's place."""
        self.problems.add(self.place, text)

    def reject(self, key: str, text: str) -> None:
        """Record a problem with the value of a key. `text` completes "key = value ..."."""
        self.complain(f"{self.label(key)} = {show(self._values[key])} {text}")

    def get(self, key: str, *, required: bool = False) -> Any:
        """Return a key's unchecked value, and mark the key as one that `finish` accepts."""
        self._asked_keys[key] = None
        if required and key not in self._values:
            self.complain(f"{self.label(key)} is missing")
        return self._values.get(key)

    def inherit(self, key: str) -> "Table":
        """Return the table to read `key` from: this table if it has the key, else its parent."""
        if self.parent is None:
            return self
        self.parent.get(key)  # the parent may have the key, even if no child uses that value
        return self.parent if self.get(key) is None else self

    def quantity(
        self,
        key: str,
        kind: str,
        *,
        required: bool = False,
        zero: bool = False,
        signed: bool = False,
        usual: tuple[float, float] | None = None,
        length: float | None = None,
    ) -> float | None:
        """Read a quantity, and return it in SI units. `kind` is a key of `RANGES`.

        The value must be above zero. `zero` also allows 0, and `signed` allows any sign. A value
        outside the range `usual` causes a warning. With a `length` in metres, the value may be
        given per unit of length, and the result is for the whole length.
        """
        self.problems.kinds[key] = kind
        value = self.get(key, required=required)
        if value is None:
            return None
        try:
            number = parse_quantity(value, kind, self.label(key), length)
        except QuantityError as error:
            self.reject(key, str(error))
            return None
        low, high = RANGES[kind]
        # A signed value below the range counts as zero, since it may be the noise of a logger.
        if (number == 0 and zero) or (signed and abs(number) < low):
            return 0.0
        if number <= 0 and not signed:
            self.reject(key, "must not be negative" if zero else "must be above zero")
            return None
        if not low <= abs(number) <= high:
            unit = _SI_UNITS.get(kind, "")
            self.reject(key, f"is out of range: {low:g} to {high:g} {unit}".strip())
            return None
        if usual:
            self._warn_if_unusual(key, number, kind, usual)
        return number

    def _warn_if_unusual(
        self, key: str, number: float, kind: str, usual: tuple[float, float]
    ) -> None:
        """Warn of a value that is probably in the wrong unit.

        The common mistake is a missing prefix. So the usual range is widened if the user wrote a
        unit, and widened further if that unit has a prefix.
        """
        low, high = usual
        unit, written = _SI_UNITS[kind], written_unit(self._values[key])
        has_prefix = unit_scale(written, kind) != SI_SCALE
        may_lack_prefix = not has_prefix and kind != "voltage"
        if not written:
            widening = 1.0
        elif may_lack_prefix:
            widening = 10.0
        else:
            widening = 1e3
        if low / widening <= number <= high * widening:
            return
        is_large = number > high
        if is_large and may_lack_prefix:
            hint = f'for m{unit}, write "{number:g} m{unit}"'
        else:
            hint = "check its unit"
        self.problems.warn(
            self.place,
            f"{self.label(key)} = {show(self._values[key])} means {number:g} {unit}, "
            f"which is unusually {'large' if is_large else 'small'}; {hint}",
        )

    def numbers(self, key: str, count: int, limit: float) -> list[float] | None:
        """Read `count` numbers within ±`limit`, given as a list or as a text such as "1,2,3"."""
        value = self.get(key)
        if value is None:
            return None
        items = value.split(",") if isinstance(value, str) else value
        try:
            numbers = [parse_quantity(item, "number") for item in items]
        except (QuantityError, TypeError):
            numbers = []
        if len(numbers) != count or max(map(abs, numbers)) > limit:
            self.reject(key, f"should be {count} numbers within ±{limit:g}, separated by commas")
            return None
        return numbers

    def whole(self, key: str, low: int, high: int) -> int | None:
        """Read a whole number without a sign, from `low` to `high` inclusive."""
        value = self.get(key)
        if value is None:
            return None
        text = str(value).strip()
        is_digits = len(text) <= _MAX_DIGITS and text.isascii() and text.isdigit()
        if is_digits and low <= int(text) <= high:
            return int(text)
        self.reject(key, f"should be a whole number from {low} to {high}")
        return None

    def choice(self, key: str, choices: Sequence[str], *, required: bool = False) -> str | None:
        """Read one of the lower-case words in `choices`. The user may write it in any case."""
        value = self.get(key, required=required)
        if value is None:
            return None
        word = str(value).strip().lower()
        if word in choices:
            return word
        self.reject(key, f"is unknown; {suggestion(word, choices)}")
        return None

    def is_word(self, key: str, word: str) -> bool:
        """Return whether a key's value is this lower-case word. Another value is no problem."""
        return str(self.get(key)).strip().lower() == word

    def truth(self, key: str, *, default: bool) -> bool:
        """Read true or false, or a word such as "yes" or "off". A bad value gives False."""
        value = self.get(key)
        answer = default if value is None else _TRUTH_WORDS.get(str(value).strip().lower())
        if answer is None:
            self.reject(key, "should be true or false")
        return bool(answer)

    def name(self, key: str, *, required: bool = False) -> str | None:
        """Read the id of a node, or the name of a grid."""
        value = self.get(key, required=required)
        name = as_name(value)
        if value is not None and name is None:
            self.reject(key, f"should be printable text of 1 to {MAX_NAME} characters")
        return name

    def table(self, key: str, example: str, *, required: bool = False) -> "Table | None":
        """Read a nested table. If the value is not a table, the message shows `example`."""
        value = self.get(key, required=required)
        if isinstance(value, Mapping):
            return Table(value, f"{self.place}, {key}".removeprefix(", "), self.problems)
        if value is not None:
            self.reject(key, f"should be a table, such as {example}")
        return None

    def settle(self) -> None:
        """Raise BadInputError if there is any problem. Otherwise issue the warnings."""
        self.problems.settle()
        pass_on(self.problems.warnings)

    def finish(self) -> None:
        """Record a problem for each key that no method was asked to read."""
        for key in self._values:
            if key not in self._asked_keys:
                advice = suggestion(key, self._asked_keys)
                if self.place and key in _TOP_LEVEL_KEYS:
                    advice = "it belongs at the top of the file, above the first [[table]]"
                self.problems.error_class = BadKeyError
                self.complain(f"{show(key)} is not a key here; {advice}")


class Flags(Table):
    """A command's flags, read like a table."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        super().__init__(values, "", Problems("the command line"))

    def label(self, key: str) -> str:
        """Return a key as its flag: "max_age" becomes "--max-age"."""
        return "--" + key.replace("_", "-")

    def settle(self) -> None:
        """Raise BadInputError if there is any problem. Otherwise print the warnings."""
        self.problems.settle()
        warn(self.problems.warnings)


class Arguments(Table):
    """The keyword arguments of a Python call, read like a table."""

    def __init__(self, **values: Any) -> None:
        super().__init__(values, "", Problems("the call"))
