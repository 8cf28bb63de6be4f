"""What the certificates say about one island, and what puts it outside them."""

from collections import defaultdict
from collections.abc import Iterator
from math import isclose

from ...agents.certificate import PASSIVITY
from ...plant.grid.coverage import caveats
from ...plant.grid.link import age_limit
from ...plant.grid.network import Network, list_ids
from ...plant.grid.parts import Dgu
from ...plant.grid.state import Array
from .forecast import Stage, lags
from .planned_agents import PlannedAgent, common_ages

Breach = tuple[str, bool]  # a sentence, and whether it voids the certificate at every age


def _of_link(dgu: Dgu, agent: PlannedAgent | None, stage: Stage, period: float) -> str:
    if dgu.id in stage.held:
        if agent is None:
            cause = "it has no agent"
        elif dgu.link and dgu.link.loss >= 1:
            cause = "its link loses every command"
        else:
            age = (lags(dgu, period)[0] + 1) * period
            cause = (
                f"its link delay makes commands {age * 1e3:.4g} ms old, past its max_age of "
                f"{agent.max_age * 1e3:.4g} ms, and all are discarded"
            )
        return f"{cause}, so it holds its last command and does not regulate its voltage"
    if agent is None or dgu.link is None:
        return ""
    spare = age_limit(agent.max_age, period) - lags(dgu, period)[1] - 1
    limit = f"its max_age of {agent.max_age * 1e3:.4g} ms"
    if spare < 0:
        return f"its link's jitter takes some commands past {limit}, and it may then be held"
    if dgu.link.loss:
        run = f"{spare + 1} losses in a row" if spare else "a single loss"
        return f"its link loses commands, and {run} can take the one in force past {limit}"
    return ""


def _of_dgus(island: Network, stage: Stage, u: Array, period: float) -> Iterator[Breach]:
    alike: dict[Breach, list[str]] = defaultdict(list)
    for dgu, command in zip(island.dgus, u, strict=True):
        agent = stage.agents.get(dgu.id)
        if agent and not agent.certificate.tests:
            alike[f"no certificate, as {agent.certificate.reason}", False].append(dgu.id)
        if text := _of_link(dgu, agent, stage, period):
            alike[text, dgu.id in stage.held].append(dgu.id)
        paper_law = agent and not agent.config.controller and dgu.id not in stage.held
        if paper_law and (command < 0 or command > dgu.converter.vdc):
            text = (
                f"it saturates, as the equilibrium needs a command of {command:.4g} V, outside 0 "
                f"to {dgu.converter.vdc:g} V; the eigenvalues are those of a state that it "
                "cannot reach"
            )
            alike[text, True].append(dgu.id)
    for (text, fatal), ids in alike.items():
        yield f"DGU {list_ids(ids)}: {text}", fatal


def _of_loads(island: Network, V: Array) -> Iterator[Breach]:
    """What each nonlinear load means for the guarantee, at the voltage where it rests."""
    active: list[str] = []
    passive: list[str] = []
    for node, voltage in zip(island.nodes, V, strict=True):
        if node.load.is_starved(voltage):
            text = (
                f"the voltage at {node.id} rests at {voltage:.3g} V, below its load's v_min, so "
                "that load does not get its current or power and is analysed as a resistance"
            )
            yield text, False
        elif node.load.p:
            slope = node.load.slope(voltage)
            safe = slope > 0 and not isclose(node.load.p, voltage**2 * node.load.conductance)
            (passive if safe else active).append(node.id)
    if active:
        text = (
            f"the constant power at {list_ids(active)} is not below V²/R of the resistance beside "
            "it, so that load is not passive and lies outside the guarantee"
        )
        yield text, True
    if passive:
        text = (
            f"the load at {list_ids(passive)} has constant power and is passive at the "
            "equilibrium, so the guarantee holds only near it"
        )
        yield text, False


def assess(
    island: Network, stage: Stage, V: Array, u: Array, period: float
) -> tuple[float, list[str]]:
    """The largest certified age that is common to the island's DGUs (or 0), and its warnings."""
    breaches = [*_of_dgus(island, stage, u, period), *_of_loads(island, V)]
    agents = {dgu.id: stage.agents[dgu.id] for dgu in island.dgus if dgu.id in stage.agents}
    of_tests = caveats(island, {dgu: agent.certificate.tests for dgu, agent in agents.items()})
    warnings = [text for text, _ in breaches] + of_tests
    if any(fatal for _, fatal in breaches):
        return 0.0, warnings
    ages = common_ages(list(agents.values()))
    resistive = not any(w.l for w in island.lines) and not any(bus.c for bus in island.buses)
    return max(ages.values()) if resistive else ages[PASSIVITY], warnings
