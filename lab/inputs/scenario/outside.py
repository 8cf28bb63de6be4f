"""Reading the table [plant], and refusing what an outside plant cannot do."""

import re
from collections.abc import Iterator, Mapping
from ipaddress import ip_address
from math import isclose
from pathlib import Path
from typing import Any

from pnpgrid.bus.broker import LOOPBACK
from pnpgrid.lab.inputs.values.keys import Table
from pnpgrid.lab.inputs.values.problems import show, suggestion
from pnpgrid.lab.inputs.values.units import QuantityError, parse_quantity
from pnpgrid.plant.grid import outside as names
from pnpgrid.plant.grid.experiment import Experiment
from pnpgrid.plant.grid.outside import Endpoint, FmuPlant, Outside, PacketValue, SetSignal, UdpPlant

_UDP_EXAMPLE = '{ send = "127.0.0.1:5002", listen = 5001, inputs = ["V_a"], outputs = ["u_a"] }'
_CODE = re.compile(r"[<>!]?[bBhHiIqQfd?]")
_MOST_VALUES = 1000  # in a packet
_MOST_STEPS = 100_000  # of an FMU, in a period
_TIMEOUT = 0.1  # s, by default
_TIMEOUT_IN_PERIODS = 5  # at least

# For each preset: the type of its values, and the header of its packets.
_OPAL_HEADER = (names.UNUSED, "<h"), (names.COUNTER, "<i"), (names.LENGTH, "<h")
_VILLAS_HEADER = (names.COUNTER, "<I"), (names.UNUSED, "<I"), (names.UNUSED, "<I")
PRESETS: dict[str, tuple[str, tuple[tuple[str, str], ...]]] = {
    "typhoon": ("<f", ()),
    "opal": ("<d", _OPAL_HEADER),
    "plecs": ("<f", ()),
    "simulink": ("<d", ()),
    "rtds": (">f", ()),
    "villas": ("<f", ()),
    "villas-header": ("<f", _VILLAS_HEADER),
}


def read_signal_names(node: Table, roles: tuple[str, ...]) -> dict[str, str]:
    """Read a node's key `signals`, which has a name for each of some roles."""
    given = node.get("signals") or {}
    if not isinstance(given, Mapping) or not all(isinstance(x, str) for x in given.values()):
        node.reject("signals", 'should be a table of names, such as { V = "c1.v" }')
        return {}
    role_of = {role.lower(): role for role in roles}
    for role in (role for role in given if role.lower() not in role_of):
        node.complain(f"signals has no key {show(role)}; {suggestion(role, roles)}")
    return {role_of[role.lower()]: name for role, name in given.items() if role.lower() in role_of}


def read_outside(
    top: Table, signals: Mapping[str, Mapping[str, str]], folder: Path, period: float
) -> Outside | None:
    """Read the top-level key `plant`. `signals` has the names that the nodes give."""
    table = top.table("plant", '{ fmu = "grid.fmu" }')
    if table is None:
        return None
    written, device = dict(table.values), None
    if (table.get("fmu") is None) == (table.get("udp") is None):
        table.complain("give either fmu or udp")
    elif udp := table.table("udp", _UDP_EXAMPLE):
        device = _read_udp(udp, period)
    initial = _read_numbers(table, "initial")
    if table.get("fmu") is not None:
        written["fmu"] = path = str(folder.absolute() / str(table.get("fmu")))
        step = table.quantity("step", "time")
        steps = period / (step or period)
        if not isclose(steps, round(steps), rel_tol=1e-6) or steps > _MOST_STEPS:
            table.reject("step", f"must go a whole number of times into the period of {period:g} s")
        table.finish()
        return Outside(FmuPlant(path, step), signals, initial, written)
    table.finish()
    return Outside(device, signals, initial, written) if device else None


def _read_numbers(table: Table, key: str) -> dict[str, float]:
    try:
        given = (table.get(key) or {}).items()
        return {
            name: float(x) if type(x) is bool else parse_quantity(x, "number") for name, x in given
        }
    except (AttributeError, QuantityError):
        table.reject(key, "should be a table of plain numbers by their signals' names")
        return {}


def _read_endpoint(table: Table, key: str, *, needs_port: bool = True) -> Endpoint | None:
    """Read "IP:PORT". A port alone is on this machine. A host name is refused, as it may change."""
    value = table.get(key, required=needs_port)
    if value is None:
        return None
    host, colon, port = str(value).strip().rpartition(":")
    if not colon:
        host, port = (LOOPBACK, port) if port.isdecimal() else (port, "0")
    try:
        address = ip_address(LOOPBACK if host == "localhost" else host.strip("[]"))
        is_one_machine = not (address.is_multicast or address.is_unspecified)
        if (1 if needs_port else 0) <= int(port) < 2**16 and (is_one_machine or key == "listen"):
            return str(address), int(port)
    except ValueError:
        pass
    table.reject(key, 'should be the IP address and port of one machine, such as "127.0.0.1:5002"')
    return None


def _read_udp(table: Table, period: float) -> UdpPlant | None:
    listen, send = _read_endpoint(table, "listen"), _read_endpoint(table, "send")
    accept = _read_endpoint(table, "accept", needs_port=False)
    code, header = PRESETS.get(table.choice("preset", list(PRESETS)) or "", ("<f", ()))
    code = _read_code(table, code)
    first = tuple(PacketValue(*value) for value in header)
    inputs, outputs = ((*first, *_read_values(table, key, code)) for key in ("inputs", "outputs"))
    align, safe = table.whole("align", 1, 8), _read_numbers(table, "safe")
    for name in safe.keys() - {value.name for value in outputs}:
        table.complain(f"safe names {show(name)}, which is not among the outputs")
    least = _TIMEOUT_IN_PERIODS * period
    timeout = table.quantity("timeout", "time") or max(_TIMEOUT, least)
    if timeout < least * (1 - 1e-9):
        table.reject("timeout", f"must be at least {_TIMEOUT_IN_PERIODS} periods")
    if listen and listen == send:
        table.complain("listen and send must differ")
    table.finish()
    if not (listen and send):
        return None
    return UdpPlant(listen, send, accept or send, inputs, outputs, align or 1, safe, timeout)


def _read_code(table: Table, default: str) -> str:
    """Read the key `type`. Without a byte order, it has that of `default`."""
    code = table.get("type") or default
    if not (isinstance(code, str) and _CODE.fullmatch(code)):
        table.reject("type", 'should be a type of Python\'s struct, such as "<f", ">d" or "<h"')
        return default
    return code if len(code) == 2 else default[0] + code


def _read_values(table: Table, key: str, code: str) -> Iterator[PacketValue]:
    items: Any = table.get(key, required=True) or []
    is_list = isinstance(items, list) and len(items) <= _MOST_VALUES
    if not (is_list and all(isinstance(item, str | Mapping) for item in items)):
        table.reject(key, 'should be a list of names, or of tables such as { name = "V_a" }')
        return
    seen = set()
    for number, item in enumerate(items, 1):
        keys = {"name": item} if isinstance(item, str) else item
        value = Table(keys, f"{table.place}, {key} {number}", table.problems)
        constant = value.quantity("constant", "number", zero=True, signed=True)
        name = value.name("name", required=constant is None) or names.UNUSED
        if name in seen and name != names.UNUSED:
            value.complain(f"{show(name)} is listed twice")
        seen.add(name)
        scale = value.quantity("scale", "number", signed=True) or 1.0
        yield PacketValue(name, _read_code(value, code), scale, constant)
        value.finish()


def check_features(experiment: Experiment, top: Table) -> None:
    """Record a problem for each feature that needs the emulator, or that needs an outside plant."""
    if experiment.outside is None:
        if top.get("plant") is None and any(isinstance(e, SetSignal) for e in experiment.events):
            top.complain('the event "set" drives an input of an outside plant; add a [plant] table')
        return
    if experiment.switching_frequency:
        top.complain('model = "switching" is for the emulator; an outside plant has its own model')
    if experiment.from_equilibrium:
        top.complain('start = "equilibrium" is for the emulator; an outside plant starts as it is')
    for dgu in experiment.network.dgus:
        parts = {key: getattr(dgu.hardware, key) for key in ("i_limit", "battery", "pv")}
        for key in (key for key, part in parts.items() if part):
            text = f"{key} needs the emulator, which counts what a limit cuts off the command"
            top.problems.add(f'dgu "{dgu.id}"', text)
