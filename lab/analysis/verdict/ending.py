"""The findings on how the grid ended, and on how near its references it did so."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from math import floor, log10

from pnpgrid.lab.analysis.measures.outcome import (
    AT_REST,
    COLLAPSED,
    MOVING,
    OSCILLATING,
    TRIPPED,
    Drift,
    Swing,
)
from pnpgrid.lab.analysis.measures.phases import Ending
from pnpgrid.lab.analysis.measures.results import Report
from pnpgrid.lab.output.wording import percent, volts
from pnpgrid.plant.grid.findings import Finding, finding
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.wording import list_ids

from .sharing import is_meant_to_share

_SLOW = 1.0  # s: a longer time constant is stated
_MOST_DECIMALS = 6


def of_endings(
    endings: Sequence[Ending], network: Network, unstable: Collection[str]
) -> Iterator[Finding]:
    """Yield a finding if any island oscillates, and one if any moves. Else note the steady state.

    The DGUs `unstable` are in islands that will not reach their equilibrium.
    """
    by_outcome: dict[str, list[Ending]] = defaultdict(list)
    for ending in endings:
        by_outcome[ending.outcome].append(ending)
    subject = "apart from what tripped, the grid" if by_outcome[TRIPPED] else "the grid"

    def of_kind(kind: str, alike: list[Ending], predicate: str) -> Finding:
        if kind != AT_REST and any(ending.driven for ending in alike):
            predicate += ", under a load profile that steps to the end"
        ids = [dgu for ending in alike for dgu in ending.dgus]
        return finding(kind, ids, f"{subject} {predicate}")

    if oscillating := by_outcome[OSCILLATING]:
        yield of_kind(OSCILLATING, oscillating, _oscillating(oscillating, network))
    if moving := by_outcome[MOVING]:
        drifts = [
            ending.drift._replace(target=None) if set(ending.dgus) & set(unstable) else ending.drift
            for ending in moving
            if ending.drift
        ]
        yield of_kind(MOVING, moving, _moving(drifts, network))
    if by_outcome[AT_REST] and not (oscillating or moving or by_outcome[COLLAPSED]):
        yield of_kind(AT_REST, by_outcome[AT_REST], _steady(by_outcome[AT_REST]))


def of_offsets(
    report: Report, at_limit: Collection[str], *, had_incidents: bool, had_failures: bool
) -> Iterator[Finding]:
    """Say how far the DGUs ended from their references.

    The outcome only says whether the grid still moves. A grid in a steady state can have an offset.
    Under droop or a second layer that offset is intended.
    The DGUs `at_limit` of their current are left out, since other findings give their voltages.
    """
    dgus = {name: dgu for name, dgu in report.dgus.items() if name not in at_limit}
    if not dgus:
        return
    furthest = max(dgus, key=lambda name: abs(dgus[name].offset))
    offset = dgus[furthest].offset
    unsettled = [name for name, dgu in dgus.items() if not dgu.settled]
    if report.outcome != AT_REST:
        if unsettled and not is_meant_to_share(report):
            text = (
                f"DGU {list_ids(unsettled)} had not settled within {percent(report.band)} of the "
                f"reference; the largest final error is {abs(offset):.3g} V"
            )
            yield finding("offset", unsettled, text)
    elif unsettled:
        side = "below" if offset < 0 else "above"
        text = f"the largest offset is that of DGU {furthest}, "
        text += f"{volts(abs(offset))} {side} its reference"
        if report.model == "switching":
            text += ", without the ripple"
        dgu = dgus[furthest]
        if (dgu.droop or dgu.sharing or dgu.layer) and not had_failures:
            cause = "second layer" if dgu.sharing or dgu.layer else "droop"
            text += f"; its {cause} moves it on purpose"
        yield finding("offset", [furthest], text)
    else:
        error = max(abs(dgu.final_error) for dgu in dgus.values())
        millivolts = error * 1e3 + 0.05  # half of the last digit, so that the bound is rounded up
        subject = "each DGU" if had_incidents or had_failures else "every DGU settled, and"
        if at_limit:
            subject = "each DGU that is not at a limit"
        yield finding("offset", [], f"{subject} ended within {millivolts:.1f} mV of its reference")


def _oscillating(endings: Sequence[Ending], network: Network) -> str:
    """Describe the swings of the island that has the largest swing."""
    swings = max(
        (ending.swings for ending in endings if ending.swings),
        key=lambda swings: max(swing.high - swing.low for swing in swings),
    )
    clauses = [_swing_clause(swing, network) for swing in swings]
    return f"ended oscillating: {', and '.join(clauses)}"


def _swing_clause(swing: Swing, network: Network) -> str:
    name, unit = _name_and_unit(swing.signal, network)
    low, high = _format_distinctly(swing.low, swing.high)
    return f"{name} swings between {low} and {high} {unit}"


def _moving(drifts: Sequence[Drift], network: Network) -> str:
    """Describe one voltage or current that still drifts, preferably one with a known target."""
    drift = max(drifts, key=lambda drift: drift.target is not None)
    value, target = drift.value, drift.target
    # A line is named in the direction in which its current is positive.
    backwards = drift.signal >= network.shape.line_I.start and (target or value) < 0
    if backwards:
        value = -value
        target = None if target is None else -target
    name, unit = _name_and_unit(drift.signal, network, backwards=backwards)
    if target is None:
        return f"was still moving at the end: {name}, at {value:z.4g} {unit}, had not come to rest"
    present, final = _format_distinctly(value, target)
    text = f"was still moving at the end: {name} is {present} {unit}, on its way to {final} {unit}"
    if drift.time_constant and drift.time_constant > _SLOW:
        text += f" with a time constant of {drift.time_constant:.2g} s"
    return text


def _steady(endings: Sequence[Ending]) -> str:
    """Describe a steady state, and the sensor noise that could hide a small movement."""
    text = "ended at rest"
    noise = [ending.noise for ending in endings if ending.noise is not None]
    if noise:
        text += f", above a noise floor of {volts(max(noise))} RMS"
    band = max(ending.noise_band for ending in endings)
    if band:
        text += f", which widens the band of rest to ±{volts(band)}"
    return text


def _name_and_unit(index: int, network: Network, *, backwards: bool = False) -> tuple[str, str]:
    """Name the entry of the state vector at `index`. `backwards` swaps the two ends of a line."""
    shape = network.shape
    if index < shape.I.start:
        return f"the voltage of {network.label(network.nodes[index].id)}", "V"
    if index < shape.line_I.start:
        return f"the current of DGU {network.dgus[index - shape.I.start].id}", "A"
    start, end = network.lines[index - shape.line_I.start].between
    if backwards:
        start, end = end, start
    return f"the current in the line from {start} to {end}", "A"


def _format_distinctly(first: float, second: float) -> tuple[str, str]:
    """Format two numbers with enough decimals to show three digits of their difference."""
    difference = abs(first - second) or 1
    decimals = min(max(2 - floor(log10(difference)), 0), _MOST_DECIMALS)
    return f"{round(first, decimals):z.12g}", f"{round(second, decimals):z.12g}"
