"""A MATPOWER case as a DC grid. The columns are those of its manual's appendix B."""

import numpy as np

from pnpgrid.bus.errors import BadInputError

from .case import Branch, Case
from .mfile import BASE_KV, BR_R, BR_X, BS, GS, PD, QD, CaseFile

_BUS_TYPE, _REFERENCE, _ISOLATED = 1, 3, 4
_PG, _VG, _GEN_STATUS, _PMAX = 1, 5, 7, 8
_BR_B, _RATE_A, _TAP, _SHIFT, _BR_STATUS = 4, 5, 8, 9, 10
_UNLIMITED = 999  # MW or MVA; from here on, cases mean "no limit"


def _id(number: float) -> str:
    if not (number > 0 and number.is_integer()):
        raise BadInputError(f"{number:g} is no bus number")
    return str(int(number))


def _amperes(megawatts: float, volts: float) -> float | None:
    return megawatts * 1e6 / volts if 0 < megawatts < _UNLIMITED else None


def read_matpower(text: str) -> Case:
    file, case = CaseFile(text), Case("a MATPOWER case")
    bus, gen, branch = (file.matrices[name] for name in ("bus", "gen", "branch"))
    if "dcline" in file.matrices and file.matrices["dcline"][:, 2].any():
        raise BadInputError("it has converter links (mpc.dcline), which cannot be represented")
    if not file.numbers["baseMVA"] > 0:
        raise BadInputError("its mpc.baseMVA is not above zero")
    kinds = {_id(row[0]): row[_BUS_TYPE] for row in bus.tolist()}
    for row in bus.tolist():
        case.add_node(_id(row[0]), row[BASE_KV])
        case.add_load(_id(row[0]), row[PD] * 1e6, at_z=row[GS] * 1e6)
    fixed = []
    for row in (row for row in gen.tolist() if row[_GEN_STATUS] > 0):
        node = _id(row[0])
        if kinds.get(node) == _REFERENCE:
            case.add_source(node, row[_VG], _amperes(row[_PMAX], case.voltage(node)))
        else:
            case.add_load(node, -row[_PG] * 1e6)
            fixed.append(node)
    for row in branch.tolist():
        a, b = ends = _id(row[0]), _id(row[1])
        if row[_TAP] not in (0, 1) or row[_SHIFT]:
            raise BadInputError(
                f"the branch from bus {a} to bus {b} is a transformer with a tap or a phase shift, "
                "which a DC grid cannot have"
            )
        V, on = case.voltage(a), row[_BR_STATUS] > 0 and _ISOLATED not in map(kinds.get, ends)
        ohms = row[BR_R] * V**2 / (file.numbers["baseMVA"] * 1e6)
        case.add_branch(Branch(ends, ohms, on, _amperes(row[_RATE_A], V)))
    if file.conversions:
        case.chosen.append(
            f"By the statements at the file's end, {', and '.join(file.conversions)}."
        )
    if fixed:
        case.chosen.append("Generators off the reference bus are constant powers, at their Pg.")
    absent = {
        "reactance": branch[:, BR_X],
        "line charging": branch[:, _BR_B],
        "reactive power": bus[:, QD],
        "shunt susceptance": bus[:, BS],
    }
    case.left_out += [name for name, values in absent.items() if np.any(values)]
    return case
