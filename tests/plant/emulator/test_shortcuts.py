"""What makes pnpgrid quick gives the numbers of the plain way."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import BROKERS, alone, line, simulate, trio, wait_for

from pnpgrid import lab
from pnpgrid.agents.core import Agent
from pnpgrid.bus import codec
from pnpgrid.bus import messages as m
from pnpgrid.bus.connection import Connection
from pnpgrid.bus.layouts import Layouts
from pnpgrid.bus.topics import Topics
from pnpgrid.lab.inputs.scenario.generated import generate
from pnpgrid.lab.output import progress
from pnpgrid.plant.emulator import transition
from pnpgrid.plant.emulator.circuit import Circuit
from pnpgrid.plant.emulator.stepper import Stepper


def test_a_whole_tick_at_once_is_the_general_step():
    circuit, u = Circuit(lab.scenario(trio()).experiment.network), [49.0, 51.0, 50.0]
    state = circuit.settle(np.random.default_rng(1).uniform(1, 50, circuit.shape.size))
    stepper = Stepper(circuit, 0.004, None).with_tick()
    both = stepper.tick(state, u), stepper.advance(state, np.array(u))
    for quick, plain in zip(*both, strict=True):
        assert quick == pytest.approx(plain, rel=1e-11)


@pytest.mark.parametrize("bus", [{"c": 1e-3, "load": {"p": 50}}, {"load": {"r": 20}}])
def test_solving_for_the_voltages_alone_is_solving_for_everything(bus, monkeypatch):
    values = {**generate("random", 130, 0), "bus": [{"id": "b", **bus}]}
    values["line"] += [line(1, "b", l=1e-5), line(2, "b", l=2e-5), line(3, 9)]
    circuit, rng = Circuit(lab.scenario(values).experiment.network), np.random.default_rng(0)
    state, u = rng.uniform(47, 49, (2, circuit.shape.size)), rng.uniform(47, 49, (2, 130))
    quick = Stepper(circuit, 4e-3, None).advance(state, u)
    monkeypatch.setattr(transition, "_voltage_solve_flow", transition._full_solve_flow)
    plain = Stepper(circuit, 4e-3, None).advance(state, u)
    assert not circuit.dense
    assert np.hstack(quick) == pytest.approx(np.hstack(plain), abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "ohms", "seed"),
    [(30, 0.3, 0), (30, 0.3, 1), (30, 0.3, 2), (85, 0.3, 0), (85, 0.01, 1)],
)
def test_a_large_grids_peaks_are_within_a_hundredth_of_a_fine_waveforms(tmp_path, size, ohms, seed):
    values, rng = {**generate("random", size, seed), "period": "4 ms"}, np.random.default_rng(seed)
    for cable in values["line"]:
        cable.update(r=rng.uniform(ohms / 10, ohms), l=rng.uniform(1e-6, 9e-5) * rng.integers(2))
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
    own, other = (Connection(broker.address, ["a/#"], suppress_echoes=x) for x in (spare, False))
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


NUMBERS = st.floats() | st.floats(-100, 100) | st.sampled_from([0, 1e18, None])
TICKS = st.integers(-1, 300) | st.sampled_from([2**16, 2**32 - 1, 2**32])
IDS = st.tuples(st.sampled_from(["plant", "dgu/é"]), st.just("p"), st.sampled_from("ab"), TICKS)
MEASUREMENTS = st.builds(
    lambda ids, *rest: m.Measurement(*ids, *rest), IDS, *[NUMBERS] * 5, st.booleans(), NUMBERS
)
COMMANDS = st.builds(
    lambda ids, *rest: m.Command(*ids, *rest),
    IDS,
    NUMBERS,
    NUMBERS,
    st.sampled_from([None, [1, 2]]),
)


def outcome(decode, *arguments):
    try:
        return repr(decode(*arguments))  # which tells 1 from 1.0 and True
    except codec.DropError as fault:
        return str(fault)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.lists(MEASUREMENTS | COMMANDS, max_size=6))
def test_layouts_say_and_read_what_the_codec_does(messages):
    sender, receiver = Layouts(), Layouts()
    for message in messages * 2:
        plain, packed = codec.encode(message), sender.encode("t", message)
        expected = outcome(codec.decode, plain)
        assert outcome(codec.decode, packed) == expected
        for payload in (packed, packed, plain):
            assert outcome(receiver.decode, "t", payload) == expected


def test_a_known_layout_needs_no_msgpack_and_hides_no_damage(monkeypatch):
    join = m.Join("dgu/1", "p", "a", *[1.0] * 7, gains=[1.0, 2.0, 3.0])
    command = m.Command("dgu/1", "p", "a", 7, 48.5, 0.25)
    (layouts := Layouts()).prepare(join, "up", "down")
    with monkeypatch.context() as patch:
        patch.setattr("pnpgrid.bus.layouts.codec", None)
        payload = layouts.encode("up", command)
        assert layouts.decode("up", payload) == command
    for at, byte in product(range(len(payload)), b"\x00\x7f\xff"):
        damaged = payload[:at] + bytes([byte]) + payload[at + 1 :]
        layouts.decode("up", payload)
        assert outcome(layouts.decode, "up", damaged) == outcome(codec.decode, damaged)


def test_agents_that_join_together_beat_apart():
    def beats():
        agent = Agent(lab.scenario(alone()).agents["1"], Topics("g"), lambda *_: None)
        agent.receive(m.Sigma(m.PLANT, "p", 10.0, 0.004, "realtime", 1.0), 0.0)
        agent.receive(m.Verdict(m.PLANT, "p", agent.incarnation, "accepted", True, ""), 0.0)
        return [tick for tick in range(1, 100) if agent.poll(tick * 0.05)]

    each = [beats() for _ in range(60)]
    assert max(np.diff(ticks).max() for ticks in each) <= 21
    assert np.bincount([ticks[-1] for ticks in each]).max() < 20
