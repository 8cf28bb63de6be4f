"""The LMI and the explicit design, and `pnpgrid design`."""

import json
from itertools import product

import numpy as np
import pytest
from support.floquet import spread

from pnpgrid.agents import lmi
from pnpgrid.agents.certificate import lyapunov_matrix
from pnpgrid.agents.config import SOLVERS, Recipe, Weights
from pnpgrid.agents.design import design, largest_k3
from pnpgrid.bus.errors import RunError
from pnpgrid.bus.hardware import Filter
from pnpgrid.bus.messages import PASSIVITY
from pnpgrid.lab.inputs.scenario.scenario import load_scenario

FIRST = Filter(0.2, 1.8e-3, 2.2e-3)
FLAGS = ("--rt", "0.2", "--lt", "1.8mH", "--ct", "2.2 mF")
RANGES = [(0.005, 2.5), (5e-5, 3e-2), (5e-5, 5e-2), (1e-3, 0.2), (0.01, 1000)]  # filter, age, σ̄


def assert_lyapunov(filt, gains, P, sigma):
    """The paper's assumptions, by NumPy's eigenvalues and not by the product's check."""
    (rt, lt, ct), (k1, k2, k3), P = filt, gains, np.array(P)
    F = np.array([[0, 1 / ct, 0], [(k1 - 1) / lt, (k2 - rt) / lt, k3 / lt], [-1, 0, 0]])
    unit = np.sqrt(np.outer(np.diag(P), np.diag(P)))
    half = P @ F / unit
    assert P[0] == pytest.approx([sigma * ct, 0, 0])
    assert np.linalg.eigvalsh(P / unit)[0] > 0
    assert np.linalg.eigvalsh(half + half.T)[-1] < 1e-9 * abs(half).max()
    assert np.linalg.eigvals(F).real.max() < 0


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.slow
def test_every_corner_and_interior_point_has_a_certificate(solver):
    rng = np.random.default_rng(2)
    inside = [[spread(rng, *ends) for ends in RANGES] for _ in range(24)]
    for rt, lt, ct, age, sigma in [*product(*RANGES), *inside]:
        filt = Filter(rt, lt, ct)
        gains, P, tests, _ = design(filt, sigma, age, Recipe(solver=solver))
        assert_lyapunov(filt, gains, P, sigma)
        assert PASSIVITY in tests
        assert (gains.k1, gains.k2) == (0, pytest.approx(-gains.k3 * lt, rel=1e-9))
        assert gains.k3 * (age + 0.2 * lt / rt) <= 0.8 + 1e-9


@pytest.mark.parametrize("solver", SOLVERS)
def test_without_link_constraints_the_corners_are_solved_too(solver):
    for point in product(*RANGES[:3]):
        filt = Filter(*point)
        result = design(filt, 10, 0.02, Recipe(solver=solver, link_constraints=False))
        assert_lyapunov(filt, result.gains, result.P, 10)


@pytest.mark.parametrize("recipe", [Recipe(), Recipe(solver="clarabel"), Recipe("explicit")])
def test_reference_gains_of_the_link_design(recipe):
    filters = [agent.filter for agent in load_scenario("paper").agents.values()]
    k3 = [design(filt, 10, 0.02, recipe).gains.k3 for filt in filters]
    assert k3 == pytest.approx([36.70, 37.50, 32.79, 37.74, 38.83, 38.40], abs=0.005)


@pytest.mark.parametrize("solver", SOLVERS)
def test_reference_gains_without_link_constraints(solver):
    result = design(FIRST, 10, 0.02, Recipe(solver=solver, link_constraints=False))
    assert result.gains == pytest.approx((-0.642, -0.458, 210.3), rel=2e-3)
    assert np.array(result.P) == pytest.approx(np.array(lyapunov_matrix(FIRST, result.gains, 10)))
    assert not result.tests
    assert "its limit is 20 ms" in result.reason


def test_sigma_only_scales_p():
    low, high = (design(FIRST, sigma, 0.02, Recipe(link_constraints=False)) for sigma in (0.1, 100))
    assert low.gains == high.gains
    assert np.array(high.P) == pytest.approx(1000 * np.array(low.P))


def test_the_explicit_design_is_the_limit_of_a_growing_weight_on_speed():
    recipes = [Recipe(weights=Weights(speed=speed)) for speed in (0.01, 0.1, 1e3)]
    slow, faster, fastest = (design(FIRST, 10, 0.002, recipe).gains.k3 for recipe in recipes)
    assert slow < faster < fastest == pytest.approx(largest_k3(FIRST, 0.002, 0.2))


@pytest.mark.parametrize("answer", [(1.0, 5.0, 3.0), (0.5, 0.0, 1.0), (np.nan, 0.0, 3.0)])
def test_a_wrong_answer_from_the_solver_is_refused(monkeypatch, answer):
    monkeypatch.setattr(lmi, "_minimise", lambda *_: answer)
    design.cache_clear()
    with pytest.raises(RunError):
        design(FIRST, 10, 0.02, Recipe(link_constraints=False))


@pytest.mark.parametrize("method", ["lmi", "explicit"])
def test_design_json(call, method):
    flags = ("--sigma", 3, "--max-age", "50ms", "--method", method, "--json")
    result = json.loads(call("design", *FLAGS, *flags).out)
    assert result["certified"] is True
    assert result["gains"][2] == pytest.approx(0.8 / 0.0518)
    assert result["max_age"] >= 0.05
    assert_lyapunov(FIRST, result["gains"], result["P"], 3)


def test_printed_gains_can_be_handed_to_certify(call):
    flag = call("design", *FLAGS).out.splitlines()[0].removeprefix("gains: ")
    assert "up to 27.249 ms old" in call("certify", *FLAGS, flag).out  # 27.25 is just too much


def test_a_fast_design_says_that_it_is_not_certified(call):
    assert "NOT certified" in call("design", *FLAGS, "--no-link-constraints").out
    assert not json.loads(call("design", *FLAGS, "--no-link-constraints", "--json").out)[
        "certified"
    ]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--rt=-1", "--lt", "2mF"), ["3 problems", "--rt", "capacitance", "--ct is missing"]),
        ((*FLAGS, "--solver", "osqp"), ["scs", "clarabel"]),
        ((*FLAGS, "--sigma", "0", "--max-age", "nan"), ["--sigma", "--max-age"]),
        ((*FLAGS, "--weights", "1,0,1,1"), ["above zero"]),
        ((*FLAGS, "--method", "explicit", "--no-link-constraints"), ["always has"]),
    ],
)
def test_bad_input(call, flags, words):
    printed = call("design", *flags, "--json", status=2)
    assert not printed.out
    assert [word for word in words if word not in printed.err] == []
