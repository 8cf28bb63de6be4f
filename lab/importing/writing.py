"""Converting a published grid to the text of a scenario that people can read and edit."""

import json
import textwrap
import tomllib
from collections.abc import Iterator
from math import isfinite
from pathlib import Path

from pnpgrid.bus.errors import BadInputError
from pnpgrid.bus.limits import MAX_NAME
from pnpgrid.lab.inputs.scenario.scenario import Scenario, parse_scenario
from pnpgrid.lab.inputs.values.ids import as_name
from pnpgrid.lab.inputs.values.problems import Problems, show
from pnpgrid.lab.inputs.values.text import read_text
from pnpgrid.plant.grid.parts import SWITCH

from .case import Branch, Case, NodeLoad
from .matpower import read_matpower
from .pandapower import read_pandapower

_READERS = {".m": read_matpower, ".json": read_pandapower}

# A published grid gives no filters. So each DGU gets the filter of the paper's DGU 1, with its
# impedance scaled to the grid's voltage and load.
_PAPER_RT = 0.2  # Ω
_PAPER_LT = 1.8e-3  # H
_PAPER_CT = 2.2e-3  # F
_PAPER_LOAD = 23.0  # Ω; a load that this DGU carries easily, about 100 W at 48 V
_MAX_IMPEDANCE_SCALE = 1e3

_SMALL_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9}  # from the largest to the smallest
_PREFIXES = {"M": 1e6, "k": 1e3, **_SMALL_PREFIXES}
_MAX_ID_DIGITS = 15  # a longer number is written as a text
_COMMENT_WIDTH = 98  # characters after "# "


def convert(file: Path) -> tuple[str, Scenario]:
    """Return the text of a scenario for a published grid's file, and that scenario.

    Raise BadInputError if the file cannot be imported, or if the scenario would not run.
    """
    read_case = _READERS.get(file.suffix.lower())
    if read_case is None:
        raise BadInputError(
            f"{file} is neither a MATPOWER or MatACDC case (.m) nor pandapower's JSON (.json); "
            "a scenario can name CSV and .xlsx tables itself"
        )
    file_text = read_text(file, Problems(""))
    try:
        case = read_case(file_text)
        if not case.sources:
            raise BadInputError(
                "nothing in it holds a voltage: it needs a reference bus or a source"
            )
        text = _scenario_text(case, file)
        return text, parse_scenario(tomllib.loads(text), Problems("as a DC grid, it"), file)
    except ArithmeticError:
        raise BadInputError(f"cannot import {file}: its numbers are far out of range") from None
    except (BadInputError, tomllib.TOMLDecodeError) as error:
        raise BadInputError(f"cannot import {file}: {error}") from None


def _scenario_text(case: Case, file: Path) -> str:
    name = json.dumps(as_name(file.stem[:MAX_NAME]) or "grid", ensure_ascii=False)
    buses = [
        [f"id = {_toml_id(node)}", *_load_key(case, node)]
        for node in case.nominal_voltages
        if node not in case.sources
    ]
    lines = [_line_keys(branch) for branch in case.branches]
    text_lines = [
        *_comments(case, file.name),
        "",
        f"name = {name}",
        'duration = "1 s"',
        'start = "equilibrium"',
        'method = "explicit"',
        *_inline_tables("bus", buses),
        *_inline_tables("line", lines),
        *_dgu_tables(case),
    ]
    return "\n".join(text_lines) + "\n"


def _comments(case: Case, file_name: str) -> Iterator[str]:
    """Yield the comment lines that say where the grid came from, and what was assumed."""
    paragraphs = [
        (
            f"Imported from {show(file_name)}, {case.origin}, as a DC grid. "
            "Ids are the file's bus numbers."
        ),
        "A bus's base voltage is its DC voltage, and a branch's resistance that of the whole loop.",
        (
            "Each source is a DGU. The file gives no filter, so that of the paper's DGU 1 is "
            "scaled to this grid's voltage and load. Buses have no capacitance."
        ),
        *case.assumptions,
    ]
    if switches := [branch for branch in case.branches if branch.r < SWITCH]:
        paragraphs.append(f"Lines with r = 0 are closed switches; there are {len(switches)}.")
    if case.left_out:
        paragraphs.append(f"Left out: {'; '.join(case.left_out)}.")
    for paragraph in paragraphs:
        for line in textwrap.wrap("".join(filter(str.isprintable, paragraph)), _COMMENT_WIDTH):
            yield f"# {line}"


def _inline_tables(key: str, tables: list[list[str]]) -> Iterator[str]:
    """Yield the lines of a TOML array, with one table on each. A table is a list of "a = b"."""
    yield ""
    yield f"{key} = ["
    for table in tables:
        yield f"    {{ {', '.join(table)} }},"
    yield "]"


def _line_keys(branch: Branch) -> list[str]:
    keys = [
        f"between = [{', '.join(map(_toml_id, branch.between))}]",
        f"r = {_toml_quantity(branch.r, 'ohm') if branch.r >= SWITCH else 0}",
        *_rating_key(branch.rating),
    ]
    if not branch.closed:
        keys.append("closed = false")
    return keys


def _dgu_tables(case: Case) -> Iterator[str]:
    """Yield the lines of a [[dgu]] table for each source. Each DGU can carry the whole load."""
    total_power = sum(_gross_power(load, case.voltage(node)) for node, load in case.loads.items())
    for node, source in case.sources.items():
        # The filter's impedance is scaled by the ratio of the grid's load resistance, V²/P, to the
        # paper's. That keeps the filter's time constants.
        scale = 1.0
        if total_power:
            scale = min(source.vref**2 / total_power / _PAPER_LOAD, _MAX_IMPEDANCE_SCALE)
        yield ""
        yield "[[dgu]]"
        yield f"id = {_toml_id(node)}"
        yield f"vref = {_toml_quantity(source.vref, 'V')}"
        yield f"rt = {_toml_quantity(_PAPER_RT * scale, 'ohm', digits=2)}"
        yield f"lt = {_toml_quantity(_PAPER_LT * scale, 'H', digits=2)}"
        yield f"ct = {_toml_quantity(_PAPER_CT / scale, 'F', digits=2)}"
        if source.droop:
            yield f"droop = {_toml_quantity(source.droop, 'ohm')}"
        yield from _rating_key(source.rating)
        yield from _load_key(case, node)


def _gross_power(load: NodeLoad, V: float) -> float:
    """Return the watts of a load at the voltage V. Generation counts as positive too."""
    return abs(load.power) + (abs(load.current) + load.conductance * V) * V


def _load_key(case: Case, node: str) -> list[str]:
    """Return ["load = { ... }"] for a node, or an empty list if the node has no load."""
    load = case.loads.get(node, NodeLoad())
    if load.conductance < 0:
        raise BadInputError(
            f"bus {node} has a negative shunt conductance, which cannot be represented"
        )
    resistance = 1 / load.conductance if load.conductance else 0.0
    parts = []
    if resistance:
        parts.append(f"r = {_toml_quantity(resistance, 'ohm')}")
    if load.current:
        parts.append(f"i = {_toml_quantity(load.current, 'A')}")
    if load.power:
        parts.append(f"p = {_toml_quantity(load.power, 'W')}")
    return [f"load = {{ {', '.join(parts)} }}"] if parts else []


def _rating_key(rating: float | None) -> list[str]:
    """Return ["rating = ..."] for a current in amperes, or an empty list for no limit."""
    return [f"rating = {_toml_quantity(rating, 'A', digits=5)}"] if rating else []


def _toml_quantity(value: float, unit: str, digits: int = 10) -> str:
    """Return an SI value as a quoted text such as "1.8 mH", with so many significant digits."""
    if not isfinite(value):
        raise BadInputError(f"it gives {value} {unit} for something")
    prefixes = _SMALL_PREFIXES if unit in ("H", "F") else _PREFIXES  # a scenario refuses "kH"
    prefix = next((prefix for prefix, size in prefixes.items() if abs(value) >= size), "")
    rounded = float(f"{value / prefixes[prefix]:.{digits}g}")
    return f'"{rounded:.10g} {prefix}{unit}"'  # formatted again, so that 1.2e+02 becomes 120


def _toml_id(node: str) -> str:
    """Return an id as a bare number if that reads back as the same id, and else in quotes."""
    is_number = node.isascii() and node.isdigit() and str(int(node[:_MAX_ID_DIGITS])) == node
    return node if is_number else json.dumps(node, ensure_ascii=False)
