"""`pnpgrid watch`: show the packets of an outside plant, for wiring it up."""

import select
import time
from argparse import ArgumentParser, Namespace
from collections import Counter
from contextlib import suppress
from math import inf

from pnpgrid.bus.errors import BadInputError, RunError
from pnpgrid.lab.inputs.values.keys import Flags

_LINE_EVERY = 0.5  # s
_DURATION = 10.0  # s, by default
_MOST_CAUSES = 5  # of unusable packets, in one interval


def watch_flags(parser: ArgumentParser) -> None:
    """Declare the scenario, and for how long to watch."""
    parser.epilog = "It only listens. It sends no packet, and needs no broker and no agent."
    parser.add_argument("scenario", metavar="SCENARIO", help="a TOML file with udp under [plant]")
    parser.add_argument("--duration", metavar="TIME|forever", help=f"default: {_DURATION:g}s")


def watch_command(args: Namespace) -> None:
    """Print the newest packet twice a second. Raise RunError if no valid packet ever came."""
    from pnpgrid.lab.outside.packets import PacketError
    from pnpgrid.lab.outside.udp_port import Port, shown
    from pnpgrid.lab.storage.origin import read_scenario
    from pnpgrid.plant.grid.outside import UdpPlant

    flags = Flags(vars(args))
    duration = inf if flags.is_word("duration", "forever") else flags.quantity("duration", "time")
    flags.settle()
    outside = read_scenario(args.scenario).experiment.outside
    if outside is None or not isinstance(outside.device, UdpPlant):
        raise BadInputError(f"{args.scenario} has no udp under [plant], so it has no packets")
    port, total, start = Port(outside.device), 0, time.monotonic()
    print(f"listening on {shown(outside.device.listen)} for {port.inputs.size} bytes", flush=True)
    with port.socket, suppress(KeyboardInterrupt):
        while (began := time.monotonic()) < start + (duration or _DURATION):
            count, newest, causes = 0, {}, Counter[str]()
            while (left := began + _LINE_EVERY - time.monotonic()) > 0:
                select.select([port.socket], [], [], left)
                for packet in port.receive():
                    if isinstance(packet, PacketError):
                        causes[str(packet)] += 1
                    else:
                        count, newest = count + 1, packet
            if not count:
                port.forget_count()
            total += count
            values = "".join(f"  {name} = {value:.6g}" for name, value in newest.items())
            print(
                f"{time.monotonic() - start:5.1f} s  {count / _LINE_EVERY:5.0f} packets/s{values}"
            )
            for cause, times in causes.most_common(_MOST_CAUSES):
                print(f"  {times} times, a packet {cause}")
            print(end="", flush=True)
    if not total:
        raise RunError(f"no valid packet came to {shown(outside.device.listen)}")
