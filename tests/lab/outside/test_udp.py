"""Packets, and what the plant does with bad ones. The test itself plays the rig."""

import socket
import struct
from contextlib import closing
from math import inf, nan

import pytest
from support import alone

from pnpgrid import lab
from pnpgrid.bus.broker import LOOPBACK
from pnpgrid.lab.outside import udp_backend
from pnpgrid.lab.outside.choice import backend_for
from pnpgrid.lab.outside.packets import Layout
from pnpgrid.plant.grid.events import Trip


def scenario(**udp):
    udp = {"listen": 5001, "send": 5002, "inputs": ["V_1", "I_1"], "outputs": ["u_1"]} | udp
    return lab.scenario(alone() | {"plant": {"udp": udp}})


def packed(**udp):
    plant = scenario(**udp).experiment.outside.device
    return Layout(plant.outputs, plant.align).pack({"u_1": 48.5, "on": 1}, count=7, t=0.25)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"preset": "typhoon"}, struct.pack("<f", 48.5)),
        ({"preset": "rtds"}, struct.pack(">f", 48.5)),
        ({"preset": "opal"}, struct.pack("<hihd", 0, 7, 8, 48.5)),
        ({"preset": "villas-header"}, struct.pack("<IIIf", 7, 0, 0, 48.5)),
        (
            {"preset": "simulink", "align": 4, "outputs": [{"name": "on", "type": "B"}, "u_1"]},
            struct.pack("<B3xd", 1, 48.5),
        ),
        ({"type": ">h", "outputs": [{"name": "u_1", "scale": 0.01}]}, struct.pack(">h", 4850)),
        ({"type": ">h", "outputs": [{"name": "u_1", "scale": 1e-4}]}, struct.pack(">h", 32767)),
        ({"outputs": [{"constant": 9, "type": "H"}, "time"]}, struct.pack("<Hf", 9, 0.25)),
    ],
)
def test_layouts(keys, expected):
    assert packed(**keys) == expected


@pytest.mark.parametrize(
    ("keys", "text"),
    [
        ({"send": "rig.local:5002"}, "IP address and port of one machine"),
        ({"send": "0.0.0.0:5002"}, "IP address and port of one machine"),
        ({"type": "float"}, "type of Python's struct"),
        ({"safe": {"u_2": 0}}, "not among the outputs"),
        ({"timeout": "4 ms"}, "at least 5 periods"),
        ({"inputs": ["V_1", "V_1"]}, "listed twice"),
    ],
)
def test_a_wrong_key(keys, text):
    with pytest.raises(lab.BadInputError, match=text):
        scenario(**keys)


def test_a_port_alone_is_on_loopback_and_only_real_time_will_do():
    assert scenario().experiment.outside.device.listen == (LOOPBACK, 5001)
    with pytest.raises(lab.BadInputError, match="needs the realtime clock"):
        lab.run(scenario(), clock="lockstep")
    with pytest.raises(lab.BadInputError, match="needs the realtime clock"):
        lab.simulate(scenario()).reset()


class Rig:
    """A socket, and a backend whose clock stands still until the test moves it."""

    def __init__(self, monkeypatch):
        self.socket, self.now = socket.socket(type=socket.SOCK_DGRAM), 0.0
        self.socket.bind((LOOPBACK, 0))
        self.socket.settimeout(30)
        with socket.socket(type=socket.SOCK_DGRAM) as free:
            free.bind((LOOPBACK, 0))
            self.plant = free.getsockname()
        self.experiment = scenario(
            listen=self.plant[1],
            send=self.socket.getsockname()[1],
            inputs=["counter", "V_1", "I_1"],
            outputs=["u_1", "enable"],
            safe={"u_1": 2, "enable": -1},
        ).experiment
        self.backend = backend_for(self.experiment)
        self.sleep = self.select = lambda *_: self.send(0, 10)  # which answers a waiting backend
        monkeypatch.setattr(udp_backend, "time", self)
        monkeypatch.setattr(udp_backend, "select", self)
        self.backend.start()
        assert self.received() == (2, -1)
        assert self.backend.sense().is_fresh
        self.backend.warnings.clear()

    def monotonic(self):
        return self.now

    def send(self, count, V):
        self.socket.sendto(struct.pack("<3f", count, V, 1), self.plant)

    def received(self):
        return struct.unpack("<2f", self.socket.recv(100))

    def tick(self, seconds=0.004):
        """Command 48 V. Return what the rig gets, and what the backend senses next."""
        self.backend.step([48.0])
        self.now += seconds
        return self.received(), self.backend.sense()


@pytest.fixture
def rig(monkeypatch):
    rig = Rig(monkeypatch)
    with rig.socket, closing(rig.backend):
        yield rig


@pytest.mark.parametrize(
    ("packet", "text"),
    [
        (struct.pack("<2f", 1, 20), "has 8 bytes, but the inputs make 12 bytes"),
        (struct.pack("<3f", 1, nan, 1), "has nan for V_1"),
        (struct.pack("<3f", 1, 20, inf), "has inf for I_1"),
        (struct.pack("<3f", 0, 20, 1), "stale"),
    ],
)
def test_a_bad_packet_never_reaches_an_agent(rig, packet, text):
    rig.socket.sendto(packet, rig.plant)
    _, sensed = rig.tick()
    assert not sensed.is_fresh
    assert sensed.readings.V == [10]
    assert text in rig.backend.warnings[0]
    rig.send(2, 30)
    _, sensed = rig.tick()
    assert sensed.is_fresh
    assert sensed.readings.V_integral == pytest.approx([(10 + 30) / 2 * 0.008])


def test_another_senders_packet_is_not_taken(rig):
    with socket.socket(type=socket.SOCK_DGRAM) as other:
        other.bind((LOOPBACK, 0))
        other.sendto(struct.pack("<3f", 1, 20, 1), rig.plant)
    assert not rig.tick()[1].is_fresh
    assert "is accepted" in rig.backend.warnings[0]


def test_a_packet_that_waited_while_the_plant_was_held_up_is_not_fresh(rig):
    rig.send(1, 20)
    assert not rig.tick(0.05)[1].is_fresh


def test_silence_gives_the_safe_values_until_the_rig_speaks(rig):
    commands = [rig.tick()[0][0] for _ in range(30)]
    assert commands[:24] == [48] * 24
    assert commands[27:] == [2] * 3
    rig.send(0, 5)  # it has restarted, and counts from 0
    assert rig.tick()[1].is_fresh
    assert rig.tick()[0][0] == 48


def test_a_trip_and_the_end_give_the_safe_values(rig):
    rig.backend.change(rig.experiment.network, [Trip("1")])
    rig.backend.step([0.0])
    assert rig.received()[0] == 2
    rig.backend.close()
    assert rig.received() == (2, -1)
