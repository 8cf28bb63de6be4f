"""All that a controller is told: of its DGU once, and of the present at each tick. In SI units.

`Nameplate` and `Sample` stay tuples of eight. Their further attributes are read by name.
"""

from collections.abc import Mapping
from math import inf, nan
from types import MappingProxyType
from typing import Any, NamedTuple

from pnpgrid.bus.limits import MAX_NUMBER, MAX_PEER_NAME, MAX_PEER_VALUES, is_name


def as_number(value: Any) -> float | None:
    """None unless it is one real number, which may be wrapped in an array of any shape."""
    try:
        return float(value.item() if getattr(value, "size", None) == 1 else value)
    except (TypeError, ValueError, OverflowError):
        return None


class _Nameplate(NamedTuple):
    id: str
    rt: float
    lt: float
    ct: float
    vref: float
    vdc: float
    period: float
    max_age: float


class Nameplate(_Nameplate):
    """What a class is told about its DGU: id, rt, lt, ct, vref, vdc, period, max_age and rating."""

    rating: float | None = None  # the current that it may carry


class Peer:
    """A DGU that this one may talk to, at one tick."""

    __slots__ = ("_sent", "age", "values")

    def __init__(self, values: Mapping[str, float], age: float = inf) -> None:
        self.values = values  # of the newest message from it; empty before the first
        self.age = age  # of that message, since the measurement that it was made from
        self._sent: dict[str, float] | None = None

    def __repr__(self) -> str:
        return f"Peer({dict(self.values)}, age={self.age:g})"

    def send(self, **values: float) -> None:
        """Send it these numbers. Of several calls in one tick, the last counts."""
        if len(values) > MAX_PEER_VALUES:
            raise ValueError(
                f"a message holds at most {MAX_PEER_VALUES} numbers, not {len(values)}"
            )
        for name, value in values.items():
            number = value if type(value) is float else as_number(value)
            if number is None or not abs(number) < MAX_NUMBER:
                raise ValueError(f"a message holds finite numbers, and {name} is {value!r}")
            if len(name) > MAX_PEER_NAME or not is_name(name):
                raise ValueError(f"a name has 1 to {MAX_PEER_NAME} characters, unlike {name!r}")
            values[name] = number
        self._sent = values


def heard_from(
    values: Mapping[str, Mapping[str, float]], ages: Mapping[str, float]
) -> dict[str, Peer]:
    return {name: Peer(own, ages.get(name, inf)) for name, own in values.items()}


def sent_to(peers: Mapping[str, Peer]) -> dict[str, dict[str, float]] | None:
    return {name: peer._sent for name, peer in peers.items() if peer._sent is not None} or None


class _Sample(NamedTuple):
    t: float  # plant time
    V: float  # voltage at the point of common coupling
    I: float  # filter current
    V_integral: float  # a running counter of ∫V dt: take differences
    I_load: float  # current of the DGU's own load
    vref: float
    u: float  # the command in force
    restart: bool  # a first sample, or commands were lost: set the state so as to return u


class Sample(_Sample):
    """What a class knows at one tick: t, V, I, V_integral, I_integral, I_load, vref, u, restart,
    and with declared peers also peers, plugged and sharing."""

    I_integral: float = nan  # a running counter of ∫I dt; a plant may be too old to have it
    peers: Mapping[str, Peer] = MappingProxyType({})  # by their ids
    plugged: bool | None = None  # its own breaker; told only to a DGU with peers
    sharing: bool = False  # the operator's switch
