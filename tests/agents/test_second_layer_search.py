"""Seeded searches for a grid that droop or sharing makes unstable."""

import numpy as np
import pytest
from support.floquet import (
    Grid,
    growth_rate,
    random_grid,
    random_pattern,
    sharing_growth_rate,
    spread,
)

from pnpgrid.agents.config import Gains
from pnpgrid.agents.design import largest_k3
from pnpgrid.agents.examination import certified_ages
from pnpgrid.agents.link_test import THETA, largest_conductance, passes_link_test
from pnpgrid.agents.sharing import Terms
from pnpgrid.bus.hardware import Filter
from pnpgrid.bus.messages import LINK_TEST, PASSIVITY


def patterns(rng, steps, count):
    while True:
        drawn = [random_pattern(rng, steps) for _ in range(count)]
        if np.lcm.reduce([len(pattern) for pattern in drawn]) <= 24:
            return drawn


def droop_search(test, share, grids):
    """At `share` of the age that this test certifies. Passivity has droops below Rt and RL lines,
    and the link test has up to ten times Rt and any gains."""
    rng, unstable = np.random.default_rng(9), 0
    for _ in range(grids):
        grid, gains, droops, ages = (
            random_grid(rng, inductive=test == PASSIVITY, most=4),
            [],
            [],
            [],
        )
        while len(gains) < len(grid.filters):
            filt = Filter(*grid.filters[len(gains)])
            k3 = spread(rng, 5, 200)
            k, droop = Gains(0.0, -k3 * filt.lt, k3), filt.rt * rng.uniform(0, 0.999)
            if test == LINK_TEST:
                droop = filt.rt * spread(rng, 0.3, 10)
                k = k if rng.random() < 0.5 else Gains(rng.uniform(-3, 0.8), rng.uniform(-1, 0), k3)
            if age := certified_ages(filt, k, droop)[test]:
                gains, droops, ages = [*gains, k], [*droops, droop], [*ages, age]
        step = share * min(ages) / 8
        unstable += growth_rate(grid, gains, step, patterns(rng, 8, len(gains)), droops) >= 0
    return unstable


@pytest.mark.slow
@pytest.mark.parametrize(("test", "grids"), [(PASSIVITY, 100), (LINK_TEST, 40)])
def test_no_grid_is_unstable_with_certified_droop_and_some_are_beyond(test, grids):
    assert droop_search(test, 0.999, grids) == 0
    assert droop_search(test, 4, grids) > 2


def test_a_droop_beyond_rt_can_destabilise_gains_that_are_passive_without_it():
    filt, gains = Filter(0.2, 1.8e-3, 2.2e-3), Gains(0.0, -36 * 1.8e-3, 36)
    pair = Grid([filt] * 2, [0.1] * 2, [(0, 1, 0.01, 0)])
    for droop, safe in ((0.19, True), (3, False)):
        assert (growth_rate(pair, [gains] * 2, 0.004, [[4]] * 2, [droop] * 2) < 0) == safe
        assert (max(certified_ages(filt, gains, droop).values()) > 0.02) == safe


def passes_on_a_grid_of_frequencies(filt, gains, h, tau, g, droop):
    """The matrix of docs/theory.md as it stands, for many λ."""
    (rt, lt, ct), (k1, k2, k3), s = filt, gains, 1j * np.geomspace(1e-2, 1e7, 1500)
    lam, m = np.geomspace(1e-4, 1e3, 2000)[:, None], np.conj(1 + THETA * s / (1 + tau * s))
    I_e = -1 / (lt * s + rt - k2 + k3 * droop / s)
    I_V = (1 - k1 + k3 / s) * I_e
    U_V, U_e = s * k1 - k3 + (s * k2 - k3 * droop) * I_V, (s * k2 - k3 * droop) * I_e
    first = 2 * (m * (I_V - s * ct + g)).real + lam * (h * abs(U_V)) ** 2
    last, cross = lam * ((h * abs(U_e)) ** 2 - 1), m * I_e + lam * h * h * np.conj(U_V) * U_e
    return bool(((last < 0) & (first * last > abs(cross) ** 2)).all(axis=1).any())


@pytest.mark.slow
@pytest.mark.parametrize("droop", [1e-4, 0.1, 0.4])
@pytest.mark.parametrize(
    ("gains", "tau"), [(Gains(0, -0.036, 20), 2e-4), (Gains(-0.02, -0.03, 15), 0)]
)
def test_the_quintic_decides_as_the_matrix_does(gains, tau, droop):
    case = Filter(0.2, 1.8e-3, 2.2e-3), gains, 0.01, tau
    most = largest_conductance(*case, droop)
    for g, passes in ((most - 0.02 * abs(most), True), (most + 0.02 * abs(most), False)):
        assert passes_link_test(*case, g, droop) == passes
        assert passes_on_a_grid_of_frequencies(*case, g, droop) == passes


def sharing_search(grids, gain=1.0, with_lead=True):
    """Default designs for 20 ms at a period of 4 ms, on lines of 1.5 mΩ to 4 Ω. Each command and
    each message has its own pattern of ages, up to 20 ms."""
    rng, unstable = np.random.default_rng(10), 0
    for _ in range(grids):
        while (n := len((grid := random_grid(rng, inductive=True)).filters)) < 2:
            pass
        resistances = [spread(rng, 1.5e-3, 4) for _ in grid.lines]
        lines = [
            (a, b, r, r * spread(rng, 1e-5, 1e-3) * bool(l))
            for (a, b, _, l), r in zip(grid.lines, resistances, strict=True)
        ]
        k3s = [largest_k3(Filter(*filt), 0.02, 0.2) for filt in grid.filters]
        gains = [(0, -k3 * filt[1], k3) for k3, filt in zip(k3s, grid.filters, strict=True)]
        ends = {(int(rng.integers(b)), b) for b in range(1, n)}
        ends = sorted(ends | {(a, b) for b in range(n) for a in range(b) if rng.random() < 0.2})
        ratings, counts = [spread(rng, 3, 50) for _ in range(n)], np.bincount(np.ravel(ends))
        terms = [Terms.of(grid.filters[j][0], ratings[j], 0.02, gain, counts[j]) for j in range(n)]
        ages = iter(patterns(rng, 4, n + 2 * len(ends)))
        commands, pairs = [np.add(next(ages), 1) for _ in range(n)], []
        for a, b in ends:
            kappa, lead = terms[a].agreed(terms[b])
            pairs.append(
                (a, b, kappa, lead * with_lead, np.add(next(ages), 2), np.add(next(ages), 2))
            )
        rate = sharing_growth_rate(
            grid._replace(lines=lines), gains, 0.004, commands, ratings, pairs
        )
        unstable += rate >= 0
    return unstable


@pytest.mark.slow
def test_no_grid_is_unstable_with_sharing_and_some_are_when_its_bounds_are_broken():
    assert sharing_search(150) == 0
    assert sharing_search(80, gain=4) > 2
    assert sharing_search(80, with_lead=False) > 2
