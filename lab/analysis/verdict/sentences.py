"""Single findings about a run, in words. The verdict, the warnings and the tables share them.

A *clause* has no capital letter at its start and no full stop, so that the caller can embed it.
"""

from collections.abc import Mapping, Sequence

from pnpgrid.lab.analysis.measures.outcome import AT_REST, COLLAPSED, MOVING
from pnpgrid.lab.analysis.measures.phases import Ending
from pnpgrid.lab.analysis.measures.results import DguResult, Excursion, LineResult, Report
from pnpgrid.plant.grid.equilibrium import why_collapsed
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.wording import likewise, list_ids

_DIP_BELOW_FINAL = 0.01  # of the reference: a smaller dip is the same as the final voltage


def is_clean(report: Report) -> bool:
    """Return whether the run ended settled, with nothing that needs a second look."""
    windows = [*report.events, report.black_start]
    return (
        report.outcome == AT_REST
        and all(event.outcome == AT_REST and event.settled for event in report.events)
        and all(window.outcome in (AT_REST, MOVING) for window in windows)
        and all(dgu.settled for dgu in report.dgus.values())
        and not (report.failures or report.warnings or report.unstable_rests)
    )


def start_name(report: Report) -> str:
    """Return the name of the window before the first event: "black start" or "start"."""
    return "black start" if report.start == "black" else "start"


def starved_clauses(report: Report) -> list[str]:
    """Return a clause that names the DGUs that received no commands at the end, if there are any.

    The outcome does not show this fault. A grid whose commands are held constant also reaches a
    steady state, and often sooner than a regulated grid.
    """
    starved = [name for name, dgu in report.dgus.items() if dgu.starved]
    if not starved:
        return []
    clause = f"nothing regulated DGU {list_ids(starved)} at the end, as no command came through"
    if report.traffic.dropped.get("too_old"):
        clause += " within its max_age"
    return [clause]


def collapse_clause(endings: Sequence[Ending], network: Network) -> str:
    """Return a clause about the collapsed node with the lowest voltage, or "" if none collapsed."""
    collapsed = [item for ending in endings for item in ending.collapsed.items()]
    if not collapsed:
        return ""
    (lowest, V), *others = sorted(collapsed, key=lambda item: item[1])
    why = why_collapsed(network, lowest, V)
    return f"{network.label(lowest)} ends at {V:z.2f} V, {why}{likewise(n for n, _ in others)}"


def notable_excursions(report: Report) -> list[Excursion]:
    """Return the excursions that tell more than the outcome does, the largest first.

    If the run ended moving or collapsed, the outcome already says that a voltage ends low. A dip
    is then left out, unless it went clearly below the node's final voltage.
    """
    if report.outcome not in (MOVING, COLLAPSED):
        return list(report.excursions)
    final = {name: dgu.final_voltage for name, dgu in report.dgus.items()}
    final |= {name: bus.final_voltage for name, bus in report.buses.items()}
    return [
        excursion
        for excursion in report.excursions
        if excursion.share > 0
        or excursion.voltage < final[excursion.node] - _DIP_BELOW_FINAL * excursion.reference
    ]


def excursion_clause(excursion: Excursion, report: Report) -> str:
    """Return a clause that says where, when and how far a voltage left its reference."""
    kind = "DGU" if excursion.node in report.dgus else "bus"
    verb, side = ("peaked at", "above") if excursion.share > 0 else ("fell to", "below")
    return (
        f"{kind} {excursion.node} {verb} {excursion.voltage:z.1f} V at {excursion.at:g} s, "
        f"{abs(excursion.share) * 100:.0f} % {side} {excursion.reference:g} V"
    )


def overload_clauses(report: Report) -> list[str]:
    """Return a clause for the most overloaded DGU, and a clause for the most overloaded line."""
    dgus = {f"DGU {name}": dgu for name, dgu in report.dgus.items()}
    lines = {f"line {'–'.join(line.between)}": line for line in report.lines}
    return [clause for clause in (_overload_clause(dgus), _overload_clause(lines)) if clause]


def _overload_clause(parts: Mapping[str, DguResult | LineResult]) -> str:
    """Describe the part with the highest peak loading. Return "" if no part was overloaded."""
    overloaded = [name for name, part in parts.items() if part.overload_time]
    if not overloaded:
        return ""
    name, *others = sorted(overloaded, key=lambda name: (-(parts[name].peak_loading or 0), name))
    part = parts[name]
    return (
        f"{name} was beyond its rating of {part.rating:g} A for {part.overload_time:g} s, "
        f"with up to {part.peak_current:.4g} A{likewise(others)}"
    )
