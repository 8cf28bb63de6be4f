"""`pnpgrid generate` and `pnpgrid import`: two ways to make a scenario file."""

import shlex
from argparse import ArgumentParser, Namespace
from pathlib import Path

import tomli_w

from pnpgrid.bus.errors import BadInputError
from pnpgrid.bus.limits import MAX_DGUS
from pnpgrid.lab.inputs.scenario.generated import TOPOLOGIES, generate
from pnpgrid.lab.inputs.values.keys import Flags
from pnpgrid.lab.inputs.values.problems import warn
from pnpgrid.lab.output.wording import counted


def generate_flags(parser: ArgumentParser) -> None:
    """Declare the topology, the number of DGUs and the seed of their parameters."""
    parser.epilog = (
        "The scenario goes to standard output: pnpgrid generate ring --dgus 20 > ring.toml"
    )
    parser.add_argument("topology", choices=TOPOLOGIES)
    parser.add_argument("--dgus", default="10", metavar="N", help="how many (default: 10)")
    parser.add_argument(
        "--seed", default="0", metavar="N", help="for their parameters (default: 0)"
    )


def generate_command(args: Namespace) -> None:
    """Print a generated scenario as TOML, after a comment with the command that repeats it."""
    flags = Flags(vars(args))
    count = flags.whole("dgus", 2, MAX_DGUS) or 2
    seed = flags.whole("seed", 0, 2**63 - 1) or 0
    flags.settle()
    print(f"# pnpgrid generate {args.topology} --dgus {count} --seed {seed}\n")
    print(tomli_w.dumps(generate(args.topology, count, seed)), end="")


def import_flags(parser: ArgumentParser) -> None:
    """Declare the file to convert and the scenario file to write."""
    parser.epilog = (
        "The file is read, never run. The scenario's comments say what was chosen and what "
        "was left out; what a DC grid cannot have, such as a transformer, is refused."
    )
    parser.add_argument(
        "file",
        metavar="FILE",
        type=Path,
        help="MATPOWER's or MatACDC's CASE.m, or pandapower's NET.json",
    )
    parser.add_argument("--out", metavar="SCENARIO.toml", type=Path, help="a new file")


def import_command(args: Namespace) -> None:
    """Convert a MATPOWER or pandapower file to a scenario. An existing file is never replaced."""
    from pnpgrid.lab.importing.writing import convert

    flags = Flags(vars(args))
    flags.get("out", required=True)
    flags.settle()
    text, scenario = convert(args.file)
    try:
        args.out.parent.mkdir(parents=True, exist_ok=True)
        with args.out.open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise BadInputError(
            f"cannot write {args.out}: {error.strerror}; choose another --out"
        ) from None
    warn(scenario.warnings)
    buses, dgus, lines = scenario.experiment.network.shape
    print(
        f"{args.out} has {counted(dgus, 'DGU')}, {counted(buses, 'other node')} and "
        f"{counted(lines, 'line')}. Its comments say what was chosen and left out.\n"
        f"Try: pnpgrid run {shlex.quote(str(args.out))} --clock offline"
    )
