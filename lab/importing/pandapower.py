"""A pandapower network, from the JSON that `to_json` writes: its DC side, or else its AC feeder.

Only `json` reads it. pandapower's own reader would import the modules that the file names.
"""

import json
from collections.abc import Iterator
from math import isfinite
from typing import Any

from pnpgrid.bus.errors import BadInputError

from .case import Branch, Case

Row = dict[str, Any]

_AC = ("bus", "line", "load", "sgen", "gen", "storage", "ext_grid", "switch", "shunt")
_DC = ("bus_dc", "line_dc", "load_dc", "source_dc", "vsc")
_TRANSFORMER = (
    "a DC grid cannot have one. Keep one voltage level, with an ext_grid where its transformer was"
)


class _Net:
    def __init__(self, text: str) -> None:
        top = json.loads(text)
        if not isinstance(top, dict) or top.get("_class") != "pandapowerNet":
            raise BadInputError("it is not what pandapower's to_json writes")
        content = top["_object"]
        self.tables: dict[str, dict[str, Row]] = {}
        for name, item in (json.loads(content) if isinstance(content, str) else content).items():
            if isinstance(item, dict) and item.get("_class") == "DataFrame" and name[:4] != "res_":
                frame = json.loads(item["_object"])
                self.tables[name] = {
                    _id(index): dict(zip(frame["columns"], values, strict=True))
                    for index, values in zip(frame["index"], frame["data"], strict=True)
                }

    def rows(self, table: str) -> dict[str, Row]:
        return self.tables.get(table, {})

    def working(self, table: str) -> Iterator[Row]:
        return (row for row in self.rows(table).values() if row.get("in_service", True))

    def refuse_others(self, known: tuple[str, ...], mark: str) -> None:
        """Any other element that is attached to a bus would change the flows."""
        for table in sorted(self.tables.keys() - set(known)):
            if any(mark in column for row in self.working(table) for column in row):
                why = _TRANSFORMER if table.startswith("trafo") else "it cannot be represented"
                raise BadInputError(f"it has an element of the kind {table}: {why}")


def _id(value: Any) -> str:
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _number(row: Row, key: str, default: float | None = None) -> float:
    value = row.get(key)
    if isinstance(value, int | float) and isfinite(value):
        return float(value)
    if default is None:
        raise BadInputError(f"a row has no number for {key}")
    return default


def _watts(row: Row, key: str = "p_mw") -> float:
    if "p_kw" in row:
        raise BadInputError("it is from pandapower 1; open it in a later one, and save it again")
    return _number(row, key) * _number(row, "scaling", 1.0) * 1e6


def _lines(net: _Net, case: Case, suffix: str, opened: set[str]) -> set[str]:
    """Add the buses and lines, and return the buses that are out of service."""
    buses = net.rows(f"bus{suffix}")
    for name, row in buses.items():
        case.add_node(name, _number(row, "vn_kv"))
    off = {name for name, row in buses.items() if not row.get("in_service", True)}
    for name, row in net.rows(f"line{suffix}").items():
        ends = _id(row[f"from_bus{suffix}"]), _id(row[f"to_bus{suffix}"])
        length, count = _number(row, "length_km"), _number(row, "parallel", 1.0)
        on = bool(row.get("in_service", True)) and name not in opened and off.isdisjoint(ends)
        rating = _number(row, "max_i_ka", 0.0) * 1e3 * _number(row, "df", 1.0) * count
        r = _number(row, "r_ohm_per_km") * length / count
        case.add_branch(Branch(ends, r, on, rating if 0 < rating < 1e5 else None))
        leak = _number(row, "g_us_per_km", 0.0) * 1e-6 * length * count * on
        for end in ends:
            case.add_load(end, at_z=leak / 2 * case.voltage(end) ** 2)
    return off


def _dc(net: _Net) -> Case:
    case = Case("the DC elements of a pandapower network")
    net.refuse_others(_DC, "bus_dc")
    off = _lines(net, case, "_dc", set())
    for row in net.working("load_dc"):
        case.add_load(_id(row["bus_dc"]), _watts(row, "p_dc_mw"))
    for row in net.working("source_dc"):
        if _id(row["bus_dc"]) not in off:
            case.add_source(_id(row["bus_dc"]), _number(row, "vm_pu"))
    for row in (row for row in net.working("vsc") if _id(row["bus_dc"]) not in off):
        node, value = _id(row["bus_dc"]), _number(row, "control_value_dc")
        if row["control_mode_dc"] == "vm_pu":
            case.add_source(node, value)
        elif row["control_mode_dc"] == "p_mw" and row["control_mode_ac"] != "slack":
            case.add_load(node, value * 1e6)
        else:
            raise BadInputError(f"the power of the VSC at DC bus {node} follows from its AC side")
    if net.rows("vsc"):
        case.chosen.append("A VSC that holds a voltage is a DGU, and another is a constant power.")
    case.left_out += ["the AC side, and the converters' own losses"] * bool(net.rows("bus"))
    return case


def _ac(net: _Net) -> Case:
    case = Case("a pandapower AC network")
    net.refuse_others(_AC, "bus")
    switches = net.rows("switch").values()
    opened = {_id(row["element"]) for row in switches if row["et"] == "l" and not row["closed"]}
    off = _lines(net, case, "", opened)
    for row in (row for row in switches if row["et"] == "b"):
        ends = _id(row["bus"]), _id(row["element"])
        on = bool(row["closed"]) and off.isdisjoint(ends)
        if _number(row, "z_ohm", 0.0):
            raise BadInputError(f"the switch at bus {ends[0]} has an impedance; make it a line")
        case.add_branch(Branch(ends, 0.0, on, None))
    for row in net.working("load"):
        z, i = (
            _number(row, f"const_{k}_p_percent", _number(row, f"const_{k}_percent", 0.0)) / 100
            for k in "zi"
        )
        case.add_load(_id(row["bus"]), *(_watts(row) * share for share in (1 - z - i, i, z)))
    for table, sign in (("sgen", -1), ("storage", 1), ("gen", -1)):
        for row in (row for row in net.working(table) if not row.get("slack")):
            case.add_load(_id(row["bus"]), sign * _watts(row))
    for row in net.working("shunt"):
        if row.get("step_dependency_table"):
            raise BadInputError("a shunt has a table of steps, which cannot be represented")
        V = case.voltage(node := _id(row["bus"]))
        ratio = V / (_number(row, "vn_kv", V / 1e3) * 1e3)
        case.add_load(node, at_z=_watts(row) * _number(row, "step", 1.0) * ratio**2)
    for row in (*net.working("ext_grid"), *(row for row in net.working("gen") if row.get("slack"))):
        if _id(row["bus"]) not in off:
            case.add_source(_id(row["bus"]), _number(row, "vm_pu"))
    if any(net.rows(table) for table in ("sgen", "storage", "gen")):
        case.chosen.append("Generators and storage are constant powers, at their p_mw.")
    case.left_out += ["reactance", "line capacitance", "reactive power"]
    return case


def read_pandapower(text: str) -> Case:
    try:
        net = _Net(text)
        case = _dc(net) if net.rows("bus_dc") else _ac(net)
    except BadInputError:
        raise
    except (
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        ArithmeticError,
        RecursionError,
    ) as error:
        raise BadInputError(f"it is damaged, or not pandapower's JSON ({error!s:.80})") from None
    case.left_out += ["controllers"] * bool(net.rows("controller"))
    return case
