"""Seeded searches for an unstable grid that is certified, with mixed converters and limits."""

from dataclasses import replace
from math import lcm

import numpy as np
import pytest
from scipy.linalg import expm
from support import dgu, line, trio
from support.floquet import random_pattern, spread

from pnpgrid import lab
from pnpgrid.agents.config import Recipe
from pnpgrid.agents.design import design
from pnpgrid.agents.examination import Examination
from pnpgrid.bus.errors import RunError
from pnpgrid.bus.hardware import Boost, CurrentLimit, Hardware, InnerLoop
from pnpgrid.plant.grid.bridge import AT_UPPER_LIMIT
from pnpgrid.plant.grid.coverage import as_judged, pool_of
from pnpgrid.plant.grid.load import Load
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.parts import Dgu, Line

AGE, VREF = 0.02, 380.0


def random_unit(rng, name):
    """Return a DGU that has a design, and its gains."""
    while True:
        filt, most = (spread(rng, *x) for x in ((0.03, 0.2), (5e-4, 2e-3), (2e-3, 8e-3))), 72
        hardware = Hardware(*filt, vdc=700, i_limit=CurrentLimit(-most, most))
        if rng.random() < 0.7:
            hardware = replace(hardware, vdc=rng.uniform(200, 320), boost=Boost(0.9, VREF))
        if rng.random() < 0.5:
            loop = InnerLoop.for_bandwidth(spread(rng, 100, 400), hardware.referred_filter)
            hardware = replace(hardware, inner_loop=loop)
        try:
            gains = design(hardware, 10, AGE, Recipe(method="explicit"), VREF).gains
        except RunError:
            continue
        return Dgu(name, hardware, VREF, Load(None, 0, spread(rng, 100, 3000), 10.0)), gains


def jacobian(hardware, I):
    """Of (node current, I') by (V, I, u), from the averaged circuit at the current I."""
    E, loop = hardware.vdc, hardware.inner_loop or InnerLoop(1, 0)
    ratio = E / VREF if hardware.boost else 1

    def rates(V, I, u):
        b = V + loop.a * (u - V) - loop.rv * ratio * I
        if hardware.boost:
            return np.array([E / b * I, (E - hardware.rt * I - E / b * V) / hardware.lt])
        return np.array([I, (b - V - hardware.rt * I) / hardware.lt])

    b = E * VREF / (E - hardware.rt * I) if hardware.boost else VREF + hardware.rt * I
    point = np.array([VREF, I, VREF + (b - VREF + loop.rv * ratio * I) / loop.a])
    return np.transpose([rates(*(point + 1e-9j * step)).imag / 1e-9 for step in np.eye(3)]), ratio


def growth_rate(island, gains, limited, rng, *, power, current, age):
    """Of the largest Floquet multiplier, in 1/s. The three factors are 1 at the bounds."""
    n = len(island.dgus)
    G, K = np.zeros((4 * n, 4 * n)), np.zeros((n, 3 * n))  # for V, I, v and u of all DGUs
    for wire in island.lines:
        ends = [island.dgu_index[end] for end in wire.between]
        G[np.ix_(ends, ends)] += np.array([[-1, 1], [1, -1]]) / wire.r
    for j, unit in enumerate(island.dgus):
        slopes, ratio = jacobian(
            unit.hardware, current * rng.choice([72, 72, -72, rng.normal(0, 9)])
        )
        G[j, j] += power * unit.load.p / VREF**2
        if unit.id in limited:
            G[[n + j, 2 * n + j], [n + j, 2 * n + j]] = -1e3  # these two no longer act
        else:
            G[np.ix_([j, n + j], [j, n + j, 3 * n + j])] += slopes
            G[2 * n + j, j], K[j, [j, n + j, 2 * n + j]] = -1, np.multiply(gains[j], [1, ratio, 1])
        G[j] /= unit.hardware.ct
    steps = 8
    step, patterns = age * AGE / steps, [random_pattern(rng, steps) for _ in range(n)]
    flow, start = expm(G * step)[: 3 * n], np.eye(n * (3 + steps))
    x, past = start[: 3 * n], list(start[3 * n :].reshape(steps, n, -1))
    cycle = lcm(*map(len, patterns))
    for i in range(cycle):
        past.insert(0, K @ x)
        x = flow @ np.vstack([x, [past[p[i % len(p)]][j] for j, p in enumerate(patterns)]])
        past.pop()
    return np.log(abs(np.linalg.eigvals(np.vstack([x, *past]))).max()) / (cycle * step)


BOUNDS = {
    "at the bounds": {},
    "twice the power": {"power": 2},
    "four times the current": {"current": 4},
    "three times the age": {"age": 3},
}


@pytest.mark.parametrize("grids", [30, pytest.param(500, marks=pytest.mark.slow)])
def test_no_grid_of_mixed_converters_is_unstable_until_a_bound_is_broken(grids):
    unstable = dict.fromkeys(BOUNDS, 0)
    for seed in range(grids):
        rng = np.random.default_rng(seed)
        units, gains = zip(
            *(random_unit(rng, str(j)) for j in range(rng.integers(1, 5))), strict=True
        )
        ends = [(str(rng.integers(j)), str(j)) for j in range(1, len(units))]
        island = Network(units, tuple(Line(pair, spread(rng, 0.02, 2)) for pair in ends))
        limited = {unit.id: AT_UPPER_LIMIT for unit in units[1:] if rng.random() < 0.3}
        each = zip(units, gains, strict=True)
        tests = {unit.id: Examination(unit.hardware, k, AGE, vref=VREF) for unit, k in each}
        edge = pool_of(*as_judged(island, tests, limited), np.full(len(units), VREF)).limit().factor
        for name, factors in BOUNDS.items():
            factors = {"current": 1, "age": 1, **factors, "power": edge * factors.get("power", 1)}  # noqa: PLW2901
            unstable[name] += growth_rate(island, gains, limited, rng, **factors) > 1e-3
    print(unstable)
    assert unstable.pop("at the bounds") == 0
    assert (min if grids > 100 else max)(unstable.values()) > 0


def overloaded_grid(seed, k3_times_age):
    """Droop, one-way limits, low source voltages, and ages that vary up to their limit."""
    rng, units = np.random.default_rng(seed), []
    for j in range(rng.integers(2, 5)):
        rt, lt, k3 = spread(rng, 0.1, 0.5), spread(rng, 8e-4, 3e-3), k3_times_age / AGE
        most, ohms = spread(rng, 3, 15), spread(rng, 2, 20)
        unit = dgu(j, rt=rt, lt=lt, vref=rng.uniform(47, 49), vdc=rng.choice([50.0, 100.0]))
        unit.update(gains=[0, -k3 * lt, k3], droop=rng.uniform(0, 0.5) * rt, load={"r": ohms})
        units.append({**unit, "i_limit": [rng.choice([0, -most]), most]})
    lines = [line(rng.integers(j), j, spread(rng, 0.1, 1), l=2e-5) for j in range(1, len(units))]
    link = {"delay": 0.008, "jitter": 0.004}
    return trio(dgu=units, line=lines, link=link, max_age=AGE, duration=6, seed=seed)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("grids", [3, pytest.param(40, marks=pytest.mark.slow)])
def test_overloaded_grids_come_to_rest_within_the_passivity_bound_and_not_beyond_it(grids):
    def swings(seed, k3_times_age):
        V = lab.run(overloaded_grid(seed, k3_times_age), clock="offline").arrays()["V"]
        early, late = np.ptp(V[500:750], axis=0).max(), np.ptp(V[-250:], axis=0).max()
        return late > max(1e-3, 0.5 * early)

    within, beyond = (sum(swings(seed, product) for seed in range(grids)) for product in (0.98, 3))
    print(within, beyond)
    assert within == 0 < beyond
