"""The findings about current limits, sources and boosts, at one moment or at an equilibrium."""

from collections.abc import Collection, Iterator, Mapping
from enum import Enum

from .bridge import AT_LOWER_LIMIT, AT_UPPER_LIMIT, LIMITED
from .findings import Finding, finding
from .network import Network
from .parts import Dgu
from .state import Array
from .wording import likewise, list_ids

_LEAST_CURRENT = 1e-3  # A: a battery that carries less is at rest


class Cause(Enum):
    """Why a DGU is at a limit. The value is what `status` shows."""

    I_LIMIT = "current limit"
    EMPTY = "empty"
    FULL = "full"
    ALL_POWER = "full power"  # PV gives all that it has
    IDLE = "idle"  # its limit is 0 A, as that of a rectifier or of PV at night


_STATES = {
    Cause.I_LIMIT: "is at its current limit of {I:z.4g} A",
    Cause.EMPTY: "has an EMPTY battery",
    Cause.FULL: "has a full battery",
    Cause.ALL_POWER: "gives all of its PV's {power:g} W",
    Cause.IDLE: "is idle",
}


def cause_of(dgu: Dgu, mode: int, V: float, I: float) -> Cause:
    """Return why a DGU in this mode is at a limit. `dgu` must have its present state of charge."""
    low, high = dgu.converter.current_limits(V)
    is_upper = mode & AT_UPPER_LIMIT and not (mode & AT_LOWER_LIMIT and I - low < high - I)
    own = dgu.converter.parameters
    if (high == own.high) if is_upper else (low == own.low):
        return Cause.I_LIMIT if (high if is_upper else low) else Cause.IDLE
    if dgu.hardware.pv:
        return Cause.ALL_POWER if is_upper and dgu.available_power else Cause.IDLE
    return Cause.EMPTY if is_upper else Cause.FULL


def of_limits(
    network: Network, state: Array, limited: Mapping[str, int], held: Collection[str]
) -> Iterator[Finding]:
    """Yield a finding for each cause that keeps DGUs at a limit, and one if nothing regulates.

    `limited` has the mode of each such DGU. Those whose commands are `held` have other findings.
    """
    V, I = state[network.shape.V].tolist(), state[network.shape.I].tolist()
    by_cause: dict[Cause, list[int]] = {}
    for name, mode in limited.items():
        j = network.dgu_index[name]
        if mode & LIMITED and name not in held:
            by_cause.setdefault(cause_of(network.dgus[j], mode, V[j], I[j]), []).append(j)
    for cause, (j, *others) in by_cause.items():
        dgu, more = network.dgus[j], [network.dgus[k].id for k in others]
        what = _STATES[cause].format(I=round(I[j], 6), power=dgu.available_power)
        is_warning = cause in (Cause.I_LIMIT, Cause.EMPTY)
        text = (
            f"DGU {dgu.id} {what}, so it does {'NOT' if is_warning else 'not'} regulate: its "
            f"voltage is {round(V[j], 6):z.4g} V for a reference of {dgu.vref:g} V"
            f"{likewise(more, 'DGU')}"
        )
        yield finding("limited" if is_warning else "source limit", [dgu.id, *more], text)
    if by_cause:
        yield from _of_unregulated(network, limited, held)


def _of_unregulated(
    network: Network, limited: Collection[str], held: Collection[str]
) -> Iterator[Finding]:
    """Yield a finding for the islands with a load in which every working DGU is at a limit."""
    ids = []
    for island in network.islands:
        working = [dgu for dgu in island.dgu_index if dgu not in held]
        if all(dgu in limited for dgu in working) and any(load.consumes for load in island.loads):
            ids += working
    if ids:
        text = (
            f"NOTHING regulates the island of DGU {list_ids(ids)}, as every DGU in it is at a limit"
        )
        yield finding("unregulated", ids, text)


def soc_rate(dgu: Dgu, V: float, I: float) -> float:
    """Return how fast a DGU's state of charge rises in steady state, for each second of the run."""
    converter = dgu.converter
    return -converter.parameters.soc_per_coulomb * converter.source_current(V, I)


def of_batteries(network: Network, state: Array) -> Iterator[Finding]:
    """Yield a note on the battery that would be empty first, if the grid stayed as it is."""
    V, I = state[network.shape.V].tolist(), state[network.shape.I].tolist()
    times = {}
    for j in network.batteries:
        dgu = network.dgus[j]
        left = (dgu.soc or 0.0) - dgu.converter.parameters.soc_min
        if I[j] > _LEAST_CURRENT and left > 0 and (rate := soc_rate(dgu, V[j], I[j])) < 0:
            times[dgu] = left / -rate
    if times:
        dgu = min(times, key=times.__getitem__)
        text = (
            f"the battery of DGU {dgu.id} is at {100 * (dgu.soc or 0):.0f} %, and at this rate "
            f"is empty after {float(f'{times[dgu]:.2g}'):g} s more of the run"
        )
        yield finding("battery", [dgu.id], text)


def of_small_signal(network: Network, certified: Collection[str]) -> Iterator[Finding]:
    """Yield a note if any of the `certified` DGUs is a boost."""
    boosts = (network.dgus[j] for j in network.not_plain if network.dgus[j].hardware.boost)
    if ids := [dgu.id for dgu in boosts if dgu.id in certified]:
        text = (
            f"with a boost converter (DGU {list_ids(ids)}) the certificate is small-signal: it "
            "holds near each operating point"
        )
        yield finding("caveat", ids, text)
