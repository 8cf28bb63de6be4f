"""Reading keys from a table of a file, or from flags, while collecting every problem."""

from collections.abc import Mapping, Sequence
from typing import Any

from pnpgrid.bus.limits import MAX_NAME, RANGES

from .ids import as_name
from .problems import BadKeyError, Problems, pass_on, show, suggestion, warn
from .units import QuantityError, parse_quantity, unit_scale, written_unit

_TRUTH = {
    **dict.fromkeys(("true", "yes", "y", "1", "on", "wahr", "vrai"), True),
    **dict.fromkeys(("false", "no", "n", "0", "off", "falsch", "faux"), False),
}
_TOP_LEVEL = (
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
_SI = {"resistance": "ohm", "inductance": "H", "capacitance": "F", "voltage": "V", "time": "s"}


def key_name(written: str) -> str:
    return written.strip().lower().replace("-", "_").replace(" ", "_")


class Table:
    """Keys may be in any case. A reader that fails notes why and returns None, or a stand-in."""

    def __init__(self, values: Mapping[str, Any], place: str, problems: Problems) -> None:
        self.place = place
        self.problems = problems
        self.parent: Table | None = None  # where `inherit` looks for what is not set here
        self._values: dict[str, Any] = {}
        self._known: dict[str, None] = {}
        for written, value in values.items():
            key = key_name(written)
            if key in self._values:
                self.complain(f"{show(key)} is given twice")
            if value is not None:
                self._values[key] = value

    @property
    def values(self) -> dict[str, Any]:
        return self._values

    def label(self, key: str) -> str:
        return key

    def complain(self, text: str) -> None:
        self.problems.add(self.place, text)

    def reject(self, key: str, text: str) -> None:
        self.complain(f"{self.label(key)} = {show(self._values[key])} {text}")

    def get(self, key: str, *, required: bool = False) -> Any:
        self._known[key] = None
        if required and key not in self._values:
            self.complain(f"{self.label(key)} is missing")
        return self._values.get(key)

    def inherit(self, key: str) -> "Table":
        """The table to read `key` from: this one if it has it, else its parent."""
        if self.parent is None:
            return self
        self.parent.get(key)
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
        """`zero` allows 0, and `signed` any sign. A value outside `usual` draws a warning."""
        value = self.get(key, required=required)
        if value is None:
            return None
        try:
            number = parse_quantity(value, kind, self.label(key), length)
        except QuantityError as error:
            self.reject(key, str(error))
            return None
        low, high = RANGES[kind]
        if (number == 0 and zero) or (signed and abs(number) < low):  # as a logger's noise may be
            return 0.0
        if number <= 0 and not signed:
            self.reject(key, "must not be negative" if zero else "must be above zero")
        elif not low <= abs(number) <= high:
            self.reject(key, f"is out of range: {low:g} to {high:g} {_SI.get(kind, '')}".strip())
        else:
            if usual:
                self._doubt(key, number, kind, usual)
            return number
        return None

    def _doubt(self, key: str, number: float, kind: str, usual: tuple[float, float]) -> None:
        """The usual slip is a missing prefix, so a unit that is written out earns some trust."""
        unit, written = _SI[kind], written_unit(self._values[key])
        prefixed = unit_scale(written, kind) != (0, 1)
        trust = 1 if not written else 1e3 if prefixed or kind == "voltage" else 10
        if usual[0] / trust <= number <= usual[1] * trust:
            return
        large = number > usual[1]
        slip = large and not prefixed and kind != "voltage"
        hint = f'for m{unit}, write "{number:g} m{unit}"' if slip else "check its unit"
        self.problems.warn(
            self.place,
            f"{self.label(key)} = {show(self._values[key])} means {number:g} {unit}, "
            f"which is unusually {'large' if large else 'small'}; {hint}",
        )

    def numbers(self, key: str, count: int, limit: float) -> list[float] | None:
        """A list of signed numbers, which may be written "1,2,3"."""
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
        value = self.get(key)
        if value is None:
            return None
        text = str(value).strip()
        if len(text) < 25 and text.isascii() and text.isdigit() and low <= int(text) <= high:
            return int(text)
        self.reject(key, f"should be a whole number from {low} to {high}")
        return None

    def choice(self, key: str, choices: Sequence[str], *, required: bool = False) -> str | None:
        value = self.get(key, required=required)
        if value is None:
            return None
        word = str(value).strip().lower()
        if word in choices:
            return word
        self.reject(key, f"is unknown; {suggestion(word, choices)}")
        return None

    def is_word(self, key: str, word: str) -> bool:
        return str(self.get(key)).strip().lower() == word

    def truth(self, key: str, *, default: bool) -> bool:
        value = self.get(key)
        answer = default if value is None else _TRUTH.get(str(value).strip().lower())
        if answer is None:
            self.reject(key, "should be true or false")
        return bool(answer)

    def name(self, key: str, *, required: bool = False) -> str | None:
        value = self.get(key, required=required)
        name = as_name(value)
        if value is not None and name is None:
            self.reject(key, f"should be printable text of 1 to {MAX_NAME} characters")
        return name

    def table(self, key: str, example: str, *, required: bool = False) -> "Table | None":
        value = self.get(key, required=required)
        if isinstance(value, Mapping):
            return Table(value, f"{self.place}, {key}".removeprefix(", "), self.problems)
        if value is not None:
            self.reject(key, f"should be a table, such as {example}")
        return None

    def settle(self) -> None:
        """Raise BadInputError if there is any problem, and else tell of any warning."""
        self.problems.settle()
        pass_on(self.problems.warnings)

    def finish(self) -> None:
        """Complain of every key that no reader has asked for."""
        for key in self._values:
            if key not in self._known:
                advice = suggestion(key, self._known)
                if self.place and key in _TOP_LEVEL:
                    advice = "it belongs at the top of the file, above the first [[table]]"
                self.problems.kind = BadKeyError
                self.complain(f"{show(key)} is not a key here; {advice}")


class Flags(Table):
    """A command's flags, read like a table."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        super().__init__(values, "", Problems("the command line"))

    def label(self, key: str) -> str:
        return "--" + key.replace("_", "-")

    def settle(self) -> None:
        self.problems.settle()
        warn(self.problems.warnings)


class Arguments(Table):
    """The arguments of a Python call, likewise."""

    def __init__(self, **values: Any) -> None:
        super().__init__(values, "", Problems("the call"))
