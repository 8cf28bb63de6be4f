"""Other people's machines and brokers: what works there, and what is said when it does not."""

import os
import resource
import socket
import ssl
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from datetime import UTC, datetime, timedelta
from math import inf
from pathlib import Path

import pytest
import yaml
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from support import DEADLINE, ROOT, dgu, needs, pnpgrid, pnpgrid_json, trio, wait_for, write
from support.brokers import NATS, RABBITMQ, nats, rabbitmq
from support.deployed import Bundle
from support.live import Live, unhurried

from pnpgrid import lab
from pnpgrid.agents import process
from pnpgrid.bus import session
from pnpgrid.bus.address import Address
from pnpgrid.bus.connection import Connection
from pnpgrid.bus.diagnosis import explain
from pnpgrid.bus.errors import RunError
from pnpgrid.lab.bundle.authority import Authority
from pnpgrid.lab.bundle.layout import agent_folder
from pnpgrid.lab.inputs.flags.agent import agent_from_file
from pnpgrid.lab.running import affinity

AGENT = ["agent", "--id=1", "--rt=0.2", "--lt=2mH", "--ct=2mF", "--vref=48", "--method=explicit"]
CONFINED = """#!/bin/sh
echo "Error: Unable to open config file $2." >&2
echo "Error: Unable to open configuration file." >&2
exit 3
"""


@pytest.fixture
def confined_mosquitto(tmp_path, monkeypatch):
    """It answers as one does under Ubuntu's AppArmor profile."""
    (program := tmp_path / "sbin" / "mosquitto").parent.mkdir()
    program.write_text(CONFINED)
    program.chmod(0o755)
    monkeypatch.setenv("PATH", f"{program.parent}{os.pathsep}{os.environ['PATH']}")


@pytest.mark.slow
@pytest.mark.usefixtures("confined_mosquitto")
def test_a_broker_that_we_chose_and_that_does_not_start_gives_way_to_the_embedded_one(tmp_path):
    command = "run", write(tmp_path / "s.toml", trio(duration=0.1)), "--clock=lockstep"
    said = pnpgrid(*command).stderr
    assert "AppArmor" in said
    assert "using the embedded broker instead" in said
    assert "a private iotcore broker" in said
    assert "AppArmor" in pnpgrid(*command, "--private-broker=mosquitto", status=1).stderr


@pytest.mark.usefixtures("confined_mosquitto")
def test_a_bundles_broker_says_what_apparmor_needs_until_it_has_that(tmp_path):
    bundle, profiles = Bundle(tmp_path, trio()), tmp_path / "apparmor.d"
    (profiles / "local").mkdir(parents=True)

    def said():
        environment = {**os.environ, "APPARMOR_PROFILES": str(profiles)}
        command = [bundle.path / "broker/run"]
        return subprocess.run(command, env=environment, capture_output=True, check=False).stderr

    assert b"AppArmor" not in said()
    (profiles / "mosquitto").touch()
    rule = f'"{bundle.path}/broker/**" r,'.encode()
    assert rule in said()
    (profiles / "local/mosquitto").write_bytes(rule)
    assert b"AppArmor" not in said()


def test_a_connection_works_among_more_files_than_select_can_count(broker):
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 2048), hard))
    with ExitStack() as stack:
        for _ in range(1100):
            stack.enter_context(open(os.devnull))
        connection = stack.enter_context(closing(Connection(broker.address, ["a"])))
        connection.wait_connected()
        assert connection._session.socket().fileno() >= 1024
        connection.send([("a", bytes(3_000_000))])
        assert wait_for(lambda: [p for _ in range(99) for p in connection.poll(5e-4)])[0][0] == "a"
        scenario = write(Path("s.toml"), trio(duration=0.1))

        assert lab.run(scenario, clock="lockstep").report()["complete"]


def test_any_fault_while_dialling_reaches_the_caller(monkeypatch):
    monkeypatch.setattr(session, "open_session", lambda *_: 1 / 0)
    with pytest.raises(RunError, match="ZeroDivisionError"):
        Connection(Address("127.0.0.1", 1), ["a"]).wait_connected()


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        ("0::/", {"cpu.max": "max 100000"}, inf),
        ("0::/", {"cpu.max": "50000 100000"}, 0.5),
        ("0::/a/b", {"a/cpu.max": "150000 100000", "a/b/cpu.max": "400000 100000"}, 1.5),
        ("3:cpu,cpuacct:/docker/x", {"cpu,cpuacct/cpu.cfs_quota_us": "25000"}, 0.25),
        ("3:cpu,cpuacct:/\n4:cpuset:/", {"cpu,cpuacct/cpu.cfs_quota_us": "-1"}, inf),
    ],
)
def test_the_cpu_quota_is_read_from_either_kind_of_cgroup(tmp_path, groups, files, cores):
    files = {
        "cpu,cpuacct/cpu.cfs_period_us": "100000",
        "../../../proc/self/cgroup": groups,
        **files,
    }
    for name, text in files.items():
        (path := Path(os.path.normpath(f"sys/fs/cgroup/{name}"))).parent.mkdir(0o700, True, True)
        path.write_text(f"{text}\n")
    assert affinity.cpu_quota(tmp_path) == cores


@pytest.fixture
def cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1, 2})
    monkeypatch.setattr(affinity, "_move", lambda *_: None)
    yield (awake := affinity.AwakeCores())
    awake.release()


@pytest.mark.parametrize(
    ("quota", "period", "awake"),
    [(1.0, 0.004, 0), (2.0, 0.004, 1), (2.0, 0.001, 0), (inf, 0.001, 2), (inf, 0.03, 0)],
)
def test_only_cores_that_are_needed_and_paid_for_spin(monkeypatch, cores, quota, period, awake):
    monkeypatch.setattr(affinity, "cpu_quota", lambda: quota)
    cores.claim(10, None, [*range(11, 17)], period)
    assert len(cores.spinners) == awake


def test_agents_are_dealt_to_the_cores_that_the_plant_and_the_broker_leave_free():
    assert affinity.assign_cores([5], 3) == [5, 5, 5]
    assert sorted(affinity.assign_cores([0, 1], 6)) == [0, 0, 1, 1, 1, 1]
    assert [affinity.assign_cores([0, 1, 2], 40).count(core) for core in range(3)] == [8, 21, 11]


def test_a_restarted_broker_takes_the_place_of_the_old_one(monkeypatch, cores):
    monkeypatch.setattr(affinity, "cpu_quota", lambda: inf)
    monkeypatch.setattr(affinity, "_threads_of", lambda pid: [pid])
    cores.claim(10, 20, [*range(11, 17)], 0.001)
    core = cores._core_of_thread[20]
    cores.move_restarted_broker(21)
    assert (cores._core_of_thread.get(20), cores._core_of_thread[21]) == (None, core)


def test_a_loop_without_headroom_takes_more_cores_and_is_then_let_go(monkeypatch, cores):
    monkeypatch.setattr(affinity, "cpu_quota", lambda: inf)
    monkeypatch.setattr(affinity, "_WINDOW", 0.0)
    monkeypatch.setattr(  # the first core is full, however idle the others are
        cores,
        "_idle_times",
        lambda: [j * time.monotonic() * 1e3 for j in range(len(cores.spinners))],
    )
    cores.claim(10, None, [*range(11, 17)], 0.004)
    counts = []
    for _ in range(10):
        counts.append(len(cores.spinners))
        cores.review()
    assert counts == [1, 1, 1, 2, 2, 2, 3, 3, 3, 0]


@pytest.mark.parametrize("fault", [KeyError("a bug"), OSError(12, "Cannot allocate memory")])
def test_an_agent_that_crashes_exits_so_that_systemd_restarts_it(call, monkeypatch, fault):
    def crash(*_):
        raise fault

    monkeypatch.setattr(process, "run_agent", crash)
    assert str(fault.args[-1]) in call(*AGENT, status=70).err
    unit = (ROOT / "deploy/pnpgrid-agent@.service").read_text()
    assert "\nRestart=on-failure\nRestartPreventExitStatus=1 2\n" in unit


@needs(NATS)
def test_a_refused_subscription_is_not_blamed_on_the_password(spawn, call, monkeypatch):
    rules = 'permissions: { subscribe: { deny: "pnpgrid.>" } }'
    _, (url,) = nats(spawn, 1, f"authorization {{ users: [{{ user: a, password: b, {rules} }}] }}")
    monkeypatch.setenv("PNPGRID_PASSWORD", "b")
    said = call("status", "--broker", url, "--username=a", status=1).err
    assert "it let us in, but refused the subscription to pnpgrid/paper/operator/reply/" in said
    assert "password" not in said
    assert "password" in call("status", "--broker", url, "--username=b", status=1).err


def test_an_authority_without_key_usage_is_named_as_python_3_13_finds_it():
    good, now = Authority.create("lab"), datetime.now(UTC)
    name, key = good.certificate.subject, good.key.public_key()
    lax = (
        x509.CertificateBuilder(name, name, key, 1, now - timedelta(1), now + timedelta(1))
        .add_extension(x509.BasicConstraints(True, None), critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), critical=False)
        .sign(good.key, hashes.SHA256())
    )

    def handshake(authority):
        for file, content in authority.issue("broker", ["localhost"]).items():
            Path(file).write_bytes(content.content)
        server = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        server.load_cert_chain("tls.crt", "tls.key")
        client = Address("localhost", 1, True, ca="ca.crt").tls_context()
        client.verify_flags |= ssl.VERIFY_X509_STRICT
        ours, theirs = socket.socketpair()
        with (
            server.wrap_socket(theirs, True, do_handshake_on_connect=False) as serving,
            ThreadPoolExecutor(1) as thread,  # which must end before its socket is closed
        ):
            thread.submit(serving.do_handshake)
            client.wrap_socket(ours, server_hostname="localhost").close()

    handshake(good)
    with pytest.raises(ssl.SSLCertVerificationError) as caught:
        handshake(Authority(lax, good.key))
    said = explain(caught.value, Address("localhost", 1, True))
    assert "keyUsage=critical,keyCertSign" in said
    assert "--ca" not in said


def test_a_refusal_from_another_machine_names_the_listening_address():
    said = [explain(ConnectionRefusedError(), Address(h, 1883)) for h in ("pc.invalid", "::1")]
    assert ["listens only to its own machine" in text for text in said] == [True, False]


@needs(RABBITMQ)
def test_a_dot_in_a_name_on_rabbitmq_is_named(tmp_path, spawn):
    server, url = rabbitmq(spawn)
    try:
        command = "run", "--clock=lockstep", "--broker", url
        assert pnpgrid_json(*command, write(tmp_path / "s.toml", trio(duration=0.1)))["complete"]
        said = pnpgrid(*command, "s.toml", "--grid=lab.1", status=1).stderr
        assert 'turns the dot in the grid\'s name "lab.1" into a slash' in said
        write(tmp_path / "s.toml", trio(dgu=[dgu("pv.1")], line=[]))
        assert (
            'the dot in the id "pv.1" into a slash' in pnpgrid(*command, "s.toml", status=1).stderr
        )
    finally:
        server.terminate()
        server.wait(DEADLINE)


def test_two_dashes_are_an_id_like_any_other(tmp_path, spawn, broker, call, monkeypatch):
    values = unhurried(dgu=[dgu("--")], line=[])
    grid = Live(tmp_path, spawn, broker.address.url, values)
    assert list(grid.start()["dgus"]) == ["--"]
    call("unplug", *grid.where, "--", "--")
    grid.when_dgu("--", plugged=False)
    monkeypatch.chdir(Bundle(tmp_path, values).path / agent_folder("--"))
    assert agent_from_file("agent.args").id == "--"


@pytest.mark.slow
def test_the_suite_passes_under_nohup():
    test = f"{Path(__file__).with_name('test_run.py')}::test_no_process_is_left_behind[1-iotcore]"
    command = ["nohup", sys.executable, "-m", "pytest", "-p", "no:cacheprovider", test]
    assert subprocess.run(command, capture_output=True, check=False).returncode == 0


@pytest.mark.parametrize(("rows", "advice"), [(4000, "--server-side"), (25_000, "from a volume")])
@pytest.mark.slow
def test_a_folder_that_is_too_large_for_a_secret_draws_a_warning(call, rows, advice):
    profile = [{"t": k, "r": 5 + k / rows} for k in range(rows)]
    scenario = write(Path("s.toml"), trio(dgu=[dgu(1, profile=profile)], line=[], duration=rows))
    said = call("bundle", scenario, "--out=b").err
    assert "the Secret made of plant/ holds" in said
    assert advice in said


def test_the_broker_under_kubernetes_may_read_linked_files(call):
    assert "Secret" not in call("bundle", "--out=b").err
    objects = yaml.safe_load_all(Path("b/kubernetes.yaml").read_text())
    pods = [item["spec"]["template"]["spec"] for item in objects if item["kind"] == "Deployment"]
    settings = [(c["name"], *c["env"]) for pod in pods for c in pod["containers"] if "env" in c]
    assert settings == [("broker", {"name": "MOSQUITTO_UNSAFE_ALLOW_SYMLINKS", "value": "1"})]
