"""Brokers other than pnpgrid's private ones, each on loopback and for one test."""

import os
import shutil
import socket
from contextlib import suppress
from pathlib import Path

from pnpgrid.bus.address import resolve
from pnpgrid.bus.broker import LOOPBACK, claim_port, find_mosquitto
from pnpgrid.bus.connection import Connection
from pnpgrid.bus.errors import RunError
from support import wait_for

NATS = shutil.which("nats-server") or "/usr/sbin/nats-server"
RABBITMQ = "/usr/lib/rabbitmq/bin/rabbitmq-server"


def free_ports(count):
    ports = set()
    while len(ports) < count:
        ports.add(claim_port(LOOPBACK, 0))
    return list(ports)


def await_port(port):
    def listens():
        with suppress(OSError), socket.create_connection((LOOPBACK, port), 1):
            return True
        return False

    wait_for(listens, f"port {port}")
    return f"mqtt://{LOOPBACK}:{port}"


def await_mqtt(url):
    def answers():
        with suppress(RunError):
            (connection := Connection(resolve(url), ["pnpgrid/ready"])).wait_connected()
            connection.close()
            return True
        return False

    wait_for(answers, url)


def mosquitto(spawn, *settings):
    (port,) = free_ports(1)
    lines = [f"listener {port} {LOOPBACK}", "allow_anonymous true", "user root", *settings]
    Path("own.conf").write_text("\n".join(lines) + "\n")
    return spawn("-c", "own.conf", program=[find_mosquitto()]), await_port(port)


def nats(spawn, nodes, settings=""):
    """The processes and the addresses of a cluster, or of one server."""
    ports = free_ports(3 * nodes)
    own, mqtt, routes = ports[::3], ports[1::3], ports[2::3]
    processes = []
    for k in range(nodes):
        peers = ", ".join(f'"nats://{LOOPBACK}:{port}"' for port in routes)
        cluster = f'cluster {{ name: lab, listen: "{LOOPBACK}:{routes[k]}", routes: [{peers}] }}'
        Path(f"n{k}.conf").write_text(
            f'server_name: n{k}\nlisten: "{LOOPBACK}:{own[k]}"\njetstream {{ store_dir: "n{k}" }}\n'
            f'mqtt {{ listen: "{LOOPBACK}:{mqtt[k]}" }}\n{cluster * (nodes > 1)}\n{settings}\n'
        )
        processes.append(spawn("-c", f"n{k}.conf", program=[NATS]))
    return processes, list(map(await_port, mqtt))


def rabbitmq(spawn):
    """Its process must be ended with SIGTERM, and the port mapper with it."""
    port, mapper, peers = free_ports(3)
    home = Path("rabbitmq").absolute()
    home.mkdir()
    (home / "plugins").write_text("[rabbitmq_mqtt].")
    (home / "own.conf").write_text(
        f"listeners.tcp = none\nmqtt.listeners.tcp.1 = {LOOPBACK}:{port}\n"
        f"distribution.listener.interface = {LOOPBACK}\n"
    )
    settings = {
        "CONFIG_FILE": home / "own.conf",
        "ENABLED_PLUGINS_FILE": home / "plugins",
        "MNESIA_BASE": home,
        "LOG_BASE": home,
        "NODENAME": "test@localhost",
        "DIST_PORT": peers,
    }
    own = {f"RABBITMQ_{key}": str(value) for key, value in settings.items()}
    own |= {"HOME": str(home), "ERL_EPMD_PORT": str(mapper), "ERL_EPMD_ADDRESS": LOOPBACK}
    spawn("-address", LOOPBACK, "-port", mapper, program=["epmd"])
    await_port(mapper)
    process = spawn(program=[RABBITMQ], env={**os.environ, **own})
    await_mqtt(url := await_port(port))
    return process, url
