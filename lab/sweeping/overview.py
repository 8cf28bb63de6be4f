"""What a sweep found, in words and as a short table. Both lead with the worst runs."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pnpgrid.lab.analysis.measures.outcome import AT_REST
from pnpgrid.lab.analysis.verdict.tables import cell
from pnpgrid.lab.output.wording import counted, spread_words
from pnpgrid.plant.grid.findings import FAILURE, KINDS, STABILITIES, WARNING

from .row import FAILED, KINDS_FOUND, METRICS, REFUSED, ROW, SHARES
from .states import HEALTHY, NOT_JUDGED, RANK_OF, STATES, WARNED, state_of
from .store import TABLE, Store

_LABELS = {  # of the figures that a page may show
    "unserved_time": "time unserved (s)",
    "sharing_error": "sharing error (%)",
    "peak_change": "peak change (V)",
    "peak_deviation": "peak deviation (V)",
    "rest_time": "time to rest (s)",
    "sharing_time": "time to share (s)",
    "mean_voltage": "mean voltage (V)",
    "final_error": "final error (V)",
    "v_max": "highest voltage (V)",
    "i_limit_time": "time at i_limit (s)",
    "lowest_soc": "lowest charge (%)",
    "curtailed_energy": "curtailed (J)",
}
# Under droop or a second layer, the distance from the reference is no fault.
_SHOWN_IF_SHARING = "sharing_error", "peak_change", "rest_time", "sharing_time", "mean_voltage"
_SHOWN_OTHERWISE = "peak_deviation", "rest_time", "final_error", "v_max"
# Rows of pnpgrid 0.1.0 do not say whether their DGUs share.
_SHOWN_IF_NOT_KNOWN = "sharing_error", *_SHOWN_OTHERWISE
# These are empty, and so not shown, for a grid without current limits, batteries or PV.
_SHOWN_OF_SOURCES = "i_limit_time", "lowest_soc", "curtailed_energy"

_MOST_METRICS_SHOWN = 6
_MOST_REASONS_COUNTED = 100  # distinct reasons, to bound the memory
_MOST_REASONS_SHOWN = 3
_MOST_KEYS_NAMED = 4  # to say which row is meant
_DECIMALS = 6  # of a figure in its unit; what lies beyond is only rounding


@dataclass
class _Tally:
    """How many runs had some finding or reason, and the first of them."""

    row: int
    text: str
    count: int = 0


class Overview:
    """What the page and the terminal need from a sweep's rows, collected in one pass over them."""

    def __init__(self, store: Store) -> None:
        self.units = {key: column.unit for key, column in store.keys.items()}  # of the varied keys
        # Each of the following has an item for each row.
        self.states: list[str] = []
        self.values: dict[str, list[Any]] = {key: [] for key in store.keys}  # of the varied keys
        self._metrics: dict[str, list[Any]] = {name: [] for name in store.metric_names}
        others = "healthy", "stability", "outcome", "worst_outcome", "certified_throughout", SHARES
        self._columns: dict[str, list[Any]] = {name: [] for name in (*_LABELS, *others)}
        self._kinds: dict[str, _Tally] = {}  # by the kind of a failure or warning
        self._reasons: dict[str, _Tally] = {}  # that no finding gives
        for row in store.stored():
            self._add(row, store.key_values(row[ROW]))
        # A key with a single value tells no row from another.
        self._telling = {key: x for key, x in self.values.items() if len(set(x)) > 1} or self.values

    def _add(self, row: dict[str, Any], key_values: list[Any]) -> None:
        self.states.append(state_of(row))
        for values, value in zip(self.values.values(), key_values, strict=True):
            values.append(value)
        for name, values in self._columns.items():
            values.append(row.get(name))
        for name, values in self._metrics.items():
            values.append(row.get(METRICS, {}).get(name))
        for kind, text in row.get(KINDS_FOUND, {}).items():
            self._kinds.setdefault(kind, _Tally(row[ROW], text)).count += 1
        reason = row["reason"]
        is_counted = reason in self._reasons or len(self._reasons) < _MOST_REASONS_COUNTED
        has_no_finding = row["outcome"] in (FAILED, REFUSED) or KINDS_FOUND not in row
        if reason and has_no_finding and is_counted:
            self._reasons.setdefault(reason, _Tally(row[ROW], reason)).count += 1

    @property
    def is_clean(self) -> bool:
        """Whether every run is healthy, with nothing that needs a second look."""
        return set(self.states) == {HEALTHY}

    def headline(self) -> str:
        """Return how many runs are healthy, and what is wrong with the others."""
        columns = self._columns
        sentences = [f"{counted(len(self.states), 'run')}: {', '.join(self._health())}."]
        if errors := self._sharing_errors():
            sentences.append(self._sharing_sentence(errors))
        stabilities = Counter(columns["stability"])
        if known := [f"{stabilities[name]} {name}" for name in STABILITIES if stabilities[name]]:
            sentences.append(f"Stability at the end: {', '.join(known)}.")
        ends = zip(columns["outcome"], columns["worst_outcome"], strict=True)
        if recovered := sum(last == AT_REST != worst for last, worst in ends):
            sentences.append(f"Not at rest after an earlier event: {recovered}.")
        sentences.append(f"Certified throughout: {columns['certified_throughout'].count(True)}.")
        return " ".join(sentences)

    def _health(self) -> Iterator[str]:
        """Yield the number of runs that are not healthy, not judged, and healthy."""
        counts = Counter(zip(self._columns["healthy"], self.states, strict=True))
        unhealthy = {state: counts[False, state] + counts[None, state] for state in STATES}
        not_judged = unhealthy.pop(NOT_JUDGED)
        healthy = {state: counts[True, state] for state in STATES}
        if total := sum(unhealthy.values()):
            yield f"{total} NOT healthy{_in_brackets(unhealthy)}"
        if not_judged:
            yield f"{not_judged} whose health was not recorded"
        if total := sum(healthy.values()):
            healthy["with a warning"] = healthy.pop(WARNED)
            del healthy[HEALTHY]
            yield f"{total} healthy{_in_brackets(healthy)}"

    def _sharing_errors(self) -> dict[int, float]:
        """Return the sharing error of each row that has one, unless it is not meant to share."""
        pairs = enumerate(zip(self._columns["sharing_error"], self._columns[SHARES], strict=True))
        return {
            k: error for k, (error, shares) in pairs if error is not None and shares is not False
        }

    def _sharing_sentence(self, errors: dict[int, float]) -> str:
        row = max(errors, key=errors.__getitem__)
        worst, best = spread_words(errors[row]), spread_words(min(errors.values()))
        if worst == best:
            return f"The sharing error is {worst}."
        return f"The sharing error is up to {worst}, in {self._name(row)}; at best it is {best}."

    def _name(self, row: int) -> str:
        """Return a row's number with its values, such as "row 1 (period = 0.002 s)"."""
        given = [
            f"{key} = {cell(values[row])} {_unit_of(values[row], self.units[key])}".strip()
            for key, values in self._telling.items()
            if values[row] is not None
        ]
        if not given or len(given) > _MOST_KEYS_NAMED:
            return f"row {row}"
        return f"row {row} ({', '.join(given)})"

    def details(self) -> list[str]:
        """Return a line for each kind of failure and warning, after the reasons of failed runs."""

        def line(tally: _Tally, label: str = "") -> str:
            name = self._name(tally.row)
            runs = f"{tally.count} runs, such as {name}" if tally.count > 1 else name
            return f"{label}{runs}: {tally.text}"

        reasons = sorted(self._reasons.values(), key=lambda tally: -tally.count)
        lines = [line(tally) for tally in reasons[:_MOST_REASONS_SHOWN]]
        if len(reasons) > _MOST_REASONS_SHOWN:
            lines.append(f"and other reasons, which {TABLE} gives")
        for severity, label in ((FAILURE, "FAILURE in "), (WARNING, "warning in ")):
            lines += [line(self._kinds[k], label) for k in KINDS[severity] if k in self._kinds]
        return lines

    def figures(self) -> dict[str, list[Any]]:
        """Return the values of each figure to show, by its label, the most telling first."""
        columns = dict(self._columns)
        names = ["unserved_time"] if any(columns["unserved_time"]) else []
        if True in columns[SHARES]:
            names += _SHOWN_IF_SHARING
        else:
            names += _SHOWN_OTHERWISE if False in columns[SHARES] else _SHOWN_IF_NOT_KNOWN
        names += _SHOWN_OF_SOURCES
        for share in ("sharing_error", "lowest_soc"):
            columns[share] = [x and 100 * x for x in columns[share]]
        return {
            _LABELS[name]: [x and round(x, _DECIMALS) for x in columns[name]]
            for name in names
            if _has_numbers(columns[name])
        }

    def metrics(self) -> dict[str, list[Any]]:
        """Return the values of the user's first few metrics that are numbers, by their names."""
        numeric = [item for item in self._metrics.items() if _has_numbers(item[1])]
        return dict(numeric[:_MOST_METRICS_SHOWN])

    def worst_first(self) -> list[int]:
        """Return the rows' numbers: by health, then by state, and then by sharing error."""
        errors, healthy = self._sharing_errors(), self._columns["healthy"]
        return sorted(
            range(len(self.states)),
            key=lambda k: (bool(healthy[k]), RANK_OF[self.states[k]], -errors.get(k, 0.0)),
        )

    def table(self, rows: list[int]) -> list[list[str]]:
        """Return a header, and the main figures of these rows."""
        healthy = self._columns["healthy"]
        columns: list[tuple[str, Any]] = [
            (ROW, range(len(self.states))),
            *((with_unit(key, self.units[key]), values) for key, values in self._telling.items()),
            ("healthy", [{True: "yes", False: "NO", None: ""}[each] for each in healthy]),
            ("state", self.states),
            ("stability", self._columns["stability"]),
            *self.figures().items(),
            *self.metrics().items(),
        ]
        cells = ([cell(values[k]) for _, values in columns] for k in rows)
        return [[heading for heading, _ in columns], *cells]


def with_unit(name: str, unit: str) -> str:
    """Return a label such as "period (s)", or the name alone if there is no unit."""
    return f"{name} ({unit})" if unit else name


def _unit_of(value: Any, unit: str) -> str:
    return unit if type(value) in (int, float) else ""


def _in_brackets(counts: dict[str, int]) -> str:
    parts = ", ".join(f"{count} {state}" for state, count in counts.items() if count)
    return f" ({parts})" if parts else ""


def _has_numbers(values: list[Any]) -> bool:
    """Return whether a column has a value, and no text."""
    known = [value for value in values if value is not None]
    return bool(known) and not any(isinstance(value, str) for value in known)
