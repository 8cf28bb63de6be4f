"""Reading a pandapower network from the JSON that its `to_json` writes.

If the network has DC buses, its DC side is imported. Otherwise its AC feeder is read as a DC grid.
Only `json` reads the file, since pandapower's own reader would import the modules that it names.
"""

import json
from collections.abc import Iterator
from math import isfinite
from typing import Any

from pnpgrid.bus.errors import BadInputError

from .case import Branch, Case

Row = dict[str, Any]  # the values of one element, by pandapower's names of the columns

_AC_TABLES = ("bus", "line", "load", "sgen", "gen", "storage", "ext_grid", "switch", "shunt")
_DC_TABLES = ("bus_dc", "line_dc", "load_dc", "source_dc", "vsc")
_LOAD_SIGNS = {"sgen": -1, "storage": 1, "gen": -1}  # 1 if a positive p_mw is drawn from the grid
_LINE_SWITCH, _BUS_SWITCH = "l", "b"  # values of a switch's element type, "et"
_UNLIMITED = 1e5  # A; a line's limit of this size or more means "no limit"
_TRANSFORMER_ADVICE = (
    "a DC grid cannot have one. Keep one voltage level, with an ext_grid where its transformer was"
)
# What reading a file with missing or unexpected contents can raise.
_DAMAGE = (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError)


def read_pandapower(text: str) -> Case:
    """Return the grid that the text of a JSON file describes, or raise BadInputError."""
    try:
        net = _Net(text)
        case = _read_dc_side(net) if net.rows("bus_dc") else _read_ac_feeder(net)
    except BadInputError:
        raise
    except _DAMAGE as error:
        raise BadInputError(f"it is damaged, or not pandapower's JSON ({error!s:.80})") from None
    if net.rows("controller"):
        case.left_out.append("controllers")
    return case


class _Net:
    """The tables of a network's elements. Tables of results are left out."""

    def __init__(self, text: str) -> None:
        top = json.loads(text)
        if not isinstance(top, dict) or top.get("_class") != "pandapowerNet":
            raise BadInputError("it is not what pandapower's to_json writes")
        content = top["_object"]
        if isinstance(content, str):
            content = json.loads(content)
        self._tables: dict[str, dict[str, Row]] = {}
        for name, item in content.items():
            is_table = isinstance(item, dict) and item.get("_class") == "DataFrame"
            if is_table and not name.startswith("res_"):
                frame = json.loads(item["_object"])
                self._tables[name] = {
                    _id(index): dict(zip(frame["columns"], values, strict=True))
                    for index, values in zip(frame["index"], frame["data"], strict=True)
                }

    def rows(self, table: str) -> dict[str, Row]:
        """Return the rows of a table by their index. A table that is absent has no rows."""
        return self._tables.get(table, {})

    def in_service(self, table: str) -> Iterator[Row]:
        """Return the rows of the elements that are in service."""
        return filter(_is_in_service, self.rows(table).values())

    def refuse_other_elements(self, known_tables: tuple[str, ...], bus_column: str) -> None:
        """Raise BadInputError if another element is attached to a bus: it would change the flows.

        An element counts as attached if the name of one of its columns contains `bus_column`.
        """
        for table in sorted(self._tables.keys() - set(known_tables)):
            if any(bus_column in column for row in self.in_service(table) for column in row):
                is_transformer = table.startswith("trafo")
                why = _TRANSFORMER_ADVICE if is_transformer else "it cannot be represented"
                raise BadInputError(f"it has an element of the kind {table}: {why}")


def _is_in_service(row: Row) -> bool:
    return bool(row.get("in_service", True))


def _id(index: Any) -> str:
    """Return an index as an id. pandas may have stored the index 3 as 3.0."""
    return str(int(index) if isinstance(index, float) and index.is_integer() else index)


def _number(row: Row, key: str, default: float | None = None) -> float:
    """Return a row's finite number, or else the default. Raise BadInputError if neither exists."""
    value = row.get(key)
    if isinstance(value, int | float) and isfinite(value):
        return float(value)
    if default is None:
        raise BadInputError(f"a row has no number for {key}")
    return default


def _watts(row: Row, key: str = "p_mw") -> float:
    """Return an element's power in watts, with its scaling factor applied."""
    if "p_kw" in row:
        raise BadInputError("it is from pandapower 1; open it in a later one, and save it again")
    return _number(row, key) * _number(row, "scaling", 1.0) * 1e6


def _add_buses_and_lines(net: _Net, case: Case, suffix: str, open_lines: set[str]) -> set[str]:
    """Add the buses and lines, and return the ids of the buses that are out of service.

    `suffix` ends the names of the tables and columns: "_dc" for the DC side, and else "".
    """
    buses = net.rows(f"bus{suffix}")
    for bus, row in buses.items():
        case.add_node(bus, _number(row, "vn_kv"))
    out_of_service = {bus for bus, row in buses.items() if not _is_in_service(row)}
    for line, row in net.rows(f"line{suffix}").items():
        ends = _id(row[f"from_bus{suffix}"]), _id(row[f"to_bus{suffix}"])
        length_km, parallel = _number(row, "length_km"), _number(row, "parallel", 1.0)
        closed = _is_in_service(row) and line not in open_lines and out_of_service.isdisjoint(ends)
        derating = _number(row, "df", 1.0)
        rating = _number(row, "max_i_ka", 0.0) * 1e3 * derating * parallel
        r = _number(row, "r_ohm_per_km") * length_km / parallel
        case.add_branch(Branch(ends, r, closed, rating if 0 < rating < _UNLIMITED else None))
        # Half of a line's leakage conductance goes to each of its ends.
        leakage = _number(row, "g_us_per_km", 0.0) * 1e-6 * length_km * parallel if closed else 0.0
        for end in ends:
            case.add_load(end, as_resistance=leakage / 2 * case.voltage(end) ** 2)
    return out_of_service


def _read_dc_side(net: _Net) -> Case:
    case = Case("the DC elements of a pandapower network")
    net.refuse_other_elements(_DC_TABLES, bus_column="bus_dc")
    out_of_service = _add_buses_and_lines(net, case, suffix="_dc", open_lines=set())
    for row in net.in_service("load_dc"):
        case.add_load(_id(row["bus_dc"]), as_power=_watts(row, "p_dc_mw"))
    for row in net.in_service("source_dc"):
        if _id(row["bus_dc"]) not in out_of_service:
            case.add_source(_id(row["bus_dc"]), _number(row, "vm_pu"))
    for row in net.in_service("vsc"):
        if _id(row["bus_dc"]) not in out_of_service:
            _add_vsc(case, row)
    if net.rows("vsc"):
        case.assumptions.append(
            "A VSC that holds a voltage is a DGU, and another is a constant power."
        )
    if net.rows("bus"):
        case.left_out.append("the AC side, and the converters' own losses")
    return case


def _add_vsc(case: Case, row: Row) -> None:
    """Add a voltage source converter between AC and DC, as a source or as a constant power."""
    node, set_point = _id(row["bus_dc"]), _number(row, "control_value_dc")
    if row["control_mode_dc"] == "vm_pu":
        case.add_source(node, set_point)
    elif row["control_mode_dc"] == "p_mw" and row["control_mode_ac"] != "slack":
        case.add_load(node, as_power=set_point * 1e6)
    else:
        raise BadInputError(f"the power of the VSC at DC bus {node} follows from its AC side")


def _read_ac_feeder(net: _Net) -> Case:
    case = Case("a pandapower AC network")
    net.refuse_other_elements(_AC_TABLES, bus_column="bus")
    switches = net.rows("switch").values()
    open_lines = {
        _id(row["element"]) for row in switches if row["et"] == _LINE_SWITCH and not row["closed"]
    }
    out_of_service = _add_buses_and_lines(net, case, suffix="", open_lines=open_lines)
    for row in switches:
        if row["et"] == _BUS_SWITCH:
            _add_bus_switch(case, row, out_of_service)
    for row in net.in_service("load"):
        _add_zip_load(case, row)
    for table, sign in _LOAD_SIGNS.items():
        for row in net.in_service(table):
            if not row.get("slack"):
                case.add_load(_id(row["bus"]), as_power=sign * _watts(row))
    for row in net.in_service("shunt"):
        _add_shunt(case, row)
    slack_generators = [row for row in net.in_service("gen") if row.get("slack")]
    for row in (*net.in_service("ext_grid"), *slack_generators):
        if _id(row["bus"]) not in out_of_service:
            case.add_source(_id(row["bus"]), _number(row, "vm_pu"))
    if any(net.rows(table) for table in _LOAD_SIGNS):
        case.assumptions.append("Generators and storage are constant powers, at their p_mw.")
    case.left_out += ["reactance", "line capacitance", "reactive power"]
    return case


def _add_bus_switch(case: Case, row: Row, out_of_service: set[str]) -> None:
    """Add a switch between two buses, as a branch without resistance."""
    bus, other_bus = _id(row["bus"]), _id(row["element"])
    closed = bool(row["closed"]) and out_of_service.isdisjoint((bus, other_bus))
    if _number(row, "z_ohm", 0.0):
        raise BadInputError(f"the switch at bus {bus} has an impedance; make it a line")
    case.add_branch(Branch((bus, other_bus), r=0.0, closed=closed, rating=None))


def _add_zip_load(case: Case, row: Row) -> None:
    """Add a load that is part constant impedance (Z), current (I) and power (P)."""
    z_share, i_share = _zip_share(row, "z"), _zip_share(row, "i")
    node, watts = _id(row["bus"]), _watts(row)
    case.add_load(
        node,
        as_power=watts * (1 - z_share - i_share),
        as_current=watts * i_share,
        as_resistance=watts * z_share,
    )


def _zip_share(row: Row, part: str) -> float:
    """Return the share, from 0 to 1, of a load's part "z" or "i". Its column has two spellings."""
    fallback = _number(row, f"const_{part}_percent", 0.0)
    return _number(row, f"const_{part}_p_percent", fallback) / 100


def _add_shunt(case: Case, row: Row) -> None:
    """Add a shunt as a resistance. Its p_mw is for one step, at the shunt's own nominal voltage."""
    if row.get("step_dependency_table"):
        raise BadInputError("a shunt has a table of steps, which cannot be represented")
    node = _id(row["bus"])
    V = case.voltage(node)
    voltage_ratio = V / (_number(row, "vn_kv", V / 1e3) * 1e3)
    case.add_load(node, as_resistance=_watts(row) * _number(row, "step", 1.0) * voltage_ratio**2)
