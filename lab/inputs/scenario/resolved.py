"""A scenario written out in full: SI numbers, every default, and no other file needed."""

from collections import defaultdict
from typing import Any

import tomli_w

from pnpgrid.plant.grid.converter_events import SetAvailablePower
from pnpgrid.plant.grid.events import Event, SetLoad
from pnpgrid.plant.grid.experiment import plant_time
from pnpgrid.plant.grid.parts import Bus, Dgu

from .agent import agent_keys
from .plain import plain
from .scenario import FORMAT, Scenario
from .timing import timing_values


def _given(values: Any) -> dict[str, Any]:
    """Return the items of a dict or a data class that are not None, as TOML has no such value."""
    items = values if isinstance(values, dict) else vars(values)
    return {key: value for key, value in items.items() if value is not None}


def _new_line(fields: dict[str, Any]) -> dict[str, Any]:
    """Return a plug's line as a scenario has it: with its far end alone, and closed by default."""
    keys = _given(fields)
    _, far_end = keys.pop("between")
    if keys["closed"]:
        del keys["closed"]
    return {"to": far_end, **keys}


def event_values(event: Event, period: float) -> dict[str, Any]:
    """Return an event as an [[event]] table."""
    values: dict[str, Any] = {"at": plant_time(event.tick, period), "do": event.do}
    for key, value in event.fields().items():
        if key == "lines":
            values[key] = [_new_line(line) for line in value]
        else:
            values[key] = _given(value) if isinstance(value, dict) else value
    return values


def resolved_text(scenario: Scenario) -> str:
    """Return the whole scenario as a TOML file."""
    return tomli_w.dumps(resolved_values(scenario))


def resolved_values(scenario: Scenario) -> dict[str, Any]:
    """Return the whole scenario as the tables of a TOML file."""
    experiment = scenario.experiment
    network, period, ticks = experiment.network, experiment.period, experiment.ticks
    profiles, of_pv, events = defaultdict(list), defaultdict(list), []
    for event in experiment.events:
        if isinstance(event, SetLoad) and event.by == "profile":
            profiles[event.dgu].append({"t": plant_time(event.tick, period), **_given(event.load)})
        elif isinstance(event, SetAvailablePower) and event.by == "profile":
            of_pv[event.dgu].append({"t": plant_time(event.tick, period), "p": event.power})
        else:
            events.append(event_values(event, period))

    def node(part: Dgu | Bus) -> dict[str, Any]:
        keys: dict[str, Any] = {"id": part.id, "load": _given(part.load)}
        if experiment.outside:
            keys["signals"] = experiment.outside.signals.get(part.id)
        if isinstance(part, Bus):
            keys["c"] = part.c
        else:
            keys.update(agent_keys(scenario.agents[part.id]), plugged=part.plugged)
            keys.update(link=_keys_of(part.link), noise=_keys_of(part.noise))
            if part.id in of_pv:
                keys["pv"]["profile"] = of_pv[part.id]
            keys.update(i_trip=part.i_trip, sharing=part.sharing or None)
        return _given({**keys, "profile": profiles.get(part.id)})

    peers = [_given({"between": p.between, "link": _keys_of(p.link)}) for p in network.peers]
    values = {
        "format": FORMAT,
        "name": experiment.name,
        "sigma": experiment.sigma,
        "period": period,
        "duration": "forever" if ticks is None else plant_time(ticks, period),
        "seed": experiment.seed,
        "start": "equilibrium" if experiment.from_equilibrium else None,
        "model": "switching" if experiment.switching_frequency else "averaged",
        "switching_frequency": experiment.switching_frequency or experiment.assumed_frequency,
        "day": experiment.day._asdict() if experiment.day else None,
        "plant": plain(experiment.outside.written) if experiment.outside else None,
        "dgu": [node(dgu) for dgu in network.dgus],
        "bus": [node(bus) for bus in network.buses] or None,
        "line": [_given(line) for line in network.lines] or None,
        "peer": peers or None,
        "event": events or None,
        "timing": list(map(timing_values, experiment.timings)) or None,
    }
    return _given(values)


def _keys_of(part: object | None) -> dict[str, Any] | None:
    return None if part is None else vars(part)
