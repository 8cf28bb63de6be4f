"""`pnpgrid agent`."""

from argparse import ArgumentParser, Namespace
from math import inf
from pathlib import Path

from pnpgrid.lab.inputs.flags.agent import add_agent, read_agent_flags
from pnpgrid.lab.inputs.flags.common import read_address, read_patience


def agent_flags(parser: ArgumentParser) -> None:
    add_agent(parser)


def agent_command(args: Namespace) -> None:
    from pnpgrid.agents.process import run_agent

    config, flags = read_agent_flags(args)
    grid, address, patience = flags.name("grid"), read_address(args, flags), read_patience(flags)
    flags.settle()
    log = Path(args.log) if args.log else None
    run_agent(config, address, grid or "", log, inf if patience is None else patience)
