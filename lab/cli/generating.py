"""`pnpgrid generate`."""

from argparse import ArgumentParser, Namespace

import tomli_w

from ...bus.limits import MAX_DGUS
from ..inputs.fields import Flags
from ..inputs.generated import TOPOLOGIES, generate
from .flags import settle


def generate_flags(parser: ArgumentParser) -> None:
    parser.epilog = (
        "The scenario goes to standard output: pnpgrid generate ring --dgus 20 > ring.toml"
    )
    parser.add_argument("topology", choices=TOPOLOGIES)
    parser.add_argument("--dgus", default="10", metavar="N", help="how many (default: 10)")
    parser.add_argument(
        "--seed", default="0", metavar="N", help="for their parameters (default: 0)"
    )


def generate_command(args: Namespace) -> None:
    flags = Flags(vars(args))
    count, seed = flags.whole("dgus", 2, MAX_DGUS) or 2, flags.whole("seed", 0, 2**63 - 1) or 0
    settle(flags)
    print(f"# pnpgrid generate {args.topology} --dgus {count} --seed {seed}\n")
    print(tomli_w.dumps(generate(args.topology, count, seed)), end="")
