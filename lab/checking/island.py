"""All that `check` says of one island: where it rests, whether it is stable, and certified."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pnpgrid.agents.sharing import LEAD, SILENCE
from pnpgrid.lab.output.wording import spread_words
from pnpgrid.plant.grid import coverage
from pnpgrid.plant.grid import reasons as why
from pnpgrid.plant.grid.equilibrium import (
    Equilibrium,
    equilibrium,
    is_collapsed,
    lower_equilibrium,
    unreachable_commands,
    why_collapsed,
)
from pnpgrid.plant.grid.link import age_limit
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.parts import Dgu
from pnpgrid.plant.grid.sharing import SHARED, Balance
from pnpgrid.plant.grid.wording import likewise, list_ids, without_numbers

from .forecast import Stage, lags
from .planned_agents import PlannedAgent
from .results import IslandCheck
from .sharing import SharedRest
from .stability import dynamics

# The ranks of warnings, the worst first.
COLLAPSE, TWO_EQUILIBRIA, OVERLOAD, UNCERTIFIED, DENIAL, CAVEAT = range(6)


class Finding(NamedTuple):
    rank: int
    topic: str  # alike findings share it
    text: str
    size: float = 0.0  # of alike ones, the largest is shown


def check_island(island: Network, stage: Stage) -> tuple[IslandCheck, list[Finding]]:
    shared, period = stage.rest_of(island), stage.period
    rest = shared.rest
    agents = [stage.agents[dgu] for dgu in island.dgu_index if dgu in stage.agents]
    V, certificates = rest.V if rest else None, {a.config.id: a.certificate for a in agents}
    modes, covered = dynamics(island, stage, shared), coverage.cover(island, certificates, V)
    held = [dgu.id for dgu in island.dgus if dgu.id in stage.held]
    saturated = _saturated(island, stage, rest)
    passing = [why.held(held)] * bool(held) + [why.saturated([*saturated])] * bool(saturated)
    reasons = covered.reasons or passing
    of_links = list(_of_links(island, stage, period))
    # A design that was left unsolved is known to be passive, but its certified power is not.
    power_unknown = any(a.gains is None and a.certificate.tests for a in agents) and all(
        reason.topic in ("power", "link test") for reason in reasons
    )
    certified = None if (power_unknown if reasons else of_links) else not reasons
    collapsed, others = _collapsed(island, rest), _other_equilibria(island, stage, shared)
    error = _sharing_error(island, rest)
    findings = [
        *_of_collapse(island, collapsed),
        *_of_equilibria(island, stage, rest, others),
        *(
            Finding(UNCERTIFIED, r.topic, r.text)
            for r in covered.reasons
            if r.topic != "no agent" and not power_unknown
        ),
        *_of_ratings(island, rest),
        *_of_sharing(island, shared, error),
        *_of_peers(stage, shared, modes.stable),
        *_of_saturation(island, saturated),
        *of_links,
        *_of_floors(covered),
    ]
    powers = (
        coverage.certified_powers(island, certificates)
        if any(d.load.draws_power for d in island.dgus)
        else {}
    )
    result = IslandCheck(
        dgus=list(island.dgu_index),
        buses=[bus.id for bus in island.buses],
        **vars(modes),
        regulates=False if held or saturated else None if modes.stable is None else True,
        certified=certified,
        reason=coverage.because(reasons) if certified is False else "",
        covered_by=None if reasons else covered.test,
        certified_age=0.0 if passing else coverage.certified_age(island, certificates, V),
        power_margins={dgu: power.margin for dgu, power in powers.items()},
        voltages=_by_node(island, rest) if rest else None,
        currents=dict(zip(island.dgu_index, rest.I.tolist(), strict=True)) if rest else None,
        sharing_error=error,
        other_equilibria=[_by_node(island, other) for other in others],
        collapsed=list(collapsed),
        warnings=[finding.text for finding in sorted(findings, key=lambda f: f.rank)],
    )
    return result, findings


def _by_node(island: Network, rest: Equilibrium) -> dict[str, float]:
    return dict(zip(island.node_index, rest.V.tolist(), strict=True))


def _saturated(island: Network, stage: Stage, rest: Equilibrium | None) -> dict[str, float]:
    """The DGUs under the paper's law whose equilibrium needs a command that they cannot give."""
    commands = unreachable_commands(island, rest) if rest else {}
    return {
        dgu: u
        for dgu, u in commands.items()
        if dgu not in stage.held and not stage.agents[dgu].config.controller
    }


def _of_saturation(island: Network, saturated: dict[str, float]) -> Iterator[Finding]:
    if saturated:
        (dgu, u), *others = saturated.items()
        text = (
            f"DGU {dgu}: it saturates, as the equilibrium needs a command of {u:.4g} V, "
            f"outside 0 to "
            f"{island.dgu(dgu).converter.command_range.high:g} V; the eigenvalues are those of a "
            f"state that it cannot reach{likewise((dgu for dgu, _ in others), 'DGU')}"
        )
        yield Finding(UNCERTIFIED, "saturated", text)


def _of_ratings(island: Network, rest: Equilibrium | None) -> Iterator[Finding]:
    if rest is None:
        return
    parts = [
        *((f"DGU {d.id}", I, d.i_trip, "i_trip") for d, I in zip(island.dgus, rest.I, strict=True)),
        *((f"DGU {d.id}", I, d.rating, "rating") for d, I in zip(island.dgus, rest.I, strict=True)),
        *(
            (f"line {'–'.join(w.between)}", I, w.rating, "rating")
            for w, I in zip(island.lines, rest.line_I, strict=True)
        ),
    ]
    for name, I, limit, key in parts:
        if limit and abs(I) > limit:
            text = f"{name} rests at {abs(I):.4g} A, beyond its {key} of {limit:g} A"
            text += ", so it will trip, which is not followed here" * (key == "i_trip")
            yield Finding(OVERLOAD, key, text, abs(I) / limit)


def _sharing_error(island: Network, rest: Equilibrium | None) -> float | None:
    balance = Balance(island)
    return float(balance.error(rest.state)) if rest and balance.applies else None


def _of_sharing(island: Network, shared: SharedRest, error: float | None) -> Iterator[Finding]:
    if shared.fails:
        yield Finding(OVERLOAD, without_numbers(shared.obstacle), shared.obstacle)
    elif error and error > SHARED and any(dgu.sharing for dgu in island.dgus):
        text = (
            f"although sharing is on, the loadings rest {spread_words(error)} of a rating apart: "
            "the pairs that work do not tie all rated DGUs together, or a sensor is biased. A pair "
            f"does not work if its messages are lost or older than {SILENCE * LEAD} times max_age"
        )
        yield Finding(OVERLOAD, "unequal", text, error)


def _of_peers(stage: Stage, shared: SharedRest, stable: bool | None) -> Iterator[Finding]:
    if shared.pairs and stable is False:
        text = "sharing may be what is unstable: try a lower sharing_gain, or quicker peer links"
        yield Finding(OVERLOAD, "gain", text)
    links = {f"{a}–{b}": stage.network.peers_of[a][b].link for a, b, *_ in shared.pairs}
    if lossy := [pair for pair, link in links.items() if link and link.loss]:
        text = (
            f"the peers {list_ids(lossy, 5)} lose messages; the eigenvalues leave that out, and "
            "stability is judged with the mean delay that it adds"
        )
        yield Finding(CAVEAT, "peer loss", text)


def _collapsed(island: Network, rest: Equilibrium | None) -> dict[str, float]:
    """The lowest first."""
    if rest is None:
        return {}
    low = sorted(np.flatnonzero(is_collapsed(island, rest.V)), key=rest.V.__getitem__)
    return {island.nodes[k].id: float(rest.V[k]) for k in low}


def _of_collapse(island: Network, collapsed: dict[str, float]) -> Iterator[Finding]:
    if collapsed:
        (node, V), *others = collapsed.items()
        rest = likewise(node for node, _ in others)
        text = f"{island.label(node)} rests at {V:z.4g} V, {why_collapsed(island, node, V)}{rest}"
        yield Finding(COLLAPSE, "collapse", text, -V)


def _other_equilibria(island: Network, stage: Stage, shared: SharedRest) -> list[Equilibrium]:
    """The highest and the lowest, where they are not the one that is reached."""
    rest, lower = shared.rest, lower_equilibrium(island, stage.held)
    if rest and lower and shared.pairs:
        starts = None, np.zeros(len(stage.network.nodes))
        found = (stage._replace(V=start).rest_of(island).rest for start in starts)
        return [x for x in found if x and not np.allclose(x.V, rest.V, rtol=1e-4)]
    if rest is None or lower is None:
        return []
    both = equilibrium(island, stage.held), lower
    return [other for other in both if other and not np.allclose(other.V, rest.V, rtol=1e-4)]


def _of_equilibria(
    island: Network, stage: Stage, rest: Equilibrium | None, others: list[Equilibrium]
) -> Iterator[Finding]:
    if rest is None or not others:
        return
    k = int(np.abs(others[0].V - rest.V).argmax())
    V, other, load = rest.V[k], others[0].V[k], island.loads[k]
    who = "coming from the topology before, it" if stage.tick else "a black start"
    who = "the start" if stage.at_rest and not stage.tick else who
    if other < V:
        path = f"{who} reaches the upper one, unless a deep dip tips it over"
    else:
        room = f" by more than {((load.v_min or V) / V - 1) * 100:.2g} %" * load.is_starved(
            float(V)
        )
        path = f"{who} reaches the lower one, unless the voltages overshoot{room}"
    text = (
        f"there are two equilibria, with {island.label(island.nodes[k].id)} at "
        f"{max(V, other):.4g} V or at {min(V, other):.4g} V; {path}"
    )
    yield Finding(TWO_EQUILIBRIA, "two equilibria", text)


def _of_floors(covered: coverage.Coverage) -> Iterator[Finding]:
    if covered.floors:
        node, *others = sorted(covered.floors, key=covered.floors.__getitem__, reverse=True)
        text = (
            f"the constant power at {node} is covered at the equilibrium, but only near it: while "
            f"its voltage stays above {covered.floors[node]:.4g} V{likewise(others, 'at')}"
        )
        yield Finding(CAVEAT, "floor", text, covered.floors[node])


def _of_links(island: Network, stage: Stage, period: float) -> Iterator[Finding]:
    alike: dict[str, list[str]] = {}
    for dgu in island.dgus:
        if text := _of_link(dgu, stage.agents.get(dgu.id), stage, period):
            alike.setdefault(text, []).append(dgu.id)
    for text, ids in alike.items():
        rank = UNCERTIFIED if ids[0] in stage.held else CAVEAT
        yield Finding(rank, without_numbers(text), f"DGU {list_ids(ids)}: {text}")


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
