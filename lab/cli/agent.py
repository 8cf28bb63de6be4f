"""`pnpgrid agent`: the process that controls one DGU."""

from argparse import ArgumentParser, Namespace
from math import inf
from pathlib import Path

from pnpgrid.lab.inputs.flags.agent import add_agent, read_agent_flags
from pnpgrid.lab.inputs.flags.common import read_address, read_patience


def agent_flags(parser: ArgumentParser) -> None:
    """Declare the flags that describe the DGU, its controller and its broker."""
    add_agent(parser)


def agent_command(args: Namespace) -> None:
    """Run one DGU's agent. Without --wait, the agent waits for ever for its grid."""
    from pnpgrid.agents.process import run_agent

    config, flags = read_agent_flags(args)
    grid = flags.name("grid")
    address = read_address(args, flags)
    patience = read_patience(flags)
    flags.settle()
    log = Path(args.log) if args.log else None
    run_agent(config, address, grid or "", log, inf if patience is None else patience)
