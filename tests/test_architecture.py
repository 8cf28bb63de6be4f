"""The rules that keep the control decentralised and the agent small."""

import ast
import subprocess
import sys
from dataclasses import fields
from importlib.util import resolve_name

import pytest
from support import ROOT

from pnpgrid import lab
from pnpgrid.agents.config import AgentConfig
from pnpgrid.bus import messages as m


def imported_parts(package):
    for path in (ROOT / package).rglob("*.py"):
        home = ".".join(("pnpgrid", *path.relative_to(ROOT).parent.parts))
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), home)
                yield from (f"{module}.{alias.name}" for alias in node.names)
            elif isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("package", ["agents", "plant", "bus"])
def test_a_part_imports_only_itself_and_the_bus(package):
    ours = {name.split(".")[1] for name in imported_parts(package) if name.startswith("pnpgrid.")}
    assert ours == {package, "bus"}


def test_an_agent_is_told_of_no_line_and_of_no_undeclared_dgu():
    assert {field.name for field in fields(AgentConfig)} == {
        *("id", "filter", "vref", "vdc", "max_age", "measure_age", "recipe", "gains", "sigma"),
        *("controller", "options", "prefilter", "compensator", "layer"),
        *("droop", "rating", "sharing_gain"),
    }
    assert {*m.Sigma._fields, *m.Measurement._fields, *m.Verdict._fields} == {
        *("sender", "plant", "agent", "sigma", "period", "clock", "speed", "echo", "link_delay"),
        *("tick", "V", "I", "V_integral", "I_load", "u", "held", "vref"),
        *("outcome", "certified", "reason", "I_integral"),
        *("peers", "peer_ages", "plugged", "sharing"),  # only for a DGU with declared peers
    }


def test_an_explicit_agent_loads_neither_the_plant_nor_a_numerical_library():
    code = (
        "import sys, pnpgrid.lab.cli.agent, pnpgrid.agents.process\n"
        "print([m for m in sys.modules if m.startswith(('numpy', 'cvxpy', 'pnpgrid.plant'))])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


def test_every_public_name_exists():
    assert [getattr(lab, name).__name__ for name in lab.__all__] == lab.__all__


@pytest.mark.parametrize(
    ("room", "allowed"),
    [("grid", {"grid"}), ("emulator", {"grid", "emulator"}), ("recording", {"grid", "recording"})],
)
def test_the_plants_rooms_import_only_downward(room, allowed):
    names = [name.split(".") for name in imported_parts(f"plant/{room}")]
    assert {name[2] for name in names if name[:2] == ["pnpgrid", "plant"]} == allowed
