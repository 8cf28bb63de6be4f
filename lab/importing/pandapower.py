"""Reading a pandapower network from the JSON that its `to_json` writes.

If the network has DC buses, its DC side is imported. Otherwise its AC feeder is read as a DC grid.
Only `json` reads the file, since pandapower's own reader would import the modules that it names.
"""

import json
from collections.abc import Iterator
from math import isfinite, sqrt
from typing import Any

from pnpgrid.bus.errors import BadInputError
from pnpgrid.bus.limits import MAX_LINES
from pnpgrid.lab.inputs.values.problems import show
from pnpgrid.plant.grid.wording import list_ids

from .case import Branch, Case, Source

Row = dict[str, Any]  # the values of one element, by pandapower's names of the columns

_LOAD_SIGNS = {"sgen": -1, "storage": 1, "gen": -1}  # 1 if a positive p_mw is drawn from the grid
_ASYMMETRIC_SIGNS = {"asymmetric_load": 1, "asymmetric_sgen": -1}  # likewise
_AC_TABLES = (
    "bus",
    "line",
    "load",
    "ext_grid",
    "switch",
    "shunt",
    *_LOAD_SIGNS,
    *_ASYMMETRIC_SIGNS,
)
_DC_TABLES = ("bus_dc", "line_dc", "load_dc", "source_dc", "vsc")
_LINE_SWITCH, _BUS_SWITCH = "l", "b"  # values of a switch's element type, "et"
# An AC rating is the current of each of three phases. A DC line carries the same power at the same
# voltage with this many times that current.
_THREE_PHASES = sqrt(3)
_COPPER = 4e-3  # 1/K: pandapower's default for the rise of a line's resistance above 20 °C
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
        options = content.get("user_pf_options") or {}
        self.considers_temperature = bool(options.get("consider_line_temperature"))
        self.has_zip_loads = bool(options.get("voltage_depend_loads", True))
        self._tables: dict[str, dict[str, Row]] = {}
        for name, item in content.items():
            is_table = isinstance(item, dict) and item.get("_class") == "DataFrame"
            if is_table and not name.startswith("res_"):
                frame = json.loads(item["_object"])
                if len(frame["index"]) > MAX_LINES:
                    raise BadInputError(f"its table {show(name)} has more than {MAX_LINES:,} rows")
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

    def is_live(self, row: Row) -> bool:
        """Return whether an element is in service, and so are its AC buses."""
        buses = self.rows("bus")
        own = (buses.get(_id(row[key]), {}) for key in row if key == "bus" or key.endswith("_bus"))
        return _is_in_service(row) and all(map(_is_in_service, own))

    def account_for_others(
        self, case: Case, known_tables: tuple[str, ...], bus_column: str
    ) -> None:
        """Note what is left out of the case. Raise BadInputError if that would change the flows.

        An element changes them if it is live, and the name of one of its columns has `bus_column`.
        """
        for table, rows in sorted(self._tables.items()):
            if table in known_tables:
                off = [index for index, row in rows.items() if not _is_in_service(row)]
                if off and not table.startswith(("bus", "line")):  # those become open lines
                    case.leave_out(f"{table} {list_ids(off)} (out of service)")
            elif any(
                bus_column in key for row in rows.values() if self.is_live(row) for key in row
            ):
                is_transformer = table.startswith("trafo")
                why = _TRANSFORMER_ADVICE if is_transformer else "it cannot be represented"
                raise BadInputError(f"it has an element of the kind {table}: {why}")
            elif rows:
                case.leave_out(f"the table {show(table)}")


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
        r = _number(row, "r_ohm_per_km") * length_km / parallel * _warming(net, case, row)
        case.add_branch(
            Branch(ends, r, closed, case.rating(rating * (1 if suffix else _THREE_PHASES)))
        )
        # Half of a line's leakage conductance goes to each of its ends.
        leakage = _number(row, "g_us_per_km", 0.0) * 1e-6 * length_km * parallel if closed else 0.0
        for end in ends:
            case.add_load(end, as_resistance=leakage / 2 * case.voltage(end) ** 2)
    return out_of_service


def _warming(net: _Net, case: Case, line: Row) -> float:
    """Return the factor on a line's resistance. As in pandapower, it is 1 without an option."""
    rise = _number(line, "temperature_degree_celsius", 20.0) - 20
    if net.considers_temperature:
        case.assume("Lines have the resistance at their temperature, as the network's options ask.")
        return 1 + _number(line, "alpha", _COPPER) * rise
    if rise:
        case.leave_out("the lines' temperature (user_pf_options has no consider_line_temperature)")
    return 1.0


def _add_source(case: Case, node: str, per_unit: float, row: Row) -> None:
    V = case.voltage(node)
    case.add_source(node, Source(per_unit * V, case.rating(_number(row, "max_p_mw", 0) * 1e6 / V)))


def _read_dc_side(net: _Net) -> Case:
    case = Case("the DC elements of a pandapower network")
    net.account_for_others(case, _DC_TABLES, bus_column="bus_dc")
    out_of_service = _add_buses_and_lines(net, case, suffix="_dc", open_lines=set())
    for row in net.in_service("load_dc"):
        case.add_load(_id(row["bus_dc"]), as_power=_watts(row, "p_dc_mw"))
    for row in net.in_service("source_dc"):
        _add_source(case, _id(row["bus_dc"]), _number(row, "vm_pu"), row)
    for row in net.in_service("vsc"):
        node = _id(row["bus_dc"])
        if net.is_live(row) and node not in out_of_service:
            _add_vsc(case, row)
        else:
            case.leave_out(f"the VSC at DC bus {node}, since one of its buses is out of service")
    case.switch_off(out_of_service)
    if net.rows("vsc"):
        case.assume("A VSC that holds a voltage is a DGU, and another is a constant power.")
    if net.rows("bus"):
        case.leave_out("the AC side, and the converters' own losses")
    return case


def _add_vsc(case: Case, row: Row) -> None:
    """Add a voltage source converter between AC and DC, as a source or as a constant power."""
    node, set_point = _id(row["bus_dc"]), _number(row, "control_value_dc")
    if row["control_mode_dc"] == "vm_pu":
        _add_source(case, node, set_point, row)
    elif row["control_mode_dc"] == "p_mw" and row["control_mode_ac"] != "slack":
        case.add_load(node, as_power=set_point * 1e6)
    else:
        raise BadInputError(f"the power of the VSC at DC bus {node} follows from its AC side")


def _read_ac_feeder(net: _Net) -> Case:
    case = Case("a pandapower AC network")
    net.account_for_others(case, _AC_TABLES, bus_column="bus")
    switches = net.rows("switch").values()
    open_lines = {
        _id(row["element"]) for row in switches if row["et"] == _LINE_SWITCH and not row["closed"]
    }
    out_of_service = _add_buses_and_lines(net, case, suffix="", open_lines=open_lines)
    for row in switches:
        if row["et"] == _BUS_SWITCH:
            _add_bus_switch(case, row, out_of_service)
    for row in net.in_service("load"):
        if net.has_zip_loads:
            _add_zip_load(case, row)
        else:
            case.add_load(_id(row["bus"]), as_power=_watts(row))
            case.assume("All loads are constant powers, as the network's options ask.")
    _add_constant_powers(net, case)
    for row in net.in_service("shunt"):
        _add_shunt(case, row)
    slack_generators = [row for row in net.in_service("gen") if row.get("slack")]
    for row in (*net.in_service("ext_grid"), *slack_generators):
        _add_source(case, _id(row["bus"]), _number(row, "vm_pu"), row)
    case.switch_off(out_of_service)
    case.assume(
        "A line's rating is √3 times that of each phase, so that its loading stays the same."
    )
    case.leave_out(
        "reactance", "line capacitance", "reactive power", "limits of voltage and loading"
    )
    return case


def _add_constant_powers(net: _Net, case: Case) -> None:
    """Add generators, storage, and the elements that have a power for each phase."""
    for table, sign in _LOAD_SIGNS.items():
        for row in net.in_service(table):
            if not row.get("slack"):
                case.add_load(_id(row["bus"]), as_power=sign * _watts(row))
                case.assume("Generators and storage are constant powers, at their p_mw.")
    for table, sign in _ASYMMETRIC_SIGNS.items():
        for row in net.in_service(table):
            watts = sum(_watts(row, f"p_{phase}_mw") for phase in "abc")
            case.add_load(_id(row["bus"]), as_power=sign * watts)
            case.assume("An asymmetric load or generator has the sum of its three phases' powers.")


def _add_bus_switch(case: Case, row: Row, out_of_service: set[str]) -> None:
    """Add a switch between two buses, as a branch without resistance."""
    bus, other_bus = _id(row["bus"]), _id(row["element"])
    closed = bool(row["closed"]) and out_of_service.isdisjoint((bus, other_bus))
    if _number(row, "z_ohm", 0.0):
        raise BadInputError(f"the switch at bus {bus} has an impedance; make it a line")
    rating = case.rating(_number(row, "in_ka", 0.0) * 1e3 * _THREE_PHASES)
    case.add_branch(Branch((bus, other_bus), r=0.0, closed=closed, rating=rating))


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
