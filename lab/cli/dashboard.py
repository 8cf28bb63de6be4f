"""`pnpgrid dashboard`: the web server of a running grid's live page."""

import os
import re
import secrets
import socket
from argparse import ArgumentParser, Namespace
from ipaddress import IPv4Address, IPv6Address, ip_address

from pnpgrid.bus.broker import LOOPBACK
from pnpgrid.bus.relay import unblocked_printing
from pnpgrid.lab.inputs.flags.common import add_broker, add_grid, read_address
from pnpgrid.lab.inputs.values.keys import Flags
from pnpgrid.lab.inputs.values.problems import show

TOKEN_VARIABLE = "PNPGRID_DASHBOARD_TOKEN"
_TOKEN = re.compile(r"[!-~]{12,256}")  # printable ASCII characters, without spaces
_HOST_NAME = re.compile(r"[A-Za-z0-9_.-]{1,253}")


def dashboard_flags(parser: ArgumentParser) -> None:
    """Declare the flags that choose the grid, the server's address and who may use the page."""
    parser.epilog = (
        "With --allow-host, or a --listen that other machines can reach, the page needs a token. "
        f"It comes from --token-file or {TOKEN_VARIABLE}; without either, one is made and printed."
    )
    add_grid(parser)
    parser.add_argument("--port", metavar="N", help="default: 8050, or a free one if that is taken")
    parser.add_argument(
        "--listen",
        default=LOOPBACK,
        metavar="ADDRESS",
        help="0.0.0.0 lets other machines in (default: this machine only)",
    )
    parser.add_argument("--token-file", metavar="FILE", help="its first line is the token")
    parser.add_argument(
        "--allow-host",
        action="append",
        default=[],
        metavar="NAME",
        help="one more name under which browsers reach it, such as a proxy's; may be repeated",
    )
    add_broker(parser)


def _read_listen(flags: Flags) -> IPv4Address | IPv6Address:
    try:
        return ip_address(LOOPBACK if flags.is_word("listen", "localhost") else flags.get("listen"))
    except ValueError:
        flags.reject("listen", "should be an IP address of this machine, or 0.0.0.0 for all")
        return ip_address(LOOPBACK)


def _read_token(flags: Flags) -> str | None:
    """Return the user's token from --token-file or else from the environment, or None."""
    source, token = TOKEN_VARIABLE, os.environ.get(TOKEN_VARIABLE) or None
    if (path := flags.get("token_file")) is not None:
        source = f"--token-file {path}"
        try:
            with open(path, encoding="utf-8-sig", errors="replace") as file:
                token = file.readline(4096).strip()
        except OSError as error:
            flags.complain(f"{source}: {error.strerror}")
            return None
    if token is not None and not _TOKEN.fullmatch(token):
        flags.complain(f"{source}: a token is 12 to 256 ASCII characters, without spaces")
    return token


def _url(host: IPv4Address | IPv6Address, port: int) -> str:
    name = f"[{host}]" if host.version == 6 else str(host)
    return f"http://{socket.gethostname() if host.is_unspecified else name}:{port}/"


def dashboard_command(args: Namespace) -> None:
    """Serve the dashboard until Ctrl-C. Make a token if one is needed and the user gave none."""
    import asyncio

    from pnpgrid.lab.dashboard.access import Gate
    from pnpgrid.lab.dashboard.server import listen, serve

    flags = Flags(vars(args))
    grid, address = flags.name("grid") or "", read_address(args, flags)
    host = _read_listen(flags)
    port = flags.whole("port", 0, 65535)
    token = _read_token(flags)
    for name in args.allow_host:
        if not _HOST_NAME.fullmatch(name):
            flags.complain(f"--allow-host {show(name)} should be a name alone, such as lab.example")
    flags.settle()

    with listen(str(host), port) as listener:
        port = listener.getsockname()[1]
        url = _url(host, port)
        if token:
            url += " and asks for your token"
        elif args.allow_host or not host.is_loopback:
            token = secrets.token_urlsafe(16)
            url += f"?token={token}"
        text = f'the dashboard of grid "{grid}" is at {url}'
        gate = Gate(token, args.allow_host, port)
        with unblocked_printing():
            asyncio.run(serve(listener, gate, address, grid, lambda: print(text, flush=True)))
