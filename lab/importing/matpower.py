"""Reading a MATPOWER case as a DC grid."""

import numpy as np

from pnpgrid.bus.errors import BadInputError

from . import matpower_columns as col
from .case import Branch, Case
from .mfile import CaseFile

_REFERENCE_BUS, _ISOLATED_BUS = 3, 4  # values of BUS_TYPE
_UNLIMITED = 999  # MW or MVA; published cases use this value or a larger one for "no limit"


def read_matpower(text: str) -> Case:
    """Return the grid that the text of a case file describes, or raise BadInputError.

    A generator at a reference bus becomes a source. Any other generator becomes a constant power.
    """
    file, case = CaseFile(text), Case("a MATPOWER case")
    bus, gen, branch = (file.matrices[name] for name in ("bus", "gen", "branch"))
    base_mva = file.numbers["baseMVA"]
    if "dcline" in file.matrices and file.matrices["dcline"][:, col.DCLINE_STATUS].any():
        raise BadInputError("it has converter links (mpc.dcline), which cannot be represented")
    if not base_mva > 0:
        raise BadInputError("its mpc.baseMVA is not above zero")
    if file.conversions:
        case.assumptions.append(
            f"By the statements at the file's end, {', and '.join(file.conversions)}."
        )

    bus_types = {_node_id(row[col.BUS_I]): row[col.BUS_TYPE] for row in bus.tolist()}
    for row in bus.tolist():
        node = _node_id(row[col.BUS_I])
        case.add_node(node, row[col.BASE_KV])
        case.add_load(node, as_power=row[col.PD] * 1e6, as_resistance=row[col.GS] * 1e6)
    _add_generators(case, gen.tolist(), bus_types)
    _add_branches(case, branch.tolist(), bus_types, base_mva)

    ac_only = {
        "reactance": branch[:, col.BR_X],
        "line charging": branch[:, col.BR_B],
        "reactive power": bus[:, col.QD],
        "shunt susceptance": bus[:, col.BS],
    }
    case.left_out += [name for name, values in ac_only.items() if np.any(values)]
    return case


def _add_generators(case: Case, rows: list[list[float]], bus_types: dict[str, float]) -> None:
    has_constant_power = False
    in_service = [row for row in rows if row[col.GEN_STATUS] > 0]
    for row in in_service:
        node = _node_id(row[col.GEN_BUS])
        if bus_types.get(node) == _REFERENCE_BUS:
            case.add_source(node, row[col.VG], _rating(row[col.PMAX], case.voltage(node)))
        else:
            case.add_load(node, as_power=-row[col.PG] * 1e6)
            has_constant_power = True
    if has_constant_power:
        case.assumptions.append(
            "Generators off the reference bus are constant powers, at their Pg."
        )


def _add_branches(
    case: Case, rows: list[list[float]], bus_types: dict[str, float], base_mva: float
) -> None:
    for row in rows:
        start, end = _node_id(row[col.F_BUS]), _node_id(row[col.T_BUS])
        if row[col.TAP] not in (0, 1) or row[col.SHIFT]:
            raise BadInputError(
                f"the branch from bus {start} to bus {end} is a transformer with a tap or a phase "
                "shift, which a DC grid cannot have"
            )
        V = case.voltage(start)
        has_isolated_end = _ISOLATED_BUS in (bus_types.get(start), bus_types.get(end))
        branch = Branch(
            between=(start, end),
            r=row[col.BR_R] * V**2 / (base_mva * 1e6),
            closed=row[col.BR_STATUS] > 0 and not has_isolated_end,
            rating=_rating(row[col.RATE_A], V),
        )
        case.add_branch(branch)


def _node_id(bus_number: float) -> str:
    if not (bus_number > 0 and bus_number.is_integer()):
        raise BadInputError(f"{bus_number:g} is no bus number")
    return str(int(bus_number))


def _rating(megawatts: float, volts: float) -> float | None:
    """Return the current in amperes at a limit of power, or None if the value means no limit."""
    return megawatts * 1e6 / volts if 0 < megawatts < _UNLIMITED else None
