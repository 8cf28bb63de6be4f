"""Reading the DC tables of a MatACDC case, in its own layout or in that of PowerModelsACDC.

With two poles, MatACDC's base voltage is that of one pole to ground, and each pole carries half of
the power. The scenario keeps that voltage, and joins the poles in parallel. So its voltages,
powers, losses and loadings are those of the case, and its currents are the sum of both poles'.
"""

from typing import NamedTuple

from pnpgrid.bus.errors import BadInputError

from .case import Branch, Case, Source, node_id
from .mfile import CaseFile

Row = dict[str, float]  # by the names of MatACDC's columns


class _Layout(NamedTuple):
    """The names of the first columns of two tables."""

    bus: str
    converter: str


_LOSSES_AND_DROOP = "LossA LossB LossCrec LossCinv droop Pdcset Vdcset dVdcset"
_MATACDC = _Layout(
    bus="busdc_i busac_i grid Pdc Vdc basekVdc Vdcmax Vdcmin Cdc",
    converter="busdc_i type_dc type_ac P_g Q_g Vtar rtf xtf bf rc xc basekVac Vmmax Vmmin Imax "
    f"status {_LOSSES_AND_DROOP}",
)
_POWER_MODELS = _Layout(
    bus="busdc_i grid Pdc Vdc basekVdc Vdcmax Vdcmin Cdc",
    converter="busdc_i busac_i type_dc type_ac P_g Q_g islcc Vtar rtf xtf transformer tm bf filter "
    f"rc xc reactor basekVac Vmmax Vmmin Imax status {_LOSSES_AND_DROOP} Pacmax Pacmin",
)
_POWER_MODELS_COLUMNS = 34  # of its converters; more mean that each pole is described apart
_BRANCH = "fbusdc tbusdc r l c rateA rateB rateC status"
_HOLDS_POWER, _HOLDS_VOLTAGE, _HAS_DROOP = 1, 2, 3  # values of type_dc


def _rows(file: CaseFile, field: str, names: str) -> list[Row]:
    matrix = file.matrix(field).tolist() if file.has(field) else []
    return [dict(zip(names.split(), row, strict=False)) for row in matrix]


def read_dc_tables(file: CaseFile) -> Case:
    """Return the DC grid of a case, or raise BadInputError."""
    case = Case("the DC tables of a MatACDC case")
    is_original = file.has("baseMVAdc")
    layout = _MATACDC if is_original else _POWER_MODELS
    base_mva = file.positive("baseMVAdc" if is_original else "baseMVA")
    poles = _poles(file, case)
    try:
        buses = {node_id(row["busdc_i"]): row for row in _rows(file, "busdc", layout.bus)}
        for row in _rows(file, "busdc", layout.bus):
            node = node_id(row["busdc_i"])
            case.add_node(node, row["basekVdc"])
            case.add_load(node, as_power=row["Pdc"] * 1e6)
        for row in _rows(file, "convdc", layout.converter):
            node = node_id(row["busdc_i"])
            case.voltage(node)  # checks that the bus exists
            # MatACDC holds the voltage that its table of buses gives.
            _add_converter(case, node, row, buses[node]["Vdc"] if is_original else row["Vdcset"])
    except KeyError as column:
        raise BadInputError(f"its DC tables lack the column {column}") from None
    branches = _rows(file, "branchdc", _BRANCH)
    for row in branches:
        ends = node_id(row["fbusdc"]), node_id(row["tbusdc"])
        V = case.voltage(ends[0])
        r = row["r"] * V**2 / (base_mva * 1e6) / poles
        case.add_branch(Branch(ends, r, row["status"] > 0, case.rating(row["rateA"] * 1e6 / V)))

    case.assume(
        "A converter that holds a voltage is a DGU, and one that holds a power is a constant power."
    )
    case.leave_out("the AC side, the converters' own losses and current limits, limits of voltage")
    if any(row["l"] or row["c"] for row in branches) or any(b.get("Cdc") for b in buses.values()):
        case.leave_out("the inductance and capacitance of DC branches and buses")
    if file.has("convdc") and file.matrix("convdc").shape[1] > _POWER_MODELS_COLUMNS:
        case.leave_out(f"the columns of mpc.convdc after the {_POWER_MODELS_COLUMNS}th")
    return case


def _poles(file: CaseFile, case: Case) -> float:
    if not file.has("dcpol"):
        case.assume("The file has no mpc.dcpol, so the grid is taken to have one pole.")
        return 1
    poles = file.positive("dcpol")
    if poles not in (1, 2):
        raise BadInputError(f"its DC grid has {poles:g} poles, and can have only 1 or 2")
    if poles == 2:
        case.assume(
            "The grid has two poles, which are joined in parallel here. Voltages are those of one "
            "pole to ground. Resistances are halved, and currents are the sum of both poles'."
        )
    return poles


def _add_converter(case: Case, node: str, row: Row, per_unit: float) -> None:
    """Add a converter. Its P_g and Pdcset are positive if they take power from the DC grid."""
    V = case.voltage(node)
    rating = case.rating(max(row.get("Pacmax", 0), -row.get("Pacmin", 0)) * 1e6 / V)
    if not row["status"] > 0:
        case.leave_out(f"the converter at DC bus {node}, which is out of service")
    elif row["type_dc"] == _HOLDS_POWER:
        case.add_load(node, as_power=row["P_g"] * 1e6)
    elif row["type_dc"] == _HOLDS_VOLTAGE:
        case.add_source(node, Source(per_unit * V, rating))
    elif row["type_dc"] == _HAS_DROOP:
        case.add_source(node, _with_droop(node, row, V)._replace(rating=rating))
        case.assume(
            "A converter with droop is a DGU with droop. The file's droop is in power, and a DGU's "
            "is in current. The two agree at the set-point, in value and in slope."
        )
        if row["dVdcset"]:
            case.leave_out("the dead band of droop")
    else:
        raise BadInputError(
            f"the converter at DC bus {node} has the unknown type {row['type_dc']:g}"
        )


def _with_droop(node: str, row: Row, V_base: float) -> Source:
    """Return the tangent of MatACDC's droop, which gives the grid -Pdcset - (V - Vdcset)/droop."""
    V, volts_per_watt = row["Vdcset"] * V_base, row["droop"] * V_base / 1e6
    if V > 0 and volts_per_watt > 0:
        I = -row["Pdcset"] * 1e6 / V
        conductance = (1 / volts_per_watt + I) / V
        if conductance > 0:
            return Source(vref=V + I / conductance, droop=1 / conductance)
    raise BadInputError(f"the droop of the converter at DC bus {node} does not hold a voltage")
