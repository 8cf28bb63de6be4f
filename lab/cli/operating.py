"""The commands that operate a running grid: `status`, `plug`, `unplug`, `set` and `stop`."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import msgspec

from pnpgrid.bus.errors import RunError
from pnpgrid.lab.inputs.flags.agent import add_current_limit
from pnpgrid.lab.inputs.flags.common import add_broker, add_grid, add_json, read_address
from pnpgrid.lab.inputs.scenario.hardware import read_current_limit
from pnpgrid.lab.inputs.scenario.parts import line_values
from pnpgrid.lab.inputs.values.keys import Flags, Table
from pnpgrid.lab.inputs.values.problems import show
from pnpgrid.lab.running.remote import Grid
from pnpgrid.plant.grid.link import Impairment
from pnpgrid.plant.grid.load import Load
from pnpgrid.plant.grid.parts import Bias
from pnpgrid.plant.status import Status

from .output import print_json
from .status_text import print_status


class Step(NamedTuple):
    """One request that a command makes of the plant."""

    done_text: str  # what to print once the plant has done it
    perform: Callable[[Grid], float]  # returns the plant's time, in seconds


def _add_common(parser: ArgumentParser) -> None:
    add_grid(parser)
    add_json(parser)
    add_broker(parser)


def _connect(args: Namespace, flags: Flags) -> Grid:
    """Connect to the grid, after raising BadInputError for any problems with the flags."""
    grid, address = flags.name("grid"), read_address(args, flags)
    flags.settle()
    return Grid(address, grid or "")


def _perform(args: Namespace, flags: Flags, steps: list[Step]) -> None:
    """Have the plant do the steps in order, and print what was done."""
    with _connect(args, flags) as grid:
        for step in steps:
            t = step.perform(grid)
            if not args.json:
                print(f"{step.done_text} (t = {t:.3f} s)")
    if args.json:
        print_json({"done": [step.done_text for step in steps], "t": t})


def plug_flags(parser: ArgumentParser) -> None:
    """Declare the DGU to plug in, and the flags that wire its lines and force its breaker."""
    parser.epilog = "The breaker closes once the DGU's voltage is within 2 % of its reference."
    parser.add_argument("id", metavar="ID")
    parser.add_argument(
        "--line",
        action="append",
        default=[],
        metavar="OTHER:OHMS[,HENRY]",
        help="wire a line first, such as 1:0.05 or 1:50mohm,2uH; may be repeated",
    )
    parser.add_argument(
        "--force", action="store_true", help="close at once, whatever its certificate and voltage"
    )
    _add_common(parser)


def _read_lines(args: Namespace, flags: Flags) -> dict[Any, Any]:
    """Return the resistance (ohms) and inductance (henries) of each --line, by the neighbour."""
    lines: dict[Any, Any] = {}
    for text in args.line:
        other, _, values = text.rpartition(":")
        parts = values.split(",")
        if not other or len(parts) > 2 or other in lines:
            flags.complain(f"--line {show(text)} should be like 1:0.05, once for each neighbour")
        elif len(parts) == 2 and parts[1].isdigit() and int(parts[1][:9]):
            # A whole number of henries is far more likely the digits after a decimal comma.
            flags.complain(
                f"--line {show(text)}: a comma starts the inductance; write 0.05, not 0,05"
            )
        else:
            table = Table(
                dict(zip(("r", "l"), parts, strict=False)), f"--line {show(text)}", flags.problems
            )
            line = line_values(table, (args.id, other))
            lines[other] = line.r, line.l
    return lines


def plug_command(args: Namespace) -> None:
    """Plug a DGU into a running grid, and wait until its breaker has closed."""
    flags = Flags(vars(args))
    lines = _read_lines(args, flags)
    step = Step(
        f"DGU {args.id} is plugged", lambda grid: grid.plug(args.id, lines, force=args.force)
    )
    _perform(args, flags, [step])


def unplug_flags(parser: ArgumentParser) -> None:
    """Declare the DGU to unplug, and the flags that choose the grid."""
    parser.add_argument("id", metavar="ID")
    _add_common(parser)


def unplug_command(args: Namespace) -> None:
    """Open the breaker of a DGU in a running grid."""
    step = Step(f"DGU {args.id} is unplugged", lambda grid: grid.unplug(args.id))
    _perform(args, Flags(vars(args)), [step])


def set_flags(parser: ArgumentParser) -> None:
    """Declare a flag for each thing that an operator can change in a running grid."""
    parser.add_argument(
        "id", metavar="ID", nargs="?", help="a DGU, or a bus; with --sharing alone, none means all"
    )
    parser.add_argument(
        "--load",
        metavar="r=R,i=I,p=P",
        help="the whole new load, such as r=4, r=8,p=100W or, to generate, p=-2kW; "
        "a default_key value is r; none removes it",
    )
    parser.add_argument("--vref", metavar="VOLTS", help="the new reference")
    add_current_limit(parser)
    parser.add_argument("--pv-power", metavar="WATTS", help="the power that its PV has available")
    parser.add_argument(
        "--link",
        metavar="delay=T,jitter=T,loss=P",
        help="the whole new impairment, such as delay=8ms,loss=0.05; none removes it",
    )
    parser.add_argument("--open", metavar="OTHER", help="open the line to this neighbour")
    parser.add_argument("--close", metavar="OTHER", help="close the line to this neighbour")
    parser.add_argument("--agent", metavar="kill|start", help="end or start the agent's process")
    parser.add_argument("--signal", metavar="NAME=VALUE", help="an outside plant's input; no ID")
    group = parser.add_argument_group("sharing, peers and faults")
    group.add_argument("--sharing", metavar="on|off", help="it needs a rating, and declared peers")
    group.add_argument("--peer", metavar="OTHER", help="let it talk to this DGU")
    group.add_argument(
        "--peer-link",
        metavar="delay=T,jitter=T,loss=P",
        help="the impairment of that --peer's messages",
    )
    group.add_argument("--unpeer", metavar="OTHER", help="end its talk with this DGU")
    group.add_argument(
        "--sensor", metavar="v=VOLTS,i=AMPS", help="what its sensors read too much; none ends that"
    )
    group.add_argument(
        "--tamper",
        metavar="OTHER:FAULT",
        help="with what it hears from a peer: 2:y=0.1 biases y, 2:freeze freezes it, "
        "2:none ends that",
    )
    _add_common(parser)


def _read_pairs(
    flags: Flags, key: str, default_key: str, read: Callable[[Table], Any]
) -> dict[str, Any]:
    """Return the values of a flag such as "r=4,p=100W" in SI units, without those that are zero.

    A single value without a key belongs to `default_key`. `read` checks and converts the values.
    """
    text = flags.get(key).strip()
    items = [] if text.lower() == "none" else [item.rpartition("=") for item in text.split(",")]
    values = {name or default_key: value for name, _, value in items}
    has_repeated_key = len(values) < len(items)
    lacks_key = len(items) > 1 and not all(name for name, _, _ in items)
    if has_repeated_key or lacks_key:
        flags.reject(key, "should be KEY=VALUE pairs, each key once and with decimal points")
    table = Table(values, flags.label(key), flags.problems)
    result = vars(read(table))
    table.finish()
    return {name: value for name, value in result.items() if value}


def set_command(args: Namespace) -> None:
    """Make each change that the flags ask for, one after the other."""
    flags = Flags(vars(args))
    steps = [*_grid_and_agent_steps(args, flags), *_sharing_and_fault_steps(args, flags)]
    without_id = [flag for flag in (args.sharing, args.signal) if flag is not None]
    if not steps and not flags.problems.found:
        flags.complain(
            "nothing to set; add --load, --vref, --link or another flag that --help lists"
        )
    elif args.id is None and len(steps) > len(without_id):
        flags.complain("name the DGU or the bus to change, as in `pnpgrid set 3 --vref 47`")
    _perform(args, flags, steps)


def _grid_and_agent_steps(args: Namespace, flags: Flags) -> Iterator[Step]:
    """Yield the steps for the flags that change the grid, a link or an agent."""
    dgu = args.id
    if args.load is not None:
        load = _read_pairs(flags, "load", "r", Load.read)
        yield Step(f"the load at {dgu} is set", lambda grid: grid.set_load(dgu, **load))
    if vref := flags.quantity("vref", "voltage"):
        yield Step(f"the reference of DGU {dgu} is set", lambda grid: grid.set_vref(dgu, vref))
    if args.i_limit is not None and (limit := read_current_limit(flags, "i_limit")):
        yield Step(f"the limit of DGU {dgu} is set", lambda grid: grid.set_i_limit(dgu, limit))
    if (watts := flags.quantity("pv_power", "power", zero=True)) is not None:
        yield Step(f"the PV of DGU {dgu} is set", lambda grid: grid.set_pv_power(dgu, watts))
    if args.link is not None:
        link = _read_pairs(flags, "link", "delay", Impairment.read)
        yield Step(f"the link of DGU {dgu} is set", lambda grid: grid.set_link(dgu, **link))
    if args.open:
        yield Step(f"line {dgu}–{args.open} is open", lambda grid: grid.open_line(dgu, args.open))
    if args.close:
        yield Step(
            f"line {dgu}–{args.close} is closed", lambda grid: grid.close_line(dgu, args.close)
        )
    if args.signal is not None:
        name, _, value = args.signal.rpartition("=")
        if not (name and value):
            flags.reject("signal", "should be like irradiance=800")
        yield Step(f"{name} is set", lambda grid: grid.set_signal(name, value))
    action = flags.choice("agent", ("kill", "start"))
    if action == "kill":
        yield Step(f"the agent of DGU {dgu} is killed", lambda grid: grid.kill_agent(dgu))
    elif action == "start":
        yield Step(f"the agent of DGU {dgu} is starting", lambda grid: grid.start_agent(dgu))


def _sharing_and_fault_steps(args: Namespace, flags: Flags) -> Iterator[Step]:
    """Yield the steps for --peer, --unpeer, --sharing, --sensor and --tamper."""
    dgu = args.id
    if args.peer:
        link = _read_pairs(flags, "peer_link", "delay", Impairment.read) if args.peer_link else {}
        yield Step(
            f"{dgu} and {args.peer} are peers",
            lambda grid: grid.set_peers(dgu, args.peer, **link),
        )
    elif args.peer_link:
        flags.complain("--peer-link needs --peer OTHER")
    if args.unpeer:
        yield Step(
            f"{dgu} and {args.unpeer} are no peers",
            lambda grid: grid.part_peers(dgu, args.unpeer),
        )
    if word := flags.choice("sharing", ("on", "off")):
        yield Step(f"sharing is {word}", lambda grid: grid.set_sharing(word == "on", dgu))
    if args.sensor is not None:
        bias = _read_pairs(flags, "sensor", "v", Bias.read)
        yield Step(f"the sensors of DGU {dgu} are set", lambda grid: grid.set_sensors(dgu, **bias))
    if args.tamper is not None:
        other, _, fault = args.tamper.rpartition(":")
        words = {word.strip() for word in fault.split(",")}
        assignments = (word.partition("=") for word in words - {"freeze", "none"})
        numbers = {name: value for name, _, value in assignments}
        if not other or not all(numbers.values()):
            flags.reject("tamper", "should be like 2:y=0.1, 2:freeze or 2:none")
        yield Step(
            f"what DGU {dgu} hears from {other} is set",
            lambda grid: grid.tamper(dgu, other, bias=numbers, freeze="freeze" in words),
        )


stop_flags = status_flags = _add_common


def stop_command(args: Namespace) -> None:
    """End the run of a running grid."""
    _perform(args, Flags(vars(args)), [Step("the run is stopped", Grid.stop)])


def status_command(args: Namespace) -> None:
    """Print the present state of a running grid, as tables or as JSON."""
    with _connect(args, Flags(vars(args))) as grid:
        data = grid.status()
    if args.json:
        print_json(data)
        return
    try:
        status = msgspec.convert(data, Status)
    except msgspec.ValidationError as error:
        raise RunError(f"the plant's reply is no status: {error}") from None
    print_status(status)
