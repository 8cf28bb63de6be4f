"""The warnings that `check` gives about one island. Each function yields those of one kind."""

from collections.abc import Iterator
from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np

from pnpgrid.agents.sharing import LEAD, SILENCE
from pnpgrid.lab.output.wording import spread_words
from pnpgrid.plant.grid.coverage import Coverage
from pnpgrid.plant.grid.equilibrium import Equilibrium, why_collapsed
from pnpgrid.plant.grid.link import age_limit
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.parts import Dgu
from pnpgrid.plant.grid.reasons import NO_AGENT
from pnpgrid.plant.grid.sharing import SHARED
from pnpgrid.plant.grid.wording import likewise, list_ids, without_numbers

from .forecast import Stage, link_lags
from .sharing import SharedEquilibrium


class Rank(IntEnum):
    """How serious a finding is. The worst rank has the lowest value."""

    COLLAPSE = auto()
    TWO_EQUILIBRIA = auto()
    OVERLOAD = auto()  # also sharing that does not work
    UNCERTIFIED = auto()
    DENIAL = auto()
    CAVEAT = auto()


class Finding(NamedTuple):
    """A warning, with what is needed to sort it and to merge it with similar warnings."""

    rank: Rank
    topic: str  # findings with the same rank and topic are merged
    text: str
    size: float = 0.0  # of merged findings, the one with the largest size is shown


def of_collapse(island: Network, collapsed: dict[str, float]) -> Iterator[Finding]:
    """Yield a finding if any node has collapsed. `collapsed` has their voltages, lowest first."""
    if collapsed:
        node, *others = collapsed
        V = collapsed[node]
        why = why_collapsed(island, node, V)
        text = f"{island.label(node)} rests at {V:z.4g} V, {why}{likewise(others)}"
        yield Finding(Rank.COLLAPSE, "collapse", text, size=-V)


def of_two_equilibria(
    island: Network, stage: Stage, reached: Equilibrium | None, others: list[Equilibrium]
) -> Iterator[Finding]:
    """Yield a finding if there is another equilibrium. It names the node that differs most."""
    if reached is None or not others:
        return
    k = int(np.abs(others[0].V - reached.V).argmax())
    V, other_V, load = reached.V[k], others[0].V[k], island.loads[k]
    if stage.tick:
        subject = "coming from the topology before, it"
    else:
        subject = "the start" if stage.from_equilibrium else "a black start"
    if other_V < V:
        outcome = f"{subject} reaches the upper one, unless a deep dip tips it over"
    else:
        outcome = f"{subject} reaches the lower one, unless the voltages overshoot"
        if load.is_starved(float(V)):
            outcome += f" by more than {((load.v_min or V) / V - 1) * 100:.2g} %"
    text = (
        f"there are two equilibria, with {island.label(island.nodes[k].id)} at "
        f"{max(V, other_V):.4g} V or at {min(V, other_V):.4g} V; {outcome}"
    )
    yield Finding(Rank.TWO_EQUILIBRIA, "two equilibria", text)


def of_coverage(covered: Coverage) -> Iterator[Finding]:
    """Yield a finding for each reason why no test covers the island."""
    for reason in covered.reasons:
        if reason.topic != NO_AGENT:  # `of_links` reports a DGU without an agent
            yield Finding(Rank.UNCERTIFIED, reason.topic, reason.text)


def of_currents(island: Network, point: Equilibrium | None) -> Iterator[Finding]:
    """Yield a finding for each steady current that is beyond a trip level or a rating."""
    if point is None:
        return
    for dgu, I in zip(island.dgus, point.I, strict=True):
        yield from _beyond_limit(f"DGU {dgu.id}", I, dgu.i_trip, key="i_trip")
    for dgu, I in zip(island.dgus, point.I, strict=True):
        yield from _beyond_limit(f"DGU {dgu.id}", I, dgu.rating, key="rating")
    for line, I in zip(island.lines, point.line_I, strict=True):
        yield from _beyond_limit(f"line {'–'.join(line.between)}", I, line.rating, key="rating")


def _beyond_limit(name: str, I: float, limit: float | None, key: str) -> Iterator[Finding]:
    """Yield a finding if |I| is above the limit. `key` is the limit's name in a scenario."""
    if limit and abs(I) > limit:
        text = f"{name} rests at {abs(I):.4g} A, beyond its {key} of {limit:g} A"
        if key == "i_trip":
            text += ", so it will trip, which is not followed here"
        yield Finding(Rank.OVERLOAD, key, text, size=abs(I) / limit)


def of_sharing(
    island: Network, shared: SharedEquilibrium, error: float | None
) -> Iterator[Finding]:
    """Yield a finding if sharing cannot equalise the loadings. `error` is their spread."""
    if shared.fails:
        yield Finding(Rank.OVERLOAD, without_numbers(shared.obstacle), shared.obstacle)
    elif error and error > SHARED and any(dgu.sharing for dgu in island.dgus):
        text = (
            f"although sharing is on, the loadings rest {spread_words(error)} of a rating apart: "
            "the pairs that work do not tie all rated DGUs together, or a sensor is biased. A pair "
            f"does not work if its messages are lost or older than {SILENCE * LEAD} times max_age"
        )
        yield Finding(Rank.OVERLOAD, "unequal", text, size=error)


def of_peers(stage: Stage, shared: SharedEquilibrium, stable: bool | None) -> Iterator[Finding]:
    """Yield a finding if an island with sharing is unstable, and one if its peers lose messages."""
    if shared.pairs and stable is False:
        text = "sharing may be what is unstable: try a lower sharing_gain, or quicker peer links"
        yield Finding(Rank.OVERLOAD, "gain", text)
    links = {pair.name: stage.network.peers_of[pair.a][pair.b].link for pair in shared.pairs}
    if lossy := [name for name, link in links.items() if link and link.loss]:
        text = (
            f"the peers {list_ids(lossy, 5)} lose messages; the eigenvalues leave that out, and "
            "stability is judged with the mean delay that it adds"
        )
        yield Finding(Rank.CAVEAT, "peer loss", text)


def of_saturation(island: Network, saturated: dict[str, float]) -> Iterator[Finding]:
    """Yield a finding if any DGU saturates. `saturated` has the commands needed, in volts."""
    if saturated:
        dgu, *others = saturated
        highest = island.dgu(dgu).converter.command_range.high
        text = (
            f"DGU {dgu}: it saturates, as the equilibrium needs a command of {saturated[dgu]:.4g} "
            f"V, outside 0 to {highest:g} V; the eigenvalues are those of a state that it cannot "
            f"reach{likewise(others, 'DGU')}"
        )
        yield Finding(Rank.UNCERTIFIED, "saturated", text)


def of_floors(covered: Coverage) -> Iterator[Finding]:
    """Yield a finding if a constant power is covered only above a floor. It names the highest."""
    if covered.floors:
        node, *others = sorted(covered.floors, key=lambda name: covered.floors[name], reverse=True)
        text = (
            f"the constant power at {node} is covered at the equilibrium, but only near it: while "
            f"its voltage stays above {covered.floors[node]:.4g} V{likewise(others, 'at')}"
        )
        yield Finding(Rank.CAVEAT, "floor", text, size=covered.floors[node])


def of_links(island: Network, stage: Stage) -> Iterator[Finding]:
    """Yield findings for the DGUs whose commands are held, or may be held by chance."""
    ids_by_text: dict[str, list[str]] = {}
    for dgu in island.dgus:
        text = _why_held(dgu, stage) if dgu.id in stage.held else _why_may_be_held(dgu, stage)
        if text:
            ids_by_text.setdefault(text, []).append(dgu.id)
    for text, ids in ids_by_text.items():
        rank = Rank.UNCERTIFIED if ids[0] in stage.held else Rank.CAVEAT
        yield Finding(rank, without_numbers(text), f"DGU {list_ids(ids)}: {text}")


def _why_held(dgu: Dgu, stage: Stage) -> str:
    agent = stage.agents.get(dgu.id)
    if agent is None:
        cause = "it has no agent"
    elif dgu.link and dgu.link.loss >= 1:
        cause = "its link loses every command"
    else:
        age = (link_lags(dgu, stage.period).shortest + 1) * stage.period
        cause = (
            f"its link delay makes commands {age * 1e3:.4g} ms old, past its max_age of "
            f"{agent.max_age * 1e3:.4g} ms, and all are discarded"
        )
    return f"{cause}, so it holds its last command and does not regulate its voltage"


def _why_may_be_held(dgu: Dgu, stage: Stage) -> str:
    """Return how jitter or loss can take a command past its age limit, or "" if neither can."""
    agent, period = stage.agents.get(dgu.id), stage.period
    if agent is None or dgu.link is None:
        return ""
    spare_ticks = age_limit(agent.max_age, period) - link_lags(dgu, period).longest - 1
    limit = f"its max_age of {agent.max_age * 1e3:.4g} ms"
    if spare_ticks < 0:
        return f"its link's jitter takes some commands past {limit}, and it may then be held"
    if dgu.link.loss:
        losses = f"{spare_ticks + 1} losses in a row" if spare_ticks else "a single loss"
        return f"its link loses commands, and {losses} can take the one in force past {limit}"
    return ""
