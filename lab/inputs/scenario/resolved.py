"""A scenario written out in full: SI numbers, every default, and no other file needed."""

from collections import defaultdict
from typing import Any

import tomli_w

from pnpgrid.plant.grid.events import Event, Plug, SetLoad
from pnpgrid.plant.grid.experiment import plant_time
from pnpgrid.plant.grid.parts import Bus, Dgu

from .agent import agent_keys
from .scenario import FORMAT, Scenario


def _present(values: Any) -> dict[str, Any]:
    items = values if isinstance(values, dict) else vars(values)
    return {key: value for key, value in items.items() if value is not None}


def event_values(event: Event, period: float) -> dict[str, Any]:
    fields = {k: _present(v) if isinstance(v, dict) else v for k, v in event.fields().items()}
    if isinstance(event, Plug) and event.lines:
        fields["lines"] = [
            _present({"to": w.between[1], "r": w.r, "l": w.l, "rating": w.rating})
            for w in event.lines
        ]
    return {"at": plant_time(event.tick, period), "do": event.do, **fields}


def resolved_text(scenario: Scenario) -> str:
    return tomli_w.dumps(resolved_values(scenario))


def resolved_values(scenario: Scenario) -> dict[str, Any]:
    e = scenario.experiment
    profiles = defaultdict(list)
    for event in e.events:
        if isinstance(event, SetLoad) and event.by == "profile":
            profiles[event.dgu].append(
                {"t": plant_time(event.tick, e.period), **_present(event.load)}
            )

    def node(part: Dgu | Bus) -> dict[str, Any]:
        keys: dict[str, Any] = {"id": part.id, "load": _present(part.load)}
        if isinstance(part, Bus):
            keys["c"] = part.c
        else:
            keys.update(agent_keys(scenario.agents[part.id]), plugged=part.plugged)
            keys.update(link=part.link and vars(part.link), noise=part.noise and vars(part.noise))
            keys.update(i_trip=part.i_trip, sharing=part.sharing or None)
        return _present({**keys, "profile": profiles.get(part.id)})

    values = {
        "format": FORMAT,
        "name": e.name,
        "sigma": e.sigma,
        "period": e.period,
        "duration": "forever" if e.ticks is None else plant_time(e.ticks, e.period),
        "seed": e.seed,
        "start": "equilibrium" if e.from_equilibrium else None,
        "model": "switching" if e.switching_frequency else "averaged",
        "switching_frequency": e.switching_frequency,
        "dgu": [node(dgu) for dgu in e.network.dgus],
        "bus": [node(bus) for bus in e.network.buses] or None,
        "line": [_present(line) for line in e.network.lines] or None,
        "peer": [
            _present({"between": p.between, "link": p.link and vars(p.link)})
            for p in e.network.peers
        ]
        or None,
        "event": [event_values(event, e.period) for event in e.events if event.by != "profile"]
        or None,
    }
    return _present(values)
