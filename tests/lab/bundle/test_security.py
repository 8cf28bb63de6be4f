"""A bundle's credentials and ACL, against a real Mosquitto on loopback."""

import json
import signal
import socket
import ssl
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

import psutil
import pytest
from support import DEADLINE, dgu, line, needs, wait_for, write
from support.deployed import ODD_GRID, ODD_IDS, Bundle, await_regulated, slow_trio

from pnpgrid.bus import messages as m
from pnpgrid.bus.codec import encode
from pnpgrid.bus.connection import Connection
from pnpgrid.bus.diagnosis import explain
from pnpgrid.bus.errors import RunError
from pnpgrid.bus.session import open_session
from pnpgrid.bus.topics import Topics

pytestmark = needs("mosquitto")

WITH_AND_WITHOUT_ACL = pytest.mark.parametrize("acl", [True, False], ids=["acl", "control"])


@pytest.fixture
def connect():
    with ExitStack() as stack:

        def connect(address, *subscriptions, **options):
            connection = stack.enter_context(closing(Connection(address, subscriptions, **options)))
            connection.wait_connected(DEADLINE)
            return connection

        yield connect


def remove_acl(bundle):
    """For a positive control: the same broker and credentials, with nothing forbidden."""
    config = bundle.path / "broker/mosquitto.conf"
    config.write_text(config.read_text().replace("acl_file", "# acl_file"))


def heard_before(connection, last):
    """The topics on which anything came before the payload `last`. MQTT keeps a sender's order."""
    packets = []

    def ended():
        while more := connection.poll(0.0):
            packets.extend(more)
        return any(payload == last for _, payload in packets)

    wait_for(ended, "the last message")
    return {topic for topic, payload in packets if payload != last}


def grid_topics(topics, ids):
    common = [topics.sigma, topics.telemetry, topics.request, topics.reply("someone")]
    return {*common, *map(topics.up, ids), *map(topics.down, ids)}


def refusal(address):
    with (
        closing(Connection(address, ["pnpgrid"])) as connection,
        pytest.raises(RunError) as failure,
    ):
        connection.wait_connected()
    return str(failure.value)


@WITH_AND_WITHOUT_ACL
def test_each_user_reads_and_writes_only_its_own_topics(tmp_path, spawn, connect, acl):
    ids = [*ODD_IDS, "plant", "a", "A", "a/up", "a%2Fup", "𝜎" * 64]
    bundle = Bundle(tmp_path, slow_trio(name=ODD_GRID, dgu=list(map(dgu, ids)), line=[]))
    if not acl:
        remove_acl(bundle)
    bundle.start_broker(spawn)
    topics = Topics(ODD_GRID)
    everything = grid_topics(topics, ids)
    rights = [
        (bundle.agent_address(name), [topics.sigma, topics.down(name)], [topics.up(name)])
        for name in ids
    ]
    readable = [topics.sigma, topics.telemetry, topics.reply("someone")]
    rights.append((bundle.address("operator"), readable, [topics.request]))
    for address, reads, writes in rights:
        plant = connect(bundle.address("plant"), topics.everything)
        user = connect(address, "#", *everything)
        user.send([*((topic, b"x") for topic in everything), (writes[0], b"written")])
        assert heard_before(plant, b"written") == (set(writes) if acl else everything)
        plant.send([*((topic, b"x") for topic in everything), (topics.sigma, b"read")])
        assert heard_before(user, b"read") == (set(reads) if acl else everything)
        plant.close()
        user.close()


@WITH_AND_WITHOUT_ACL
def test_a_will_and_a_shared_subscription_are_held_to_the_acl(tmp_path, spawn, connect, acl):
    bundle, topics = Bundle(tmp_path, slow_trio()), Topics("trio")
    if not acl:
        remove_acl(bundle)
    broker = bundle.start_broker(spawn)
    plant = connect(bundle.address("plant"), topics.everything)
    agent = connect(bundle.agent_address("1"), f"$share/all/{topics.everything}")
    plant.send([(topics.down("2"), b"x"), (topics.down("1"), b"read")])
    assert heard_before(agent, b"read") == (set() if acl else {topics.down("2")})
    heard_before(plant, b"read")

    open_session(bundle.agent_address("1"), [topics.sigma], (topics.up("2"), b"x")).close_socket()
    wait_for(lambda: broker.output.count("Client pnpgrid") == 1, "the broker to see it go")
    agent.send([(topics.up("1"), b"written")])
    assert heard_before(plant, b"written") == (set() if acl else {topics.up("2")})


@WITH_AND_WITHOUT_ACL
def test_an_agent_cannot_command_another_dgu_or_operate_the_grid(tmp_path, spawn, connect, acl):
    bundle, topics = Bundle(tmp_path, slow_trio(dgu=[dgu(1)], line=[])), Topics("trio")
    spare = ["--rt=0.2", "--lt=2mH", "--ct=2mF", "--vref=48"]
    spawn("bundle", "--out", bundle.path, "--add", "2", *spare).await_status(0)
    if not acl:
        remove_acl(bundle)
    bundle.start_broker(spawn)
    bundle.start(spawn, "plant")
    bundle.start_agent(spawn, "1", "--log", tmp_path / "1.jsonl").await_output("controlling")
    with bundle.operator() as grid:
        grid.wait_until(0.1)
        victim = json.loads((tmp_path / "1.jsonl").read_text().splitlines()[-1])
        before = grid.status()
        tick = round(before["t"] / before["period"])
        connection = connect(bundle.agent_address("2"), topics.down("2"))
        request = m.Request(m.OPERATOR, "me", "r", "vref", {"dgu": "1", "vref": 47.0})
        command = m.Command("dgu/1", victim["plant"], victim["agent"], tick + 10**6, 0.0)
        posts = [
            (topics.request, request),
            (topics.up("1"), command),  # future-dated, so the plant counts it if it arrives
            (topics.up("2"), m.Hello("dgu/2", 1)),
        ]
        connection.send((topic, encode(message)) for topic, message in posts)
        wait_for(lambda: connection.poll(0.05), "the plant to have read all three")
        grid.wait_until(grid.status()["t"] + 0.1)
        after = grid.status()
    assert after["dgus"]["1"]["vref"] == (48.0 if acl else 47.0)
    assert after["dropped"].get("future", 0) == (0 if acl else 1), after["dropped"]


def test_each_failure_to_get_in_names_its_cause(tmp_path, spawn, call):
    bundle = Bundle(tmp_path, slow_trio())
    call("bundle", "--out", "other")
    bundle.start_broker(spawn)
    good = bundle.address("operator")
    open_session(good, ["pnpgrid"], None).close_socket()
    foreign = {"cert": "other/operator/tls.crt", "key": "other/operator/tls.key"}
    cases = [
        ({"password": "not-the-one"}, 'check the user name "operator", and its password'),
        ({"password": bundle.agent_address("1").password}, "it refused us (Not authorized)"),
        ({"password": None}, "add its password (--password-file)"),
        ({"username": None, "password": None}, "add --username and --password-file"),
        ({"ca": "other/operator/ca.crt"}, "give the authority that signed it with --ca"),
        ({"ca": None}, "its certificate is not trusted"),
        ({"cert": None, "key": None}, "need a client certificate (--cert, --key)"),
        (foreign, "not accept the client certificate other/operator/tls.crt"),
        ({"tls": False}, "need TLS (mqtts://)"),
    ]
    for changes, cause in cases:
        texts = {refusal(replace(good, **changes)) for _ in range(5)}
        assert len(texts) == 1, "a client that keeps trying would fill its log"
        assert cause in (text := texts.pop())
        assert not any(secret in text for secret in ("not-the-one", *bundle.secrets()))


def test_a_host_that_the_certificate_does_not_list_is_named(tmp_path, spawn):
    bundle = Bundle(tmp_path, slow_trio(), "--host=lab-pc.invalid", "--listen=127.0.0.2")
    bundle.start_broker(spawn)
    command = bundle.start(spawn, "operator", "status", f"--broker=mqtts://127.0.0.2:{bundle.port}")
    command.await_status(1)
    assert "it is not for 127.0.0.2, so use a host name that it lists" in command.output

    def shake_hands(name):
        context = bundle.address("operator").tls_context()
        context.verify_flags |= ssl.VERIFY_X509_STRICT  # the default from Python 3.13 on
        with socket.create_connection(("127.0.0.2", bundle.port)) as raw:
            context.wrap_socket(raw, server_hostname=name).close()

    for name in ("lab-pc.invalid", "broker", "localhost"):
        shake_hands(name)
    with pytest.raises(ssl.SSLCertVerificationError) as failure:
        shake_hands("pi.invalid")
    address = bundle.address("operator", host="pi.invalid")
    assert "it is not for pi.invalid" in explain(failure.value, address)


def test_an_agents_certificate_cannot_serve_as_the_brokers(tmp_path, spawn):
    bundle = Bundle(tmp_path, slow_trio())
    for name in ("tls.crt", "tls.key"):
        (bundle.path / "broker" / name).write_bytes((bundle.path / "agents/1" / name).read_bytes())
    bundle.start_broker(spawn)
    assert "certificate purpose" in refusal(bundle.address("operator"))


def test_the_broker_listens_on_loopback_only(tmp_path, spawn):
    bundle = Bundle(tmp_path, slow_trio())
    sockets = psutil.Process(bundle.start_broker(spawn).pid).net_connections()
    assert [tuple(s.laddr) for s in sockets] == [("127.0.0.1", bundle.port)]


@pytest.mark.parametrize(
    ("flags", "problem"),
    [
        ("--ca nowhere", "--ca nowhere: No such file"),
        ("--ca b/plant/password", "--ca b/plant/password holds no certificate"),
        ("--cert b/plant/tls.crt", "or add --key"),
        ("--cert b/plant/tls.crt --key b/operator/tls.key", "does not belong to --key"),
        ("--cert b/plant/tls.key --key b/plant/tls.crt", "must be in PEM form"),
        ("--username me --password-file long", "the password must be UTF-8 text of at most"),
        ("--username \udcff", "the user name must be UTF-8 text"),
    ],
)
def test_an_unusable_credential_is_named_before_connecting(call, broker, flags, problem):
    call("bundle", "--out", "b")
    Path("long").write_text("x" * 70_000)
    url = f"mqtts://127.0.0.1:{broker.address.port}"
    assert problem in call("status", "--broker", url, *flags.split(), status=2).err


def test_a_dgu_is_added_to_a_running_grid_and_revoked(tmp_path, spawn, call):
    first, new = ODD_IDS[2:4]
    bundle = Bundle(tmp_path, slow_trio(name=ODD_GRID, dgu=[dgu(first)], line=[]))
    broker = bundle.start_broker(spawn)
    bundle.start(spawn, "plant")
    bundle.start_agent(spawn, first)
    nameplate = "--rt=0.3", "--lt=2mH", "--ct=2mF", "--vref=48.2"
    call("bundle", "--out", bundle.path, f"--add={new}", *nameplate)
    agent = bundle.start_agent(spawn, new, "--method=explicit", "--max-age=0.2")
    agent.await_output("it refused us")
    broker.send_signal(signal.SIGHUP)
    with bundle.operator() as grid:
        await_regulated(grid.status, [first, new])
        bundle.start(spawn, "operator", "plug", f"--line={first}:2", "--", new).await_status(0)
        status = grid.status()
        assert [set(wire["between"]) for wire in status["lines"] if wire["live"]] == [{first, new}]

        passwords, user = bundle.path / "broker/passwords", bundle.agent_address(new).username
        kept = [entry for entry in passwords.read_text().splitlines() if user not in entry]
        passwords.write_text("\n".join(kept) + "\n")
        broker.send_signal(signal.SIGHUP)
        wait_for(lambda: agent.output.count("it refused us") >= 2, "the agent to be shut out")
        wait_for(lambda: grid.status()["dgus"][new]["state"] == "no agent")
        assert grid.status()["dgus"][first]["pid"] == status["dgus"][first]["pid"]


@pytest.mark.parametrize("source", ["file", "environment"])
def test_no_secret_is_in_a_log_a_run_folder_or_a_command_line(tmp_path, spawn, capsys, source):
    values = slow_trio(dgu=[dgu(1), dgu(2)], line=[line(1, 2)])
    bundle, out = Bundle(tmp_path, values), tmp_path / "run"
    started = [bundle.start_broker(spawn)]
    if source == "file":
        started.append(plant := bundle.start(spawn, "plant", "--out", out))
        started += [bundle.start_agent(spawn, n, "--log", tmp_path / f"{n}.jsonl") for n in "12"]
    else:  # `pnpgrid run` must hand the password on to the processes that it starts
        environment = {**bundle.environment, **bundle.address("plant").environment()}
        scenario = write(tmp_path / "again.toml", values)
        started.append(plant := spawn("run", scenario, "--spread", "--out", out, env=environment))
    with bundle.operator() as grid:
        grid.wait_until(0.2)
        texts = {"status": json.dumps(grid.status()), "bundle": "".join(capsys.readouterr())}
        processes = [psutil.Process(process.pid) for process in started]
        processes += [child for process in processes for child in process.children(recursive=True)]
        texts["commands"] = " ".join(word for process in processes for word in process.cmdline())
        grid.stop()
    plant.await_status(0)
    assert texts["commands"].count("pnpgrid.lab agent") == 2
    for path in tmp_path.rglob("*"):
        if path.is_file() and bundle.path not in path.parents:
            texts[str(path)] = path.read_text(encoding="latin-1")
    assert sum(name.endswith(".jsonl") for name in texts) >= 3
    assert [name for name, text in texts.items() if any(s in text for s in bundle.secrets())] == []
