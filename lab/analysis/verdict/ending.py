"""The verdict's sentence on how the grid ended: at rest, moving, collapsed or oscillating."""

from collections.abc import Sequence
from math import floor, log10

from pnpgrid.lab.analysis.measures.outcome import (
    AT_REST,
    COLLAPSED,
    MOVING,
    OSCILLATING,
    TRIPPED,
    Swing,
    worst,
)
from pnpgrid.lab.analysis.measures.phases import Ending
from pnpgrid.lab.output.wording import volts
from pnpgrid.plant.grid.network import Network

from .sentences import collapse_clause

_SLOW = 1.0  # s: a longer time constant is stated
_MOST_DECIMALS = 6


def ending_sentence(endings: Sequence[Ending], network: Network) -> str:
    """Describe the worst ending among the islands that did not trip. Return "" if all tripped."""
    running = [ending for ending in endings if ending.outcome != TRIPPED]
    if not running:
        return ""
    subject = "The grid" if len(running) == len(endings) else "The rest of the grid"
    outcome = worst([ending.outcome for ending in running])
    if outcome == OSCILLATING:
        predicate = _oscillating(running, network)
    elif outcome == COLLAPSED:
        predicate = f"ended collapsed: {collapse_clause(running, network)}"
    elif outcome == MOVING:
        predicate = _moving(running, network)
    else:
        predicate = _steady(running)
    if outcome != AT_REST and any(e.driven and e.outcome == outcome for e in running):
        predicate += ", under a load profile that steps to the end"
    return f"{subject} {predicate}."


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


def _moving(endings: Sequence[Ending], network: Network) -> str:
    """Describe one voltage or current that still drifts, preferably one with a known target."""
    drifts = [ending.drift for ending in endings if ending.drift]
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
