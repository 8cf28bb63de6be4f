"""Seeded searches for a grid that is unstable although it is certified."""

import numpy as np
import pytest
from support.floquet import Grid, growth_rate, random_grid, random_pattern, spread

from pnpgrid.agents import certificate
from pnpgrid.agents.config import Gains, Recipe
from pnpgrid.agents.design import design, largest_k3
from pnpgrid.agents.examination import certified_ages
from pnpgrid.agents.link_test import largest_conductance
from pnpgrid.bus.hardware import Filter
from pnpgrid.bus.messages import LINK_TEST, PASSIVITY

GRIDS = 300


def is_unstable(rng, grid, gains, steps, step):
    """`steps` has each DGU's oldest command, in steps."""
    patterns = [random_pattern(rng, count) for count in steps]
    while np.lcm.reduce([len(pattern) for pattern in patterns]) > 24:
        patterns = [random_pattern(rng, count) for count in steps]
    return growth_rate(grid, gains, step, patterns) >= 0


def passive_search(share, grids=GRIDS):
    """Each DGU has its own age limit, which is `share` of its certified age."""
    rng, unstable = np.random.default_rng(5), 0
    for _ in range(grids):
        grid, step = random_grid(rng, inductive=True), spread(rng, 2e-4, 2e-2)
        steps, gains = rng.integers(2, 9, len(grid.filters)), []
        for count, filt in zip(steps, map(Filter._make, grid.filters), strict=True):
            k3 = share / (count * step)
            gains.append(Gains(0.0, -k3 * filt.lt, k3))
            passed = certificate.tests_passed(filt, gains[-1], count * step)
            assert (PASSIVITY in passed) == (share < 1)
        unstable += is_unstable(rng, grid, gains, steps, step)
    return unstable


def link_test_search(share, grids=GRIDS):
    """Any gains that pass the link test, at `share` of the least of their certified ages."""
    rng, unstable = np.random.default_rng(6), 0
    for _ in range(grids):
        grid, gains, ages = random_grid(rng, inductive=False, most=3), [], []
        while len(gains) < len(grid.filters):
            filt = Filter(*grid.filters[len(gains)])
            k1, k2 = rng.uniform(-3, 0.8), rng.uniform(-1, 0.9 * filt.rt)
            k = Gains(k1, k2, spread(rng, 0.01, 0.95) * (1 - k1) * (filt.rt - k2) / filt.lt)
            if age := certified_ages(filt, k)[LINK_TEST]:
                gains.append(k)
                ages.append(age)
        unstable += is_unstable(rng, grid, gains, [8] * len(gains), share * min(ages) / 8)
    return unstable


def wrong_inductor_search(grids=GRIDS):
    """Lt is 20 % off its nameplate, and the age is the most that admission would accept."""
    rng, unstable = np.random.default_rng(7), 0
    for _ in range(grids):
        grid, age, gains = random_grid(rng, inductive=True), spread(rng, 1e-3, 0.1), []
        for filt in map(Filter._make, grid.filters):
            nameplate = filt.lt / rng.choice([0.8, 1.2])
            error = abs(nameplate - filt.lt)
            k3 = 0.999 / (age + 4 / np.pi * error / filt.rt)
            gains.append(Gains(0.0, -k3 * nameplate, k3))
            assert PASSIVITY in certificate.tests_passed(filt, gains[-1], age, error)
        unstable += is_unstable(rng, grid, gains, [6] * len(gains), age / 6)
    return unstable


def test_the_searcher_finds_the_continuous_eigenvalue_when_steps_are_short():
    pair = Grid([(0.1, 1.8e-3, 2.2e-3), (0.2, 1.7e-3, 2e-3)], [0, 0], [(0, 1, 0.05, 0)])
    gains = [(0.00249, -0.22547, 100), (-0.05343, -0.86341, 1000)]
    assert growth_rate(pair, gains, 1e-7, [[0, 1], [2]]) == pytest.approx(17.5, abs=0.05)


@pytest.mark.parametrize("share", [0.5, 0.999])
def test_no_grid_is_unstable_within_the_passive_age(share):
    assert passive_search(share) == 0


def test_some_are_beyond_it():
    assert passive_search(2.0) > 10


@pytest.mark.parametrize("share", [0.5, 1.0])
def test_no_grid_is_unstable_within_the_link_tests_age(share):
    assert link_test_search(share, 120) == 0


def test_some_are_beyond_that_too():
    assert link_test_search(3.0, 120) > 10


def test_no_grid_is_unstable_with_an_inductor_that_admission_accepts():
    assert wrong_inductor_search() == 0


def test_holding_the_peaks_of_the_current_is_allowed_for():
    """Every second command is lost, in step with the LC resonance, and Lt is 20 % low."""
    true, nameplate = Filter(0.02, 8e-3, 1e-3), 1e-2
    step = 0.999 * np.pi / 2 * np.sqrt(true.lt * true.ct)
    age, error = 3 * step, nameplate - true.lt
    bold = 0.99 / (age + error / true.rt)  # enough for any constant delay
    designed = design(true._replace(lt=nameplate), 10, age, Recipe("explicit")).gains
    for gains, safe in ((Gains(0.0, -bold * nameplate, bold), False), (designed, True)):
        assert (growth_rate(Grid([true], [0], []), [gains], step, [[1, 2]]) < 0) == safe
        assert bool(certificate.tests_passed(true, gains, age, error)) == safe


def power_search(share, grids=GRIDS, line_share=1.0):
    """Each DGU feeds `share` of its rating, on lines with L/R up to `line_share` times its τ.

    Its inductor is up to 20 % off its nameplate, and its certified power is for the true one.
    """
    rng, unstable, tried = np.random.default_rng(8), 0, 0
    while tried < grids:
        grid, tau = random_grid(rng, inductive=False, most=4), spread(rng, 1e-5, 2e-3)
        age, gains, ratings = spread(rng, 2e-3, 0.04), [], []
        for filt in map(Filter._make, grid.filters):
            nameplate = filt._replace(lt=filt.lt * rng.uniform(0.8, 1.2))
            k3 = largest_k3(nameplate, age, 0.2) * rng.choice([1, 0.5, 0.25])
            gains.append(Gains(0.0, -k3 * nameplate.lt, k3))
            ratings.append(largest_conductance(filt, gains[-1], age, tau))
        if min(ratings) > 0:
            lines = [
                (a, b, r, r * tau * line_share * rng.choice([0, rng.random(), 1]))
                for a, b, r, _ in grid.lines
            ]
            grid = Grid(grid.filters, [-share * g for g in ratings], lines)
            unstable += is_unstable(rng, grid, gains, [6] * len(gains), age / 6)
            tried += 1
    return unstable


@pytest.mark.slow
def test_no_grid_is_unstable_with_every_dgu_at_its_rating():
    assert power_search(1.0, 150) == 0


@pytest.mark.slow
def test_some_are_at_twice_the_rating_or_with_far_more_inductive_lines():
    assert power_search(2.0, 100) > 10
    assert power_search(1.0, 100, line_share=100) > 0
