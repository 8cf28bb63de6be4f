"""All that a controller is told: a `Nameplate` once, and a `Sample` at each tick. In SI units.

Users' classes may unpack both, so both must stay tuples of eight fields. Anything further is an
attribute outside the tuple, which is read by name.
"""

from collections.abc import Mapping
from dataclasses import fields
from functools import cached_property
from math import inf, nan
from types import MappingProxyType
from typing import Any, NamedTuple

from pnpgrid.bus.battery import Battery
from pnpgrid.bus.hardware import Boost, CurrentLimit, Filter, Hardware, InnerLoop, Pv
from pnpgrid.bus.limits import MAX_NUMBER, MAX_PEER_NAME, MAX_PEER_VALUES, is_name


def as_number(value: Any) -> float | None:
    """Return `value` as a float, or None if it is no number. An array of one number will do."""
    try:
        return float(value.item() if getattr(value, "size", None) == 1 else value)
    except (TypeError, ValueError, OverflowError):
        return None


class _Nameplate(NamedTuple):
    id: str  # the DGU's id
    rt: float  # Ω: the filter's resistance
    lt: float  # H: the filter's inductance
    ct: float  # F: the filter's capacitance
    vref: float  # V: the reference at the start; `Sample.vref` is the reference in force
    vdc: float  # V: the source voltage; for a battery, its highest
    period: float  # s from one tick to the next
    max_age: float  # s: the age limit of commands


class Nameplate(_Nameplate):
    """What a controller class is told about its DGU, once.

    It has the DGU's `id`; the filter's `rt` (Ω), `lt` (H) and `ct` (F); `vref` and `vdc` (V);
    `period` and `max_age` (s); `rating` (A, or None); and the properties below. The optional parts
    `boost`, `inner_loop`, `i_limit`, `battery` and `pv` are as in `Hardware`, or None.
    """

    rating: float | None = None  # A: the current that the DGU may carry
    boost: Boost | None = None
    inner_loop: InnerLoop | None = None
    i_limit: CurrentLimit | None = None
    battery: Battery | None = None
    pv: Pv | None = None

    @property
    def filter(self) -> Filter:
        """The rt, lt and ct of the plain buck converter that the DGU is, as its commands see it."""
        return self._hardware.effective_filter

    @property
    def current_ratio(self) -> float:
        """The factor that refers `Sample.I` to the output. It is 1 for a buck converter."""
        return self._hardware.current_ratio

    @property
    def u_max(self) -> float:
        """The largest command, in volts. It is `vdc` for a buck without an inner loop."""
        return self._hardware.highest_command

    @cached_property
    def _hardware(self) -> Hardware:
        return Hardware(**{each.name: getattr(self, each.name) for each in fields(Hardware)})


class Peer:
    """Another DGU that this DGU may talk to, as seen at one tick.

    `values` holds the numbers of the peer's newest message, by name. `age` is the time in seconds
    since the measurement from which the peer made that message. Before the first message, `values`
    is empty and `age` is infinite.
    """

    __slots__ = ("_sent", "age", "values")

    def __init__(self, values: Mapping[str, float], age: float = inf) -> None:
        self.values = values
        self.age = age
        self._sent: dict[str, float] | None = None

    def __repr__(self) -> str:
        return f"Peer({dict(self.values)}, age={self.age:g})"

    def send(self, **values: float) -> None:
        """Send these named numbers to the peer. Of several calls in one tick, the last counts.

        Raises ValueError for too many numbers, a number that is not finite, or a bad name.
        """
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
    """Return `Sample.peers`, from each peer's newest message and its age, both by the peer's id."""
    return {peer_id: Peer(message, ages.get(peer_id, inf)) for peer_id, message in values.items()}


def sent_to(peers: Mapping[str, Peer]) -> dict[str, dict[str, float]] | None:
    """Return what the controller has sent at this tick, by the peer's id, or None if nothing."""
    sent = {peer_id: peer._sent for peer_id, peer in peers.items() if peer._sent is not None}
    return sent or None


class _Sample(NamedTuple):
    t: float  # s: the plant's time
    V: float  # V: the voltage at the point of common coupling
    I: float  # A: the filter current, positive towards the grid
    V_integral: float  # V·s: a running counter of ∫V dt; use the difference of two readings
    I_load: float  # A: the current of the DGU's own load, positive when the load consumes
    vref: float  # V: the reference in force
    u: float  # V: the command in force
    restart: bool  # a first sample, or commands were lost: set the state so as to return u


class Sample(_Sample):
    """What a controller class is told at one tick.

    It has the time `t` (s); `V`, `vref` and the command in force `u` (V); `I` and `I_load` (A); the
    running counters `V_integral` (V·s) and `I_integral` (A·s); and `restart`. A DGU with declared
    peers also gets `peers`, `plugged` and `sharing`. One whose hardware has optional parts also
    gets `cut_integral`, `V_source` and, with a battery, `soc`.
    """

    I_integral: float = nan  # A·s: a running counter of ∫I dt; NaN from an older plant
    peers: Mapping[str, Peer] = MappingProxyType({})  # by the peer's id
    plugged: bool | None = None  # whether the DGU's breaker is closed; None without peers
    sharing: bool = False  # whether the operator has switched sharing on
    cut_integral: float = 0.0  # V·s: a running counter of what the converter's limits cut off u
    V_source: float | None = None  # V: the voltage at the source's terminals
    soc: float | None = None  # the battery's state of charge, from 0 to 1
