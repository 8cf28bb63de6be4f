"""Reading a MATPOWER case as a DC grid."""

import numpy as np

from pnpgrid.bus.errors import BadInputError

from . import matpower_columns as col
from .case import Branch, Case, Source, node_id
from .matacdc import read_dc_tables
from .mfile import CaseFile

_PV_BUS, _REFERENCE_BUS, _ISOLATED_BUS = 2, 3, 4  # values of BUS_TYPE


def read_matpower(text: str) -> Case:
    """Return the grid that the text of a case file describes, or raise BadInputError.

    If the case has a DC grid, that is imported. Otherwise its AC feeder is read as a DC grid.
    """
    file = CaseFile(text)
    case = read_dc_tables(file) if file.has("busdc") else _read_ac_feeder(file)
    if file.applied:
        case.assume(f"The file's own arithmetic was worked out: {'; '.join(file.applied)}.")
    case.leave_out(*file.unread)
    return case


def _read_ac_feeder(file: CaseFile) -> Case:
    case = Case("a MATPOWER case")
    base_mva = file.positive("baseMVA")
    bus, gen, branch = map(file.matrix, ("bus", "gen", "branch"))
    if file.has("dcline") and file.matrix("dcline")[:, col.DCLINE_STATUS].any():
        raise BadInputError("it has converter links (mpc.dcline), which cannot be represented")
    ac_only = {
        "reactance": branch[:, col.BR_X],
        "line charging": branch[:, col.BR_B],
        "reactive power": bus[:, col.QD],
        "shunt susceptance": bus[:, col.BS],
    }
    case.leave_out(*(name for name, values in ac_only.items() if np.any(values)))
    case.leave_out("limits of voltage and angle, short-term ratings")
    case.leave_out(*(f"mpc.{name}" for name in ("dcline", "convdc", "branchdc") if file.has(name)))

    bus_types = {node_id(row[col.BUS_I]): row[col.BUS_TYPE] for row in bus.tolist()}
    for row in bus.tolist():
        node = node_id(row[col.BUS_I])
        case.add_node(node, row[col.BASE_KV])
        case.add_load(node, as_power=row[col.PD] * 1e6, as_resistance=row[col.GS] * 1e6)
    isolated = {node for node, bus_type in bus_types.items() if bus_type == _ISOLATED_BUS}
    _add_generators(case, gen.tolist(), bus_types)
    for row in branch.tolist():
        _add_branch(case, row, isolated, base_mva)
    case.switch_off(isolated)
    return case


def _add_generators(case: Case, rows: list[list[float]], bus_types: dict[str, float]) -> None:
    """Add a generator at a reference bus as a source, and any other as a constant power."""
    fed = {node_id(row[col.GEN_BUS]) for row in rows if row[col.GEN_STATUS] > 0}
    references = {node for node in fed if bus_types.get(node) == _REFERENCE_BUS}
    pv_buses = [node for node, bus_type in bus_types.items() if bus_type == _PV_BUS and node in fed]
    if pv_buses and not references:
        references = {pv_buses[0]}
        case.assume(
            f"No reference bus has a generator. So bus {pv_buses[0]}, the first PV bus, takes that "
            "part, as in MATPOWER."
        )
    for row in rows:
        node = node_id(row[col.GEN_BUS])
        V = case.voltage(node)
        if not row[col.GEN_STATUS] > 0:
            case.leave_out(f"a generator at bus {node}, which is out of service")
        elif node in references:
            case.add_source(node, Source(row[col.VG] * V, case.rating(row[col.PMAX] * 1e6 / V)))
        else:
            case.add_load(node, as_power=-row[col.PG] * 1e6)
            case.assume("Generators off the reference bus are constant powers, at their Pg.")


def _add_branch(case: Case, row: list[float], isolated: set[str], base_mva: float) -> None:
    start, end = node_id(row[col.F_BUS]), node_id(row[col.T_BUS])
    V = case.voltage(start)
    closed = row[col.BR_STATUS] > 0 and isolated.isdisjoint((start, end))
    has_tap = row[col.TAP] not in (0, 1) or row[col.SHIFT]
    if not closed and (has_tap or not case.is_one_level(start, end)):
        case.leave_out(f"the transformer from bus {start} to bus {end}, which is out of service")
    elif has_tap:
        raise BadInputError(
            f"the branch from bus {start} to bus {end} is a transformer with a tap or a phase "
            "shift, which a DC grid cannot have"
        )
    else:
        r = row[col.BR_R] * V**2 / (base_mva * 1e6)
        case.add_branch(Branch((start, end), r, closed, case.rating(row[col.RATE_A] * 1e6 / V)))
