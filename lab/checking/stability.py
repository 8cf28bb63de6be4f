"""`pnpgrid check`: the stability of each grid in a scenario. docs/studies.md defines the fields."""

from collections.abc import Iterable, Sequence
from math import log
from typing import Any

import msgspec
import numpy as np

from ...plant.grid.experiment import plant_time
from ...plant.grid.link import age_limit
from ...plant.grid.network import Network, list_ids
from ...plant.grid.state import Array
from ..inputs.scenario import Scenario
from .delay_margin import LONGEST_LAG, longest_stable_lag
from .forecast import Stage, lags, steady_state, walk
from .linear_model import Law, Loop, multipliers, pairs
from .planned_agents import MOST_DESIGNS, PlannedAgent
from .results import FORMAT, Check
from .warnings import assess

MOST_STATES = 1200  # of an island's sampled loop
MOST_IN_MARGIN = 64  # DGUs in an island whose delay margin is found
MOST_TOPOLOGIES = 200

_WORK = 80_000  # topologies times DGUs squared; at least _FEWEST are analysed all the same
_FEWEST = 20

Facts = dict[str, Any]


def _obstacle(island: Network, stage: Stage, V: Array, longest: Sequence[int]) -> str:
    """Why an island has no eigenvalues, or "" if it has."""
    agents = [stage.agents[dgu.id] for dgu in island.dgus if dgu.id not in stage.held]
    if own := [agent.config.id for agent in agents if agent.config.controller]:
        return f"DGU {list_ids(own)} runs the user's own class, which has no linear model; run it"
    states = len(island.nodes) + len(island.dgus) + sum(bool(line.l) for line in island.lines)
    states += sum(1 + bool(agent.config.compensator) for agent in agents) + sum(longest)
    if states > MOST_STATES:
        return (
            f"its sampled loop has {states:,} states, and dense eigenvalues are limited to "
            f"{MOST_STATES:,}"
        )
    if any(agent.gains is None for agent in agents):
        return f"the scenario has more than {MOST_DESIGNS} different LMIs, too many to solve here"
    if np.isnan(V).any():
        return "no equilibrium was found: the constant power may be more than the lines can carry"
    return ""


def _dynamics(island: Network, stage: Stage, V: Array, period: float) -> Facts:
    controlled = [(d, stage.agents[d.id]) for d in island.dgus if d.id not in stage.held]
    shortest = [lags(dgu, period)[0] for dgu, _ in controlled]
    longest = [min(lags(d, period)[1], age_limit(a.max_age, period) - 1) for d, a in controlled]
    facts: Facts = dict.fromkeys(("stable", "continuous", "sampled", "delay_margin"))
    facts["age"] = plant_time(max(longest) + 1, period) if controlled else None
    if obstacle := _obstacle(island, stage, V, longest):
        return {**facts, "not_analysed": obstacle}
    laws = {d.id: Law(a.gains, a.config.compensator) for d, a in controlled if a.gains}
    loop = Loop(island, laws, V)
    with np.errstate(all="ignore"):
        system = loop.sampled(period)
    if not np.isfinite(system.A).all():
        return {**facts, "stable": False, "not_analysed": "it overflows within one period"}
    poles = loop.eigenvalues()
    choices = {tuple(shortest), tuple(longest)}  # jitter is judged at the worse of its two ends
    values = max((multipliers(system, each) for each in choices), key=lambda z: abs(z[0]))
    radius = float(abs(values[0]))
    facts |= {"stable": radius < 1, "not_analysed": ""}
    facts["continuous"] = {
        "stable": bool(poles[0].real < 0),
        "growth_rate": float(poles[0].real),
        "eigenvalues": pairs(poles),
    }
    facts["sampled"] = {
        "stable": radius < 1,
        "growth_rate": log(max(radius, 1e-300)) / period,
        "frequency": abs(float(np.angle(values[0]))) / period,
        "spectral_radius": radius,
        "eigenvalues": pairs(values),
    }
    if len(controlled) > MOST_IN_MARGIN:
        facts["not_analysed"] = f"the delay margin is found for at most {MOST_IN_MARGIN} DGUs"
    elif controlled:
        lag = longest_stable_lag(system)
        facts["delay_margin"] = plant_time(lag + 1, period) if lag else 0.0
        if lag == LONGEST_LAG:
            facts["not_analysed"] = f"the delay margin is at least this; {lag:,} ticks were tried"
    return facts


def _island(island: Network, stage: Stage, period: float) -> Facts:
    V, u = steady_state(island, stage.held)
    certified_age, warnings = assess(island, stage, V, u, period)
    return {
        "dgus": list(island.dgu_index),
        "buses": [bus.id for bus in island.buses],
        **_dynamics(island, stage, V, period),
        "regulates": all(
            dgu.id not in stage.held and 0 <= command <= dgu.converter.vdc
            for dgu, command in zip(island.dgus, u, strict=True)
        ),
        "certified_age": certified_age,
        "warnings": warnings,
    }


def _key(network: Network, stage: Stage) -> tuple[Any, ...]:
    own = [(stage.held.get(dgu), stage.agents.get(dgu)) for dgu in network.dgu_index]
    return network, tuple((u, agent and (agent.gains, agent.max_age)) for u, agent in own)


def _all_stable(verdicts: Iterable[bool | None]) -> bool | None:
    """False if one is unstable; else None if one is unknown."""
    seen = set(verdicts)
    return False if False in seen else None if None in seen else True


def _least(values: Iterable[float | None]) -> float | None:
    listed = list(values)
    return None if None in listed else min(value for value in listed if value is not None)


def _topology(stage: Stage, period: float, known: dict[Any, Facts]) -> Facts:
    parts = []
    for island in stage.network.islands:
        if (key := _key(island, stage)) not in known:
            known[key] = _island(island, stage, period)
        parts.append(known[key])
    return {
        "at": plant_time(stage.tick, period),
        "events": [event.describe() for event in stage.events],
        "stable": _all_stable(part["stable"] for part in parts),
        "regulates": all(part["regulates"] for part in parts),
        "delay_margin": _least(part["delay_margin"] for part in parts),
        "certified_age": min(part["certified_age"] for part in parts),
        "islands": parts,
    }


def _choose(stages: list[Stage], most: int) -> list[Stage]:
    """If there are too many: those of the scenario's events, then the least damped by loads."""

    def rank(stage: Stage) -> tuple[bool, float]:
        V = min(dgu.vref for dgu in stage.network.dgus)
        from_profile = all(event.by == "profile" for event in stage.events) and stage.tick > 0
        return from_profile, sum(load.slope(V) for load in stage.network.loads)

    if len(stages) <= most:
        return stages
    return sorted(sorted(stages, key=rank)[:most], key=lambda stage: stage.tick)


def _verdict(report: Facts) -> str:
    verdicts = [topology["stable"] for topology in report["topologies"]]
    total = len(verdicts) + report["skipped"]
    counts = {
        "UNSTABLE": verdicts.count(False),
        "stable": verdicts.count(True),
        "not analysed": verdicts.count(None) + report["skipped"],
    }
    found = {word: count for word, count in counts.items() if count}
    if total == 1:
        text = f"The scenario's one topology is {next(iter(found))}."
    elif len(found) == 1:
        text = f"All {total} topologies are {next(iter(found))}."
    else:
        text = f"Of {total} topologies: {', '.join(f'{n} {word}' for word, n in found.items())}."
    if count := sum(not topology["regulates"] for topology in report["topologies"]):
        where = f"In {count} of them, some" if total > 1 else "But some"
        text += f" {where} DGU does NOT reach its reference: its command is held or saturates."
    if count := len(report["warnings"]):
        text += f" There {'are' if count > 1 else 'is'} {count} warning{'s' * (count > 1)}."
    return text


def check(scenario: Scenario) -> Check:
    """Raises RunError if a design fails, as it would in a run."""
    e = scenario.experiment
    distinct: dict[Any, Stage] = {}
    agents: dict[str, PlannedAgent] = {}
    denials = []
    for stage in walk(scenario):
        if distinct.setdefault(_key(stage.network, stage), stage) is stage:
            agents.update(stage.agents)
        at = plant_time(stage.tick, e.period)
        denials += [{"at": at, "dgu": event.dgu, "reason": why} for event, why in stage.denied]
    most = max(_FEWEST, min(MOST_TOPOLOGIES, _WORK // len(e.network.dgus) ** 2))
    known: dict[Any, Facts] = {}
    topologies = [_topology(s, e.period, known) for s in _choose(list(distinct.values()), most)]

    first: dict[str, float] = {}
    for topology in topologies:
        for island in topology["islands"]:
            for text in island["warnings"]:
                first.setdefault(text, topology["at"])
    warnings = [f"from {at:g} s, {text}" if at else text for text, at in first.items()]
    warnings += [
        f"at {d['at']:g} s, the plug of DGU {d['dgu']} will be denied, as {d['reason']}"
        for d in denials
    ]
    if skipped := len(distinct) - len(topologies):
        warnings.append(
            f"only {most} of {len(distinct):,} topologies are analysed at this grid's size: first "
            "those after events, then those whose loads give the least damping"
        )
    if e.switching_frequency:
        warnings.append("the converters switch; the analysis and the guarantee are for their mean")
    report = {
        "format": FORMAT,
        "name": e.name,
        "verdict": "",
        "stable": _all_stable([t["stable"] for t in topologies] + [None] * bool(skipped)),
        "period": e.period,
        "dgus": {
            dgu: {
                "gains": a.gains and list(a.gains),
                "max_age": a.max_age,
                "tests": sorted(a.certificate.tests),
            }
            for dgu, a in agents.items()
        },
        "topologies": topologies,
        "skipped": skipped,
        "denials": denials,
        "warnings": warnings,
    }
    return msgspec.convert({**report, "verdict": _verdict(report)}, Check)
