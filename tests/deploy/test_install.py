"""The product as it is installed, away from the checkout."""

import json
import re
import shutil
import subprocess
import sys
import sysconfig
import zipfile

import pytest
from support import ROOT, needs

from pnpgrid import lab

pytestmark = pytest.mark.slow

PARTS = ("agents", "bus", "plant", "lab", "deploy")
NOTEBOOKS = sorted((ROOT / "docs").glob("*.ipynb"))
EXECUTE = """
import sys, nbclient, nbformat
from traitlets.config import Config
notebook = nbformat.read(sys.argv[1], 4)
notebook.cells.append(nbformat.v4.new_code_cell(f"assert lab.__file__.startswith({sys.prefix!r})"))
nbclient.NotebookClient(notebook, config=Config({"KernelManager": {"transport": "ipc"}})).execute()
"""


def run(*command, **options):
    done = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, check=False, **options
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def source(tmp_path):
    copy = tmp_path / "source"
    for part in PARTS:
        shutil.copytree(ROOT / part, copy / part, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    return copy


def install_and_run(tmp_path, requirement):
    """A fresh environment that borrows the dependencies, but cannot see the editable install.

    Returns its Python.
    """
    run(sys.executable, "-m", "venv", "--without-pip", "env")
    python = tmp_path / "env" / "bin" / "python"
    run(sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", requirement)
    (site,) = tmp_path.glob("env/lib/*/site-packages")
    (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    assert str(site) in run(python, "-c", "import pnpgrid.lab as lab; print(lab.__file__)")
    command = tmp_path / "env" / "bin" / "pnpgrid"
    report = json.loads(run(command, "run", "--duration", "0.5", "--out", "run", "--json"))
    assert (report["complete"], len(report["dgus"])) == (True, 6)
    return python


def test_from_a_wheel_that_holds_every_file(tmp_path, source):
    files = {f"pnpgrid/{p.relative_to(source)}" for p in source.glob("*/**/*") if p.is_file()}
    run(sys.executable, "-m", "build", "--outdir", "dist", source)  # by way of the source archive
    (wheel,) = tmp_path.glob("dist/*.whl")
    assert files <= set(zipfile.ZipFile(wheel).namelist())
    assert "pnpgrid/lab/py.typed" in files
    python = install_and_run(tmp_path, wheel)
    for notebook in NOTEBOOKS:
        run(python, "-c", EXECUTE, notebook)


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_without_outputs_and_uses_only_public_names(notebook):
    cells = [c for c in json.loads(notebook.read_bytes())["cells"] if c["cell_type"] == "code"]
    code = "\n".join("".join(cell["source"]) for cell in cells)
    assert not any(cell["outputs"] or cell["execution_count"] for cell in cells)
    assert re.findall(r".*pnpgrid.*|\._\w+", code) == ["from pnpgrid import lab"]
    assert set(re.findall(r"lab\.(\w+)", code)) <= set(lab.__all__)


@needs("git")
def test_from_a_git_url(tmp_path, source):
    git = "git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid"
    run(*git, "init")
    run(*git, "add", ".")
    run(*git, "commit", "--no-gpg-sign", "-m", "All")
    install_and_run(tmp_path, f"git+{source.as_uri()}")
