"""An agent's settings, read from a scenario's DGU or from flags, and written back as either."""

import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from pnpgrid.agents.config import (
    LINE_TAU,
    METHODS,
    SOLVERS,
    AgentConfig,
    Filter,
    Gains,
    Recipe,
    Weights,
)
from pnpgrid.bus.hardware import HARDWARE_KEYS, Hardware
from pnpgrid.bus.limits import MAX_GAIN, RANGES
from pnpgrid.lab.inputs.values.keys import Table

from .own_classes import located

_MOST_VOLTS = RANGES["voltage"][1]


def _read_key(table: Table, name: str) -> float | None:
    """Read one key of the hardware. A key that all DGUs may share is never required of one."""
    key = HARDWARE_KEYS[name]
    if key.shared:
        return table.inherit(name).quantity(name, key.kind, usual=key.usual)
    return table.quantity(name, key.kind, required=not key.optional, usual=key.usual)


def read_filter(table: Table) -> Filter:
    """Read rt, lt and ct. A value with a problem is noted, and 1 stands in for it."""
    return Filter(**{name: _read_key(table, name) or 1.0 for name in Filter._fields})


def _read_hardware(table: Table, filt: Filter, vref: float | None) -> Hardware:
    """Read the rest of the hardware. The source's voltage is twice the reference by default."""
    values: dict[str, Any] = filt._asdict()
    values |= {name: _read_key(table, name) for name in HARDWARE_KEYS if name not in values}
    if vref and values["vdc"] and values["vdc"] <= vref:
        table.complain(f"a buck converter needs vdc ({values['vdc']:g} V) above vref ({vref:g} V)")
    values["vdc"] = values["vdc"] or min(2 * (vref or _MOST_VOLTS), _MOST_VOLTS)
    return Hardware(**values)


def read_gains(table: Table) -> Gains | None:
    numbers = table.numbers("gains", 3, MAX_GAIN)
    return Gains(*numbers) if numbers else None


def read_max_age(table: Table) -> float | None:
    return table.quantity("max_age", "time", usual=(1e-6, 4.9))


def read_line_tau(table: Table) -> float:
    tau = table.quantity("line_tau", "time", zero=True, usual=(0, 0.099))
    return LINE_TAU if tau is None else tau


def read_droop(table: Table) -> float:
    return table.quantity("droop", "resistance", zero=True, usual=(0, 19)) or 0.0


def read_recipe(table: Table) -> Recipe:
    default = Recipe()
    weights = table.inherit("weights").numbers("weights", 4, 1e9)
    if weights and min(weights) <= 0:
        table.inherit("weights").reject("weights", "must all be above zero")
    tolerance = table.inherit("tolerance").quantity("tolerance", "number", zero=True)
    if tolerance and tolerance >= 1:
        table.inherit("tolerance").reject("tolerance", 'must be below 1, such as 0.2 or "20 %"')
    recipe = Recipe(
        table.inherit("method").choice("method", METHODS) or default.method,
        table.inherit("solver").choice("solver", SOLVERS) or default.solver,
        Weights(*weights) if weights else default.weights,
        table.inherit("link_constraints").truth("link_constraints", default=True),
        default.tolerance if tolerance is None else tolerance,
        table.inherit("constant_power").quantity("constant_power", "power", zero=True) or None,
        read_line_tau(table.inherit("line_tau")),
    )
    if recipe.method == "explicit" and not recipe.link_constraints:
        table.complain("the explicit method always has the link constraints; use the method lmi")
    if recipe.constant_power and not recipe.link_constraints:
        table.complain("a design for a constant power needs the link constraints")
    return recipe


def read_agent(table: Table, dgu: str, folder: Path) -> AgentConfig:
    """`folder` is where a controller's file is looked for. No code is run here."""
    filt = read_filter(table)
    if table.inherit("vref").get("vref") is None:
        table.get("vref", required=True)
    vref = table.inherit("vref").quantity("vref", "voltage", usual=(0.5, 4e4))
    hardware = _read_hardware(table, filt, vref)
    measure = table.inherit("max_age").is_word("max_age", "auto")
    config = AgentConfig(
        dgu,
        hardware,
        vref or 1.0,
        max_age=None if measure else read_max_age(table.inherit("max_age")),
        measure_age=measure,
        recipe=read_recipe(table),
        gains=read_gains(table),
        controller=read_class(table, "controller", folder),
        layer=read_class(table.inherit("layer"), "layer", folder),
        droop=read_droop(table.inherit("droop")),
        sharing_gain=table.inherit("sharing_gain").quantity("sharing_gain", "number") or 1.0,
        options=_read_options(table.inherit("options")),
        prefilter=table.inherit("prefilter").quantity("prefilter", "time", zero=True) or None,
        compensator=table.inherit("compensator").quantity("compensator", "time", zero=True) or None,
    )
    if config.controller and ((table.get("droop") and config.droop) or table.get("layer")):
        table.complain("droop and a layer are for the paper's law, so they exclude a controller")
    if config.controller:  # what stands at the top is for the DGUs under the paper's law
        config = replace(config, droop=0.0, layer=None)
    if config.controller and (config.gains or config.prefilter or config.compensator):
        table.complain("a controller class excludes gains, a prefilter and a compensator")
    if (config.gains or config.controller) and table.get("constant_power"):
        table.complain("constant_power asks for a design, so it excludes gains and a controller")
    if table.get("options") and config.options and not config.own_class:
        table.complain("options are for a controller class or a layer, and none is named")
    if config.prefilter and config.gains and config.gains.k3 == 0:
        table.complain("a prefilter needs gains with an integrator: k3 must not be zero")
    return config


def read_class(table: Table, key: str, folder: Path) -> str | None:
    name = table.get(key)
    if name is None:
        return None
    if not isinstance(name, str) or not name.isprintable():
        table.reject(key, 'should be "FILE.py:Class", "module:Class" or "droop"')
        return None
    return located(name, folder)


def _read_options(table: Table) -> dict[str, Any]:
    options = table.get("options")
    try:
        if options is None or (isinstance(options, Mapping) and json.dumps(options)):
            return dict(options or {})
    except TypeError:
        pass
    table.reject("options", "should be a table of numbers, texts and lists")
    return {}


def agent_keys(config: AgentConfig) -> dict[str, Any]:
    """The settings as a scenario's keys, which `read_agent` reads back exactly."""
    recipe = config.recipe
    keys = {
        "id": config.id,
        **config.hardware.given(),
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
        "prefilter": config.prefilter,
        "compensator": config.compensator,
    }
    return {key: value for key, value in keys.items() if value is not None}


def agent_arguments(config: AgentConfig) -> list[str]:
    """The settings as arguments of `pnpgrid agent`. None of them holds a line break."""
    flags = []
    for key, value in agent_keys(config).items():
        if key == "link_constraints":
            flags += [] if value else ["--no-link-constraints"]
            continue
        text = json.dumps(value) if key == "options" else str(value)
        if isinstance(value, list):
            text = ",".join(map(repr, value))
        flag = f"--{key.replace('_', '-')}"
        flags += [f"{flag}={text}"] if text[0] in "-@" else [flag, text]
    return flags
