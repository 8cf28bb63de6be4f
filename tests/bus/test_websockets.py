"""MQTT over WebSockets, through Mosquitto's listener for them."""

import asyncio
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from support import DEADLINE, needs, paper, pnpgrid, recorded, simulate, wait_for
from support.brokers import await_port, free_ports, mosquitto

from pnpgrid.bus.address import resolve
from pnpgrid.bus.broker import LOOPBACK
from pnpgrid.bus.connection import Connection
from pnpgrid.bus.errors import BadInputError, RunError
from pnpgrid.lab.dashboard.board import Board
from pnpgrid.lab.dashboard.client import PlantClient


@pytest.mark.parametrize(
    ("given", "url"),
    [
        ("ws://localhost", "ws://localhost:80/mqtt"),
        ("wss://localhost/", "wss://localhost:443/"),
        ("wss://[::1]:8884/a b?key=1", "wss://[::1]:8884/a%20b?key=1"),
    ],
)
def test_an_address_keeps_its_path(given, url):
    assert resolve(given).url == resolve(url).url == url


def test_a_cluster_may_not_mix_websockets_with_plain_mqtt():
    with pytest.raises(BadInputError, match="the same scheme"):
        resolve("ws://localhost,mqtt://localhost")


def listener(spawn, *settings):
    """The address of a plain listener, and the port of one for WebSockets."""
    (port,) = free_ports(1)
    lines = f"listener {port} {LOOPBACK}", "protocol websockets", "socket_domain ipv4", *settings
    _, plain = mosquitto(spawn, *lines)
    await_port(port)
    return plain, port


@needs("mosquitto")
def test_the_papers_experiment_in_lockstep_has_the_offline_trace(tmp_path, spawn):
    _, port = listener(spawn)
    offline = simulate(tmp_path, paper())
    pnpgrid("run", "run.toml", "--clock=lockstep", f"--broker=ws://{LOOPBACK}:{port}", "--out=ws")
    assert np.array_equal(recorded(tmp_path / "ws"), recorded(offline.folder), equal_nan=True)


@needs("mosquitto")
def test_packets_of_any_size_and_the_dashboard_cross_with_tls(spawn, call):
    call("bundle", "paper", "--out=site")
    certificate, key = "site/broker/tls.crt", "site/broker/tls.key"
    _, port = listener(spawn, f"certfile {certificate}", f"keyfile {key}")
    address = resolve(f"wss://{LOOPBACK}:{port}", ca="site/broker/ca.crt")
    sent, back = [bytes([k]) * size for k, size in enumerate((1, 126, 70_000, 300_000, 1))], []
    with closing(Connection(address, ["t"])) as connection:
        connection.wait_connected(DEADLINE)
        connection.send([("t", payload) for payload in sent])
        wait_for(lambda: back.extend(connection.poll(0.05)) or len(back) == len(sent))
    assert back == [("t", payload) for payload in sent]
    with pytest.raises(RunError, match="certificate is not trusted"):
        Connection(replace(address, ca=None), ["t"]).wait_connected()

    async def connect():
        async with PlantClient(address, "paper", Board("paper", address.url))._new_client(
            address
        ) as client:
            return await client.subscribe("t")

    assert not asyncio.run(connect())[0].is_failure


@needs("mosquitto")
def test_the_wrong_kind_of_port_is_explained(spawn):
    plain, port = listener(spawn)
    for url in (plain.replace("mqtt", "ws"), f"mqtt://{LOOPBACK}:{port}"):
        with pytest.raises(RunError, match="takes WebSockets"):
            Connection(resolve(url), ["t"]).wait_connected()
