"""Beyond the paper: stability and settling against the age of commands, on the paper's grid."""

from collections.abc import Mapping
from math import log
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import sparse

from pnpgrid.agents.certificate import certified_ages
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

from .common import Study
from .printed import LABORATORY_GAINS

LABELS = {"laboratory": "Laboratory gains", "link": "Link design"}
PERIODS = {"laboratory": 1e-4, "link": 1e-3}  # s: fine enough to resolve each one's margin
WATCHED = 8.0  # s after the load step
_POINTS = 14
_PERIOD_STEP = 1e-4  # s


def step_response(
    before: Network, after: Network, laws: Mapping[str, Law], period: float, lag: int
) -> tuple[float, float | None]:
    """The peak deviation and the settling time at the ticks, after a change of linear loads."""
    vref = np.array([dgu.vref for dgu in after.dgus])
    loop, lags = Loop(after, laws, vref), [lag] * len(laws)
    tick = close_loop(loop.sampled(period), lags)
    tick = sparse.csr_array(tick) if len(tick) > 100 else tick
    x = loop.steady_state(state_at_rest(before), lags)
    x -= loop.steady_state(state_at_rest(after), lags)
    states = np.empty((round(WATCHED / period), loop.voltages.shape[1]))
    for row in states:
        row[:] = x[: len(row)]
        x = tick @ x
    deviation = np.abs(states @ loop.voltages.T)
    inside_from = int(np.flatnonzero((deviation > BAND * vref).any(axis=1)).max(initial=-1)) + 1
    settled = inside_from < 0.9 * len(states)
    return float(deviation.max()), plant_time(inside_from, period) if settled else None


def _sweep(
    before: Network, after: Network, laws: Mapping[str, Law], period: float
) -> dict[str, Any]:
    loop = Loop(after, laws, np.array([dgu.vref for dgu in after.dgus]))
    system = loop.sampled(period)
    longest = longest_stable_lag(system)
    spread = np.linspace(1, 1.25 * longest + 1, _POINTS).round().astype(int).tolist()
    points = []
    for lag in sorted({*spread, *range(max(longest - 2, 1), longest + 2)}):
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
    """Of the weakest among these grids."""
    loops = [Loop(n, laws, np.array([dgu.vref for dgu in n.dgus])) for n in networks]
    lag = min(longest_stable_lag(loop.sampled(period)) for loop in loops)
    unstable_periods = (
        plant_time(n, _PERIOD_STEP)
        for n in range(1, 1000)
        for loop in loops
        if abs(multipliers(loop.sampled(n * _PERIOD_STEP), [1] * len(laws))[0]) >= 1
    )
    return {
        "least_delay_margin": plant_time(lag + 1, period) if lag else 0.0,
        "first_unstable_period": next(unstable_periods, None),
    }


def _figure(numbers: dict[str, Any]) -> Figure:
    figure, axes = panels(2, 2, 4.4, sharex="col")
    slowest = max(p["settling_time"] or 0 for case in numbers.values() for p in case["points"])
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


def study() -> Study:
    stages = list(walk(load_scenario(BUNDLED / "paper.toml")))
    at = next(
        i for i, stage in enumerate(stages) if any(isinstance(e, SetLoad) for e in stage.events)
    )
    before, after, designed = stages[at - 1].network, stages[at].network, stages[at].agents.values()
    agents = {
        "laboratory": [
            a._replace(gains=k) for a, k in zip(designed, LABORATORY_GAINS, strict=True)
        ],
        "link": list(designed),
    }
    numbers = {}
    for name, members in agents.items():
        laws = {agent.config.id: Law(agent.gains) for agent in members if agent.gains}
        each = [certified_ages(a.config.filter, a.gains) for a in members if a.gains]
        ages = {test: min(ages[test] for ages in each) for test in (PASSIVITY, LINK_TEST)}
        numbers[name] = _sweep(before, after, laws, PERIODS[name])
        numbers[name] |= _limits([stage.network for stage in stages], laws, PERIODS[name])
        numbers[name] |= {"certified_age": ages[PASSIVITY], "link_test_age": ages[LINK_TEST]}
    findings = [
        f"With {label}, the experiment stays stable while commands are up to "
        f"{_ms(numbers[name]['least_delay_margin'])} old, at a constant delay. "
        + (
            f"Up to {_ms(age)} is certified, for any grid and any pattern of delays."
            if (age := numbers[name]["certified_age"])
            else "These gains are certified for no delay at all on its inductive lines."
        )
        for name, label in (("link", "pnpgrid's design"), ("laboratory", "the laboratory's gains"))
    ]

    def show(page: Page) -> None:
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
        page.table(
            [("gains", *columns)]
            + [
                (label, *(_ms(numbers[name][key]) for key in columns.values()))
                for name, label in LABELS.items()
            ]
        )
        caption = (
            "All six DGUs plugged, after the load step: the growth rate of the least damped mode, "
            f"and the time to settle within {BAND:.1%}. A missing point had not settled in "
            f"{WATCHED:g} s. Note the two scales of age."
        )
        page.figure(_figure(numbers), "delay", caption)

    return Study(
        numbers, "Beyond the paper: how much delay does its experiment bear?", findings, show
    )
