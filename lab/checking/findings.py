"""The findings that `check` gives about one island. Each function yields those of one kind.

A *stage* is the grid between two ticks with events. A *floor* is the voltage above which a constant
power is certified. A *loading* is a current divided by its rating.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from pnpgrid.agents.sharing import LEAD, SILENCE
from pnpgrid.lab.output.wording import spread_words
from pnpgrid.plant.grid.condition import Condition, of_overloads, overloads
from pnpgrid.plant.grid.condition import of_converters as of_converters_now
from pnpgrid.plant.grid.coverage import Coverage, uncertified_sentence
from pnpgrid.plant.grid.equilibrium import Equilibrium
from pnpgrid.plant.grid.findings import Finding, finding
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.parts import Dgu
from pnpgrid.plant.grid.reasons import NO_AGENT
from pnpgrid.plant.grid.sharing import SHARED
from pnpgrid.plant.grid.wording import likewise, list_ids, without_numbers

from .forecast import Stage, link_lags
from .sharing import SharedEquilibrium, ids_in


class Concern(NamedTuple):
    """A finding, with what is needed to merge it with similar findings of other topologies."""

    finding: Finding
    topic: str = ""  # findings of the same kind and topic are merged
    size: float = 0.0  # of merged findings, the one with the largest size is shown


def of_two_equilibria(
    island: Network, stage: Stage, reached: Equilibrium | None, others: list[Equilibrium]
) -> Iterator[Concern]:
    """Yield a finding if there is another equilibrium. It names the node that differs most."""
    if reached is None or not others:
        return
    k = int(np.abs(others[0].V - reached.V).argmax())
    V, other_V, load = reached.V[k], others[0].V[k], island.loads[k]
    if stage.tick > 0:  # not the start of the run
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
    yield Concern(finding("two equilibria", [island.nodes[k].id], text))


def of_coverage(island: Network, covered: Coverage) -> Iterator[Concern]:
    """Yield a finding for each reason why no test covers the island."""
    for reason in covered.reasons:
        if reason.topic != NO_AGENT:  # `of_links` reports a DGU without an agent
            text = uncertified_sentence(island.dgu_index, reason.text)
            yield Concern(finding("uncertified", reason.nodes, text), reason.topic)


def of_currents(island: Network, point: Equilibrium | None) -> Iterator[Concern]:
    """Yield a finding for each steady current that is beyond a trip level or a rating."""
    if point is None:
        return
    for dgu, I in zip(island.dgus, np.abs(point.I).tolist(), strict=True):
        if dgu.i_trip and dgu.i_trip < I:
            text = (
                f"DGU {dgu.id} carries {I:.4g} A, beyond its i_trip of {dgu.i_trip:g} A, so it "
                "will trip, which this check does not simulate"
            )
            yield Concern(finding("tripped", [dgu.id], text), size=I / dgu.i_trip)
    for j in island.not_plain:
        dgu, I = island.dgus[j], float(point.I[j])
        if dgu.converter.is_beyond_limit(float(point.state[island.shape.V][j]), I):
            text = (
                f"DGU {dgu.id} cannot hold its current within its limit, and carries {I:.4g} A. So "
                "it will trip, which this check does not simulate"
            )
            yield Concern(finding("tripped", [dgu.id], text), size=abs(I))
    beyond = overloads(island, point.state)
    for found in of_overloads(beyond):
        yield Concern(found, size=beyond[0].current / beyond[0].rating)


def of_sharing(
    island: Network, shared: SharedEquilibrium, error: float | None
) -> Iterator[Concern]:
    """Yield a finding if sharing cannot equalise the loadings. `error` is their spread."""
    if shared.fails:
        found = finding("not shared", island.dgu_index, shared.obstacle)
        yield Concern(found, without_numbers(shared.obstacle))
    elif error and error > SHARED and any(dgu.sharing for dgu in island.dgus):
        text = (
            f"although sharing is on, the loadings settle {spread_words(error)} of a rating apart: "
            "the pairs that work do not tie all rated DGUs together, or a sensor is biased. A pair "
            f"does not work if its messages are lost or older than {SILENCE * LEAD} times max_age"
        )
        yield Concern(finding("not shared", island.dgu_index, text), "unequal", size=error)


def of_peers(stage: Stage, shared: SharedEquilibrium, stable: bool | None) -> Iterator[Concern]:
    """Yield a finding if an island with sharing is unstable, and one if its peers lose messages."""
    if shared.pairs and stable is False:
        text = "sharing may be what is unstable: try a lower sharing_gain, or quicker peer links"
        yield Concern(finding("not shared", ids_in(shared.pairs), text), "gain")
    links = {pair.name: stage.network.peers_of[pair.a][pair.b].link for pair in shared.pairs}
    if lossy := [name for name, link in links.items() if link and link.loss]:
        text = (
            f"the peers {list_ids(lossy, 5)} lose messages; the eigenvalues leave that out, and "
            "stability is judged with the mean delay that it adds"
        )
        yield Concern(finding("caveat", ids_in(shared.pairs), text), "peer loss")


def of_saturation(
    island: Network, point: Equilibrium | None, needed: dict[str, float]
) -> Iterator[Concern]:
    """Yield a finding if any DGU saturates. `needed` has the commands that they need, in volts."""
    if needed:
        name, *others = needed
        dgu = island.dgu(name)
        low, high = dgu.converter.command_range
        text = (
            f"DGU {name} does NOT regulate: it saturates, as its reference of {dgu.vref:g} V needs "
            f"a command of {needed[name]:.4g} V, outside {low:g} to {high:g} V"
        )
        if point:
            text += f"; its voltage is {point.V[island.node_index[name]]:z.4g} V"
        yield Concern(finding("saturated", needed, text + likewise(others, "DGU")))


def of_converters(
    island: Network, point: Equilibrium | None, held: Collection[str], *, certified: bool
) -> Iterator[Concern]:
    """Yield findings for the DGUs that are at a limit or whose bridge clips, and for boosts."""
    if point is None or not island.not_plain:
        return
    condition = Condition(
        network=island,
        period=0.0,
        state=point.state,
        joins={},
        held={},
        saturated=[dgu for dgu in point.clipped if dgu not in held],
        limited={dgu: mode for dgu, mode in point.limited.items() if dgu not in held},
        certified=island.dgu_index if certified else (),
    )
    for found in of_converters_now(condition):
        if found.kind != "battery":  # a later topology shows when a battery is empty
            # One finding for each cause; the one that names most DGUs is shown.
            cause = found.text.split(",")[0].replace(found.nodes[0], "", 1)
            topic = "boost" if found.kind == "caveat" else without_numbers(cause)
            yield Concern(found, topic, size=len(found.nodes))


def of_floors(covered: Coverage) -> Iterator[Concern]:
    """Yield a finding if a constant power is covered only above a floor. It names the highest."""
    if covered.floors:
        node, *others = sorted(covered.floors, key=lambda name: covered.floors[name], reverse=True)
        text = (
            f"the constant power at {node} is covered at the equilibrium, but only near it: while "
            f"its voltage stays above {covered.floors[node]:.4g} V{likewise(others, 'at')}"
        )
        yield Concern(finding("caveat", [node, *others], text), "floor", covered.floors[node])


def of_links(island: Network, stage: Stage) -> Iterator[Concern]:
    """Yield findings for the DGUs whose commands are held, or may be held by chance."""
    ids_by_text: dict[str, list[str]] = {}
    for dgu in island.dgus:
        text = _why_held(dgu, stage) if dgu.id in stage.held else _why_may_be_held(dgu, stage)
        if text:
            ids_by_text.setdefault(text, []).append(dgu.id)
    for text, ids in ids_by_text.items():
        kind = "late"
        if ids[0] in stage.held:
            kind = "starved" if ids[0] in stage.agents else "no agent"
        yield Concern(finding(kind, ids, f"DGU {list_ids(ids)}: {text}"), without_numbers(text))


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
    spare_ticks = dgu.link.spare_ticks(agent.max_age, period)
    limit = f"its max_age of {agent.max_age * 1e3:.4g} ms"
    if spare_ticks < 0:
        return f"its link's jitter takes some commands past {limit}, and it may then be held"
    if dgu.link.loss:
        losses = f"{spare_ticks + 1} losses in a row" if spare_ticks else "a single loss"
        return f"its link loses commands, and {losses} can take the one in force past {limit}"
    return ""
