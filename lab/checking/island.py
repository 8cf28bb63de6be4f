"""What `check` finds for one island: its equilibrium, its stability and its certification."""

from collections.abc import Sequence

import numpy as np

from pnpgrid.plant.grid import coverage, reasons
from pnpgrid.plant.grid.equilibrium import (
    SAME_EQUILIBRIUM,
    Equilibrium,
    equilibrium,
    is_collapsed,
    lower_equilibrium,
    unreachable_commands,
)
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.sharing import Balance

from . import findings
from .findings import Finding
from .forecast import Stage
from .planned_agents import PlannedAgent
from .results import IslandCheck
from .sharing import SharedEquilibrium
from .stability import dynamics


def check_island(island: Network, stage: Stage) -> tuple[IslandCheck, list[Finding]]:
    """Analyse one island of a stage. Return the result, and the findings behind its warnings."""
    shared = stage.equilibrium_of(island)
    point = shared.point
    V = point.V if point else None
    modes = dynamics(island, stage, shared)
    collapsed = _collapsed(island, point)
    other_equilibria = _other_equilibria(island, stage, shared)
    sharing_error = _sharing_error(island, point)

    agents = [stage.agents[dgu] for dgu in island.dgu_index if dgu in stage.agents]
    certificates = {agent.config.id: agent.certificate for agent in agents}
    covered = coverage.cover(island, certificates, V)
    saturated = _saturated(island, stage, point)
    command_faults = _command_faults(island, stage, saturated)
    why_uncertified = covered.reasons or command_faults
    power_unknown = _is_power_unknown(agents, why_uncertified)
    link_findings = list(findings.of_links(island, stage))
    certified: bool | None
    if why_uncertified:
        certified = None if power_unknown else False
    else:  # loss or jitter may take a command past its age limit, which depends on chance
        certified = None if link_findings else True

    regulates = None if modes.stable is None else True
    if command_faults:
        regulates = False
    powers = {}
    if any(dgu.load.draws_power for dgu in island.dgus):
        powers = coverage.certified_powers(island, certificates)

    found = [
        *findings.of_collapse(island, collapsed),
        *findings.of_two_equilibria(island, stage, point, other_equilibria),
        *([] if power_unknown else findings.of_coverage(covered)),
        *findings.of_currents(island, point),
        *findings.of_sharing(island, shared, sharing_error),
        *findings.of_peers(stage, shared, modes.stable),
        *findings.of_saturation(island, saturated),
        *link_findings,
        *findings.of_floors(covered),
    ]
    result = IslandCheck(
        dgus=list(island.dgu_index),
        buses=[bus.id for bus in island.buses],
        **vars(modes),
        regulates=regulates,
        certified=certified,
        reason=coverage.because(why_uncertified) if certified is False else "",
        covered_by=None if why_uncertified else covered.test,
        certified_age=0.0 if command_faults else coverage.certified_age(island, certificates, V),
        power_margins={dgu: power.margin for dgu, power in powers.items()},
        voltages=_voltages_by_id(island, point) if point else None,
        currents=dict(zip(island.dgu_index, point.I.tolist(), strict=True)) if point else None,
        sharing_error=sharing_error,
        other_equilibria=[_voltages_by_id(island, other) for other in other_equilibria],
        collapsed=list(collapsed),
        warnings=[finding.text for finding in sorted(found, key=lambda finding: finding.rank)],
    )
    return result, found


def _voltages_by_id(island: Network, point: Equilibrium) -> dict[str, float]:
    return dict(zip(island.node_index, point.V.tolist(), strict=True))


def _saturated(island: Network, stage: Stage, point: Equilibrium | None) -> dict[str, float]:
    """Return the DGUs under the paper's law that would saturate, with the commands they need."""
    commands = unreachable_commands(island, point) if point else {}
    return {
        dgu: u
        for dgu, u in commands.items()
        if dgu not in stage.held and not stage.agents[dgu].config.controller
    }


def _command_faults(
    island: Network, stage: Stage, saturated: dict[str, float]
) -> list[reasons.Reason]:
    """Return the reasons for held commands and for saturated commands, if there are any."""
    faults = []
    if held := [dgu.id for dgu in island.dgus if dgu.id in stage.held]:
        faults.append(reasons.held(held))
    if saturated:
        faults.append(reasons.saturated(list(saturated)))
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
