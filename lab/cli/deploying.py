"""`pnpgrid bundle`: writes the files that deploy a scenario on several machines."""

import os
import re
import shlex
from argparse import ArgumentParser, Namespace
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path

from pnpgrid.bus.broker import LOOPBACK
from pnpgrid.bus.hardware import NAMEPLATE
from pnpgrid.lab.bundle.containers import IMAGE_USER
from pnpgrid.lab.bundle.layout import BROKER, OPERATOR, PLANT, RUN, Site, agent_folder
from pnpgrid.lab.bundle.needs import doubts, part_for
from pnpgrid.lab.bundle.writing import add_agent, write_bundle
from pnpgrid.lab.inputs.flags.agent import add_droop, add_nameplate, add_sharing_limit
from pnpgrid.lab.inputs.flags.common import add_scenario
from pnpgrid.lab.inputs.scenario.agent import read_agent
from pnpgrid.lab.inputs.scenario.scenario import load_scenario
from pnpgrid.lab.inputs.values.keys import Flags
from pnpgrid.lab.inputs.values.problems import show, warn
from pnpgrid.lab.requirements import PARTS
from pnpgrid.lab.storage.release import VERSION

from .output import print_table

PORT = 8883  # the usual port of MQTT over TLS
_SITE_FLAGS = ("grid", "host", "listen", "port", "image", "agent_image")
_LONGEST_HOST_NAME = 253  # characters
_HOST_NAME = r"([a-z0-9][a-z0-9_-]{0,62}\.)*(?!\d+$)[a-z0-9][a-z0-9_-]{0,62}"


def bundle_flags(parser: ArgumentParser) -> None:
    """Declare the flags for a new bundle, and those that add a DGU to an existing one."""
    add_scenario(parser)
    parser.set_defaults(scenario=None)
    parser.add_argument("--out", metavar="DIR", type=Path, help="a new folder for the bundle")
    parser.add_argument("--grid", metavar="NAME", help="instead of the scenario's name")
    parser.add_argument(
        "--host",
        action="append",
        metavar="NAME",
        help="the broker's name or IP address, for its certificate; may be repeated, "
        "and clients use the first (default: this machine only)",
    )
    parser.add_argument(
        "--listen", metavar="IP", help="0.0.0.0 lets other machines in (default: this machine only)"
    )
    parser.add_argument("--port", help=f"the broker's (default: {PORT})")
    parser.add_argument("--image", metavar="NAME", help="for containers (default: pnpgrid:VERSION)")
    parser.add_argument(
        "--agent-image",
        metavar="NAME",
        help="the small one for agents; those with the LMI run NAME-solver "
        "(default: pnpgrid-agent:VERSION, or --image if that is given)",
    )
    parser.add_argument(
        "--add",
        metavar="ID",
        help="instead, add to the bundle at --out a DGU that its scenario does not list, "
        "with the nameplate that the following flags give",
    )
    add_nameplate(parser)
    parser.add_argument("--method", metavar="lmi|explicit", help="of the added DGU (default: lmi)")
    add_droop(parser)
    add_sharing_limit(parser)


def bundle_command(args: Namespace) -> None:
    """Write a new bundle or, with --add, add one DGU to an existing bundle."""
    flags = Flags(vars(args))
    flags.get("out", required=True)
    if args.add is None:
        _create(args, flags)
    else:
        _add(args, flags)


def _normalised_host(text: str) -> str | None:
    """Return a host name or an IP address as a certificate writes it, or None if it is invalid."""
    with suppress(ValueError):
        address = ip_address(text.removeprefix("[").removesuffix("]"))
        return None if address.is_unspecified or "%" in text else str(address)
    with suppress(UnicodeError):
        name = text.encode("idna").decode().lower()
        return name if len(name) <= _LONGEST_HOST_NAME and re.fullmatch(_HOST_NAME, name) else None
    return None


def _is_local(host: str) -> bool:
    with suppress(ValueError):
        return ip_address(host).is_loopback
    return host == "localhost"


def _read_hosts(args: Namespace, flags: Flags) -> tuple[tuple[str, ...], str]:
    """Return the broker's names, and the IP address on which the broker listens."""
    hosts = []
    for text in args.host or ():
        if host := _normalised_host(text):
            hosts.append(host)
        else:
            flags.complain(
                f"--host {show(text)} should be a name or an IP address by which others reach the "
                "broker, without a port, such as lab-pc.local"
            )
    first_is_loopback_ip = hosts and _is_local(hosts[0]) and hosts[0] != "localhost"
    default = hosts[0] if first_is_loopback_ip else LOOPBACK
    try:
        # Replacing "%" makes an IPv6 address with a zone, such as fe80::1%eth0, invalid.
        listen = ip_address(default if args.listen is None else args.listen.replace("%", " "))
    except ValueError:
        flags.reject("listen", "should be an IP address of the broker's machine, or 0.0.0.0")
        return (), default
    if listen.is_unspecified and not args.host:
        flags.complain(f"--listen {listen} needs --host, the name by which others reach the broker")
    elif listen.is_loopback and hosts and not _is_local(hosts[0]):
        text = f"the broker listens on its own machine only, so none reaches it at {hosts[0]}"
        flags.problems.warn("", f"{text}; --listen 0.0.0.0 would let others in")
    return tuple(hosts or [str(listen)]), str(listen)


def _read_images(args: Namespace, flags: Flags) -> tuple[str, str | None]:
    """Return the name of the full image, and that of the agents' small image if there is one."""
    for key, pattern in (("image", r"\w[\w./:@-]*"), ("agent_image", r"\w[\w./:-]*")):
        if flags.get(key) is not None and not re.fullmatch(pattern, flags.get(key), re.ASCII):
            flags.reject(key, "should name an image, such as lab-pc.local:5000/pnpgrid:1")
    if args.image is not None:
        return args.image, args.agent_image
    return f"pnpgrid:{VERSION}", args.agent_image or f"pnpgrid-agent:{VERSION}"


def _owner() -> str:
    """Return the "uid:gid" that Compose runs as: the bundle's owner, but never root."""
    if hasattr(os, "getuid") and os.getuid():
        return f"{os.getuid()}:{os.getgid()}"
    return f"{IMAGE_USER}:{IMAGE_USER}"


def _create(args: Namespace, flags: Flags) -> None:
    for key in (*NAMEPLATE, "method", "droop", "sharing_limit"):
        if flags.get(key) is not None:
            flags.complain(f"{flags.label(key)} describes a DGU to add, and needs --add ID")
    hosts, listen = _read_hosts(args, flags)
    grid, port = flags.name("grid"), flags.whole("port", 1024, 65535) or PORT
    image, agent_image = _read_images(args, flags)
    flags.settle()
    scenario = load_scenario(args.scenario or "paper")
    warn(scenario.warnings)
    site = Site(
        grid=grid or scenario.experiment.name,
        hosts=hosts,
        port=port,
        listen=listen,
        image=image,
        owner=_owner(),
        agent_image=agent_image,
    )
    warn(write_bundle(args.out, site, scenario))
    warn(dict.fromkeys(text for config in scenario.agents.values() for text in doubts(config)))
    parts = {dgu: part_for(config) for dgu, config in scenario.agents.items()}
    _print_instructions(args.out, site, parts)


def _print_instructions(out: Path, site: Site, parts: dict[str, str]) -> None:
    """Say how to start a new bundle. `parts` has the part of pnpgrid that each DGU needs."""
    print(f'{out} holds grid "{site.grid}", with its broker at {site.url}.')
    if not site.exposed:
        print("Only this machine can reach that; for others, add --host NAME --listen 0.0.0.0.")
    print("Give each machine only its own folder, and run there:\n")
    print_table(
        [
            ("", "", "needs the part"),
            ("the broker", _start_script(out / BROKER), ""),
            ("the plant", _start_script(out / PLANT), "all"),
            *(
                (f"DGU {dgu}", _start_script(out / agent_folder(dgu)), part)
                for dgu, part in parts.items()
            ),
            ("an operator", f"{_start_script(out / OPERATOR)} status", "all"),
        ]
    )
    print("\nFor a Raspberry Pi there is pi/install.sh; only the part `agent` runs on 32 bits.")
    print("For `docker compose up` or `kubectl apply --server-side -k .`, put pnpgrid's wheel in")
    print("image/, and build these there with --build-arg SOURCE=THE_WHEEL:\n")
    images = {site.image_for(part): part for part in PARTS if part in {"all", *parts.values()}}
    print_table([(name, f"--build-arg PART={part}") for name, part in images.items()])


def _add(args: Namespace, flags: Flags) -> None:
    for key in ("scenario", *_SITE_FLAGS):
        if flags.get(key) is not None:
            given = "a scenario" if key == "scenario" else flags.label(key)
            flags.complain(f"--add excludes {given}: the bundle at --out already has its own")
    config = read_agent(flags, flags.name("add") or "", Path())
    flags.settle()
    warn(add_agent(args.out, config))
    print(
        f"DGU {config.id} is added. Have the broker read {args.out / BROKER} again (send it "
        f"SIGHUP, or restart it), then run {_start_script(args.out / agent_folder(config.id))}"
    )


def _start_script(folder: Path) -> str:
    """Return the path of a folder's start script, quoted for a shell."""
    return shlex.quote(str(folder / RUN))
