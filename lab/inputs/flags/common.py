"""Flags that several commands share."""

import os
from argparse import ArgumentParser, Namespace
from math import inf

from pnpgrid.bus.address import DEFAULT_URL, Address, resolve
from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.inputs.values.keys import Flags


def add_broker(parser: ArgumentParser, default: str = f"default: {DEFAULT_URL}") -> None:
    """Add the flags for the broker's address and for logging in to it.

    `default` is the help's remark on what happens without --broker.
    """
    group = parser.add_argument_group(
        "broker",
        "These can also come from PNPGRID_BROKER, PNPGRID_USERNAME and so on. "
        "The password itself can be in PNPGRID_PASSWORD.",
    )
    group.add_argument(
        "--broker",
        metavar="URL",
        help="mqtt:// or mqtts://HOST:PORT; ws:// or wss://HOST:PORT/PATH for WebSockets; "
        f"or a cluster's nodes, with commas between, to fail over among ({default})",
    )
    group.add_argument("--username", metavar="NAME")
    group.add_argument("--password-file", metavar="FILE", help="its first line is the password")
    group.add_argument(
        "--ca", metavar="FILE", help="the authority that signed the broker's certificate"
    )
    group.add_argument("--cert", metavar="FILE", help="our client certificate")
    group.add_argument("--key", metavar="FILE", help="its private key")


def add_grid(parser: ArgumentParser) -> None:
    """Add --grid, which chooses one of the grids that share a broker."""
    parser.add_argument(
        "--grid",
        metavar="NAME",
        default=os.environ.get("PNPGRID_GRID") or "paper",
        help="the scenario's name (default: PNPGRID_GRID, else paper)",
    )


def add_scenario(parser: ArgumentParser) -> None:
    """Add the optional positional argument SCENARIO: a file, or a bundled scenario's name."""
    parser.add_argument(
        "scenario",
        nargs="?",
        default="paper",
        metavar="SCENARIO",
        help="a TOML file, or the name of a bundled scenario (default: paper)",
    )


def add_row(parser: ArgumentParser) -> None:
    """Add --row, which takes the scenario from one row of a sweep."""
    parser.add_argument(
        "--row", metavar="N", help="SCENARIO is a sweep's folder; take the scenario of this row"
    )


def add_band(parser: ArgumentParser) -> None:
    """Add --band, the share of the reference within which a voltage counts as settled."""
    parser.add_argument(
        "--band",
        metavar="SHARE",
        help="of the reference, within which a voltage counts as settled or at rest, "
        "such as 0.5%% (default: 0.1%%)",
    )


def add_json(parser: ArgumentParser) -> None:
    """Add --json, which asks for output that a program can read."""
    parser.add_argument("--json", action="store_true", help="print one JSON object, in SI units")


def read_address(args: Namespace, flags: Flags) -> Address:
    """Return the broker's address, from the flags of `add_broker` and from the environment.

    A problem is recorded in `flags`, and the result is then a placeholder. So call `flags.settle`
    before you use the result.
    """
    keys = ("username", "password_file", "ca", "cert", "key")
    try:
        return resolve(args.broker, **{key: getattr(args, key) for key in keys})
    except BadInputError as error:
        flags.complain(str(error))
        return Address("", 0)


def read_patience(flags: Flags) -> float | None:
    """Return --wait in seconds: infinity for "forever", and None if the flag is absent."""
    return inf if flags.is_word("wait", "forever") else flags.quantity("wait", "time", zero=True)
