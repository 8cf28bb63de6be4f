"""From what was typed into the page to the arguments of a request, with the usual unit readers."""

from collections.abc import Container
from pathlib import Path
from typing import Any, NamedTuple

from pnpgrid.bus.errors import BadInputError
from pnpgrid.bus.hardware import NAMEPLATE
from pnpgrid.lab.inputs.scenario.agent import read_agent
from pnpgrid.lab.inputs.scenario.events import read_action
from pnpgrid.lab.inputs.values.keys import Table
from pnpgrid.lab.inputs.values.problems import Problems, show
from pnpgrid.plant.grid.actions import ACTIONS


class Form(NamedTuple):
    """A request that is ready to send, and the warnings about what was typed."""

    do: str
    args: dict[str, Any]
    warnings: list[str]


def _table(values: Any, place: str, problems: Problems) -> Table:
    """Return a form as a table. A field that was left empty counts as absent."""
    if not isinstance(values, dict):
        raise BadInputError(f"{place or 'a request'} should be a JSON object")
    return Table({k: v for k, v in values.items() if str(v).strip()}, place, problems)


def _nameplate(table: Table, dgu: str) -> dict[str, Any]:
    plate = Table({key: table.get(key) for key in NAMEPLATE}, "", table.problems)
    config = read_agent(plate, dgu, Path())
    return {**config.hardware.given(), "vref": config.vref}


def _arguments(do: str, table: Table) -> dict[str, Any]:
    if do == "stop":
        return {}
    if do == "add":
        dgu = table.name("dgu", required=True) or ""
        return {"dgu": dgu, "unit": _nameplate(table, dgu)}
    event = read_action(do, table, flat=True)
    return event.fields() if event else {}


def read_form(values: Any, taken: Container[str]) -> Form:
    """Read a form, or raise BadInputError with all its problems. `taken` holds the ids in use."""
    table = _table(values, "", Problems("the request"))
    do = table.choice("do", (*ACTIONS, "add", "stop"), required=True) or ""
    table.problems.settle()
    args = _arguments(do, table)
    if do == "add" and args["dgu"] in taken:
        table.complain(f"the id {show(args['dgu'])} is taken")
    table.finish()
    table.problems.settle()
    return Form("start" if do == "add" else do, args, list(table.problems.warnings))
