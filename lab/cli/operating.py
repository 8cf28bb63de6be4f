"""`pnpgrid status`, `plug`, `unplug`, `set` and `stop`."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator
from typing import Any

import msgspec

from pnpgrid.bus.errors import RunError
from pnpgrid.lab.inputs.flags.common import add_broker, add_grid, add_json, read_address
from pnpgrid.lab.inputs.scenario.parts import bias_values, line_values, link_values, load_values
from pnpgrid.lab.inputs.values.keys import Flags, Table
from pnpgrid.lab.inputs.values.problems import show
from pnpgrid.lab.output.wording import loading_words, margin_words, spread_words, watts
from pnpgrid.lab.running.remote import Grid
from pnpgrid.plant.grid.coverage import uncertified_sentence
from pnpgrid.plant.status import DguStatus, LineStatus, PeerStatus, Status

from .output import print_json, print_table

Step = tuple[str, Callable[[Grid], float]]  # what it achieves, and how


def _add_common(parser: ArgumentParser) -> None:
    add_grid(parser)
    add_json(parser)
    add_broker(parser)


def _connect(args: Namespace, flags: Flags) -> Grid:
    grid, address = flags.name("grid"), read_address(args, flags)
    flags.settle()
    return Grid(address, grid or "")


def _perform(args: Namespace, flags: Flags, steps: list[Step]) -> None:
    with _connect(args, flags) as grid:
        for text, step in steps:
            t = step(grid)
            if not args.json:
                print(f"{text} (t = {t:.3f} s)")
    if args.json:
        print_json({"done": [text for text, _ in steps], "t": t})


def plug_flags(parser: ArgumentParser) -> None:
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


def plug_command(args: Namespace) -> None:
    flags, lines = Flags(vars(args)), dict[Any, Any]()
    for text in args.line:
        other, _, values = text.rpartition(":")
        parts = values.split(",")
        if not other or len(parts) > 2 or other in lines:
            flags.complain(f"--line {show(text)} should be like 1:0.05, once for each neighbour")
        elif len(parts) == 2 and parts[1].isdigit() and int(parts[1][:9]):
            flags.complain(
                f"--line {show(text)}: a comma starts the inductance; write 0.05, not 0,05"
            )
        else:
            table = Table(
                dict(zip("rl", parts, strict=False)), f"--line {show(text)}", flags.problems
            )
            line = line_values(table, (args.id, other))
            lines[other] = line.r, line.l
    step = f"DGU {args.id} is plugged", lambda grid: grid.plug(args.id, lines, force=args.force)
    _perform(args, flags, [step])


def unplug_flags(parser: ArgumentParser) -> None:
    parser.add_argument("id", metavar="ID")
    _add_common(parser)


def unplug_command(args: Namespace) -> None:
    step = f"DGU {args.id} is unplugged", lambda grid: grid.unplug(args.id)
    _perform(args, Flags(vars(args)), [step])


def set_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "id", metavar="ID", nargs="?", help="a DGU, or a bus; with --sharing alone, none means all"
    )
    parser.add_argument(
        "--load",
        metavar="r=R,i=I,p=P",
        help="the whole new load, such as r=4, r=8,p=100W or, to generate, p=-2kW; "
        "a bare value is r; none removes it",
    )
    parser.add_argument("--vref", metavar="VOLTS", help="the new reference")
    parser.add_argument(
        "--link",
        metavar="delay=T,jitter=T,loss=P",
        help="the whole new impairment, such as delay=8ms,loss=0.05; none removes it",
    )
    parser.add_argument("--open", metavar="OTHER", help="open the line to this neighbour")
    parser.add_argument("--close", metavar="OTHER", help="close the line to this neighbour")
    parser.add_argument("--agent", metavar="kill|start", help="end or start the agent's process")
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


def _pairs(flags: Flags, key: str, bare: str, read: Callable[[Table], Any]) -> dict[str, Any]:
    """Read a flag such as "r=4,p=100W" as a table."""
    text = flags.get(key).strip()
    items = [] if text.lower() == "none" else [item.rpartition("=") for item in text.split(",")]
    values = {name or bare: value for name, _, value in items}
    if len(values) < len(items) or (len(items) > 1 and not all(name for name, _, _ in items)):
        flags.reject(key, "should be KEY=VALUE pairs, each key once and with decimal points")
    table = Table(values, flags.label(key), flags.problems)
    result = vars(read(table))
    table.finish()
    return {name: value for name, value in result.items() if value}


def set_command(args: Namespace) -> None:
    flags, dgu, steps = Flags(vars(args)), args.id, list[Step]()
    if args.load is not None:
        load = _pairs(flags, "load", "r", load_values)
        steps.append((f"the load at {dgu} is set", lambda grid: grid.set_load(dgu, **load)))
    if vref := flags.quantity("vref", "voltage"):
        steps.append((f"the reference of DGU {dgu} is set", lambda grid: grid.set_vref(dgu, vref)))
    if args.link is not None:
        link = _pairs(flags, "link", "delay", link_values)
        steps.append((f"the link of DGU {dgu} is set", lambda grid: grid.set_link(dgu, **link)))
    if args.open:
        steps.append((f"line {dgu}–{args.open} is open", lambda g: g.open_line(dgu, args.open)))
    if args.close:
        steps.append(
            (f"line {dgu}–{args.close} is closed", lambda g: g.close_line(dgu, args.close))
        )
    if (action := flags.choice("agent", ("kill", "start"))) == "kill":
        steps.append((f"the agent of DGU {dgu} is killed", lambda grid: grid.kill_agent(dgu)))
    elif action:
        steps.append((f"the agent of DGU {dgu} is starting", lambda grid: grid.start_agent(dgu)))
    steps += _second_layer(args, flags)
    if not steps and not flags.problems.found:
        flags.complain(
            "nothing to set; add --load, --vref, --link or another flag that --help lists"
        )
    elif dgu is None and (len(steps) > 1 or args.sharing is None):
        flags.complain("name the DGU or the bus to change, as in `pnpgrid set 3 --vref 47`")
    _perform(args, flags, steps)


def _second_layer(args: Namespace, flags: Flags) -> Iterator[Step]:
    dgu = args.id
    if args.peer:
        link = _pairs(flags, "peer_link", "delay", link_values) if args.peer_link else {}
        yield (
            f"{dgu} and {args.peer} are peers",
            lambda grid: grid.set_peers(dgu, args.peer, **link),
        )
    elif args.peer_link:
        flags.complain("--peer-link needs --peer OTHER")
    if args.unpeer:
        yield (
            f"{dgu} and {args.unpeer} are no peers",
            lambda grid: grid.part_peers(dgu, args.unpeer),
        )
    if word := flags.choice("sharing", ("on", "off")):
        yield f"sharing is {word}", lambda grid: grid.set_sharing(word == "on", dgu)
    if args.sensor is not None:
        bias = _pairs(flags, "sensor", "v", bias_values)
        yield f"the sensors of DGU {dgu} are set", lambda grid: grid.set_sensors(dgu, **bias)
    if args.tamper is not None:
        other, _, fault = args.tamper.rpartition(":")
        words = {word.strip() for word in fault.split(",")}
        numbers = dict(word.partition("=")[::2] for word in words - {"freeze", "none"})
        if not other or not all(numbers.values()):
            flags.reject("tamper", "should be like 2:y=0.1, 2:freeze or 2:none")
        yield (
            f"what DGU {dgu} hears from {other} is set",
            lambda grid: grid.tamper(dgu, other, bias=numbers, freeze="freeze" in words),
        )


stop_flags = status_flags = _add_common


def stop_command(args: Namespace) -> None:
    _perform(args, Flags(vars(args)), [("the run is stopped", Grid.stop)])


def status_command(args: Namespace) -> None:
    with _connect(args, Flags(vars(args))) as grid:
        data = grid.status()
    if args.json:
        print_json(data)
        return
    try:
        status = msgspec.convert(data, Status)
    except msgspec.ValidationError as error:
        raise RunError(f"the plant's reply is no status: {error}") from None
    when = f"t = {status.t:.2f} s" if status.running else "waiting for its first agents"
    print(
        f'grid "{status.grid}", {status.clock}, {when}: {status.late_fraction:.2%} late '
        f"commands, {status.overruns} overruns, "
        f"{status.agent_to_agent_messages} messages between agents"
        + f" ({status.peer_messages} between declared peers)" * bool(status.peer_messages)
        + "\n"
    )
    header = (
        "DGU",
        "V",
        "reference",
        "I",
        "loading",
        "breaker",
        "agent",
        "age",
        "certified",
        "constant power",
    )
    print_table([header, *(_dgu_row(name, dgu) for name, dgu in status.dgus.items())])
    uncertified: dict[str, list[str]] = {}
    for name, dgu in status.dgus.items():
        if not dgu.certified:
            uncertified.setdefault(dgu.reason or "it has no agent", []).append(name)
        if dgu.bias:
            print(
                f"the sensors of DGU {name} are biased by {dgu.bias.v:+g} V and {dgu.bias.i:+g} A"
            )
        if dgu.nameplate_differs:
            print(f"the nameplate of DGU {name} differs: {dgu.nameplate_differs}")
    for reason, names in uncertified.items():
        print(uncertified_sentence(names, reason))
    for name, bus in status.buses.items():
        print(f"bus {name}: {bus.V:.3f} V")
    if status.sharing_error is not None:
        apart, mean = spread_words(status.sharing_error), status.mean_voltage
        print(
            f"the loadings are {apart} of a rating apart; the weighted mean voltage is {mean:.3f} V"
        )
    if status.peers:
        print()
        print_table([("peers", "link", "each last heard", ""), *map(_peer_row, status.peers)])
    if status.lines:
        print()
        print_table([("line", "I", "loading"), *map(_line_row, status.lines)])


def _dgu_row(name: str, dgu: DguStatus) -> tuple[str, ...]:
    breaker = "plugged" if dgu.plugged else "waiting" if dgu.breaker_waiting else "unplugged"
    test = dgu.covered_by or ", ".join(dgu.tests)
    certificate = f"yes: {test}{', by evidence' * (dgu.proved is False)}" if dgu.certified else "NO"
    power = "" if dgu.constant_power is None else f"rated {watts(dgu.constant_power)}"
    if dgu.power_margin is not None:
        power += f", {margin_words(dgu.power_margin)}"
    age = f"{dgu.age * 1e3:.4g} of {dgu.max_age * 1e3:.4g} ms" if dgu.max_age else ""
    volts = f"{dgu.V:.3f} V", f"{dgu.vref:g} V", f"{dgu.I:.3f} A", loading_words(dgu.loading)
    return name, *volts, breaker, dgu.state, age, certificate, power


def _peer_row(pair: PeerStatus) -> tuple[str, ...]:
    ages = ", ".join("never" if age is None else f"{age * 1e3:.6g} ms ago" for age in pair.ages)
    link = pair.link.describe() if pair.link else "clear"
    return "–".join(pair.between), link, ages, "tampered with" * pair.tampered


def _line_row(line: LineStatus) -> tuple[str, ...]:
    state = f"{line.I:.3f} A" if line.live else "unplugged" if line.closed else "open"
    return " → ".join(line.between), state, loading_words(line.loading)
