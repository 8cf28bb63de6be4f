"""An agent's settings: reading them from a scenario's DGU or from flags, and writing them back.

The readers record each problem in their `Table`, and go on with a placeholder. So a result is valid
only if the table has no problem.
"""

import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from pnpgrid.agents.config import LINE_TAU, METHODS, SOLVERS, AgentConfig, Gains, Recipe, Weights
from pnpgrid.bus.limits import MAX_GAIN
from pnpgrid.bus.messages import DEFAULT_SHARING_LIMIT
from pnpgrid.lab.inputs.values.keys import Table

from .hardware import hardware_keys, read_filter, read_hardware
from .own_classes import with_full_path

_MAX_WEIGHT = 1e9


def read_gains(table: Table) -> Gains | None:
    """Read k1, k2 and k3 of u = k1 V + k2 I + k3 v. Return None if the user gave none."""
    numbers = table.numbers("gains", 3, MAX_GAIN)
    return Gains(*numbers) if numbers else None


def read_max_age(table: Table) -> float | None:
    """Read the greatest age of a command, in seconds. Return None if the user gave none."""
    return table.quantity("max_age", "time", usual=(1e-6, 4.9))


def read_line_tau(table: Table) -> float:
    """Read the largest time constant L/R of the lines, in seconds. The default is `LINE_TAU`."""
    tau = table.quantity("line_tau", "time", zero=True, usual=(0, 0.099))
    return LINE_TAU if tau is None else tau


def read_droop(table: Table) -> float:
    """Read the droop resistance, in ohms. The default is 0, which means no droop."""
    return table.quantity("droop", "resistance", zero=True, usual=(0, 19)) or 0.0


def _read_sharing_limit(table: Table) -> float:
    """Read the largest shift of the reference by the built-in sharing, as a share of vref."""
    limit = table.quantity("sharing_limit", "number") or DEFAULT_SHARING_LIMIT
    if limit >= 1:
        table.reject("sharing_limit", 'must be a share of vref below 1, such as 0.1 or "10 %"')
    return limit


def read_recipe(table: Table) -> Recipe:
    """Read the keys that say how the gains are designed. Each may come from the parent table."""
    default = Recipe()
    weights = table.inherit("weights").numbers("weights", 4, _MAX_WEIGHT)
    if weights and min(weights) <= 0:
        table.inherit("weights").reject("weights", "must all be above zero")
    tolerance = table.inherit("tolerance").quantity("tolerance", "number", zero=True)
    if tolerance and tolerance >= 1:
        table.inherit("tolerance").reject("tolerance", 'must be below 1, such as 0.2 or "20 %"')
    recipe = Recipe(
        method=table.inherit("method").choice("method", METHODS) or default.method,
        solver=table.inherit("solver").choice("solver", SOLVERS) or default.solver,
        weights=Weights(*weights) if weights else default.weights,
        link_constraints=table.inherit("link_constraints").truth("link_constraints", default=True),
        tolerance=default.tolerance if tolerance is None else tolerance,
        constant_power=(
            table.inherit("constant_power").quantity("constant_power", "power", zero=True) or None
        ),
        line_tau=read_line_tau(table.inherit("line_tau")),
    )
    if recipe.method == "explicit" and not recipe.link_constraints:
        table.complain("the explicit method always has the link constraints; use the method lmi")
    if recipe.constant_power and not recipe.link_constraints:
        table.complain("a design for a constant power needs the link constraints")
    return recipe


def read_agent(table: Table, dgu: str, folder: Path) -> AgentConfig:
    """Read all settings of the agent whose DGU has the id `dgu`.

    The file of a controller or a layer is looked for in `folder`. Its code is not run here.
    """
    output_filter = read_filter(table)
    if table.inherit("vref").get("vref") is None:
        table.get("vref", required=True)  # so that the problem names this DGU
    vref = table.inherit("vref").quantity("vref", "voltage", usual=(0.5, 4e4))
    hardware, gains = read_hardware(table, output_filter, vref, read_gains(table))
    measure_age = table.inherit("max_age").is_word("max_age", "auto")
    config = AgentConfig(
        id=dgu,
        hardware=hardware,
        vref=vref or 1.0,
        max_age=None if measure_age else read_max_age(table.inherit("max_age")),
        measure_age=measure_age,
        recipe=read_recipe(table),
        gains=gains,
        controller=read_class(table, "controller", folder),
        layer=read_class(table.inherit("layer"), "layer", folder),
        droop=read_droop(table.inherit("droop")),
        sharing_gain=table.inherit("sharing_gain").quantity("sharing_gain", "number") or 1.0,
        sharing_limit=_read_sharing_limit(table.inherit("sharing_limit")),
        options=_read_options(table.inherit("options")),
        prefilter=table.inherit("prefilter").quantity("prefilter", "time", zero=True) or None,
        compensator=table.inherit("compensator").quantity("compensator", "time", zero=True) or None,
    )
    if config.controller and ((table.get("droop") and config.droop) or table.get("layer")):
        table.complain("droop and a layer are for the paper's law, so they exclude a controller")
    if config.controller:
        # A droop or a layer at the top of the scenario is only for DGUs under the paper's law.
        config = replace(config, droop=0.0, layer=None)
    if config.own_class:  # likewise, a sharing_limit at the top is only for the built-in sharing
        config = replace(config, sharing_limit=DEFAULT_SHARING_LIMIT)
    _check_combination(table, config)
    return config


def _check_combination(table: Table, config: AgentConfig) -> None:
    """Record a problem for settings that exclude each other."""
    if config.controller and (config.gains or config.prefilter or config.compensator):
        table.complain("a controller class excludes gains, a prefilter and a compensator")
    if (config.gains or config.controller) and table.get("constant_power"):
        table.complain("constant_power asks for a design, so it excludes gains and a controller")
    if table.get("options") and config.options and not config.own_class:
        table.complain("options are for a controller class or a layer, and none is named")
    if config.own_class and table.get("sharing_limit") is not None:
        table.complain("sharing_limit is for the built-in sharing, which your own class replaces")
    battery = config.hardware.battery
    if config.controller and battery and battery.soc_droop:
        table.complain("soc_droop is for the paper's law; your class can read now.soc instead")
    if config.prefilter and config.gains and config.gains.k3 == 0:
        table.complain("a prefilter needs gains with an integrator: k3 must not be zero")


def read_class(table: Table, key: str, folder: Path) -> str | None:
    """Read the key "controller" or "layer". A file's path is taken from `folder`."""
    name = table.get(key)
    if name is None:
        return None
    if not isinstance(name, str) or not name.isprintable():
        table.reject(key, 'should be "FILE.py:Class", "module:Class" or "droop"')
        return None
    return with_full_path(name, folder)


def _read_options(table: Table) -> dict[str, Any]:
    """Read the arguments of the user's class. An agent gets them as JSON."""
    options = table.get("options")
    if options is None:
        return {}
    if isinstance(options, Mapping) and _can_be_json(options):
        return dict(options)
    table.reject("options", "should be a table of numbers, texts and lists")
    return {}


def _can_be_json(value: object) -> bool:
    try:
        json.dumps(value)
    except TypeError:
        return False
    return True


def agent_keys(config: AgentConfig) -> dict[str, Any]:
    """Return the settings as a scenario's keys, from which `read_agent` restores them exactly."""
    recipe = config.recipe
    keys = {
        "id": config.id,
        **hardware_keys(config.hardware),
        "vref": config.vref,
        "max_age": "auto" if config.measure_age else config.max_age,
        "method": recipe.method,
        "solver": recipe.solver,
        "weights": list(recipe.weights),
        "link_constraints": recipe.link_constraints,
        "tolerance": recipe.tolerance,
        "constant_power": None if config.gains or config.controller else recipe.constant_power,
        "line_tau": None if recipe.line_tau == LINE_TAU else recipe.line_tau,
        "gains": list(config.gains) if config.gains else None,
        "controller": config.controller,
        "layer": config.layer,
        "options": dict(config.options) if config.options and config.own_class else None,
        "droop": config.droop or None,
        "sharing_gain": None if config.sharing_gain == 1 else config.sharing_gain,
        "sharing_limit": (
            None if config.sharing_limit == DEFAULT_SHARING_LIMIT else config.sharing_limit
        ),
        "prefilter": config.prefilter,
        "compensator": config.compensator,
    }
    return {key: value for key, value in keys.items() if value is not None}


def agent_arguments(config: AgentConfig) -> list[str]:
    """Return the settings as arguments of `pnpgrid agent`. No argument holds a line break."""
    arguments = []
    for key, value in agent_keys(config).items():
        if key == "link_constraints":
            if not value:
                arguments.append("--no-link-constraints")
            continue
        if isinstance(value, dict):
            text = json.dumps(value)
        elif isinstance(value, list):
            text = ",".join(map(repr, value))
        else:
            text = str(value)
        flag = f"--{key.replace('_', '-')}"
        # As a separate argument, "-2" would be taken for a flag, and "@a" for a file of arguments.
        arguments += [f"{flag}={text}"] if text[0] in "-@" else [flag, text]
    return arguments
