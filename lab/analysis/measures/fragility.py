"""Whether a grid that ended at rest would stay there. An unstable rest lasts until a nudge."""

from collections.abc import Iterator

from pnpgrid.lab.checking.sharing import shared_rest
from pnpgrid.lab.checking.stability import growth_rate
from pnpgrid.plant.recording.journal import Joined

from .outcome import AT_REST
from .statistics import Statistics


def unstable_rests(stats: Statistics) -> Iterator[tuple[list[str], float]]:
    """The DGUs of each such island, and the rate at which a disturbance grows, in 1/s."""
    network, record = stats.last_phase[1].network, stats.record
    control, state = stats.control, stats.last.state[-1]
    joins = {e.dgu: e.agent for e in record.of_kind(Joined) if e.dgu not in control.held}
    for island, places, ending in zip(network.islands, network.places, stats.endings, strict=False):
        ids = list(island.dgu_index)
        if ending.outcome != AT_REST or ids[0] in control.certified:
            continue
        own = {dgu: joins[dgu] for dgu in ids if dgu in joins}
        if all(join.gains for join in own.values()):
            start = state[places.nodes]
            rest, pairs, *_ = shared_rest(
                island, network, joins, control.held, start, record.period
            )
            if rest and (rate := growth_rate(island, own, rest.V, pairs, record.period)) > 1e-6:
                yield ids, rate
