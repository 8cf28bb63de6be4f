"""The findings that only an outside plant can cause."""

from collections.abc import Iterable, Iterator

from .findings import Finding, finding
from .network import Network
from .power_flow import currents
from .state import Array
from .wording import likewise

_MISMATCH = 0.1  # of the largest current of any DGU
_LEAST_MISMATCH = 0.1  # A
# These kinds describe the last sample. That says nothing of a plant that has since been silent.
_OF_PRESENT_STATE = "at rest", "moving", "transient", "offset", "stable", "sharing", "starved"


def while_silent(found: Iterable[Finding]) -> list[Finding]:
    """Return the findings as they must be if the outside plant has stopped sending."""
    text = (
        "the outside plant is SILENT, so its state is unknown; it is sent the safe values, and "
        "the voltages and currents that are shown only repeat its last packet"
    )
    return [finding("silent", [], text), *(x for x in found if x.kind not in _OF_PRESENT_STATE)]


def of_mismatch(network: Network, state: Array) -> Iterator[Finding]:
    """Yield a finding if the measured currents of a plant at rest contradict the scenario.

    `state` has the measured V and I of the DGUs, and the voltages of the buses.
    """
    shape = network.shape
    expected: dict[str, float] = {}  # A that the scenario's lines and loads take from each DGU
    for island, places in zip(network.islands, network.places, strict=True):
        delivered, _ = currents(island, state[places.nodes])
        expected.update(zip(island.dgu_index, delivered.tolist(), strict=True))
    measured = {}  # A that each DGU feeds into its node
    for dgu, V, I in zip(network.dgus, state[shape.V], state[shape.I], strict=True):
        hardware = dgu.hardware
        is_stepped_up = hardware.boost and hardware.vdc < V
        measured[dgu.id] = I * (hardware.vdc - hardware.rt * I) / V if is_stepped_up else I
    tolerance = max(_MISMATCH * max(map(abs, measured.values())), _LEAST_MISMATCH)
    gaps = {dgu: abs(measured[dgu] - expected[dgu]) for dgu in measured}
    if wrong := sorted((dgu for dgu in gaps if gaps[dgu] > tolerance), key=lambda dgu: -gaps[dgu]):
        first, *others = wrong
        text = (
            f"the outside plant DIFFERS from the scenario: DGU {first} feeds "
            f"{measured[first]:.3g} A where the scenario's lines and loads would take "
            f"{expected[first]:.3g} A{likewise(others, 'DGU')}; so its stability is unknown, "
            "and the currents that are shown for its lines are wrong"
        )
        yield finding("differs", wrong, text)
