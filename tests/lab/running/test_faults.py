"""Real processes and a real broker, and everything that goes wrong with them."""

import signal
import sys

import msgpack
import pytest
from support import BROKERS, pnpgrid, wait_for
from support.live import Live, is_steady, movement, unhurried

from pnpgrid import lab
from pnpgrid.bus import messages as m
from pnpgrid.bus.codec import decode, encode
from pnpgrid.bus.connection import Connection
from pnpgrid.bus.topics import Topics

STILL = 0.0005


@pytest.fixture
def grid(tmp_path, spawn, broker):
    return Live(tmp_path, spawn, broker.address.url)


def test_an_agent_killed_and_restarted(grid):
    before = grid.start()
    grid.agents["2"].kill()
    lost = grid.when_dgu("2", state="no agent")["t"]
    grid.when(lambda status: status["t"] > lost + 0.5)
    pids = [grid.agents["2"].pid, grid.start_agent("2").pid]
    grid.when(is_steady)
    run = grid.finish()
    report = run.report()
    assert movement(run, before["t"]) < STILL
    assert report["dgus"]["2"]["pids"] == pids
    assert [dgu["designs"] for dgu in report["dgus"].values()] == [1, 2, 1]
    assert report["dgus"]["2"]["uncertified_time"] > 0.4
    assert any("DGU 2 has lost its agent" in warning for warning in report["warnings"])
    assert sorted(report["logs"]["missing"]) == ["1", "2", "3"]
    pnpgrid("replay", run.folder)


def test_an_agent_frozen_and_thawed(grid):
    before = grid.start()
    grid.agents["1"].send_signal(signal.SIGSTOP)
    grid.when_dgu("1", state="no agent")
    grid.agents["1"].send_signal(signal.SIGCONT)
    grid.when(is_steady)
    run = grid.finish()
    assert movement(run, before["t"]) < STILL
    assert run.report()["dgus"]["1"]["designs"] == 1
    assert any("nothing was heard" in warning for warning in run.report()["warnings"])
    pnpgrid("replay", run.folder)


def test_a_frozen_agent_that_was_replaced_is_refused_when_it_thaws(grid):
    grid.start()
    frozen = grid.agents["1"]
    frozen.send_signal(signal.SIGSTOP)
    successor = grid.start_agent("1")
    grid.when_dgu("1", pid=successor.pid, state="controlling")
    frozen.send_signal(signal.SIGCONT)
    frozen.await_status(1)
    assert grid.when(is_steady)["dgus"]["1"]["pid"] == successor.pid


def test_a_second_agent_with_the_same_id_is_refused_by_name(grid):
    before = grid.start()
    first = grid.agents["3"]
    second = grid.start_agent("3", "--vref", "30")
    second.await_status(1)
    assert f'the id "3" is already in use by a live agent (pid {first.pid})' in second.output
    run = grid.finish()
    assert movement(run, before["t"]) < STILL
    assert run.report()["dgus"]["3"]["pids"] == [first.pid]


@pytest.mark.parametrize("broker", BROKERS, indirect=True)
def test_the_broker_restarted(grid, broker):
    before = grid.start()
    broker.child.kill_and_close()
    grid.plant.await_output("cannot reach the broker")
    grid.plant.await_output("the last one is held")
    broker.start()
    grid.when(is_steady)
    run = grid.finish()
    assert movement(run, before["t"]) < STILL
    for dgu in run.report()["dgus"].values():
        assert (dgu["designs"], dgu["uncertified_time"] > 0) == (1, True)
    pnpgrid("replay", run.folder)


def test_the_plant_restarted_under_running_agents(grid):
    before = grid.start()
    grid.plant.kill()
    grid.plant.wait()
    cut = lab.load(grid.folders[0]).report()
    assert not cut["complete"]
    assert cut["duration"] > before["t"] - 1
    grid.start_plant()
    grid.when(is_steady)
    for name, dgu in grid.finish().report()["dgus"].items():
        assert (dgu["pids"], dgu["designs"]) == ([grid.agents[name].pid], 1)


def test_agents_started_before_their_broker_and_plant(grid, broker):
    broker.child.kill_and_close()
    for dgu in grid.configs:
        grid.start_agent(dgu)
    grid.agents["1"].await_output("connection refused")
    broker.start()
    grid.agents["1"].await_output('no plant answers for grid "trio"')
    grid.start_plant()
    assert grid.when(is_steady)["agent_to_agent_messages"] == 0


def test_two_grids_share_a_broker_but_not_a_name(tmp_path, spawn, grid):
    values = unhurried(name="trio/#+ <b>", dgu=unhurried()["dgu"][:1], line=[])
    values["dgu"][0]["vref"] = 24
    other = Live(tmp_path, spawn, grid.url, values)
    grid.start()
    assert other.start()["dgus"]["1"]["V"] == pytest.approx(24, abs=1e-3)
    twin = pnpgrid("plant", grid.scenario, *grid.where, status=1)
    assert 'grid "trio" already has a plant' in twin.stderr
    status = grid.when(is_steady)
    assert (status["dgus"]["1"]["vref"], status["agent_to_agent_messages"]) == (48, 0)


def eavesdrop(connection, kind):
    def heard():
        found = [
            x for x in (decode(payload) for _, payload in connection.poll(0.1)) if type(x) is kind
        ]
        return found and found[-1]

    return wait_for(heard)


def test_bad_messages_are_counted_and_dropped(grid, broker):
    before, topics = grid.start(), Topics("trio")
    connection = Connection(broker.address, [topics.up("1"), topics.down("1")])
    connection.wait_connected()
    for topic, real in (
        (topics.up("1"), eavesdrop(connection, m.Command)),
        (topics.down("1"), eavesdrop(connection, m.Measurement)),
    ):
        fields = msgpack.unpackb(encode(real))
        payloads = [
            b"\xc1 not msgpack",
            msgpack.packb({**fields, "u": "high"}),
            msgpack.packb({**fields, "padding": "x" * 200_000}),
            msgpack.packb({**fields, "u": float("nan")}),
            msgpack.packb({**fields, "protocol": 99}),
            encode(real._replace(tick=3, u=0.0)),
            encode(real._replace(tick=real.tick + 10**6, u=0.0)),
            encode(real),
        ]
        connection.send([(topic, payload) for payload in payloads])
    wait_for(lambda: connection.poll(0.1) and not connection._session.unsent)
    status = grid.when(lambda status: status["dropped_by_agents"].get("1", 0) >= 8)
    connection.close()
    dropped = status["dropped"]
    assert dropped["malformed"] >= 2
    assert (
        min(dropped[cause] for cause in ("oversized", "not_finite", "other_protocol", "future"))
        >= 1
    )
    assert dropped.get("duplicate", 0) + dropped["reordered"] >= 2
    grid.when(is_steady)
    run = grid.finish()
    assert movement(run, before["t"]) < STILL
    assert run.report()["unattributed_messages"] == 8 + 5  # all down, and the unreadable up


# The real agent, but it also tells DGU 2 each of its commands, or listens to DGU 2's.
GOSSIP = """
import sys
from pnpgrid.bus.connection import Connection
from pnpgrid.lab.cli import main

def send(self, packets, honest=Connection.send):
    return honest(self, [*packets, *(("pnpgrid/trio/dgu/2/down", data) for _, data in packets)])

Connection.send = send
main(sys.argv[1:])
"""
PRYING = """
import sys
from pnpgrid.agents.core import Agent
from pnpgrid.lab.cli import main

def init(self, *arguments, honest=Agent.__init__):
    honest(self, *arguments)
    self.subscriptions.append("pnpgrid/trio/dgu/2/up")

Agent.__init__ = init
main(sys.argv[1:])
"""


@pytest.mark.parametrize("code", [GOSSIP, PRYING], ids=["gossip", "prying"])
def test_the_count_of_messages_between_agents_rises_when_one_misbehaves(grid, spawn, code):
    assert grid.start()["agent_to_agent_messages"] == 0
    grid.agents["1"].terminate()
    grid.agents["1"].await_status(0)
    spawn(*grid.agents["1"].args[3:], program=[sys.executable, "-c", code])
    grid.when(lambda status: status["agent_to_agent_messages"] > 50)
    with grid.connect() as remote:
        remote.kill_agent(1)  # the count must outlast the culprit
    grid.when_dgu("1", pid=grid.start_agent("1").pid)
    report = grid.finish().report()
    assert report["agent_to_agent_messages"] > 50
    assert any("not decentralised" in warning for warning in report["warnings"])


def test_a_frozen_plant_reports_its_overruns(grid):
    grid.start()
    grid.plant.send_signal(signal.SIGSTOP)
    with lab.connect(grid.url, "trio", timeout=0.5) as remote, pytest.raises(lab.RunError):
        remote.status()
    grid.plant.send_signal(signal.SIGCONT)
    grid.when(lambda status: status["overruns"] > 40)
    report = grid.finish().report()
    assert (report["timing"]["real_time"], report["timing"]["worst_lag"] > 0.45) == (False, True)
    assert any("did not keep to its clock" in warning for warning in report["warnings"])


def test_lockstep_rides_out_a_broker_restart_and_names_a_missing_agent(grid, broker):
    grid.start_plant("--clock", "lockstep")
    for dgu in grid.configs:
        grid.start_agent(dgu)
    stalled = grid.when(is_steady)["t"]
    broker.child.kill_and_close()
    broker.start()
    grid.when(lambda status: status["t"] > stalled + 20 and is_steady(status))
    grid.agents["2"].kill()
    grid.plant.await_output("DGU 2 has lost its agent: no command for tick")
    grid.plant.terminate()
    grid.plant.await_status(1)
    report = lab.load(grid.folders[0]).report()
    assert len(report["failures"]) == 1
    intervals = report["dgus"]["1"]["uncertified_intervals"]
    assert all(start > stalled + 20 for start, _ in intervals)  # only once DGU 2 has no agent
