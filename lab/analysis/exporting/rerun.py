"""A scenario that repeats a recorded run.

The operator's actions become events, and so do the times at which agents started and stopped.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pnpgrid.bus.errors import BadInputError, RunError
from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.lab.checking.planned_agents import AgentPlanner
from pnpgrid.lab.inputs.scenario.hardware import hardware_keys
from pnpgrid.lab.inputs.scenario.resolved import event_values, resolved_values
from pnpgrid.lab.inputs.scenario.scenario import Scenario, from_values
from pnpgrid.lab.inputs.scenario.timing import timing_values
from pnpgrid.plant.grid.events import AddDgu, Event, KillAgent, StartAgent, Trip
from pnpgrid.plant.grid.peer_events import SetLaw
from pnpgrid.plant.recording.journal import Happened, Joined, Left

from .timing import recorded_timings

# These events are not copied. Agents start and stop as the journal says, an added DGU is listed
# from the start, the law comes from the agent's join, and the protection trips by itself.
_NOT_COPIED = (KillAgent, StartAgent, AddDgu, SetLaw, Trip)


def _events(record: Record) -> list[Event]:
    """Return the events that repeat the run, in the order of their ticks.

    An agent starts and stops when the journal says that it did, whatever the cause was.
    """
    experiment = record.experiment
    events: list[Event] = []
    tripped = {(event.tick, event.dgu) for event in record.events if isinstance(event, Trip)}
    with_agent_at_start = {entry.dgu for entry in record.of_kind(Joined) if entry.first == 0}
    if not experiment.from_equilibrium:
        events += [
            KillAgent(dgu) for dgu in record.final.dgu_index if dgu not in with_agent_at_start
        ]
    for entry in record.entries:
        match entry:
            case Happened(event=event):
                if event.by in ("operator", "agent") and not isinstance(event, _NOT_COPIED):
                    events.append(event)
            case Left(dgu=str(dgu)) if entry.tick and (entry.tick, dgu) not in tripped:
                events.append(KillAgent(dgu, tick=entry.tick))
            case Left(dgu=str(dgu)) if KillAgent(dgu) in experiment.events:  # planned for tick 0
                events.append(KillAgent(dgu))
            case Joined(dgu=dgu) if entry.first:
                events.append(StartAgent(dgu, tick=entry.first - 1))
    scripted: list[Event] = []  # these keep their order, which matters within a tick
    for event in experiment.events:
        if isinstance(event, _NOT_COPIED) and event in events:
            events.remove(event)
            scripted.append(event)
        elif event.by == "scenario" and not isinstance(event, _NOT_COPIED):
            scripted.append(event)
    reached = [event for event in scripted + events if event.tick < record.rows]
    return sorted(reached, key=lambda event: event.tick)


def _added_dgus(record: Record) -> Iterator[dict[str, Any]]:
    """Yield the scenario's entry for each DGU that was added during the run."""
    for event in record.events:
        if isinstance(event, AddDgu):
            yield {
                "id": event.unit.id,
                **hardware_keys(event.unit.hardware),
                "vref": event.unit.vref,
                "plugged": False,
            }


def _adopt_declared_laws(record: Record, values: dict[str, Any]) -> list[str]:
    """Change `values` so that each DGU has the control law that its last agent declared.

    Return a remark for each DGU for which that is not possible.
    """
    planned = from_values(values)
    planner = AgentPlanner(planned)
    joins = {entry.dgu: entry.agent for entry in record.of_kind(Joined)}
    remarks = []
    for keys, dgu in zip(values["dgu"], planned.experiment.network.dgus, strict=True):
        join, config = joins.get(dgu.id), planned.agents[dgu.id]
        if join is None:
            continue
        ran_own_controller = not join.gains
        if bool(join.layer) != bool(config.layer) or ran_own_controller != bool(config.controller):
            remarks.append(
                f"the agent of DGU {dgu.id} ran another controller than the scenario names"
            )
        elif join.gains:
            keys.update(max_age=join.max_age, droop=join.droop, prefilter=join.prefilter)
            keys.update(compensator=join.compensator, sharing_gain=join.sharing_gain)
            if join.sharing_gain and join.sharing_limit != config.sharing_limit:
                keys.update(sharing_limit=join.sharing_limit)
            try:
                designed = planner.agent(dgu).gains or join.gains
            except RunError:
                designed = [np.nan] * 3  # equal to no gains
            # The gains are written out only if the scenario's design would not give them again.
            if not np.allclose(designed, join.gains, rtol=1e-9, atol=0):
                keys.update(gains=join.gains, constant_power=None)
    return remarks


def as_it_ran(record: Record, *, timing: bool = False) -> tuple[Scenario, list[str]]:
    """Return a scenario that repeats the run, and remarks on what the scenario cannot repeat.

    With `timing`, it also repeats which messages were late or lost.
    """
    values = resolved_values(record.scenario)
    values["dgu"] += _added_dgus(record)
    values["duration"] = record.time(max(record.rows - 1, 1))
    values["event"] = [event_values(event, record.period) for event in _events(record)]
    if timing and record.experiment.keeps_own_time:
        raise BadInputError("a plant over UDP cannot run offline, so its timing cannot be repeated")
    if timing:
        values["timing"] = list(map(timing_values, recorded_timings(record)))
    remarks = _adopt_declared_laws(record, values) if record.manifest["clock"] != "offline" else []
    return from_values(values, f"the scenario of {record.folder}"), remarks
