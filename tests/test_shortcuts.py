"""What makes pnpgrid quick gives the numbers of the plain way."""

import numpy as np
import pytest
from support import BROKERS, alone, line, simulate, trio, wait_for

from pnpgrid import lab
from pnpgrid.bus.connection import Connection
from pnpgrid.lab import progress
from pnpgrid.lab.inputs.generated import generate
from pnpgrid.plant.emulator.circuit import Circuit
from pnpgrid.plant.emulator.stepper import Stepper


def stepper_for(**load):
    values = trio()
    for dgu in values["dgu"][1:]:
        dgu["load"] = {"r": 8, **load}
    circuit = Circuit(lab.scenario(values).experiment.network)
    state = np.random.default_rng(1).uniform(1, 5, circuit.shape.size)
    state[circuit.shape.V] += 45
    return Stepper(circuit, 0.004, None).with_tick(), circuit.settle(state)


@pytest.mark.parametrize("load", [{}, {"p": 200}, {"i": 3}, {"p": -150, "i": 1}])
def test_a_whole_tick_at_once_is_its_substeps_in_turn(load):
    (stepper, state), u = stepper_for(**load), [49.0, 51.0, 50.0]
    for quick, plain in zip(
        stepper.tick(state, u), stepper.advance(state, np.array(u)), strict=True
    ):
        assert quick == pytest.approx(plain, rel=1e-11)


def test_a_tick_in_which_a_load_falls_below_its_knee_is_left_to_the_substeps():
    stepper, state = stepper_for(p=200, v_min=40)
    assert stepper.advance(state, np.zeros(3))[0][1] < 40 < state[1]
    assert stepper.tick(state, [0.0] * 3) is None


@pytest.mark.parametrize("bus", [{"c": 1e-3, "load": {"p": 50}}, {"load": {"r": 20}}])
def test_solving_for_the_voltages_alone_is_solving_for_everything(bus):
    values = {**generate("random", 130, 0), "bus": [{"id": "b", **bus}]}
    values["line"] += [line(1, "b", l=1e-5), line(2, "b", l=2e-5), line(3, 9)]
    circuit, rng = Circuit(lab.scenario(values).experiment.network), np.random.default_rng(0)
    state, u = rng.uniform(47, 49, (2, circuit.shape.size)), rng.uniform(47, 49, (2, 130))
    quick, plain = (Stepper(circuit, 4e-3, None, shortcuts=x).advance(state, u) for x in (1, 0))
    assert not circuit.dense
    assert np.hstack(quick) == pytest.approx(np.hstack(plain), abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_large_grids_peaks_are_within_a_hundredth_of_a_fine_waveforms(tmp_path, seed):
    values, rng = {**generate("random", 30, seed), "period": "4 ms"}, np.random.default_rng(seed)
    for cable in values["line"]:
        cable.update(r=rng.uniform(0.03, 0.3), l=rng.uniform(1e-6, 9e-5) * rng.integers(2))
    values["event"][0].update(at=0.4, force=True)
    values["event"][1].update(at=0.6)
    run = simulate(tmp_path, {**values, "duration": 0.8})
    fine, report = run.arrays("10 us"), run.report()
    deviation = abs(fine["V"] - [dgu["vref"] for dgu in report["dgus"].values()])
    for event in report["events"]:
        peaks = deviation[(fine["t"] >= event["at"]) & (fine["t"] <= event["until"])].max(axis=0)
        found = [dgu["peak_deviation"] for dgu in event["dgus"].values()]
        assert found == pytest.approx(peaks, rel=0.01, abs=2e-4)
    currents = [dgu["peak_current"] for dgu in report["dgus"].values()]
    assert currents == pytest.approx(abs(fine["I"]).max(axis=0), rel=0.01)


@pytest.mark.parametrize("spare", [True, False])
@pytest.mark.parametrize("broker", BROKERS, indirect=True)
def test_a_connection_knows_whether_its_own_messages_come_back(broker, spare):
    own, other = (Connection(broker.address, ["a/#"], spare_echoes=x) for x in (spare, False))
    heard = {own: [], other: []}
    for connection in heard:
        connection.wait_connected()

    def has_heard(connection, topic):
        heard[connection] += [topic for topic, _ in connection.poll(0.01)]
        return topic in heard[connection]

    own.send([("a/own", b"1")])
    wait_for(lambda: has_heard(other, "a/own"))
    other.send([("a/other", b"2")])
    wait_for(lambda: has_heard(own, "a/other"))
    assert ("a/own" in heard[own]) == own.echoes
    assert own.echoes or spare
    assert not (spare and own.echoes and broker.kind == "mosquitto")
    for connection in heard:
        connection.close()


def test_a_long_summary_shows_its_progress_in_a_command_and_never_in_python(
    tmp_path, call, capsys, monkeypatch
):
    monkeypatch.setattr(progress, "PATIENCE", -1)
    run = simulate(tmp_path, alone(event=[{"at": 1, "do": "vref", "dgu": 1, "vref": 47}]))
    run.report()
    assert "left" not in capsys.readouterr().err
    assert "%|" in call("report", run.folder, "--json").err
