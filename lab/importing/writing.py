"""A case as the text of a scenario that people can read and edit."""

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

from .case import Case
from .matpower import read_matpower
from .pandapower import read_pandapower

# The paper's first DGU, and a load that it bears with ease: about 100 W at 48 V.
_FILTER = {"rt": (0.2, "ohm"), "lt": (1.8e-3, "H"), "ct": (2.2e-3, "F")}
_EASY_LOAD = 23.0  # Ω
_PREFIXES = ((1e6, "M"), (1e3, "k"), (1.0, ""), (1e-3, "m"), (1e-6, "u"), (1e-9, "n"))


def _quantity(value: float, unit: str, digits: int = 10) -> str:
    if not isfinite(value):
        raise BadInputError(f"it gives {value} {unit} for something")
    prefixes = _PREFIXES[2:] if unit in "HF" else _PREFIXES
    scale, prefix = next((p for p in prefixes if abs(value) >= p[0]), _PREFIXES[2])
    return f'"{float(f"{value / scale:.{digits}g}"):.10g} {prefix}{unit}"'


def _id(node: str) -> str:
    plain = node.isascii() and node.isdigit() and str(int(node[:15])) == node
    return node if plain else json.dumps(node, ensure_ascii=False)


def _load(case: Case, node: str) -> list[str]:
    load = case.loads.get(node, {})
    if load.get("g", 0) < 0:
        raise BadInputError(
            f"bus {node} has a negative shunt conductance, which cannot be represented"
        )
    values = {
        "r": (load.get("g") and 1 / load["g"], "ohm"),
        "i": (load.get("i"), "A"),
        "p": (load.get("p"), "W"),
    }
    parts = [f"{key} = {_quantity(value, unit)}" for key, (value, unit) in values.items() if value]
    return [f"load = {{ {', '.join(parts)} }}"] * bool(parts)


def _rating(rating: float | None) -> list[str]:
    return [f"rating = {_quantity(rating, 'A', 5)}"] if rating else []


def _dgus(case: Case) -> Iterator[str]:
    V = case.nominal
    power = sum(abs(x["p"]) + (abs(x["i"]) + x["g"] * V[n]) * V[n] for n, x in case.loads.items())
    for node, source in case.sources.items():
        k = min(source.vref**2 / power / _EASY_LOAD, 1e3) if power else 1.0
        yield from ("", "[[dgu]]", f"id = {_id(node)}", f"vref = {_quantity(source.vref, 'V')}")
        for key, (value, unit) in _FILTER.items():
            yield f"{key} = {_quantity(value / k if key == 'ct' else value * k, unit, 2)}"
        yield from (*_rating(source.rating), *_load(case, node))


def _comments(case: Case, file: str) -> Iterator[str]:
    switches = sum(branch.r < SWITCH for branch in case.branches)
    paragraphs = [
        f"Imported from {show(file)}, {case.origin}, as a DC grid. Ids are the file's bus numbers.",
        "A bus's base voltage is its DC voltage, and a branch's resistance that of the whole loop.",
        (
            "Chosen, since the file does not say: each source is a DGU, whose filter is "
            "that of the "
            "paper's first, scaled to carry the whole grid's load. Buses have no capacitance."
        ),
        *case.chosen,
        *[f"Lines with r = 0 are closed switches; there are {switches}."] * bool(switches),
        *[f"Left out: {', '.join(case.left_out)}."] * bool(case.left_out),
    ]
    for paragraph in paragraphs:
        yield from (f"# {line}" for line in textwrap.wrap(paragraph, 98))


def _text(case: Case, file: Path) -> str:
    name = json.dumps(as_name(file.stem[:MAX_NAME]) or "grid", ensure_ascii=False)
    settings = f"name = {name}", 'duration = "1 s"', 'start = "equilibrium"', 'method = "explicit"'
    buses = [[f"id = {_id(n)}", *_load(case, n)] for n in case.nominal if n not in case.sources]
    lines = [
        [
            f"between = [{', '.join(map(_id, branch.between))}]",
            f"r = {_quantity(branch.r, 'ohm') if branch.r >= SWITCH else 0}",
            *_rating(branch.rating),
            *["closed = false"] * (not branch.closed),
        ]
        for branch in case.branches
    ]
    text = [*_comments(case, file.name), "", *settings]
    for key, rows in (("bus", buses), ("line", lines)):
        text += ["", f"{key} = [", *(f"    {{ {', '.join(row)} }}," for row in rows), "]"]
    return "\n".join([*text, *_dgus(case), ""])


def convert(file: Path) -> tuple[str, Scenario]:
    """The scenario's text, and what that reads as. Raises BadInputError unless it would run."""
    read = {".m": read_matpower, ".json": read_pandapower}.get(file.suffix.lower())
    if read is None:
        raise BadInputError(
            f"{file} is neither a MATPOWER case (.m) nor pandapower's JSON (.json); a scenario can "
            "name CSV and .xlsx tables itself"
        )
    source = read_text(file, Problems(""))
    try:
        case = read(source)
        if not case.sources:
            raise BadInputError(
                "nothing in it holds a voltage: it needs a reference bus or a source"
            )
        text = _text(case, file)
        return text, parse_scenario(tomllib.loads(text), Problems("as a DC grid, it"), file)
    except (BadInputError, tomllib.TOMLDecodeError) as error:
        raise BadInputError(f"cannot import {file}: {error}") from None
