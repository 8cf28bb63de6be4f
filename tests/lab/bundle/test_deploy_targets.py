"""A bundle's files for Raspberry Pis, Compose and Kubernetes, under their own tools and schemas."""

import configparser
import os
import re
import shlex
import subprocess
import sys
from argparse import ArgumentParser
from pathlib import Path

import kubernetes_validate
import pytest
import yaml
from support import ROOT, dgu, needs, trio
from support.deployed import ODD_GRID, ODD_IDS, Bundle

from pnpgrid.lab.bundle.containers import IMAGE_USER
from pnpgrid.lab.bundle.layout import agent_folder, agent_user
from pnpgrid.lab.cli.running import plant_flags
from pnpgrid.lab.inputs.flags.agent import add_agent

FOLDERS = {
    "broker": "broker",
    "plant": "plant",
    **{agent_user(n): agent_folder(n) for n in ODD_IDS},
}
UNIT = "pnpgrid-agent@.service"


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    values = trio(name=ODD_GRID, dgu=list(map(dgu, ODD_IDS)), line=[])
    return Bundle(tmp_path_factory.mktemp("targets"), values)


def run(*command):
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False)


def read(path):
    return list(yaml.safe_load_all(path.read_text()))


def pods(bundle):
    found = [item for item in read(bundle.path / "kubernetes.yaml") if item["kind"] == "Deployment"]
    return {item["metadata"]["name"]: item["spec"]["template"]["spec"] for item in found}


@needs("shellcheck")
def test_every_script_passes_shellcheck(bundle):
    scripts = [bundle.path / "pi/install.sh", *bundle.path.rglob("run")]
    assert len(scripts) == 4 + len(ODD_IDS)
    assert all(os.access(path, os.X_OK) for path in scripts)
    # The grid's name holds a $, which must not be expanded.
    done = run("shellcheck", "--exclude=SC2016", *scripts)
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize(
    ("arguments", "problem"),
    [
        ([], "usage: sudo"),
        (["pnpgrid", "missing"], "pnpgrid is not a checkout of pnpgrid, a wheel or a git"),
        (["missing.whl", "missing"], "there is no wheel"),
        ([ROOT, "missing"], "has no agent.args"),
        ([ROOT, "My %i"], "use only a to z"),
    ],
)
def test_the_install_script_refuses_bad_input_before_it_acts(bundle, arguments, problem):
    Path("My %i").mkdir()
    Path("My %i/agent.args").touch()
    # Without the unit beside it, this copy can install nothing even if a check is broken.
    Path("install.sh").write_bytes((bundle.path / "pi/install.sh").read_bytes())
    done = run("sh", "install.sh", *arguments)
    assert (done.returncode, problem in done.stderr) == (2, True), done.stderr


@needs("systemd-analyze")
def test_systemd_accepts_the_unit(bundle):
    def verify(text):
        # It also checks that the program exists, which here is elsewhere.
        Path(UNIT).write_text(text.replace("/opt/pnpgrid/bin/pnpgrid", sys.executable))
        instance = Path(UNIT.replace("@", f"@{Path(agent_folder(ODD_IDS[3])).name}")).absolute()
        done = run("systemd-analyze", "verify", instance)
        return done.returncode, [text for text in done.stderr.splitlines() if "pnpgrid-" in text]

    unit = (bundle.path / "pi" / UNIT).read_text()
    assert verify(unit) == (0, [])
    assert verify(unit.replace("RestartSec", "RestartSeconds")) != (0, [])


def test_every_command_has_only_flags_that_exist_and_files_that_it_is_given(bundle, monkeypatch):
    unit = configparser.ConfigParser(interpolation=None)
    unit.read(bundle.path / "pi" / UNIT)
    commands = [(agent_folder("+"), shlex.split(unit["Service"]["ExecStart"]))]
    (compose,) = read(bundle.path / "compose.yaml")
    for name, pod in pods(bundle).items():
        service = compose["services"][name]
        assert pod["containers"][0]["command"] == service["entrypoint"] + service["command"]
        commands.append((FOLDERS[name], pod["containers"][0]["command"]))
    for folder, (program, command, *arguments) in commands:
        monkeypatch.chdir(bundle.path / folder)
        if program == "mosquitto":
            files = [*arguments, *re.findall(r"file (\S+)", Path(arguments[0]).read_text())]
        else:
            {"agent": add_agent, "plant": plant_flags}[command](parser := ArgumentParser())
            args = parser.parse_args(arguments)
            files = [args.password_file, args.ca, args.cert, args.key]
        assert len(files) >= 4
        assert all(Path(name.removeprefix("/etc/pnpgrid/")).is_file() for name in files)


def test_the_compose_file_fits_its_schema(bundle):
    def valid(path):
        schema = "--builtin-schema=vendor.compose-spec"
        return run(sys.executable, "-m", "check_jsonschema", schema, path).returncode == 0

    text = (bundle.path / "compose.yaml").read_text()
    Path("wrong.yaml").write_text(text.replace("read_only", "readonly"))
    assert valid(bundle.path / "compose.yaml")
    assert not valid("wrong.yaml")
    assert "$" not in text  # Compose would expand it


@pytest.mark.parametrize("version", ["1.28", "1.34"])
def test_the_kubernetes_manifests_fit_their_schemas(bundle, version):
    objects = read(bundle.path / "kubernetes.yaml")
    for item in objects:
        kubernetes_validate.validate(item, version, strict=True)
        assert re.fullmatch("[a-z]([a-z0-9-]{0,61}[a-z0-9])?", item["metadata"]["name"])
    objects[-1]["spec"]["replica"] = 1
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(objects[-1], version, strict=True)


def test_a_compose_service_sees_only_its_own_folders(bundle):
    (compose,) = read(bundle.path / "compose.yaml")
    assert set(compose["services"]) == set(FOLDERS)
    mounted = []
    for name, service in compose["services"].items():
        assert service["volumes"][0] == f"./{FOLDERS[name]}:/etc/pnpgrid:ro"
        assert not service["user"].startswith("0:")
        mounted += [bundle.path / volume.partition(":")[0] for volume in service["volumes"]]
    assert all(path.is_dir() for path in mounted)  # or Docker would make it, for root alone
    assert all(sum(path.is_relative_to(other) for other in mounted) == 1 for path in mounted)


def test_a_pod_sees_only_its_own_secret_and_agents_spread_over_machines(bundle):
    (kustomization,) = read(bundle.path / "kustomization.yaml")
    secrets = {item["name"]: item["files"] for item in kustomization["secretGenerator"]}
    assert set(secrets) == set(pods(bundle)) == set(FOLDERS)
    for name, pod in pods(bundle).items():
        own = {f"{FOLDERS[name]}/{path.name}" for path in (bundle.path / FOLDERS[name]).iterdir()}
        assert set(secrets[name]) == own - {f"{FOLDERS[name]}/run"}
        assert [v["secret"]["secretName"] for v in pod["volumes"] if "secret" in v] == [name]
        assert pod["automountServiceAccountToken"] is False
        assert pod["securityContext"]["runAsNonRoot"]
        assert ("topologySpreadConstraints" in pod) == name.startswith("dgu-")
        assert any("persistentVolumeClaim" in v for v in pod["volumes"]) == (name == "plant")


@pytest.mark.parametrize(
    ("flags", "published", "kind"),
    [
        ([], "127.0.0.1:8883:8883", "ClusterIP"),
        (["--host=::1"], "[::1]:8883:8883", "ClusterIP"),
        (["--host=pc.invalid", "--listen=0.0.0.0"], "0.0.0.0:8883:8883", "LoadBalancer"),
    ],
)
def test_containers_let_others_in_only_when_asked(call, flags, published, kind):
    call("bundle", "--out", "b", *flags)
    services = read(Path("b/compose.yaml"))[0]["services"].values()
    assert [port for service in services for port in service.get("ports", ())] == [published]
    objects = read(Path("b/kubernetes.yaml"))
    assert [item["spec"]["type"] for item in objects if item["kind"] == "Service"] == [kind]


def test_the_image_has_the_user_that_the_manifests_name(bundle):
    last_stage = (bundle.path / "image/Dockerfile").read_text().rpartition("\nFROM ")[2]
    assert re.findall("^USER (.*)", last_stage, re.MULTILINE) == [f"{IMAGE_USER}:{IMAGE_USER}"]
