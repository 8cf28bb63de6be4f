"""The stored samples of each release, and its code from git's history."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from support import ROOT

RELEASED = ROOT / "tests" / "released"
FIRST, SECOND = RELEASES = "a549a32", "2646503"
SCENARIOS = RELEASED / SECOND / "scenarios"
STORED_RUNS = "sharing", "constant-power", "own-classes"


def read_json(path):
    return json.loads(path.read_text(encoding="utf-8"))


def assert_contains(now, then, place="", **tolerance):
    """All that was there then is there now. A dict may have gained keys."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert key in now, f"{place}.{key}"
            assert_contains(now[key], value, f"{place}.{key}", **tolerance)
    elif isinstance(then, list):
        assert len(now) == len(then), place
        for number, value in enumerate(then):
            assert_contains(now[number], value, f"{place}[{number}]", **tolerance)
    elif isinstance(then, float) and tolerance:
        assert now == pytest.approx(then, **tolerance), place
    else:
        assert now == then, place


def copy_of(name, release=SECOND):
    """A stored folder, in the test's own working folder."""
    return Path(shutil.copytree(RELEASED / release / name, name)).absolute()


@pytest.fixture(scope="session")
def released_code(tmp_path_factory):
    """For a commit, the environment in which `pnpgrid` is that release, from git's history."""
    environments = {}

    def unpack(commit):
        (package := tmp_path_factory.mktemp(commit) / "pnpgrid").mkdir()
        command = "git", "-C", ROOT, "archive", commit, "agents", "bus", "plant", "lab"
        archive = subprocess.run(command, capture_output=True, check=False)
        if archive.returncode:
            pytest.skip(f"this checkout lacks the commit {commit}")
        subprocess.run(["tar", "-x", "-C", package], input=archive.stdout, check=True)
        environment = {k: v for k, v in os.environ.items() if not k.startswith("PNPGRID_")}
        environment["PYTHONPATH"] = str(package.parent)
        where = [sys.executable, "-c", "from pnpgrid import lab; print(lab.__file__)"]
        assert str(package) in subprocess.check_output(where, env=environment, text=True)
        return environment

    def released_code(commit):
        if commit not in environments:
            environments[commit] = unpack(commit)
        return environments[commit]

    return released_code
