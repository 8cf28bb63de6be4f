"""The plant's physics against mathematics."""

from dataclasses import replace

import numpy as np
import pytest
from support import dgu, line, paper, simulate, trio

from pnpgrid.bus.hardware import Hardware
from pnpgrid.lab.inputs.scenario.generated import TOPOLOGIES, generate
from pnpgrid.plant.emulator import circuit, transition
from pnpgrid.plant.emulator.circuit import Circuit
from pnpgrid.plant.emulator.stepper import Stepper
from pnpgrid.plant.grid.equilibrium import state_at_rest
from pnpgrid.plant.grid.load import Load, Loads
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.parts import Bus, Dgu, Line


def test_step_response_and_its_integral_match_the_closed_form():
    R, L, C, t = 0.2, 1.8e-3, 2.2e-3, 0.0137
    stepper = Stepper(Circuit(Network((Dgu("1", Hardware(R, L, C, 100), 48),))), t, None)
    (V, I), (integral,) = stepper.advance(np.zeros(2), np.array([10.0]))
    decay = R / (2 * L)
    w = np.sqrt(1 / (L * C) - decay**2)
    envelope = np.exp(-decay * t)
    assert pytest.approx(10 * (1 - envelope * (np.cos(w * t) + decay / w * np.sin(w * t)))) == V
    assert pytest.approx(10 / (L * w) * envelope * np.sin(w * t)) == I
    assert integral == pytest.approx(10 * t - L * I - R * C * V)  # the inductor's law, integrated


def test_a_bus_is_kron_reduced_and_still_reported(tmp_path):
    values = trio(duration=6, dgu=[dgu(1), dgu(2, vref=47.5)], bus=[{"id": "b", "load": {"r": 4}}])
    values["line"] = [line(1, "b", 0.2), line("b", 2, 0.3)]
    run = simulate(tmp_path, values)
    V = (48 / 0.2 + 47.5 / 0.3) / (1 / 0.2 + 1 / 0.3 + 1 / 4)
    assert run.report()["buses"]["b"]["final_voltage"] == pytest.approx(V, abs=1e-6)
    assert run.arrays()["line_I"][-1] == pytest.approx([(48 - V) / 0.2, (V - 47.5) / 0.3], abs=1e-5)


def test_two_lines_through_a_bare_junction_are_one_line(tmp_path):
    pair = trio(duration=0.3, dgu=[dgu(1), dgu(2, vref=40)])
    direct = simulate(tmp_path, {**pair, "line": [line(1, 2, 0.5, l=3e-3)]}, "direct")
    pair["bus"] = [{"id": "j"}, {"id": "dead"}]
    pair["line"] = [line(1, "j", 0.2, l=1e-3), line("j", 2, 0.3, l=2e-3)]
    split = simulate(tmp_path, pair, "split").arrays()
    assert split["V"] == pytest.approx(direct.arrays()["V"], abs=1e-9)
    assert not split["bus_V"][:, 1].any()


@pytest.mark.parametrize(
    ("V", "current"), [(0, 0), (10, 2 + 2.5), (20, 4 + 5), (50, 4 + 2), (-10, -4.5)]
)
def test_a_zip_load_is_a_resistance_below_its_knee(V, current):
    assert Loads([Load(None, 4, 100, 20)]).current(np.array([V])) == pytest.approx([current])


def test_the_stiffest_load_allowed_is_still_its_resistance_below_the_knee(tmp_path):
    def voltages(name, load):
        values = trio(duration=0.02, dgu=[dgu(1)], line=[line(1, "b", l=2e-5)])
        values["bus"] = [{"id": "b", "c": 6e-6, "load": load}]
        return simulate(tmp_path, values, name).arrays()["bus_V"]

    assert voltages("i", {"i": 10}) == pytest.approx(voltages("r", {"r": 3.36}), abs=1e-3)


def test_equilibrium_with_a_constant_power_bus_solves_its_quadratic():
    bus = Bus("b", 1e-3, Load(p=500, v_min=30))
    network = Network(
        (Dgu("1", Hardware(0.2, 1e-3, 1e-3, 100), 48),), (Line(("1", "b"), 0.4),), (bus,)
    )
    V = (48 + np.sqrt(48**2 - 4 * 500 * 0.4)) / 2
    assert state_at_rest(network) == pytest.approx([V, 48, 500 / V, 500 / V])
    overloaded = replace(network, buses=(replace(bus, load=Load(p=5000, v_min=30)),))
    assert state_at_rest(overloaded)[0] == pytest.approx(48 * 0.18 / 0.58)  # 30²/5000 = 0.18 Ω


@pytest.mark.parametrize("topology", TOPOLOGIES)
@pytest.mark.slow
def test_the_sparse_step_follows_the_exact_one(tmp_path, monkeypatch, topology):
    values = {**generate(topology, 40, 1), "duration": 0.6}
    values["bus"] = [{"id": "b", "load": {"r": 5}}]
    values["line"].append(line("b", 2))
    values["event"] = [
        {"at": 0.1, "do": "plug", "dgu": 40, "force": True},
        {"at": 0.3, "do": "unplug", "dgu": 1},
    ]
    exact = simulate(tmp_path, values, "exact")
    peak = exact.report()["events"][1]["peak_deviation"]
    monkeypatch.setattr(circuit, "DENSE_LIMIT", 0)
    sparse = simulate(tmp_path, values, "sparse")
    assert 0 < np.abs(sparse.arrays()["V"] - exact.arrays()["V"]).max() < 1e-4
    assert sparse.report()["events"][1]["peak_deviation"] == pytest.approx(peak, abs=1e-4)


@pytest.mark.parametrize("seed", range(30))
def test_buses_that_are_kept_as_unknowns_move_as_if_they_were_eliminated(monkeypatch, seed):
    """Among them are loaded ones, ones between inductors, and dead ones."""
    rng = np.random.default_rng(seed)
    dgus = tuple(Dgu(f"{k}", Hardware(0.2, 2e-3, 2e-3, 100), 48) for k in range(2))
    buses = tuple(
        Bus(f"b{k}", rng.choice([0, 0, 0, 1e-4]) * bool(k), Load(rng.choice([None, None, 8.0])))
        for k in range(9)
    )
    ids = [node.id for node in (*dgus, *buses)]
    lines = tuple(
        Line(tuple(map(str, rng.choice(ids, 2, replace=False))), 0.3, rng.choice([0, 1e-3, 2e-4]))
        for _ in range(10)
    )
    network, u = Network(dgus, lines, buses), np.array([50.0, 45.0])
    start = rng.uniform(-1, 1, network.shape.size)
    fed = [place for places in network.places for place in places.state]

    def follow():
        stepper = Stepper(model := Circuit(network), 4e-3, None)
        states = [model.settle(start)]
        for _ in range(3):
            states.append(stepper.advance(states[-1], u)[0])
        return model, np.array(states)[:, fed], model.dense_A() @ states[-1][model.dynamic]

    _, exact, rate = follow()
    monkeypatch.setattr(circuit, "DENSE_LIMIT", 0)
    monkeypatch.setattr(transition, "TOLERANCE", 1e-11)
    model, kept, kept_rate = follow()
    assert model.junctions
    assert kept == pytest.approx(exact, abs=1e-5)
    assert kept_rate == pytest.approx(rate, rel=1e-5, abs=0.1)


def test_switching_ripple_has_the_textbook_size_around_the_averaged_waveform(tmp_path):
    values = trio(dgu=[dgu(1)], line=[], model="switching", switching_frequency="10 kHz")
    fine = simulate(tmp_path, values).arrays("2.5 us")
    I, duty = fine["I"][-41:-1, 0], fine["u"][-2, 0] / 100
    assert np.ptp(I) == pytest.approx(100 * duty * (1 - duty) / (1.8e-3 * 1e4), rel=0.03)
    assert (I.mean(), fine["V"][-41:-1].mean()) == pytest.approx((4.8, 48), abs=1e-3)


def test_a_profile_sets_only_the_parts_of_a_load_that_it_names(tmp_path):
    (tmp_path / "day.csv").write_text("t (ms),P (W)\n0,0\n1000,96\n3000,48\n")
    run = simulate(tmp_path, trio(duration=5, dgu=[dgu(1, profile="day.csv")], line=[]))
    I = run.arrays()["I"][:, 0]
    assert I[[249, 749, -1]] == pytest.approx([4.8, 6.8, 5.8], abs=1e-3)
    assert run.report()["events"] == []


def test_noise_is_seeded_and_leaves_the_true_state_in_the_trace(tmp_path):
    def voltages(name, **changes):
        values = paper(duration=3, event=[], **changes)
        return simulate(tmp_path, values, name).arrays()["V"]

    noise = {"v": "50 mV", "i": "50 mA"}
    first = voltages("a", noise=noise, seed=1)
    assert np.array_equal(first, voltages("b", noise=noise, seed=1))
    assert not np.array_equal(first, voltages("c", noise=noise, seed=2))
    assert 1e-3 < np.std(first - voltages("d")) < 0.05
