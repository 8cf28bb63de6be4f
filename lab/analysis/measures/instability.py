"""Whether a grid that ended in steady state would stay there.

A simulation can stay at an unstable equilibrium for as long as nothing disturbs it.
"""

from collections.abc import Iterator

from pnpgrid.lab.checking.sharing import shared_rest
from pnpgrid.lab.checking.stability import growth_rate
from pnpgrid.plant.recording.journal import Joined

from .outcome import AT_REST
from .statistics import Statistics

_LEAST_GROWTH = 1e-6  # 1/s: a smaller rate is taken for rounding


def unstable_equilibria(stats: Statistics) -> Iterator[tuple[list[str], float]]:
    """Yield each uncertified island that ended at an unstable equilibrium.

    An island is given as its DGUs, with the rate at which a disturbance grows, in 1/s.
    """
    _, phase = stats.last_phase
    network, record, control = phase.network, stats.record, stats.control
    final_state = stats.last.state[-1]
    joins = {e.dgu: e.agent for e in record.of_kind(Joined) if e.dgu not in control.held}
    # The endings may have one more entry, for the dead nodes.
    for island, places, ending in zip(network.islands, network.places, stats.endings, strict=False):
        ids = list(island.dgu_index)
        if ending.outcome != AT_REST or ids[0] in control.certified:
            continue
        own_joins = {dgu: joins[dgu] for dgu in ids if dgu in joins}
        if not all(join.gains for join in own_joins.values()):
            continue  # a controller without gains has no linear model
        V = final_state[places.nodes]
        steady, pairs, *_ = shared_rest(island, network, joins, control.held, V, record.period)
        if steady:
            rate = growth_rate(island, own_joins, steady.V, pairs, record.period)
            if rate > _LEAST_GROWTH:
                yield ids, rate
