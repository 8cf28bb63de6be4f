"""`linearise` against `check`, against runs, and against the circuit on paper."""

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from support import alone, dgu, feeder, line, simulate, trio

from pnpgrid import lab


def mixed(**changes):
    """Buses with and without capacitance, inductors in series, constant power, and a delay."""
    values = trio(start="equilibrium", duration=0.4, **changes)
    values["dgu"][0].update(load={"r": 10, "p": 100}, link={"delay": "4 ms"})
    values["bus"] = [{"id": "a", "load": {"p": 150}}, {"id": "j"}, {"id": "c", "c": 1e-3}]
    values["line"] += [line(1, "a"), line("a", 3), line(2, "j", l=2e-5), line("j", "c", l=3e-5)]
    return values


SHARING = {
    "rating": 20,
    "sharing": True,
    "peer": [{"between": x} for x in ([1, 2], [2, 3], [3, 1])],
}


def distance(ours, theirs):
    gaps = np.abs(np.subtract.outer(ours, theirs)) / (1 + np.abs(theirs))
    assert len(ours) == len(theirs)
    return gaps[linear_sum_assignment(gaps)].max()


@pytest.mark.parametrize(
    ("source", "topology"),
    [("paper", 0), ("paper", 3), ("sharing", 2), (mixed(), 0), (mixed(droop=0.1, **SHARING), 0)],
)
def test_its_eigenvalues_are_those_of_check(source, topology):
    found = lab.check(source).topologies[topology]
    for part, sampled, tolerance in (("continuous", False, 1e-9), ("sampled", True, 1e-3)):
        pairs = [z for island in found.islands for z in getattr(island, part).eigenvalues]
        model = lab.linearise(source, found.at, sampled=sampled)
        theirs = np.array(pairs) @ [1, 1j]
        assert distance(model.eigenvalues(), theirs) < tolerance  # a delay's zeros are ill-posed
        assert model.A.shape == (len(set(model.states)),) * 2
        assert model.D.shape == (len(model.outputs), len(model.inputs))


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [{}, {"droop": 0.1}, {"prefilter": "20 ms"}, {"compensator": "50 ms"}, SHARING],
    ids=lambda keys: next(iter(keys), "plain"),
)
@pytest.mark.parametrize(
    ("name", "event"),
    [
        ("vref_2", {"do": "vref", "dgu": 2, "vref": 48.11}),
        ("load_2", {"do": "load", "dgu": 2, "load": {"r": 6, "i": 0.01}}),
        ("load_a", {"do": "load", "bus": "a", "load": {"p": 150, "i": 0.01}}),
    ],
)
def test_its_step_response_is_that_of_a_small_step_in_a_run(tmp_path, keys, name, event):
    values, at = mixed(**keys), 6 if keys is SHARING else 0.04
    values.update(duration=at + 0.3, event=[{"at": at, **event}])
    frame = simulate(tmp_path, values).frame().iloc[round(at / 0.004) - 1 :]
    model = lab.linearise(values, sampled=True)
    run = frame[model.outputs].to_numpy()
    assert run[0] == pytest.approx([model.operating_point[y] for y in model.outputs], abs=1e-5)
    x, k, linear = np.zeros(len(model.A)), model.inputs.index(name), []
    for _ in run[1:]:
        linear.append(model.C @ x + 0.01 * model.D[:, k])
        x = model.A @ x + 0.01 * model.B[:, k]
    assert run[1:] - run[0] == pytest.approx(np.array(linear), abs=4e-3 * np.abs(linear).max())


def test_the_open_loop_is_the_filter_and_converts_to_python_control():
    system = lab.linearise(trio(dgu=[dgu("a.b")], line=[]), loop="open").to_control()
    s = 300j
    impedance = 1 / (1 / (0.2 + 1.8e-3 * s) + 2.2e-3 * s + 0.1)
    assert system["V_a:b", "load_a:b"](s) == pytest.approx(-impedance)
    assert system["V_a:b", "u_a:b"](s) == pytest.approx(impedance / (0.2 + 1.8e-3 * s))
    sampled = lab.linearise(alone(), loop="open", sampled=True)
    held = lab.linearise(alone(), loop="open").to_control().sample(0.004)
    assert np.hstack([sampled.A, sampled.B]) == pytest.approx(np.hstack([held.A, held.B]))


@pytest.mark.parametrize("keys", [{}, {"prefilter": "20 ms", "compensator": "50 ms"}, SHARING])
def test_the_sampled_loop_tends_to_the_continuous_one(keys):
    values = {**trio(**keys), "period": "5 us", "max_age": "20 ms"}
    continuous, sampled = (lab.linearise(values, sampled=x).to_control() for x in (False, True))
    assert sampled(np.exp(20j * 5e-6)) == pytest.approx(continuous(20j), abs=5e-3)


def test_a_dead_bus_is_left_out_and_a_users_class_leaves_only_the_open_loop():
    values = feeder(0.1, c=1e-3, event=[{"at": 1, "do": "open", "between": [1, "b"]}])
    assert "V_b" in lab.linearise(values).states
    assert lab.linearise(values, "1 s").states == ["V_1", "I_1", "integrator_1"]
    with pytest.raises(lab.BadInputError, match=r'own class.*loop="open"'):
        lab.linearise(alone(controller="droop"))
    assert lab.linearise(alone(controller="droop"), loop="open").inputs == ["u_1", "load_1"]
    with pytest.raises(lab.BadInputError, match="after the end of the run"):
        lab.linearise(values, 3)
