"""An agent without the rest of pnpgrid: as install.sh leaves it, in images, and on ARM code."""

import os
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from support import ROOT, dgu, needs, recorded, simulate, trio, write
from support.arm import EMULATORS, arm_python
from support.deployed import Bundle

from pnpgrid.lab.inputs.scenario.agent import agent_arguments
from pnpgrid.lab.inputs.scenario.scenario import load_scenario

LAW = "class Law:\n    def __init__(self, dgu): ...\n    def command(self, now): return 48\n"
# Python, as if these modules had never been installed.
WITHOUT = """
import sys
class Absent:
    def find_spec(name, *_):
        if name in sys.argv[1].split():
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)
sys.meta_path.insert(0, Absent)
from pnpgrid.lab.cli import main
sys.exit(main(sys.argv[2:]))
"""


def images(folder):
    services = yaml.safe_load(Path(folder, "compose.yaml").read_text())["services"]
    found = {name: service["image"] for name, service in services.items()}
    for item in yaml.safe_load_all(Path(folder, "kubernetes.yaml").read_text()):
        if item["kind"] == "Deployment":
            (container,) = item["spec"]["template"]["spec"]["containers"]
            assert container["image"] == found[item["metadata"]["name"]]
    return found


def test_each_agent_gets_the_smallest_image_that_can_run_it(call):
    own = {"plain": "import math\n", "numeric": "import helper\n", "tabular": "import pandas\n"}
    for name, imports in own.items():
        Path(f"{name}.py").write_text(imports + LAW)
    Path("helper.py").write_text("from scipy import linalg\n")
    dgus = [
        *(dgu("explicit"), dgu("lmi", method="lmi"), dgu("droop", controller="droop")),
        dgu("given", method="lmi", gains=[0, 0, 20]),
        *(dgu(name, controller=f"{name}.py:Law") for name in own),
    ]
    scenario = write(Path("s.toml"), trio(dgu=dgus, line=[]))
    said = call("bundle", scenario, "--out=b", "--image=all:1", "--agent-image=small:1").out
    assert images("b") == {
        **dict.fromkeys(("broker", "plant", "dgu-tabular"), "all:1"),
        **dict.fromkeys(("dgu-explicit", "dgu-droop", "dgu-given", "dgu-plain"), "small:1"),
        **dict.fromkeys(("dgu-lmi", "dgu-numeric"), "small:1-solver"),
    }
    assert "small:1-solver  --build-arg PART=solver" in said
    call("bundle", scenario, "--out=one", "--image=all:1")
    assert set(images("one").values()) == {"all:1"}
    call("bundle", scenario, "--out=default")
    assert images("default")["dgu-explicit"].startswith("pnpgrid-agent:")


def test_a_controller_that_cannot_start_elsewhere_draws_a_warning(call):
    Path("a.py").write_text("import json, serial, numpy\n" + LAW)
    values = trio(dgu=[dgu(1, controller="a.py:Lw")], line=[])
    said = call("bundle", write(Path("s.toml"), values), "--out=b").err
    assert "a.py imports serial, which no part" in said
    assert "a.py does not name Lw" in said


@pytest.mark.parametrize(
    ("absent", "command", "lack"),
    [
        ("cvxpy", "design --rt=0.2 --lt=2mH --ct=2mF", "the solver"),
        (
            "numpy",
            "agent --id=1 --rt=0.2 --lt=2mH --ct=2mF --vref=48 --controller=a.py:A",
            "solver",
        ),
        ("numpy", "run", "all but the agent"),
    ],
)
@pytest.mark.slow
def test_a_missing_part_is_named_with_the_command_that_adds_it(absent, command, lack):
    Path("a.py").write_text("import numpy\n")
    words = [sys.executable, "-c", WITHOUT, absent, *command.split()]
    done = subprocess.run(words, capture_output=True, text=True, check=False)
    assert (done.returncode, "Traceback" in done.stderr) == (2, False), done.stderr
    assert f"{lack} ({absent} is missing)" in done.stderr
    assert f"{sys.executable} -m pip install " in done.stderr


@needs("mosquitto")
@needs("unshare")
@needs("systemctl")
@pytest.mark.skipif(os.geteuid() != 0, reason="a mount namespace needs root")
def test_install_sh_gives_an_explicit_agent_under_30_mb(tmp_path, spawn):
    """It installs into private mounts, which vanish with the agent's process."""
    bundle = Bundle(tmp_path, trio(dgu=[dgu(1)], line=[], duration=0.5))
    script = f"""
        set -eu
        for folder in /etc /opt /usr/local/bin; do
            mkdir -p upper$folder work$folder
            mount -t overlay overlay -o lowerdir=$folder,upperdir=upper$folder,workdir=work$folder \
                $folder
        done
        mount -t tmpfs tmpfs /run
        cd {shlex.quote(str(bundle.path))}
        unset PYTHONPATH
        pi/install.sh {shlex.quote(str(ROOT))} agents/1
        echo "kilobytes $(du -sk /opt/pnpgrid)"
        /usr/local/bin/pnpgrid design --rt=0.2 --lt=2mH --ct=2mF || true
        cd /etc/pnpgrid/1
        exec /opt/pnpgrid/bin/pnpgrid agent @agent.args
    """
    agent = spawn("--mount", "sh", "-c", script, program=["unshare"])
    bundle.start_broker(spawn)
    plant = bundle.start(spawn, "plant", "--clock=lockstep", "--out=run")
    agent.await_output("connected to the broker", deadline=400)
    plant.await_status(0)
    assert 'holds the part "agent"' in agent.output
    assert int(agent.output.partition("kilobytes ")[2].split()[0]) * 1024 < 30e6
    assert "-m pip install 'clarabel" in agent.output


@pytest.mark.parametrize(
    "architecture", [pytest.param(a, marks=needs(EMULATORS[a])) for a in EMULATORS]
)
@needs("apt-get")
def test_agents_on_arm_reproduce_the_offline_trace(tmp_path, spawn, broker, architecture):
    python, environment = arm_python(architecture, tmp_path)
    machine = subprocess.check_output(
        [*python, "-c", "import os; print(os.uname().machine)"], env=environment
    )
    assert machine.strip() in (b"aarch64", b"armv7l", b"armv8l")
    values = trio(duration=1, event=[{"at": 0.5, "do": "load", "dgu": 2, "load": {"r": 3}}])
    values["dgu"][1]["prefilter"] = "10 ms"
    offline, where = simulate(tmp_path, values), ("--broker", broker.address.url, "--grid=trio")
    plant = spawn("plant", "run.toml", *where, "--clock=lockstep", "--wait=300", "--out=arm")
    for config in load_scenario("run.toml").agents.values():
        flags = "-m", "pnpgrid.lab", "agent", *agent_arguments(config), *where
        spawn(*flags, program=python, env=environment)
    plant.await_output("the run begins", deadline=300)
    plant.await_status(0)
    assert np.array_equal(recorded(tmp_path / "arm"), recorded(offline.folder), equal_nan=True)
