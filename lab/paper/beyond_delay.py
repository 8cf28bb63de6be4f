"""Beyond the paper: stability and settling against the age of commands, on the paper's grid."""

from collections.abc import Mapping
from functools import partial
from itertools import pairwise
from math import log
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import sparse

from pnpgrid.agents.examination import certified_ages
from pnpgrid.bus.messages import LINK_TEST, PASSIVITY
from pnpgrid.lab.analysis.pages.page import Page
from pnpgrid.lab.analysis.pages.plotting import BAD, GOOD, colour, panels
from pnpgrid.lab.checking.assembly import Law
from pnpgrid.lab.checking.delay_margin import longest_stable_lag
from pnpgrid.lab.checking.forecast import walk
from pnpgrid.lab.checking.linear_model import Loop
from pnpgrid.lab.checking.systems import close_loop, multipliers
from pnpgrid.lab.inputs.scenario.scenario import BUNDLED, load_scenario
from pnpgrid.lab.inputs.values.band import BAND
from pnpgrid.lab.output.wording import milliseconds
from pnpgrid.plant.grid.equilibrium import state_at_rest
from pnpgrid.plant.grid.events import SetLoad
from pnpgrid.plant.grid.experiment import plant_time
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.state import Array

from .common import Study
from .printed import LABORATORY_GAINS

LABELS = {"laboratory": "Laboratory gains", "link": "Link design"}
PERIODS = {"laboratory": 1e-4, "link": 1e-3}  # s: short enough to resolve each delay margin
WATCHED = 8.0  # s: how long the response to the load step is simulated

_SETTLED_BY = 0.9  # a response counts as settled if it stays in the band from this share of WATCHED
_POINTS = 14  # evenly spaced ages in a sweep, besides those next to the delay margin
_PERIOD_STEP = 1e-4  # s, in the search for the first unstable period
_MOST_PERIOD_STEPS = 1000
_MOST_DENSE_STATES = 100  # a larger loop is stepped with a sparse matrix


def _references(network: Network) -> Array:
    return np.array([dgu.vref for dgu in network.dgus])


def step_response(
    before: Network, after: Network, laws: Mapping[str, Law], period: float, lag: int
) -> tuple[float, float | None]:
    """Return the peak deviation (V) and the settling time (s) after a change of linear loads.

    Every command has the same lag, in ticks. Both results are measured at the ticks. The settling
    time is None if the voltages do not settle in time.
    """
    vref = _references(after)
    loop, lags = Loop(after, laws, vref), [lag] * len(laws)
    transition = close_loop(loop.sampled(period), lags)
    if len(transition) > _MOST_DENSE_STATES:
        transition = sparse.csr_array(transition)
    # The response starts at the old equilibrium, written as a deviation from the new equilibrium.
    x = loop.steady_state(state_at_rest(before), lags)
    x -= loop.steady_state(state_at_rest(after), lags)
    circuit_states = np.empty((round(WATCHED / period), loop.voltages.shape[1]))
    for row in circuit_states:
        row[:] = x[: len(row)]
        x = transition @ x
    deviation = np.abs(circuit_states @ loop.voltages.T)
    ticks_outside = np.flatnonzero((deviation > BAND * vref).any(axis=1))
    inside_from = int(ticks_outside.max(initial=-1)) + 1
    settled = inside_from < _SETTLED_BY * len(circuit_states)
    return float(deviation.max()), plant_time(inside_from, period) if settled else None


def _sweep(
    before: Network, after: Network, laws: Mapping[str, Law], period: float
) -> dict[str, Any]:
    """Return the growth rate and the step response for ages up to just past the delay margin."""
    system = Loop(after, laws, _references(after)).sampled(period)
    longest = longest_stable_lag(system)
    evenly_spaced = np.linspace(1, 1.25 * longest + 1, _POINTS).round().astype(int).tolist()
    near_margin = range(max(longest - 2, 1), longest + 2)
    points = []
    for lag in sorted({*evenly_spaced, *near_margin}):
        growth = log(abs(multipliers(system, [lag] * len(laws))[0])) / period
        peak, time = step_response(before, after, laws, period, lag) if growth < 0 else (None, None)
        age = plant_time(lag + 1, period)
        points.append(
            {"age": age, "growth_rate": growth, "peak_deviation": peak, "settling_time": time}
        )
    return {
        "period": period,
        "delay_margin": plant_time(longest + 1, period) if longest else 0.0,
        "points": points,
    }


def _limits(networks: list[Network], laws: Mapping[str, Law], period: float) -> dict[str, Any]:
    """Return the delay margin and the first unstable period of the weakest of these grids."""
    loops = [Loop(network, laws, _references(network)) for network in networks]
    lag = min(longest_stable_lag(loop.sampled(period)) for loop in loops)
    return {
        "least_delay_margin": plant_time(lag + 1, period) if lag else 0.0,
        "first_unstable_period": _first_unstable_period(loops),
    }


def _first_unstable_period(loops: list[Loop]) -> float | None:
    """Return the shortest period that makes a loop unstable with commands on time, in seconds."""
    for steps in range(1, _MOST_PERIOD_STEPS):
        for loop in loops:
            on_time = [1] * len(loop.laws)
            if abs(multipliers(loop.sampled(steps * _PERIOD_STEP), on_time)[0]) >= 1:
                return plant_time(steps, _PERIOD_STEP)
    return None


def _figure(numbers: dict[str, Any]) -> Figure:
    """Draw the growth rate above the settling time, with a column for each set of gains."""
    figure, axes = panels(2, 2, 4.4, sharex="col")
    all_points = [point for case in numbers.values() for point in case["points"]]
    slowest = max(point["settling_time"] or 0 for point in all_points)
    for column, (name, label) in enumerate(LABELS.items()):
        case, (growth, settling) = numbers[name], axes[column::2]
        ages = [point["age"] * 1e3 for point in case["points"]]
        for panel, key in ((growth, "growth_rate"), (settling, "settling_time")):
            values = np.array([point[key] for point in case["points"]], float)
            panel.plot(ages, values, "o-", color=colour(0), markersize=3)
            edge, limit = case["delay_margin"] * 1e3, ages[-1] * 1.03
            panel.axvspan(edge, limit, color=BAD, alpha=0.15, lw=0, label="past the margin")
            if certified := case["certified_age"] * 1e3:
                panel.axvspan(0, certified, color=GOOD, alpha=0.15, lw=0, label="certified")
            panel.set_xlim(0, limit)
        growth.axhline(0, color="0.3", linewidth=0.6)
        growth.set_yscale("symlog", linthresh=1)
        growth.yaxis.set_major_formatter("{x:g}")
        growth.set(title=f"{label}, period {case['period'] * 1e3:g} ms")
        growth.set_ylim(-2, 2 * max(point["growth_rate"] for point in case["points"]))
        settling.set(xlabel="age of the commands (ms)", ylim=(0, 1.1 * slowest))
    axes[0].set_ylabel("growth rate (1/s)")
    axes[2].set_ylabel("settling time (s)")
    figure.legend(*axes[1].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure


def _ms(time: float | None) -> str:
    return f"{milliseconds(time, 3)} ms" if time else "none"


def _finding(label: str, case: dict[str, Any]) -> str:
    if age := case["certified_age"]:
        certified = f"Up to {_ms(age)} is certified, for any grid and any pattern of delays."
    else:
        certified = "These gains are certified for no delay at all on its inductive lines."
    return (
        f"With {label}, the experiment stays stable while commands are up to "
        f"{_ms(case['least_delay_margin'])} old, at a constant delay. {certified}"
    )


def study() -> Study:
    """Find how much delay the paper's experiment tolerates, with each set of gains."""
    stages = list(walk(load_scenario(BUNDLED / "paper.toml")))
    before, after = next(
        (earlier, later)
        for earlier, later in pairwise(stages)
        if any(isinstance(event, SetLoad) for event in later.events)
    )
    designed = list(after.agents.values())
    with_laboratory_gains = [
        agent._replace(gains=gains) for agent, gains in zip(designed, LABORATORY_GAINS, strict=True)
    ]
    numbers = {}
    for name, agents in {"laboratory": with_laboratory_gains, "link": designed}.items():
        laws = {agent.config.id: Law(agent.gains) for agent in agents if agent.gains}
        ages = [certified_ages(agent.config.filter, agent.gains) for agent in agents if agent.gains]
        numbers[name] = {
            **_sweep(before.network, after.network, laws, PERIODS[name]),
            **_limits([stage.network for stage in stages], laws, PERIODS[name]),
            "certified_age": min(by_test[PASSIVITY] for by_test in ages),
            "link_test_age": min(by_test[LINK_TEST] for by_test in ages),
        }
    findings = [
        _finding("pnpgrid's design", numbers["link"]),
        _finding("the laboratory's gains", numbers["laboratory"]),
    ]
    return Study(
        numbers,
        "Beyond the paper: how much delay does its experiment bear?",
        findings,
        partial(_show, numbers=numbers),
    )


def _show(page: Page, numbers: dict[str, Any]) -> None:
    """Write this part of the page."""
    page.heading("5. Beyond the paper: stability and settling against delay")
    page.text(
        "These come from the exact sampled model, with the same constant delay for all DGUs. "
        "The table is for the weakest of the experiment's topologies. Its last column raises "
        "the period in steps of 0.1 ms with every command on time, at an age of two periods. "
        "The link test's age is that for resistive lines."
    )
    columns = {
        "period": "period",
        "delay margin": "least_delay_margin",
        "certified age": "certified_age",
        "link test": "link_test_age",
        "first unstable period": "first_unstable_period",
    }
    rows = [("gains", *columns)]
    for name, label in LABELS.items():
        rows.append((label, *(_ms(numbers[name][key]) for key in columns.values())))
    page.table(rows)
    caption = (
        "All six DGUs plugged, after the load step: the growth rate of the least damped mode, "
        f"and the time to settle within {BAND:.1%}. A missing point had not settled in "
        f"{WATCHED:g} s. Note the two scales of age."
    )
    page.figure(_figure(numbers), "delay", caption)
