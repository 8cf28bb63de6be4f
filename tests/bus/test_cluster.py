"""A broker of three machines: a NATS cluster, with a node killed in mid-run."""

import numpy as np
import pytest
from support import needs, recorded, simulate, trio
from support.brokers import NATS, await_mqtt, free_ports, nats
from support.live import Live, is_steady, movement, status_when
from support.pair import Pair

from pnpgrid import lab
from pnpgrid.bus import messages as m
from pnpgrid.bus.address import resolve


@pytest.fixture
def cluster(spawn):
    nodes, urls = nats(spawn, 3)
    for url in urls:
        await_mqtt(url)
    return nodes, urls


@needs(NATS)
def test_killing_the_node_that_carries_the_grid_moves_no_voltage(tmp_path, spawn, cluster):
    nodes, urls = cluster
    grid = Live(tmp_path, spawn, ",".join(urls))
    grid.start_plant()
    for k, dgu in enumerate(grid.configs):  # each prefers another node; the plant is on the first
        grid.start_agent(dgu, "--broker", ",".join(urls[k:] + urls[:k]))
    dashboard = spawn("dashboard", *grid.where, "--port=0")
    dashboard.await_output("is at")
    before = grid.when(is_steady)
    nodes[0].kill()
    grid.plant.await_output(f"lost the broker at {urls[0]}")
    back = grid.when(lambda status: "connected to" in str(status["journal"]) and is_steady(status))
    grid.when(lambda status: status["t"] > back["t"] + 1 and is_steady(status))
    dashboard.await_output(urls[0])
    run = grid.finish()
    assert movement(run, before["t"]) < 0.0005
    assert [dgu["designs"] for dgu in run.report()["dgus"].values()] == [1, 1, 1]


@needs(NATS)
def test_lockstep_gives_the_offline_trace_through_the_loss_of_a_node(tmp_path, spawn, cluster):
    nodes, urls = cluster
    offline = simulate(tmp_path, trio(duration=30, noise={"v": "5 mV"}))
    run = spawn("run", "run.toml", "--clock=lockstep", "--broker", ",".join(urls), "--out=mqtt")
    assert status_when(urls[1], "trio", lambda status: status["t"] > 0.1)["t"] < 30
    nodes[0].kill()
    run.await_status(0)
    assert "lost the broker" in run.output
    assert np.array_equal(recorded(tmp_path / "mqtt"), recorded(offline.folder), equal_nan=True)


def test_the_first_address_that_answers_is_used_and_all_that_fail_are_named(call, broker):
    dead = [f"mqtt://127.0.0.1:{port}" for port in free_ports(2)]
    said = call("status", "--broker", ",".join(dead), status=1).err
    assert all(f"{url}: connection refused" in said for url in dead)
    with lab.connect(f"{dead[0]}, {broker.address.url}", timeout=0.2) as grid:  # noqa: SIM117
        with pytest.raises(lab.RunError, match="no plant answers"):
            grid.status()


@pytest.mark.parametrize(("number", "state"), [(1, "controlling"), (2, "no agent")])
def test_the_will_of_a_replaced_connection_evicts_nobody(number, state):
    pair = Pair(trio())
    agent, plant = pair.agents[0], pair.plant
    agent.connection, agent.due = 2, 0.0
    for message in (*agent.poll(1.0), m.Leave(agent.sender, agent.incarnation, "", None, number)):
        plant.receive(agent.up, message, 1.0)
    assert plant.roster.state("1") == state


def test_a_list_of_addresses_is_checked_and_handed_on_whole():
    address = resolve("a.invalid:1,[::1]:2, a.invalid:1,b.invalid")
    assert address.url == "mqtt://a.invalid:1,mqtt://[::1]:2,mqtt://b.invalid:1883"
    assert resolve(address.environment()["PNPGRID_BROKER"]) == address
    for wrong, problem in (
        ("mqtts://a,b", "with and without TLS"),
        ("a,", "not a broker's"),
        ("a:1,1884", "write mqtt://HOST:PORT"),
    ):
        with pytest.raises(lab.BadInputError, match=problem):
            resolve(wrong)
