"""Every message of the protocol, in SI units. docs/protocol.md describes the conversations.

`sender` is "plant", "operator" or "dgu/<id>". `plant` and `agent` hold incarnations: random ids
that change whenever that process starts. Time is always the plant's.
"""

import os
from typing import Any, NamedTuple

PLANT = "plant"
OPERATOR = "operator"
AGENT = "dgu/"  # followed by the id
PASSIVITY, LINK_TEST = "passivity", "link test"  # the tests that certify gains


def new_incarnation() -> str:
    return os.urandom(6).hex()


class Hello(NamedTuple):
    """An agent asks for σ̄. The answer repeats `echo`, which lets it time the round trip."""

    sender: str
    echo: int


class Sigma(NamedTuple):
    """All that an agent learns about the grid."""

    sender: str
    plant: str
    sigma: float
    period: float
    clock: str
    speed: float
    echo: int | None = None
    link_delay: float = 0.0  # the worst delay that the plant emulates on the asker's link


class Join(NamedTuple):
    """An agent asks to control its DGU. Repeated for as long as it lives, as its heartbeat."""

    sender: str
    plant: str
    agent: str
    rt: float
    lt: float
    ct: float
    vref: float
    vdc: float
    sigma: float
    max_age: float
    gains: list[float] | None  # None for a controller that is not the paper's
    tolerance: float = 0.2
    method: str = "unknown"
    prefilter: float | None = None
    compensator: float | None = None
    designs: int = 0
    pid: int = 0
    subscriptions: list[str] | None = None
    dropped: int = 0  # messages that this agent has thrown away
    connection: int = 0  # rises whenever it connects to the broker again
    droop: float = 0.0
    rating: float | None = None
    sharing_gain: float | None = None  # None if it cannot run the built-in sharing
    layer: str | None = None  # the name of the user's own second layer


class Verdict(NamedTuple):
    """The plant's answer to a Join."""

    sender: str
    plant: str
    agent: str
    outcome: str  # "accepted", "refused", or "killed" by an event
    certified: bool
    reason: str


class Measurement(NamedTuple):
    sender: str
    plant: str
    agent: str
    tick: int
    V: float
    I: float
    V_integral: float  # a running counter of ∫V dt
    I_load: float
    u: float  # the command that was in force up to this tick
    held: bool  # u has outlived its age limit, and the next command must start from it
    vref: float | None  # the operator's reference, once there is one
    I_integral: float | None = None  # likewise of ∫I dt; an older plant sends none
    # Only for a DGU with declared peers:
    peers: dict[str, dict[str, float]] | None = None  # the newest message from each
    peer_ages: dict[str, float] | None = None  # of those that have been heard
    plugged: bool | None = None
    sharing: bool | None = None


class Command(NamedTuple):
    sender: str
    plant: str
    agent: str
    tick: int  # of the measurement that it was computed from
    u: float
    v: float | None = None  # the integrator's state, for analysis only
    missed: list[int] | None = None  # recent gaps, each as its first tick and the next seen
    signals: dict[str, float] | None = None  # what its controller records
    peers: dict[str, dict[str, float]] | None = None  # a message to each of some peers


class Leave(NamedTuple):
    """An agent is gone. Without a tick it is the broker that says so, through the agent's will."""

    sender: str
    agent: str
    reason: str
    tick: int | None = None  # the first measurement that it does not answer
    connection: int = 0  # whose will this is


class Request(NamedTuple):
    """An operator's request. Sending it again with the same id never does it twice."""

    sender: str
    client: str
    id: str
    do: str
    args: dict[str, Any]


class Reply(NamedTuple):
    sender: str
    plant: str
    id: str
    outcome: str  # "pending", "done", "denied" or "invalid"
    text: str
    data: dict[str, Any] | None = None


class Telemetry(NamedTuple):
    """The grid, some 20 times a second. Lists follow the order of the status reply."""

    sender: str
    plant: str
    t: float
    V: list[float]
    V_min: list[float]  # over the ticks since the last telemetry
    V_max: list[float]
    I: list[float]
    u: list[float]
    age: list[float]
    bus_V: list[float]
    line_I: list[float]
    # Extremes like those of V. An older plant does not send them.
    I_min: list[float] | None = None
    I_max: list[float] | None = None
    u_min: list[float] | None = None
    u_max: list[float] | None = None
    bus_V_min: list[float] | None = None
    bus_V_max: list[float] | None = None
    line_I_min: list[float] | None = None
    line_I_max: list[float] | None = None
    # The controllers' own signals, in the order of the status reply. One without a value is nil.
    signals: list[float | None] | None = None
    signals_min: list[float | None] | None = None
    signals_max: list[float | None] | None = None


class Part(NamedTuple):
    """A piece of an encoded Reply or Telemetry that is too long for the broker."""

    sender: str
    plant: str
    number: int  # the same for all parts of one message
    part: int  # from 0
    parts: int
    data: bytes


_ForOperators = Request | Reply | Telemetry | Part
Message = Hello | Sigma | Join | Verdict | Measurement | Command | Leave | _ForOperators
Post = tuple[str, Message]  # a topic, and what to publish there
