"""Events as users write them, in a scenario or in the dashboard's forms, and load profiles."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from math import ceil
from typing import Any, NamedTuple, TypeVar

from pnpgrid.bus.errors import BadInputError
from pnpgrid.bus.hardware import CurrentLimit
from pnpgrid.bus.limits import RANGES
from pnpgrid.lab.inputs.values.keys import Table
from pnpgrid.lab.inputs.values.units import QuantityError, parse_quantity
from pnpgrid.plant.grid import events, peer_events
from pnpgrid.plant.grid.actions import ACTIONS
from pnpgrid.plant.grid.capacitance import CapacitanceError
from pnpgrid.plant.grid.converter_events import SetAvailablePower
from pnpgrid.plant.grid.events import Event
from pnpgrid.plant.grid.keys import Ends, Fields, Keys
from pnpgrid.plant.grid.load import SIGNED, Load
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.sharing import lonely_warning

from .hardware import read_current_limit
from .parts import LineTable, read_pair
from .rounding import Timed

_Value = TypeVar("_Value")


def to_tick(time: float, period: float) -> int:
    """Return the first tick at or after a time."""
    return ceil(time / period - 1e-6)


class _EventTable:
    """The `EventKeys` of a table that a user wrote. Problems are noted in that table.

    In a `flat` table, such as a form, the keys of a load or a link stand beside the others.
    """

    def __init__(self, table: Table, *, flat: bool) -> None:
        self.truth, self.reject = table.truth, table.reject
        self.incomplete = False  # a key that the event needs is missing or wrong
        self.inner_tables: list[Table] = []
        self._table = table
        self._flat = flat

    def get(self, key: str, *, required: bool = False) -> Any:
        if key == "unit":  # only the plant and the dashboard's "add" describe a new DGU
            return None
        return self._table.get(key, required=required)

    def name(self, key: str, *, required: bool = False) -> str | None:
        return self._checked(self._table.name(key, required=required), required)

    def quantity(
        self, key: str, kind: str, *, required: bool = False, **options: Any
    ) -> float | None:
        value = self._table.quantity(key, kind, required=required, **options)
        return self._checked(value, required)

    def ends(self) -> Ends:
        return self._checked(read_pair(self._table), required=True) or ("", "")

    def nested(self, key: str, example: str, *, required: bool = False) -> Keys:
        if self._flat:
            return self._table
        inner = self._checked(self._table.table(key, example, required=required), required)
        self.inner_tables.append(inner or Table({}, self._table.place, self._table.problems))
        return self.inner_tables[-1]

    def current_limit(self, key: str) -> CurrentLimit:
        limit = self._checked(read_current_limit(self._table, key), required=True)
        return limit or CurrentLimit(-1.0, 1.0)

    def numbers_by_name(self, key: str) -> dict[str, float]:
        try:
            written = (self._table.get(key) or {}).items()
            numbers = {name: parse_quantity(value, "number") for name, value in written}
            return Fields({key: numbers}).numbers_by_name(key)
        except (AttributeError, QuantityError):
            self.reject(key, "should be a table of numbers by their names, such as { y = 0.1 }")
        except BadInputError as error:
            self._table.complain(str(error))
        self.incomplete = True
        return {}

    def new_lines(self, dgu: str) -> list[tuple[Ends, Keys]]:
        table, rows = self._table, self._table.get("lines") or []
        if not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
            self.reject("lines", "should be a list of tables, such as [{ to = 1, r = 0.1 }]")
            return []
        lines: list[tuple[Ends, Keys]] = []
        for number, values in enumerate(rows, 1):
            place = f"{table.place}, new line {number}".removeprefix(", ")
            row = Table({k: v for k, v in values.items() if str(v).strip()}, place, table.problems)
            lines.append(((dgu, row.name("to", required=True) or ""), LineTable(row)))
            self.inner_tables.append(row)
        return lines

    def _checked(self, value: _Value | None, required: bool) -> _Value | None:
        if required and value is None:
            self.incomplete = True
        return value


def read_action(do: str, table: Table, *, flat: bool = False) -> Event | None:
    """Read one of ACTIONS, without its time. Return None if a key that it needs has a problem."""
    keys = _EventTable(table, flat=flat)
    event = ACTIONS[do].read(keys)
    for inner in keys.inner_tables:
        inner.finish()
    return None if keys.incomplete else event


def read_event(table: Table, period: float, ticks: int | None) -> Timed | None:
    """Read an [[event]] of a scenario. Return its time as written, and the event."""
    at = table.quantity("at", "time", required=True, zero=True) or 0.0
    do = table.choice("do", list(ACTIONS), required=True)
    if do is None:
        return None
    tick = to_tick(at, period)
    if ticks is not None and tick > ticks:
        table.reject("at", f"is after the end of the run, at {ticks * period:g} s")
    event = read_action(do, table)
    table.finish()
    return (at, replace(event, tick=tick)) if event else None


class Playback(NamedTuple):
    """How a load profile is played."""

    speed: float  # seconds of the profile in a second of the run
    scale: float  # the factor on its currents and powers
    generation: float = 0.0  # W that the node generates beside it, which is subtracted from p


def _row_time(row: Table, speed: float) -> float | None:
    """Return the time of a profile's row, in the profile's own seconds. None is a problem."""
    value = row.get("t", required=True)
    row.problems.kinds["t"] = "time"
    if value is None:
        return None
    try:
        t = parse_quantity(value, "time", "t")
    except QuantityError as error:
        row.reject("t", str(error))
        return None
    if t < 0:
        row.reject("t", "must not be negative")
    elif t / speed > RANGES["time"][1]:
        row.complain(
            "the time is out of range, as it comes more than 31 days into the run; "
            "raise profile_speed, or play a part of the file with from and until"
        )
        row.problems.settle()  # all later rows would say the same
    else:
        return t
    return None


def read_profile(
    rows: Sequence[Table], node: str, network: Network, period: float, playback: Playback
) -> list[Timed]:
    """Return a load step for each row. A row sets only the parts of the load that it names."""
    steps, previous_time = list[Timed](), -1.0
    base = network.node(node).load
    for row in rows:
        t, load = _row_time(row, playback.speed), Load.read(row)
        given = {k: v for k, v in vars(load).items() if row.get(k) is not None}
        if playback.scale != 1:
            scaled = {k: given[k] * playback.scale for k in SIGNED if k in given}
            again = Load.read(Table(scaled, f"{row.place}, once scaled", row.problems))
            given |= {k: getattr(again, k) for k in scaled}
        if "p" in given:
            given["p"] -= playback.generation
        if not given:
            row.complain("needs a value for r, i or p")
        row.finish()
        if t is None:
            continue
        if t < previous_time:
            row.reject("t", "is earlier than the row before it")
        previous_time, t = t, t / playback.speed
        step = events.SetLoad(node, replace(base, **given), tick=to_tick(t, period), by="profile")
        steps.append((t, step))
    return steps


def read_pv_profile(
    rows: Sequence[Table], dgu: str, period: float, playback: Playback
) -> list[Timed]:
    """Return a step of the available power for each row. A power below zero counts as none.

    Inverters draw a little at night, so small negative values are usual. A profile that is mostly
    negative has the other sign convention, and is refused.
    """
    powers: list[tuple[float, float]] = []  # each with its time
    for row in rows:
        t = _row_time(row, playback.speed)
        watts = row.quantity("p", "power", required=True, signed=True)
        row.finish()
        if t is not None and watts is not None:
            if powers and t < powers[-1][0]:
                row.reject("t", "is earlier than the row before it")
            powers.append((t, watts * playback.scale))
    if sum(watts for _, watts in powers) < 0:
        rows[0].complain("PV's available power must be positive; add scale = -1 beside its profile")
    if any(watts > RANGES["power"][1] for _, watts in powers):
        rows[0].complain("once scaled, the available power is out of range")
    steps: list[Timed] = []
    for written, watts in powers:
        t, power = written / playback.speed, watts if watts >= RANGES["power"][0] else 0.0
        steps.append((t, SetAvailablePower(dgu, power, tick=to_tick(t, period), by="profile")))
    return steps


def try_events(timed: Iterable[tuple[Table, Event]], network: Network) -> None:
    """Note a problem for each event that could not happen. The events are in order of time."""
    for table, event in timed:
        try:
            after = event.apply(network)
        except CapacitanceError:
            continue  # it is said once for all nodes
        except BadInputError as error:
            table.complain(str(error))
            continue
        if after.peers is not network.peers or after.lines is not network.lines:
            network = after  # later ones may name what this one has added
        if isinstance(event, peer_events.SetSharing) and (text := lonely_warning(after)):
            table.problems.warn(table.place, text)
