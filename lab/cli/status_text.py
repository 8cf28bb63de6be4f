"""The status of a running grid as text, which `pnpgrid status` prints."""

from pnpgrid.bus.hardware import CurrentLimit
from pnpgrid.lab.output.wording import (
    charge_words,
    energy_sentence,
    loading_words,
    margin_words,
    prefixed,
    spread_words,
    watts,
)
from pnpgrid.plant.grid.coverage import uncertified_sentence
from pnpgrid.plant.grid.experiment import Day
from pnpgrid.plant.grid.findings import as_lines, headline
from pnpgrid.plant.status import DguStatus, LineStatus, PeerStatus, Status

from .output import print_table

_DGU_HEADER = (
    *("DGU", "V", "reference", "I", "loading"),
    *("breaker", "agent", "age", "certified", "certified power"),
)
_SOURCE_HEADER = "DGU", "power", "source", "current limit", "at a limit", "time at a limit"


def print_status(status: Status) -> None:
    """Print a headline, and then the DGUs, the buses, the sharing, the peers and the lines.

    A grid with batteries, PV or current limits also gets its sources and its energy balance.
    """
    print(_headline(status))
    if status.stability:
        print(headline(healthy=bool(status.healthy), stability=status.stability))
        print("".join(f"  {line}\n" for line in as_lines(status.findings)), end="")
    print()
    print_table([_DGU_HEADER, *(_dgu_row(name, dgu) for name, dgu in status.dgus.items())])
    _print_dgu_problems(status)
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
    if any(map(_has_source_or_limit, status.dgus.values())):
        print()
        print_table([_SOURCE_HEADER, *(_source_row(*item) for item in status.dgus.items())])
        if status.energy:
            print(energy_sentence(status.energy, status.t))


def _headline(status: Status) -> str:
    when = f"t = {status.t:.2f} s" if status.running else "waiting for its first agents"
    if status.running and status.day_speed:
        when += f" (time of day {Day(status.day_start or 0.0, status.day_speed).text(status.t)})"
    text = (
        f'grid "{status.grid}", {status.clock}, {when}: {status.late_fraction:.2%} late '
        f"commands, {status.overruns} overruns, "
        f"{status.agent_to_agent_messages} messages between agents"
    )
    if status.peer_messages:
        text += f" ({status.peer_messages} between declared peers)"
    return text


def _print_dgu_problems(status: Status) -> None:
    """Print biased sensors, nameplates that differ from the plant, and why DGUs are uncertified."""
    uncertified: dict[str, list[str]] = {}  # the DGUs, by the reason
    for name, dgu in status.dgus.items():
        if not dgu.certified and not status.stability:  # otherwise a finding has said it
            uncertified.setdefault(dgu.reason or "it has no agent", []).append(name)
        if dgu.bias:
            print(
                f"the sensors of DGU {name} are biased by {dgu.bias.v:+g} V and {dgu.bias.i:+g} A"
            )
        if dgu.nameplate_differs:
            print(f"the nameplate of DGU {name} differs: {dgu.nameplate_differs}")
    for reason, names in uncertified.items():
        print(uncertified_sentence(names, reason))


def _breaker_cell(dgu: DguStatus) -> str:
    if dgu.plugged:
        return "plugged"
    return "waiting" if dgu.breaker_waiting else "unplugged"


def _certificate_cell(dgu: DguStatus) -> str:
    if not dgu.certified:
        return "NO"
    test = dgu.covered_by or ", ".join(dgu.tests)
    return f"yes: {test}, by evidence" if dgu.proved is False else f"yes: {test}"


def _power_cell(dgu: DguStatus) -> str:
    """Return the DGU's certified power, and the margin that its load leaves."""
    text = "" if dgu.constant_power is None else f"{watts(dgu.constant_power)} with no other load"
    if dgu.power_margin is not None:
        text += f"; now {margin_words(dgu.power_margin)}"
    return text


def _dgu_row(name: str, dgu: DguStatus) -> tuple[str, ...]:
    return (
        name,
        f"{dgu.V:.3f} V",
        f"{dgu.vref:g} V",
        f"{dgu.I:.3f} A",
        loading_words(dgu.loading),
        _breaker_cell(dgu),
        dgu.state,
        f"{dgu.age * 1e3:.4g} of {dgu.max_age * 1e3:.4g} ms" if dgu.max_age else "",
        _certificate_cell(dgu),
        _power_cell(dgu),
    )


def _has_source_or_limit(dgu: DguStatus) -> bool:
    return any(part is not None for part in (dgu.soc, dgu.available_power, dgu.i_limit))


def _source_cell(dgu: DguStatus) -> str:
    if dgu.soc is not None:
        return f"battery, {charge_words(dgu.soc)}"
    if dgu.available_power is not None:
        return f"PV, {prefixed(dgu.available_power, 'W')} available"
    return f"fixed, {dgu.vdc:g} V"


def _source_row(name: str, dgu: DguStatus) -> tuple[str, ...]:
    power = round(dgu.power or 0.0, 1)
    direction = "gives" if power > 0 else "takes"
    return (
        name,
        f"{direction} {prefixed(abs(power), 'W')}" if power else "0 W",
        _source_cell(dgu),
        CurrentLimit(*dgu.i_limit).describe() if dgu.i_limit else "",
        dgu.limit or "no",
        f"{dgu.limited_time:.2f} s",
    )


def _peer_row(pair: PeerStatus) -> tuple[str, ...]:
    ages = ", ".join("never" if age is None else f"{age * 1e3:.6g} ms ago" for age in pair.ages)
    link = pair.link.describe() if pair.link else "clear"
    return "–".join(pair.between), link, ages, "tampered with" if pair.tampered else ""


def _line_cell(line: LineStatus) -> str:
    """Return the line's current, or why it carries none."""
    if line.live:
        return f"{line.I:.3f} A"
    return "unplugged" if line.closed else "open"


def _line_row(line: LineStatus) -> tuple[str, ...]:
    return " → ".join(line.between), _line_cell(line), loading_words(line.loading)
