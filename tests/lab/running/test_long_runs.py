"""What only an open-ended run shows: growth, stalled output, a slow disk, and being watched."""

import json
import os
import re
import subprocess
import threading
from contextlib import closing, suppress
from pathlib import Path

import msgpack
import numpy as np
import psutil
import pytest
from support import BROKERS, DEADLINE, dgu, line, needs, trio, wait_for, write
from support.brokers import mosquitto
from support.live import Live, is_steady, status_when, unhurried

from pnpgrid import lab
from pnpgrid.agents.examination import examine
from pnpgrid.bus import messages as m
from pnpgrid.bus import relay
from pnpgrid.bus.address import resolve
from pnpgrid.bus.codec import encode
from pnpgrid.bus.connection import Connection
from pnpgrid.bus.parts import Joiner, cut
from pnpgrid.bus.topics import Topics
from pnpgrid.lab.checking.model import model_result
from pnpgrid.lab.inputs.scenario.scenario import load_scenario
from pnpgrid.lab.running.console import relayed
from pnpgrid.plant.core import Pace, Plant
from pnpgrid.plant.emulator.backend import Emulator
from pnpgrid.plant.recording import writer
from pnpgrid.plant.recording.journal import Progress, Warned
from pnpgrid.plant.recording.reader import read_frames
from pnpgrid.plant.recording.trace import Rows
from pnpgrid.plant.traffic import UNKNOWN, Traffic

CHATTY = """
class Chatty:
    def __init__(self, dgu): ...
    def command(self, now):
        print("tick", now.t)
        return 48.0
"""


@pytest.mark.parametrize("broker", BROKERS, indirect=True)
def test_a_private_broker_does_not_keep_what_it_has_delivered(broker):
    with closing(Connection(broker.address, ["a/#"])) as connection:
        connection.wait_connected()

        def memory_after(megabytes):
            for _ in range(megabytes * 10):
                connection.send([("a/b", bytes(100_000))])
                assert any(connection.poll(0.1) for _ in range(10 * DEADLINE))
            return psutil.Process(broker.child.pid).memory_info().rss

        before = memory_after(20)
        assert memory_after(100) < before + 30e6  # a leak, not a benchmark


@pytest.mark.parametrize("broker", BROKERS, indirect=True)
def test_nor_do_its_rare_messages_keep_the_buffers_in_which_they_came(broker):
    topics = Topics("g")
    with closing(Connection(broker.address, [topics.sigma])) as connection:
        connection.wait_connected()

        def memory_after(rounds):
            for _ in range(rounds):
                connection.send([("other", bytes(9000)), (topics.sigma, bytes(100))])
                assert any(connection.poll(0.1) for _ in range(10 * DEADLINE))
            return psutil.Process(broker.child.pid).memory_info().rss

        before = memory_after(500)
        assert memory_after(3000) < before + 8e6


def test_operators_that_come_and_go_leave_little_for_a_broker_to_remember(broker):
    names, topics = set(), set()
    for _ in range(100):
        with lab.connect(broker.address.url) as grid:
            names.add(grid._connection._session._client_id)
            topics.update(grid._connection._subscriptions)
    assert (len(names) <= 40, len(topics)) == (True, 1)


@pytest.fixture
def stalled():
    """A pipe that is full, as a terminal is after Ctrl-S, and a function that reads it on."""
    out, into = os.pipe()
    os.set_blocking(into, False)
    with suppress(BlockingIOError):
        while True:
            os.write(into, b"\n")
    os.set_blocking(into, True)
    with open(out, "rb") as reading, open(into, "wb") as writing:

        def resume():
            writing.close()
            return reading.read().decode()

        yield {"stdout": writing, "stderr": subprocess.STDOUT}, resume


def recorded_time(folder):
    with suppress(lab.BadInputError):
        return lab.load(folder).arrays()["t"][-1]
    return 0


def test_a_terminal_that_stops_reading_holds_up_nothing_under_run(tmp_path, spawn, broker, stalled):
    (tmp_path / "law.py").write_text(CHATTY)
    values = unhurried(event=[{"at": 1, "do": do, "dgu": 1} for do in ("kill", "start")])
    values["dgu"][1]["controller"] = "law.py:Chatty"
    options, resume = stalled
    url = broker.address.url
    run = spawn("run", write(tmp_path / "s.toml", values), "--out=run", "--broker", url, **options)

    def restarted(status):
        states = {dgu["state"] for dgu in status["dgus"].values()}
        return status["t"] > 3 and states == {"controlling"}

    t = status_when(url, "trio", restarted)["t"]
    wait_for(lambda: recorded_time("run") > t, "the trace to grow")
    with lab.connect(url, "trio") as grid:
        grid.stop()
    output = resume()
    assert run.wait(DEADLINE) == 0
    assert (
        output.index("the run begins") < output.index("kill the agent") < output.index("The grid")
    )
    assert lab.load("run").report()["complete"]


def test_nor_for_a_plant_and_agents_of_their_own(tmp_path, spawn, broker, stalled):
    grid, (options, _) = Live(tmp_path, spawn, broker.address.url), stalled
    grid.start_plant(**options)
    for name in grid.configs:
        grid.start_agent(name, **options)
    t = grid.when(is_steady)["t"]
    wait_for(lambda: recorded_time(grid.folders[0]) > t, "the trace to grow")
    for agent in grid.agents.values():  # which can still be stopped
        agent.terminate()
        assert agent.wait(DEADLINE) == 0
    grid.plant.terminate()
    assert grid.plant.wait(DEADLINE) == 0
    assert (grid.folders[0] / "voltages.png").exists()


def test_output_that_nobody_reads_is_bounded_and_says_what_it_left_out(monkeypatch):
    monkeypatch.setattr(relay, "BACKLOG", 5)
    shown, stuck, resumed = [], threading.Event(), threading.Event()

    def watcher(entry):
        stuck.set()
        resumed.wait(DEADLINE)
        shown.append(entry.text)

    with relayed(watcher) as show:
        show(Warned("first"))
        stuck.wait(DEADLINE)
        for k in range(10):
            show(Warned(str(k)))
        for k in range(100):
            show(Progress(f"now {k}", V={}, late_fraction=0, uncertified={}))
        resumed.set()
    assert shown[1].startswith("6 lines are left out here")
    assert [shown[0], *shown[2:]] == ["first", "6", "7", "8", "9", "now 99"]


def test_a_disk_that_stands_still_is_told_at_once_and_what_was_queued_is_kept(monkeypatch):
    monkeypatch.setattr(writer, "MOST_WAITING", 200_000)
    moving, frame, shown = threading.Event(), writer.frame, []
    monkeypatch.setattr(writer, "frame", lambda item: moving.wait(DEADLINE) and frame(item))
    experiment = load_scenario(write(Path("s.toml"), trio(duration="forever"))).experiment
    recorder = writer.TraceWriter(Path(), experiment.period, shown.append, may_block=False)
    plant = Plant(experiment, Pace(), Emulator(experiment), recorder, examine, model_result)
    while not recorder.failure:
        plant.step(0.0)
    plant.step(0.0)
    told = plant.tick
    assert "the recording has stopped (the disk fell" in shown[-1].text
    assert plant.journal.recent[-1] == shown[-1]  # and so in the status and on the dashboard
    moving.set()
    for _ in range(500):
        plant.step(0.0)
    plant.finish()
    recorder.close()
    blocks = [item for _, item in read_frames(Path(writer.TRACE)) if isinstance(item, Rows)]
    assert told - 2 * len(blocks[0].data) <= sum(len(rows.data) for rows in blocks) <= told
    assert told > 500


def test_the_traffic_table_does_not_grow_with_operators_or_junk():
    traffic = Traffic(topics := Topics("g"))
    for k in range(25_000):
        traffic.see(m.PLANT, topics.reply(f"client{k}"))
        traffic.see(UNKNOWN, f"{topics.root}/junk/{k}")
        traffic.see("dgu/1", topics.down(str(k + 2)))
    traffic.see("dgu/9", topics.up("9"))
    rows = {(row.sender, row.topic): row.messages for row in traffic.table()}
    assert len(rows) < 210
    assert (rows["plant", "pnpgrid/g/operator/reply/+"], rows["dgu/9", topics.up("9")]) == (
        25_000,
        1,
    )
    assert (traffic.unattributed, traffic.between_agents({})) == (25_000, 25_000)


def test_parts_fit_their_size_and_a_lost_one_spoils_only_its_own_message():
    reply = m.Reply(m.PLANT, "p" * 12, "id", "done", "", {"x": np.arange(2000.0).tolist()})
    first, second = (cut(encode(reply), reply.plant, 1024) for _ in range(2))
    assert 1000 > len(first) > 15
    assert max(map(len, first)) <= 1024
    assert msgpack.unpackb(first[0])["type"] == "part"
    joiner = Joiner()
    stream = [*first[:3], *second[3:], *first[:5], *first[6:], *second, encode(reply)]
    assert [found for part in stream if (found := joiner.read(part))] == [reply, reply]


@needs("mosquitto")
@pytest.mark.parametrize(
    ("limit", "size"),  # past the first it hangs up, and past the second it is silent
    [("max_packet_size", 4096), ("message_size_limit", 4096), ("max_packet_size", 600)],
)
def test_a_brokers_packet_limit_costs_neither_control_nor_monitoring(tmp_path, spawn, limit, size):
    _, url = mosquitto(spawn, f"{limit} {size}")
    buses = [{"id": f"b{k}", "c": 1e-5} for k in range(100)]  # telemetry too is beyond the limit
    values = unhurried(dgu=[dgu(1)], bus=buses, line=[line(1, bus["id"]) for bus in buses])
    grid = Live(tmp_path, spawn, url, values)
    grid.start()
    for _ in range(10):
        with grid.connect() as remote:
            assert len(json.dumps(remote.status())) > 4 * 4096
    with closing(Connection(resolve(url), [Topics("trio").telemetry])) as watcher:
        joiner = Joiner()
        (telemetry, *_) = wait_for(lambda: [x for _, p in watcher.poll(1) if (x := joiner.read(p))])
    assert len(telemetry.bus_V) == 100
    grid.plant.await_output("so status and telemetry go in parts")
    report = grid.finish().report()
    assert "lost the broker" not in grid.plant.output
    assert float(re.search(r"no message of (\S+) kB", grid.plant.output)[1]) > size / 1e3
    assert report["unattributed_messages"] == 0
    assert len(report["traffic"]["published"]) == 6
