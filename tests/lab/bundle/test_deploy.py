"""What `pnpgrid bundle` writes, and what it refuses."""

import errno
import re
import stat
from pathlib import Path

import pytest
from cryptography import x509
from hypothesis import given
from hypothesis import strategies as st
from support import dgu, line, trio, write
from support.deployed import ODD_GRID, ODD_IDS, Bundle, slow_trio

from pnpgrid.bus.limits import is_name
from pnpgrid.lab.bundle import writing
from pnpgrid.lab.bundle.layout import agent_folder, agent_user, label
from pnpgrid.lab.inputs.scenario.scenario import load_scenario

NAMEPLATE = "--rt=0.2", "--lt=2mH", "--ct=2mF", "--vref=48"


def contents(folder):
    files = [path for path in Path(folder).rglob("*") if path.is_file()]
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


@given(st.text(min_size=1, max_size=64).filter(is_name))
def test_any_id_has_a_label_of_its_own_that_every_tool_accepts(name):
    assert re.fullmatch("[a-z0-9]([a-z0-9-]*[a-z0-9])?", label(name))
    assert len(f"{agent_user(name)}-0123456789") <= 63  # with Kustomize's suffix
    for other in {label(name), name.swapcase(), name + "!"} - {name}:
        assert label(other) != label(name)


def test_an_agent_reads_back_exactly_its_settings(call, monkeypatch):
    special = [
        {"gains": [-2.1, -0.16, 13.5], "prefilter": 0.01},
        {"controller": "droop", "options": {"note": "two\nlines"}},
        {"max_age": "auto", "method": "lmi", "link_constraints": False},
        {"weights": [1, 2, 3, 4], "tolerance": 0},
        {},
    ]
    dgus = [dgu(name, **changes) for name, changes in zip(ODD_IDS, special, strict=True)]
    path = write(Path("s.toml"), trio(name=ODD_GRID, dgu=dgus, line=[line(*ODD_IDS[:2])]))
    call("bundle", path, "--out", "b")
    scenario, bundle, started = load_scenario(path), Path("b").absolute(), []
    assert load_scenario(bundle / "plant/scenario.toml") == scenario
    monkeypatch.setattr("pnpgrid.agents.process.run_agent", lambda *given: started.append(given))
    for name, expected in scenario.agents.items():
        monkeypatch.chdir(bundle / agent_folder(name))
        call("agent", "@agent.args")
        config, address, grid, *_ = started.pop()
        assert (config, grid, address.url) == (expected, ODD_GRID, "mqtts://127.0.0.1:8883")
        assert address.password == Path("password").read_text().strip()


def test_an_agents_folder_does_not_depend_on_the_rest_of_the_grid(call):
    alone = trio(dgu=[dgu(1, load={"r": 99})], line=[], sigma=3)
    for name, values in (("among", trio()), ("alone", alone)):
        call("bundle", write(Path(f"{name}.toml"), values), "--out", name)
    among, alone = contents("among/agents/1"), contents("alone/agents/1")
    random = {"ca.crt", "tls.crt", "tls.key", "password"}
    assert set(among) == set(alone) == {*random, "agent.args", "run"}
    assert {name for name in among if among[name] != alone[name]} == random


def test_each_secret_is_in_one_private_file_and_is_never_printed(tmp_path, call):
    bundle = Bundle(tmp_path, trio())
    printed = "".join(call("bundle", "--out", bundle.path, "--add=4", *NAMEPLATE))
    files, secrets = contents(bundle.path), bundle.secrets()
    assert len(set(secrets)) == 6 + 8  # four agents, plant and operator; and broker and authority
    private = {"broker/passwords"}
    for secret in secrets:
        (name,) = [name for name, content in files.items() if secret.encode() in content]
        private.add(name)
        assert secret not in printed
    assert {stat.S_IMODE((bundle.path / name).stat().st_mode) for name in private} == {0o600}
    assert stat.S_IMODE(bundle.path.stat().st_mode) == 0o700


def test_a_controller_travels_with_its_own_agent_only(tmp_path, spawn, broker):
    Path("my law.py").write_text(
        "from tuning import GAIN\n"
        "class Law:\n"
        "    def __init__(self, plate): self.u = GAIN * plate.vref\n"
        "    def command(self, now): return self.u\n"
    )
    Path("tuning.py").write_text("import math, units\nGAIN = units.ONE\n")
    Path("units.py").write_text("import tuning\nONE = 1.0\n")
    Path("unrelated.py").write_text("")
    values = slow_trio(dgu=[dgu(1, controller="my law.py:Law"), dgu(2)], line=[])
    bundle = Bundle(tmp_path, values)
    for path in tmp_path.glob("*.py"):
        path.unlink()
    code = sorted(path.relative_to(bundle.path).as_posix() for path in bundle.path.rglob("*.py"))
    assert code == [f"agents/1/{name}.py" for name in ("dgu-controller", "tuning", "units")]
    open_broker = f"--broker={broker.address.url}"
    spawn("plant", bundle.path / "plant/scenario.toml", open_broker, "--wait=forever")
    no_tls = "--ca=", "--cert=", "--key="
    bundle.start_agent(spawn, "1", open_broker, *no_tls).await_output("controlling")


def test_a_controller_that_cannot_travel_is_reported(call):
    def bundle(controller, status):
        path = write(Path("s.toml"), trio(dgu=[dgu(1, controller=controller)], line=[]))
        return call("bundle", path, "--out", "b", status=status).err

    assert "gone.py: No such file" in bundle("gone.py:Law", 2)
    Path("bad.py").write_text("class Law(:\n")
    assert 'dgu "1": controller' in bundle("bad.py:Law", 2)
    assert not Path("b").exists()
    assert "the module my.laws is not in the bundle" in bundle("my.laws:Law", 0)


def test_the_brokers_certificate_lists_the_hosts(call):
    hosts = "--host=Lab-PC.local", "--host=[2001:db8::1]", "--host=münchen.example"
    printed = call("bundle", "--out", "b", *hosts, "--port=9000")
    assert "--listen 0.0.0.0 would let others in" in printed.err
    assert "listener 9000 127.0.0.1\n" in Path("b/broker/mosquitto.conf").read_text()
    assert "--broker=mqtts://lab-pc.local:9000\n" in Path("b/agents/1/agent.args").read_text()
    certificate = x509.load_pem_x509_certificate(Path("b/broker/tls.crt").read_bytes())
    names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    assert {str(name.value) for name in names} == {
        *("lab-pc.local", "2001:db8::1", "xn--mnchen-3ya.example"),
        *("broker", "localhost", "127.0.0.1", "::1"),
    }


@pytest.mark.parametrize(
    ("arguments", "problem"),
    [
        ([], "--out is missing"),
        (["--out=b", "nowhere.toml"], "nowhere.toml"),
        (["--out=b", "--host=pc:8883"], "without a port"),
        (["--out=b", "--host=pc\nlistener 1883"], "should be a name or an IP address"),
        (["--out=b", "--host=0.0.0.0"], "should be a name or an IP address"),
        (["--out=b", "--host=192.0.2.300"], "should be a name or an IP address"),
        (["--out=b", "--host="], "should be a name or an IP address"),
        (["--out=b", "--listen=eth0"], "should be an IP address"),
        (["--out=b", "--listen=0.0.0.0"], "needs --host"),
        (["--out=b", "--port=80"], "from 1024 to 65535"),
        (["--out=b", "--image=a $b"], "should name an image"),
        (["--out=b", "--grid= "], "printable text"),
        (["--out=b", "--rt=1"], "needs --add"),
        (["--out=b", "--add=7"], "--lt is missing"),
        (["--out=b", "--add=7", "paper", *NAMEPLATE], "excludes a scenario"),
        (["--out=b", "--add=7", "--port=2000", *NAMEPLATE], "excludes --port"),
        (["--out=b", "--add=7", *NAMEPLATE], "needs a whole bundle"),
        (["--out=/dev/null/b"], "cannot write the bundle"),
    ],
)
def test_bad_input_is_explained_and_writes_nothing(call, arguments, problem):
    assert problem in call("bundle", *arguments, status=2).err
    assert list(Path().iterdir()) == []


def test_nothing_is_overwritten(call):
    call("bundle", "--out", "b")
    before = contents("b")
    assert "never overwritten" in call("bundle", "--out", "b", status=2).err
    assert "already in b" in call("bundle", "--out", "b", "--add=3", *NAMEPLATE, status=2).err
    assert contents("b") == before
    call("bundle", "--out", "b", "--add=7", *NAMEPLATE)
    after = contents("b")
    assert all(after[name].startswith(content) for name, content in before.items())


def test_a_full_disk_leaves_no_half_bundle(call, monkeypatch):
    def fail_late(out, part, write=writing._write):
        write(out, part)
        if (out / "agents/2").exists():
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(writing, "_write", fail_late)
    assert "No space left" in call("bundle", "--out", "b", status=2).err
    assert list(Path("b").iterdir()) == []


def test_an_added_dgu_gets_what_a_listed_one_has(call):
    listed = trio(dgu=[dgu(1), dgu("new one")], line=[])
    call("bundle", write(Path("two.toml"), listed), "--out", "listed")
    call("bundle", write(Path("one.toml"), trio(dgu=[dgu(1)], line=[])), "--out", "added")
    acl = Path("added/broker/acl")
    acl.write_text(acl.read_text().rstrip())  # as some editors leave it
    call("bundle", "--out", "added", "--add=new one", *NAMEPLATE, "--method=explicit")
    listed, added = contents("listed"), contents("added")
    assert set(listed) == set(added)
    for name in ("broker/acl", "compose.yaml", "kubernetes.yaml", "kustomization.yaml"):
        assert listed[name] == added[name]


def test_credentials_can_be_renewed(call):
    call("bundle", "--out", "b")
    before = contents("b")
    Path("b/agents/6").rename("old")
    Path("b/broker/passwords").write_bytes(before["broker/passwords"].partition(b"dgu-6:")[0])
    call("bundle", "--out", "b", "--add=6", *NAMEPLATE)
    changed = {name for name, content in contents("b").items() if before[name] != content}
    own = {f"agents/6/{name}" for name in ("password", "tls.crt", "tls.key", "agent.args")}
    assert changed == {"broker/passwords", *own}


def test_adding_leaves_a_rearranged_file_alone(call):
    call("bundle", "--out", "b")
    compose = Path("b/compose.yaml")
    compose.write_text(edited := compose.read_text() + "volumes:\n  mine: {}\n")
    warnings = call("bundle", "--out", "b", "--add=7", *NAMEPLATE).err
    assert "compose.yaml is missing or rearranged" in warnings
    assert compose.read_text() == edited
    assert "dgu-7" in Path("b/kustomization.yaml").read_text()


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("bundle.json", "[1]"),
        ("bundle.json", '{"format": 2}'),
        ("bundle.json", '{"format": 1, "hosts": []}'),
        ("authority/ca.key", ""),
        ("authority/ca.key", None),
        ("broker/acl", None),
    ],
)
def test_a_damaged_bundle_is_not_added_to(call, name, text):
    call("bundle", "--out", "b")
    Path("b", name).unlink() if text is None else Path("b", name).write_text(text)
    before = contents("b")
    assert "--add " in call("bundle", "--out", "b", "--add=7", *NAMEPLATE, status=2).err
    assert contents("b") == before
