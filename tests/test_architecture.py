"""The rules that keep the control decentralised and the agent small."""

import ast
import subprocess
import sys
import tomllib
from dataclasses import fields
from functools import cache
from graphlib import TopologicalSorter
from importlib.util import resolve_name

import pytest
from support import ROOT

from pnpgrid import lab
from pnpgrid.agents.config import AgentConfig
from pnpgrid.bus import messages as m
from pnpgrid.bus.hardware import HARDWARE_KEYS

# The rooms of each package, from the lowest layer to the highest. A room may import only from
# lower layers. Rooms that share a layer may not import each other.
LAYERS = {
    "pnpgrid": ["bus", "agents plant", "lab"],
    "pnpgrid.plant": ["grid", "backend", "emulator recording", "*"],  # * is every other module
    "pnpgrid.lab": [
        "output requirements",
        "inputs",
        "storage importing checking outside",
        "analysis running bundle",
        "sweeping stepping paper dashboard",
        "api cli",
        "*",
    ],
    "pnpgrid.lab.inputs": ["values", "tables", "profiles", "scenario", "flags"],
    "pnpgrid.lab.analysis": [
        "reading",
        "measures exporting replay",
        "verdict",
        "pages",
        "comparing run",
    ],
}


@cache
def source_imports():
    """For each module, the modules of ours that it imports, in functions too."""
    paths = [
        path for part in ("agents", "bus", "plant", "lab") for path in ROOT.glob(f"{part}/**/*.py")
    ]
    modules = {".".join(("pnpgrid", *p.relative_to(ROOT).with_suffix("").parts)): p for p in paths}
    imports = {}
    for module, path in modules.items():
        names = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                written = "." * node.level + (node.module or "")
                source = resolve_name(written, module.rpartition(".")[0])
                members = {f"{source}.{alias.name}" for alias in node.names}
                names |= members if members <= modules.keys() else {source, *members}
            elif isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
        imports[module] = (names | {f"{name}.__init__" for name in names}) & modules.keys()
    return imports


def upward_imports(imports, package):
    layer_of = {room: k for k, rooms in enumerate(LAYERS[package]) for room in rooms.split()}

    def room(module):
        name = module.removeprefix(f"{package}.").partition(".")[0]
        return name if name in layer_of else "*"

    return [
        (module, other)
        for module, others in imports.items()
        for other in others
        if module.startswith(f"{package}.") and other.startswith(f"{package}.")
        if room(other) != room(module) and layer_of[room(other)] >= layer_of[room(module)]
    ]


@pytest.mark.parametrize("package", LAYERS)
def test_a_room_imports_only_from_lower_layers(package):
    assert upward_imports(source_imports(), package) == []


def test_the_rule_notices_an_import_upward_and_one_sideways():
    imports = {
        "pnpgrid.agents.law": {"pnpgrid.lab.api"},
        "pnpgrid.plant.core": {"pnpgrid.agents.law"},
    }
    assert len(upward_imports(imports, "pnpgrid")) == 2


def test_the_plants_core_knows_no_backend():
    users = {
        module.split(".")[2]
        for module, others in source_imports().items()
        if module.startswith("pnpgrid.plant.")
        if any(other.startswith("pnpgrid.plant.emulator") for other in others)
    }
    assert users == {"emulator"}


def test_no_modules_import_each_other_in_a_circle():
    order = list(TopologicalSorter(source_imports()).static_order())  # or it raises CycleError
    assert order.index("pnpgrid.agents.law") < order.index("pnpgrid.agents.core")


def test_every_room_is_installed():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    rooms = {module.rpartition(".")[0] for module in source_imports()}
    assert rooms <= set(project["tool"]["setuptools"]["packages"])


def test_an_agent_is_told_of_no_line_and_of_no_undeclared_dgu():
    assert {field.name for field in fields(AgentConfig)} == {
        *("id", "hardware", "vref", "max_age", "measure_age", "recipe", "gains", "sigma"),
        *("controller", "options", "prefilter", "compensator", "layer"),
        *("droop", "sharing_gain", "sharing_limit"),
    }
    assert set(HARDWARE_KEYS) == {"rt", "lt", "ct", "vdc", "rating"}
    assert {*m.Sigma._fields, *m.Measurement._fields, *m.Verdict._fields} == {
        *("sender", "plant", "agent", "sigma", "period", "clock", "speed", "echo", "link_delay"),
        *("tick", "V", "I", "V_integral", "I_load", "u", "held", "vref"),
        *("outcome", "certified", "reason", "I_integral", "law_revision"),
        *("cut_integral", "V_source", "soc"),  # only for a converter that is not plain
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
