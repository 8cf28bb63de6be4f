"""A recorded run as a scenario: what the operator did, and how agents came and went, as events."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pnpgrid.bus.errors import RunError
from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.lab.checking.planned_agents import AgentPlanner
from pnpgrid.lab.inputs.scenario.resolved import event_values, resolved_values
from pnpgrid.lab.inputs.scenario.scenario import Scenario, from_values
from pnpgrid.plant.grid.events import AddDgu, Event, KillAgent, StartAgent, Trip
from pnpgrid.plant.grid.peer_events import SetLaw
from pnpgrid.plant.recording.journal import Happened, Joined, Left


def _events(record: Record) -> list[Event]:
    """Agents come and go as the journal has it, whoever or whatever made them."""
    e, end = record.experiment, record.rows - 1
    own = (KillAgent, StartAgent, AddDgu, SetLaw, Trip)
    events = [x for x in e.events if x.by == "scenario" and not isinstance(x, own)]
    tripped = {(x.tick, x.dgu) for x in record.events if isinstance(x, Trip)}
    first = {entry.dgu for entry in record.of_kind(Joined) if entry.first == 0}
    if not e.from_equilibrium:
        events += [KillAgent(dgu) for dgu in record.final.dgu_index if dgu not in first]
    for entry in record.entries:
        match entry:
            case Happened(event=x) if x.by in ("operator", "agent") and not isinstance(x, own):
                events.append(x)
            case Left(dgu=str(dgu)) if entry.tick and (entry.tick, dgu) not in tripped:
                events.append(KillAgent(dgu, tick=entry.tick))
            case Left(dgu=str(dgu)) if any(x == KillAgent(dgu) for x in e.events):
                events.append(KillAgent(dgu))
            case Joined(dgu=dgu) if entry.first:
                events.append(StartAgent(dgu, tick=entry.first - 1))
    return sorted((x for x in events if x.tick <= end), key=lambda x: x.tick)


def _newcomers(record: Record) -> Iterator[dict[str, Any]]:
    for unit in (event.unit for event in record.events if isinstance(event, AddDgu)):
        yield {"id": unit.id, **unit.nameplate, "plugged": False}


def _follow_agents(record: Record, values: dict[str, Any]) -> Iterator[str]:
    """Give each DGU the law that its last agent declared, and say where that cannot be done."""
    planned = from_values(values)
    planner, joins = AgentPlanner(planned), {e.dgu: e.agent for e in record.of_kind(Joined)}
    for keys, dgu in zip(values["dgu"], planned.experiment.network.dgus, strict=True):
        join, config = joins.get(dgu.id), planned.agents[dgu.id]
        if join is None:
            continue
        if bool(join.layer) != bool(config.layer) or bool(join.gains) == bool(config.controller):
            yield f"the agent of DGU {dgu.id} ran another controller than the scenario names"
            continue
        if join.gains:
            keys.update(max_age=join.max_age, droop=join.droop, prefilter=join.prefilter)
            keys.update(compensator=join.compensator, sharing_gain=join.sharing_gain)
            try:
                designed = planner.agent(dgu).gains or join.gains
            except RunError:
                designed = [np.nan] * 3
            if not np.allclose(designed, join.gains, rtol=1e-9, atol=0):
                keys.update(gains=join.gains, constant_power=None)


def as_it_ran(record: Record) -> tuple[Scenario, list[str]]:
    """The scenario, and what about the run it does not repeat."""
    values = resolved_values(record.scenario)
    values["dgu"] += _newcomers(record)
    values["duration"] = record.time(max(record.rows - 1, 1))
    values["event"] = [event_values(event, record.period) for event in _events(record)]
    remarks = list(_follow_agents(record, values)) if record.manifest["clock"] != "offline" else []
    return from_values(values, f"the scenario of {record.folder}"), remarks
