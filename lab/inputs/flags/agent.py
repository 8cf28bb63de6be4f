"""The flags that describe a DGU and its agent."""

import json
import tomllib
from argparse import ArgumentParser, Namespace, _ArgumentGroup
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from pnpgrid.agents.config import AgentConfig
from pnpgrid.bus.hardware import HARDWARE_KEYS
from pnpgrid.lab.inputs.scenario.agent import read_agent
from pnpgrid.lab.inputs.values.keys import Flags

from .common import add_broker, add_grid
from .parser import Parser

_METAVARS = {  # what the help shows as the value of each kind of quantity
    "resistance": "OHMS",
    "inductance": "HENRY",
    "capacitance": "FARAD",
    "voltage": "VOLTS",
    "current": "AMPS",
}


def _inline(text: str) -> Any:
    """Return a table or a list that is written as in TOML or JSON, and any other text as it is."""
    if text.lstrip().startswith(("{", "[")):
        with suppress(ValueError, RecursionError):
            return json.loads(text)
        with suppress(ValueError, RecursionError):
            return tomllib.loads(f"value = {text}")["value"]
    return text


def add_current_limit(parser: ArgumentParser | _ArgumentGroup) -> None:
    """Add --i-limit, the range to which the converter holds its inductor's current."""
    parser.add_argument(
        "--i-limit",
        metavar="AMPS|LOW,HIGH",
        type=_inline,
        help="of the inductor's current, such as 20; for two limits write --i-limit=-5,20",
    )


def add_hardware(parser: ArgumentParser) -> None:
    """Add a flag for each key of a DGU's hardware."""
    for name, key in HARDWARE_KEYS.items():
        parser.add_argument(f"--{name}", metavar=_METAVARS.get(key.kind, "VALUE"), help=key.meaning)
    group = parser.add_argument_group("converter and source")
    group.add_argument("--converter", metavar="buck|boost", help="(default: buck)")
    group.add_argument("--max-duty", metavar="SHARE", help="of a boost (default: 0.9)")
    group.add_argument(
        "--inner-loop",
        metavar="HERTZ|gains",
        type=_inline,
        help="the bandwidth of a fast loop in the converter; gains splits --gains instead",
    )
    add_current_limit(group)
    group.add_argument(
        "--battery",
        metavar="TABLE",
        type=_inline,
        help="instead of --vdc, as in a scenario: '{ capacity = \"100 Ah\", soc = 0.6, ocv = 48 }'",
    )
    group.add_argument(
        "--pv", metavar="TABLE", type=_inline, help="as in a scenario: '{ power = \"2 kW\" }'"
    )


def add_nameplate(parser: ArgumentParser) -> None:
    """Add a flag for each key of a DGU's hardware, and --vref for its voltage reference."""
    add_hardware(parser)
    parser.add_argument("--vref", metavar="VOLTS", help="the voltage reference")


def add_gains(parser: ArgumentParser) -> None:
    """Add --gains, by which the user gives k1, k2 and k3 instead of asking for a design."""
    parser.add_argument(
        "--gains", metavar="K1,K2,K3", help="of u = k1 V + k2 I + k3 v; write --gains=-2,-0.1,13"
    )


def add_droop(parser: ArgumentParser) -> None:
    """Add --droop, the resistance by which the voltage reference falls with the current."""
    parser.add_argument("--droop", metavar="OHMS", help="regulate V to vref less this times I")


def add_sharing_limit(parser: ArgumentParser) -> None:
    """Add --sharing-limit, the largest shift of the voltage reference by the built-in sharing."""
    parser.add_argument(
        "--sharing-limit",
        metavar="SHARE",
        help="of vref, by which sharing may shift the reference (default: 5%%)",
    )


def add_line_tau(parser: ArgumentParser | _ArgumentGroup) -> None:
    """Add --line-tau, the largest time constant of the lines that the certified power assumes."""
    parser.add_argument(
        "--line-tau",
        metavar="TIME",
        help="the largest L/R of the cables, for the certified power (default: 0.1ms)",
    )


def add_recipe(parser: ArgumentParser) -> None:
    """Add the group of flags that say how the gains are designed."""
    group = parser.add_argument_group("design")
    group.add_argument(
        "--method", metavar="lmi|explicit", help="explicit needs no solver (default: lmi)"
    )
    group.add_argument("--solver", metavar="scs|clarabel", help="for the LMI (default: scs)")
    group.add_argument(
        "--weights", metavar="W,W,W,W", help="on speed, damping, effort, condition (default: all 1)"
    )
    group.add_argument(
        "--no-link-constraints",
        dest="link_constraints",
        action="store_false",
        help="the LMI as for continuous feedback: faster, but certified only for very short ages",
    )
    group.add_argument("--tolerance", metavar="SHARE", help="of the inductor (default: 0.2)")
    group.add_argument(
        "--constant-power",
        metavar="WATTS",
        help="design for this much constant power at the DGU's own node; it makes the DGU slower",
    )
    add_line_tau(group)


def add_agent(parser: ArgumentParser) -> None:
    """Add all flags of `pnpgrid agent`, and allow them to come from a file named as @FILE."""
    parser.fromfile_prefix_chars = "@"
    parser.epilog = "@FILE reads more arguments from a file, one on each line."
    add_grid(parser)
    parser.add_argument("--id", help="this DGU's id")
    add_nameplate(parser)
    parser.add_argument(
        "--max-age",
        metavar="TIME|auto",
        help="the oldest command to design for; auto measures the link "
        "(default: five periods, at least 20ms)",
    )
    parser.add_argument("--sigma", help="use this constant instead of the one on the bus")
    parser.add_argument("--log", metavar="FILE", help="append a JSON-lines log to this file")
    parser.add_argument(
        "--wait", metavar="TIME", help="give up if no plant answers by then (default: forever)"
    )
    add_recipe(parser)
    add_gains(parser)
    add_droop(parser)
    parser.add_argument(
        "--prefilter", metavar="TIME", help="shape the reference, with this time constant"
    )
    parser.add_argument(
        "--compensator", metavar="TIME", help="compensate the load likewise; voids the certificate"
    )
    parser.add_argument("--controller", metavar="FILE.py:CLASS", help="your own class, or droop")
    parser.add_argument(
        "--layer", metavar="FILE.py:CLASS", help="your own second layer, on top of the paper's law"
    )
    parser.add_argument("--sharing-gain", metavar="X", help="times the usual speed of sharing")
    add_sharing_limit(parser)
    parser.add_argument(
        "--options", metavar="JSON", help="that class's arguments, as a JSON object"
    )
    add_broker(parser)


def read_agent_flags(args: Namespace) -> tuple[AgentConfig, Flags]:
    """Return the agent that the flags of `add_agent` describe, and those flags as a table.

    Problems are recorded in the table. Call its `settle` before you use the agent's settings.
    """
    with suppress(TypeError, ValueError, RecursionError):  # `read_agent` says what is wrong
        args.options = json.loads(args.options)
    flags = Flags(vars(args))
    dgu_id = flags.name("id", required=True) or ""
    config = read_agent(flags, dgu_id, folder=Path())
    return replace(config, sigma=flags.quantity("sigma", "number")), flags


def agent_from_file(path: str) -> AgentConfig:
    """Return the settings that `pnpgrid agent @path` would use, or raise BadInputError."""
    parser = Parser(prog="pnpgrid agent", allow_abbrev=False)
    add_agent(parser)
    args, _unknown = parser.read([f"@{path}"])
    config, flags = read_agent_flags(args)
    flags.problems.settle()
    return config
