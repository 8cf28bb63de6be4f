"""The checks that need no solver, against direct evaluation, and `pnpgrid certify`."""

import json

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from support import LABORATORY_GAINS
from support.floquet import spread

from pnpgrid.agents import certificate
from pnpgrid.agents.certificate import (
    line_independent,
    lyapunov_faults,
    lyapunov_matrix,
)
from pnpgrid.agents.config import Gains
from pnpgrid.agents.examination import certified_ages
from pnpgrid.agents.link_test import largest_age, largest_conductance, passes_link_test
from pnpgrid.bus.hardware import Filter
from pnpgrid.bus.messages import LINK_TEST, PASSIVITY

FIRST = Filter(0.2, 1.8e-3, 2.2e-3)
GAINS = Gains(-0.6, -0.4, 200.0)
FLAGS = ("--rt", "0.2", "--lt", "1.8mH", "--ct", "2.2mF")


def random_filter(rng):
    return Filter(spread(rng, 0.02, 1), spread(rng, 3e-4, 1e-2), spread(rng, 3e-4, 1e-2))


def test_the_papers_condition_is_the_stability_of_an_unloaded_island():
    rng, verdicts = np.random.default_rng(0), []
    for _ in range(500):
        rt, lt, ct = filt = random_filter(rng)
        k1, k2, k3 = gains = Gains(rng.uniform(-3, 2), rng.uniform(-1, 1), rng.uniform(-100, 900))
        F = [[0, 1 / ct, 0], [(k1 - 1) / lt, (k2 - rt) / lt, k3 / lt], [-1, 0, 0]]
        verdicts.append(line_independent(filt, gains))
        assert verdicts[-1] == (np.linalg.eigvals(F).real.max() < 0)
        assert verdicts[-1] == (
            not lyapunov_faults(filt, gains, lyapunov_matrix(filt, gains, 2), 2)
        )
    assert 100 < sum(verdicts) < 400


@pytest.mark.parametrize(
    ("places", "change", "fault"),
    [
        ([(0, 0)], lambda x: x * 1.001, "P11"),
        ([(0, 1), (1, 0)], lambda _: 1e-6, "structure"),
        ([(1, 2)], lambda x: x * 1.001, "structure"),
        ([(1, 1)], lambda x: x * 1.001, "semidefinite"),
        ([(2, 2)], lambda x: x * 0.999, "semidefinite"),
        ([(1, 2), (2, 1)], lambda x: x * 1.001, "semidefinite"),
        ([(2, 2)], lambda x: -x, "positive definite"),
        ([(1, 1)], lambda _: np.nan, "finite"),
    ],
)
def test_a_broken_p_is_rejected(places, change, fault):
    P = lyapunov_matrix(FIRST, GAINS, 10)
    assert lyapunov_faults(FIRST, GAINS, P, 10) == []
    for i, j in places:
        P[i][j] = change(P[i][j])
    assert fault in "; ".join(lyapunov_faults(FIRST, GAINS, P, 10))


@pytest.mark.parametrize(
    "change",
    [{"k1": -0.601}, {"k2": -0.401}, {"k3": 200.2}, {"k3": 0}, {"k3": -36}, {"k1": np.inf}],
)
def test_gains_that_do_not_belong_to_p_are_rejected(change):
    P = lyapunov_matrix(FIRST, GAINS, 10)
    assert lyapunov_faults(FIRST, GAINS._replace(**change), P, 10)


def passes_on_a_frequency_grid(filt, gains, h, tau=0.0, g=0.0):
    """The 2×2 matrix of docs/theory.md, evaluated as it is written."""
    (rt, lt, ct), (k1, k2, k3) = filt, gains
    s = 1j * np.geomspace(1e-3, 1e8, 12_000)
    m, D = (1 + 1e-4 * s / (1 + tau * s)).conj(), lt * s + rt - k2
    I_V, I_e = -(1 - k1 + k3 / s) / D, -1 / D
    U_V, U_e = s * (k1 + k2 * I_V) - k3, s * k2 * I_e
    supply = 2 * (m * (I_V - s * ct + g)).real
    if h * abs(U_e).max() >= 1 or supply.max() >= 0:
        return False

    def worst(exponent):
        """The Schur complement, scaled to be comparable across frequencies. It is convex in λ."""
        lam = np.exp(exponent)
        corner = m * I_e + lam * h**2 * U_V.conj() * U_e
        rest = lam * h**2 * abs(U_V) ** 2 + abs(corner) ** 2 / (lam * (1 - h**2 * abs(U_e) ** 2))
        return ((supply + rest) / abs(supply)).max()

    return minimize_scalar(lambda x: np.log(worst(x) + 1), bounds=(-25, 25)).fun < 0


def test_the_link_test_agrees_with_its_matrix():
    rng, ages = np.random.default_rng(1), []
    for _ in range(40):
        filt = random_filter(rng)
        k1, k2 = rng.uniform(-3, 0.8), rng.uniform(-1, 0.9 * filt.rt)
        gains = Gains(k1, k2, spread(rng, 0.01, 0.95) * (1 - k1) * (filt.rt - k2) / filt.lt)
        ages.append(age := largest_age(filt, gains))
        for h in (0.99 * age, 1.01 * age) if age else (1e-8,):
            assert passes_link_test(filt, gains, h) == (h < age)
            assert passes_on_a_frequency_grid(filt, gains, h) == (h < age), (filt, gains, h)
    assert 20 < np.count_nonzero(ages) < 40


def test_the_rating_is_the_edge_of_its_matrix():
    rng, ratings = np.random.default_rng(2), []
    for _ in range(25):
        filt, h, tau = random_filter(rng), spread(rng, 1e-3, 0.05), spread(rng, 1e-5, 5e-3)
        k3 = spread(rng, 0.1, 0.9) / h
        gains = Gains(0.0, -k3 * filt.lt * rng.uniform(0.8, 1.2), k3)
        ratings.append(g := largest_conductance(filt, gains, h, tau))
        for side in (-1, 1) if np.isfinite(g) else ():
            near = g + side * 0.002 * abs(g)
            assert passes_link_test(filt, gains, h, tau, near) == (side < 0)
            assert passes_on_a_frequency_grid(filt, gains, h, tau, near) == (side < 0)
    assert sum(g > 0 for g in ratings) > 10
    assert any(-np.inf < g < 0 for g in ratings)


def test_gains_with_k1_pass_for_resistive_lines_only():
    gains = Gains(-0.01, -0.04, 20)
    for test in (passes_link_test, passes_on_a_frequency_grid):
        assert [test(FIRST, gains, 0.008, tau) for tau in (0, 1e-4)] == [True, False]


def test_each_certified_age_is_the_edge_of_its_test():
    gains = Gains(0.0, -30 * FIRST.lt, 30.0)
    ages = certified_ages(FIRST, gains)
    assert ages[PASSIVITY] == pytest.approx(1 / 30)
    for test, age in ages.items():
        assert test in certificate.tests_passed(FIRST, gains, age)
        assert test not in certificate.tests_passed(FIRST, gains, age * 1.0001)


@pytest.mark.parametrize("gains", [Gains(-0.01, -0.054, 30), Gains(0, -0.055, 30)])
def test_gains_beside_the_passive_family_have_only_the_link_test(gains):
    assert certificate.tests_passed(FIRST, gains, 0.005) == {LINK_TEST}


@pytest.mark.parametrize(
    ("gains", "independent", "low", "high"),
    [
        ((0, -0.054, 30), True, 0.03333, 0.03334),
        (LABORATORY_GAINS[0], True, 1e-4, 2e-3),
        ((0, 0, 112), False, 0, 0),
        ((1, -1, 1), False, 0, 0),
        ((0, 0, 0), False, 0, 0),
        ((-1e12, -1e12, 1e12), True, 0, 0),
    ],
)
def test_certify(call, gains, independent, low, high):
    flag = f"--gains={','.join(map(str, gains))}"
    result = json.loads(call("certify", *FLAGS, flag, "--json").out)
    assert result["line_independent"] is independent
    assert low <= result["max_age"] <= high
    text = call("certify", *FLAGS, flag).out
    assert ("do NOT meet" in text, "no command age" in text) == (not independent, not high)


@pytest.mark.parametrize("flags", [(), ("--gains=1,2",), ("--gains=0,nan,1",), ("--gains=a,b,c",)])
def test_certify_needs_three_gains(call, flags):
    printed = call("certify", *FLAGS, *flags, "--json", status=2)
    assert not printed.out
    assert "--gains" in printed.err
