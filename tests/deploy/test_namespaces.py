"""Broker, plant and agents on hosts of their own, over TLS with the ACL, through partitions.

Each host is a network namespace that the test makes and removes. The switch is one too, so nothing
is added to the machine's own network, and no packet can leave the test's hosts.
"""

import json
import os
import subprocess
import sys

import pytest
from support import needs, wait_for
from support.deployed import Bundle, await_regulated, slow_trio

from pnpgrid import lab

pytestmark = [
    pytest.mark.skipif(
        sys.platform != "linux" or os.geteuid() != 0, reason="namespaces need root on Linux"
    ),
    needs("ip"),
    needs("nft"),
    needs("mosquitto"),
]

IDS = ["1", "2", "3"]
HOSTS = ["broker", "plant", "operator", *IDS]
ADDRESSES = {host: f"192.0.2.{number}" for number, host in enumerate(HOSTS, 1)}


def run(*command):
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr


class Hosts:
    def __init__(self):
        self._made = []
        self._stem = f"pnpgrid-{os.urandom(4).hex()}"

    def on(self, host):
        """The words that run a command on a host."""
        return ["ip", "netns", "exec", f"{self._stem}-{host}"]

    def build(self):
        switch = self._add("switch")
        run("ip", "-n", switch, "link", "add", "lan", "up", "type", "bridge")
        for host, address in ADDRESSES.items():
            name, port = self._add(host), f"to-{host}"
            peer = "type", "veth", "peer", "name", "eth0", "netns", name
            run("ip", "-n", switch, "link", "add", port, "up", "master", "lan", *peer)
            run("ip", "-n", name, "address", "add", f"{address}/24", "dev", "eth0")
            run("ip", "-n", name, "link", "set", "eth0", "up")

    def _add(self, host):
        name = f"{self._stem}-{host}"
        done = subprocess.run(["ip", "netns", "add", name], capture_output=True, check=False)
        if done.returncode and not self._made:
            pytest.skip(f"cannot make a network namespace: {done.stderr.decode().strip()}")
        assert done.returncode == 0, done.stderr
        self._made.append(name)
        return name

    def cut(self, host):
        """Lose every packet between a host and the broker, and tell neither."""
        for here, there in ((host, "broker"), ("broker", host)):
            chain = f"type filter hook input priority 0; ip saddr {ADDRESSES[there]} drop;"
            run(*self.on(here), "nft", f"table ip cut {{ chain in {{ {chain} }}; }}")

    def heal(self, host):
        for here in (host, "broker"):
            run(*self.on(here), "nft", "delete table ip cut")

    def cable(self, host, state):
        run(*self.on("switch"), "ip", "link", "set", f"to-{host}", state)

    def remove(self):
        for name in self._made:
            subprocess.run(["ip", "netns", "delete", name], check=False)


@pytest.fixture
def hosts():
    hosts = Hosts()
    try:
        hosts.build()
        yield hosts
    finally:
        hosts.remove()


def test_the_grid_outlives_partitions_between_separate_hosts(tmp_path, hosts, spawn):
    broker = ADDRESSES["broker"]
    bundle = Bundle(tmp_path, slow_trio(), "--host", broker, "--listen", broker)
    out = tmp_path / "run"

    def operate(*arguments):
        command = bundle.start(spawn, "operator", *arguments, "--json", prefix=hosts.on("operator"))
        command.await_status(0)
        return json.loads(command.output)

    def status():
        return operate("status")

    def await_status(condition, what):
        return wait_for(lambda: condition(now := status()) and now, what)

    def count(process, text):
        return process.output.count(text)

    server = bundle.start_broker(spawn, hosts.on("broker"))
    plant = bundle.start(spawn, "plant", "--out", out, prefix=hosts.on("plant"))
    agents = {
        name: bundle.start_agent(
            spawn, name, "--log", tmp_path / f"agent-{name}.jsonl", prefix=hosts.on(name)
        )
        for name in IDS
    }
    plant.await_output("the run begins")
    processes = [server, plant, *agents.values()]
    networks = {os.readlink(f"/proc/{p.pid}/ns/net") for p in processes}
    assert len(networks - {os.readlink("/proc/self/ns/net")}) == len(processes)
    steady = await_regulated(status, IDS)

    # One agent is cut off until both ends have given the connection up.
    hosts.cut("2")
    cut = await_status(lambda now: now["dgus"]["2"]["state"] == "no agent", "the plant to notice")
    assert [cut["dgus"][name]["certified"] for name in IDS] == [False] * 3  # they are one island
    assert cut["dgus"]["1"]["reason"] == "DGU 2 has no agent"
    agents["2"].await_output("no MQTT answer in time")
    calm_until = operate("set", "2", "--load", "r=4")["t"]
    await_status(lambda now: now["dgus"]["2"]["V"] < 48.1 * 0.998, "the uncontrolled DGU to sag")
    hosts.heal("2")
    healed = await_regulated(status, IDS)
    assert count(agents["2"], "connected to the broker") >= 2

    # Then the plant's cable is pulled, which cuts every agent off at once.
    hosts.cable("plant", "down")
    plant.await_output("lost the broker")
    hosts.cable("plant", "up")
    wait_for(lambda: count(plant, "connected to the broker") >= 1, "the plant to return")
    await_regulated(status, IDS)
    operate("set", "3", "--vref", "47.5")
    end = await_regulated(status, IDS)
    assert end["dgus"]["3"]["vref"] == 47.5
    assert end["plant"] == steady["plant"]
    operate("stop")
    plant.await_status(0)

    for log in tmp_path.glob("agent-*.jsonl"):
        (out / "logs" / log.name).write_bytes(log.read_bytes())
    recorded = lab.load(out)
    report, trace = recorded.report(), recorded.arrays()
    assert report["complete"]
    assert report["agent_to_agent_messages"] == 0
    assert report["logs"]["missing"] == []
    for name, agent in agents.items():
        assert agent.poll() is None
        assert (report["dgus"][name]["designs"], report["dgus"][name]["pids"]) == (1, [agent.pid])
    assert report["dgus"]["2"]["uncertified_time"] >= calm_until - cut["t"] > 0
    references = [48.0, 48.1, 47.9]
    calm = trace["V"][(trace["t"] >= steady["t"]) & (trace["t"] < calm_until)]
    assert abs(calm / references - 1).max() < 2e-3
    assert healed["t"] > calm_until
