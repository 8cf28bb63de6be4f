"""A DGU with the most peers, the most numbers and the longest names runs on every clock."""

from pathlib import Path

import numpy as np
import pytest
from support import BROKERS, dgu, pnpgrid, simulate, trio, write

from pnpgrid import lab
from pnpgrid.bus import limits
from pnpgrid.bus import messages as m
from pnpgrid.bus.codec import DropError, decode, encode

LAYER = """
class Layer:
    def __init__(self, dgu): ...
    def shift(self, now):
        for peer in now.peers.values():
            peer.send(**{"电" * 11 + str(k): now.V + k for k in range(8)})
        return 1e-4 * sum(sum(peer.values.values()) for peer in now.peers.values()) / 8
"""


def longest(number, length):
    """A name in characters of four bytes."""
    return chr(0x20000 + number) * length


def test_the_largest_messages_within_the_limits_are_decoded():
    values = {longest(k, limits.MAX_PEER_NAME): 0.1 for k in range(limits.MAX_PEER_VALUES)}
    peers = {longest(k, limits.MAX_NAME): values for k in range(limits.MAX_PEERS)}
    signals = {longest(k, limits.MAX_SIGNAL_NAME): 0.1 for k in range(limits.MAX_SIGNALS)}
    ages = dict.fromkeys(peers, 0.1)
    measurement = m.Measurement("plant", "p", "a", 9, *[0.1] * 5, False, 0.1, 0.1, peers, ages)
    sender = m.AGENT + longest(0, limits.MAX_NAME)
    command = m.Command(sender, "p", "a", 9, 0.1, 0.1, signals=signals, peers=peers)
    for message in (measurement, command):
        assert 24_000 < len(encode(message)) < 33_000
        assert decode(encode(message)) == message


def test_other_long_messages_are_still_oversized():
    command = m.Command("dgu/1", "p", "a", 9, 0.1, missed=[10**6] * 5000)
    far_too_long = command._replace(missed=[10**6] * 20_000, peers={"2": {"y": 1.0}})
    for payload in (encode(command), encode(far_too_long), b"x" * 20_000):
        with pytest.raises(DropError, match="oversized"):
            decode(payload)


def star():
    Path("own.py").write_text(LAYER, encoding="utf-8")
    hub, *others = ids = ["储能" * 31 + f"{k:02}" for k in range(limits.MAX_PEERS + 1)]
    return trio(
        dgu=[dgu(name) for name in ids],
        line=[],
        peer=[{"between": [hub, other]} for other in others],
        layer=f"{Path('own.py').absolute()}:Layer",
        start="equilibrium",
        duration=0.08,
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", BROKERS)
def test_lockstep_gives_the_offline_trace(tmp_path, kind):
    offline = simulate(tmp_path, star(), "offline").arrays()
    assert np.ptp(offline["V"][:, 0]) > 0.1
    pnpgrid(
        "run",
        write(Path("s.toml"), star()),
        "--clock=lockstep",
        f"--private-broker={kind}",
        "--out=run",
    )
    run = lab.load("run")
    assert np.array_equal(run.arrays()["V"], offline["V"])
    assert "oversized" not in run.report()["traffic"]["dropped"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", BROKERS)
def test_in_real_time_the_hub_hears_every_peer(kind):
    scenario = write(Path("s.toml"), {**star(), "period": "100 ms", "max_age": 4, "duration": 4})
    pnpgrid("run", scenario, f"--private-broker={kind}", "--out=run")
    report = lab.load("run").report()
    hub = next(iter(report["dgus"].values()))
    assert hub["signals"]["shift"]["final"] == pytest.approx(1e-4 * 32 * 51.5, rel=0.01)
    assert "oversized" not in report["traffic"]["dropped"]
