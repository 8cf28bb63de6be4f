"""What `check` finds for one island: its equilibrium, its stability and its certification."""

from collections.abc import Sequence

import numpy as np

from pnpgrid.bus.messages import PASSIVITY
from pnpgrid.plant.grid import coverage, reasons
from pnpgrid.plant.grid.condition import (
    far_voltages,
    of_collapse,
    of_far_voltages,
    of_load_margin,
    of_model,
)
from pnpgrid.plant.grid.equilibrium import (
    SAME_EQUILIBRIUM,
    Equilibrium,
    equilibrium,
    is_collapsed,
    lower_equilibrium,
)
from pnpgrid.plant.grid.findings import CERTIFIED, STABLE, worst_first
from pnpgrid.plant.grid.margins import certified_age, margins_of
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.sharing import Balance
from pnpgrid.plant.grid.wording import without_numbers

from . import findings
from .findings import Concern
from .forecast import Stage
from .planned_agents import PlannedAgent
from .results import IslandCheck
from .sharing import SharedEquilibrium
from .stability import dynamics


def check_island(island: Network, planned: Stage) -> tuple[IslandCheck, list[Concern]]:
    """Analyse one island of a stage. Return the result, and its findings."""
    stage, saturated = planned.with_saturation(island)
    shared = stage.equilibrium_of(island)
    point = shared.point
    V = point.V if point else None
    modes, by_model = dynamics(island, stage, shared)
    is_off = switched_off(planned).issuperset(island.dgu_index)
    collapsed = _collapsed(island, point)
    other_equilibria = _other_equilibria(island, stage, shared)
    sharing_error = _sharing_error(island, point)

    agents = [stage.agents[dgu] for dgu in island.dgu_index if dgu in stage.agents]
    certificates = {agent.config.id: agent.certificate for agent in agents}
    limited, clipped = (point.limited, point.clipped) if point else ({}, [])
    if is_off:
        limited, clipped = {}, []
    covered = coverage.cover(island, certificates, V, limited, saturated=bool(saturated))
    unproved = [*clipped, *(saturated if covered.test != PASSIVITY else ())]
    command_faults = _command_faults(island, planned, list(dict.fromkeys(unproved)))
    if point and (beyond := coverage.beyond_their_range(island, certificates, point.I)):
        command_faults.append(reasons.beyond_range(beyond))
    why_uncertified = [*covered.reasons, *command_faults]
    power_unknown = _is_power_unknown(agents, why_uncertified)
    link_findings = list(findings.of_links(island, planned))
    certified: bool | None
    if why_uncertified:
        certified = None if power_unknown else False
    else:  # loss or jitter may take a command past its age limit, which depends on chance
        certified = None if link_findings else True

    regulates = None if modes.stable is None else True
    if saturated or clipped or limited or not planned.held.keys().isdisjoint(island.dgu_index):
        regulates = False
    margin, powers = margins_of(island, certificates, every_island=False)

    found = [
        *findings.of_two_equilibria(island, stage, point, other_equilibria),
        *([] if power_unknown else findings.of_coverage(island, covered)),
        *findings.of_currents(island, point),
        *findings.of_sharing(island, shared, sharing_error),
        *findings.of_peers(stage, shared, modes.stable),
        *findings.of_saturation(island, point, saturated),
        *findings.of_converters(island, point, stage.held, certified=bool(certified)),
        *link_findings,
        *findings.of_floors(covered),
    ]
    if collapsed and not is_off:
        lowest = min(collapsed.values())
        found += [Concern(each, size=-lowest) for each in of_collapse(island, collapsed)]
    if point and (far := far_voltages(island, point.V)):
        size = max(map(abs, far.values()))
        found += [Concern(each, size=size) for each in of_far_voltages(island, far)]
    warnings = [each.text for each in worst_first(concern.finding for concern in found)]
    if not certified and by_model.stability != STABLE:
        topic = without_numbers(by_model.why_unknown)
        found.append(Concern(of_model(island, by_model), topic, by_model.growth_rate or 0.0))
    if margin and certified is not False:
        found += [Concern(each, size=-margin.factor) for each in of_load_margin(margin)]
    result = IslandCheck(
        dgus=list(island.dgu_index),
        buses=[bus.id for bus in island.buses],
        stability=CERTIFIED if certified else by_model.stability,
        load_margin=margin.factor if margin else None,
        floors=dict(covered.floors),
        **vars(modes),
        regulates=regulates,
        certified=certified,
        reason=coverage.because(why_uncertified) if certified is False else "",
        covered_by=None if why_uncertified else covered.test,
        certified_age=0.0 if command_faults else certified_age(island, certificates, V, limited),
        power_margins={dgu: power.margin for dgu, power in powers.items()},
        voltages=_voltages_by_id(island, point) if point else None,
        currents=dict(zip(island.dgu_index, point.I.tolist(), strict=True)) if point else None,
        sharing_error=sharing_error,
        other_equilibria=[_voltages_by_id(island, other) for other in other_equilibria],
        collapsed=list(collapsed),
        limited=list(limited),
        socs={island.dgus[j].id: island.dgus[j].soc or 0.0 for j in island.batteries},
        warnings=warnings,
    )
    return result, found


def switched_off(stage: Stage) -> set[str]:
    """Return the DGUs that have never had a command, and so give nothing."""
    return {dgu for dgu, u in stage.held.items() if not u}


def _voltages_by_id(island: Network, point: Equilibrium) -> dict[str, float]:
    return dict(zip(island.node_index, point.V.tolist(), strict=True))


def _command_faults(island: Network, stage: Stage, saturated: list[str]) -> list[reasons.Reason]:
    """Return the reasons for held commands and for saturated commands, if there are any."""
    faults = []
    if held := [dgu for dgu in island.dgu_index if dgu in stage.held and dgu in stage.agents]:
        faults.append(reasons.held(held))
    if saturated:
        faults.append(reasons.saturated(saturated))
    return faults


def _is_power_unknown(
    agents: Sequence[PlannedAgent], why_uncertified: Sequence[reasons.Reason]
) -> bool:
    """Tell whether the verdict depends only on a certified power that was not computed.

    A design that was left unsolved is known to be passive, but its certified power is unknown.
    """
    has_unsolved_design = any(agent.gains is None and agent.certificate.tests for agent in agents)
    about_power = reasons.BEYOND_CERTIFIED_POWER, reasons.LINK_TEST_NEEDED
    return has_unsolved_design and all(reason.topic in about_power for reason in why_uncertified)


def _sharing_error(island: Network, point: Equilibrium | None) -> float | None:
    balance = Balance(island)
    return float(balance.error(point.state)) if point and balance.applies else None


def _collapsed(island: Network, point: Equilibrium | None) -> dict[str, float]:
    """Return the voltage of each collapsed node by its id, the lowest first."""
    if point is None:
        return {}
    indices = sorted(np.flatnonzero(is_collapsed(island, point.V)), key=lambda k: point.V[k])
    return {island.nodes[k].id: float(point.V[k]) for k in indices}


def _other_equilibria(
    island: Network, stage: Stage, shared: SharedEquilibrium
) -> list[Equilibrium]:
    """Return the highest and the lowest equilibrium, except the one that the island reaches."""
    reached, lowest = shared.point, lower_equilibrium(island, stage.held)
    if reached is None or lowest is None:
        return []
    if shared.pairs:  # sharing moves both equilibria
        highest = stage._replace(V=None).equilibrium_of(island).point
        lowest = stage._replace(V=np.zeros(len(stage.network.nodes))).equilibrium_of(island).point
    else:
        highest = equilibrium(island, stage.held)
    return [
        other
        for other in (highest, lowest)
        if other and not np.allclose(other.V, reached.V, rtol=SAME_EQUILIBRIUM)
    ]
