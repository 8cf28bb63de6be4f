"""Whether a grid that ended at rest would stay there. An unstable rest lasts until a nudge."""

from collections.abc import Iterator

from ...agents.config import Gains
from ...plant.grid.equilibrium import equilibrium
from ...plant.recording.journal import Joined
from ..checking.linear_model import Law
from ..checking.stability import growth_rate
from .outcome import AT_REST
from .statistics import Statistics


def unstable_rests(stats: Statistics) -> Iterator[tuple[list[str], float]]:
    """The DGUs of each such island, and the rate at which a disturbance grows, in 1/s."""
    network, record = stats.last_phase[1].network, stats.record
    joins = {entry.dgu: entry.agent for entry in record.of_kind(Joined)}
    control, state = stats.control, stats.last.state[-1]
    for island, places, ending in zip(network.islands, network.places, stats.endings, strict=False):
        ids = list(island.dgu_index)
        controlled = {dgu: joins[dgu] for dgu in ids if dgu not in control.held}
        laws = {d: Law(Gains(*j.gains), j.compensator) for d, j in controlled.items() if j.gains}
        if ending.outcome != AT_REST or ids[0] in control.certified or len(laws) < len(controlled):
            continue
        if rest := equilibrium(island, control.held, state[places.nodes]):
            ages = {dgu: join.max_age for dgu, join in controlled.items()}
            if (rate := growth_rate(island, laws, ages, rest.V, record.period)) > 1e-6:
                yield ids, rate
