"""Every message of the protocol, in SI units. docs/protocol.md describes the conversations.

Three fields have the same meaning in every message that has them:

    sender    "plant", "operator" or "dgu/<id>"
    plant     the incarnation of the plant
    agent     the incarnation of the agent

An incarnation is a random id that changes whenever its process starts. A tick is a sampling
instant. Time is always the plant's time, which is tick × period.

The paper's law is u = k1 V + k2 I + k3 v, where v = ∫(Vref - V) dt. A second layer is a controller
on top of that law, which shifts Vref. A DGU's peers are the DGUs with which the scenario lets it
exchange messages. docs/theory.md defines σ̄ and κ.
"""

import os
from typing import Any, NamedTuple

# The values of `sender`.
PLANT = "plant"
OPERATOR = "operator"
AGENT = "dgu/"  # followed by the DGU's id

# The two tests that certify gains (docs/theory.md).
PASSIVITY = "passivity"
LINK_TEST = "link test"
THETA = (
    1e-4  # s: θ in the link test. All DGUs need the same, or their inequalities would not add up
)

# The newest revision of the built-in control law. docs/protocol.md says how the revisions differ.
LAW_REVISION = 2
DEFAULT_SHARING_LIMIT = 0.05  # a share of Vref; revision 1 has no other limit


def new_incarnation() -> str:
    """Return a new random id of twelve hexadecimal digits."""
    return os.urandom(6).hex()


class Hello(NamedTuple):
    """An agent's request for a `Sigma`."""

    sender: str
    echo: int  # any number; the answer repeats it, so the agent can time the round trip


class Sigma(NamedTuple):
    """All that an agent learns about the grid. It is broadcast, and also answers a `Hello`."""

    sender: str
    plant: str
    sigma: float  # σ̄, the constant that scales the Lyapunov matrix P of every DGU
    period: float  # s from one tick to the next
    clock: str  # "realtime", "lockstep" or "offline"
    speed: float  # seconds of plant time for each second of wall time
    echo: int | None = None  # from the `Hello` that this message answers, if any
    link_delay: float = 0.0  # s: the worst delay that the plant emulates on that agent's link
    law_revision: int = 1  # the newest revision of the built-in law that the plant can record


class Join(NamedTuple):
    """An agent's request to control its DGU. The agent repeats it as its heartbeat."""

    sender: str
    plant: str
    agent: str
    rt: float  # Ω: the filter's resistance
    lt: float  # H: the filter's inductance
    ct: float  # F: the filter's capacitance
    vref: float  # V: the voltage reference
    vdc: float  # V: the source voltage
    sigma: float  # the σ̄ that the agent uses
    max_age: float  # s: the age limit; the plant discards a command that arrives older
    gains: list[float] | None  # k1, k2 (Ω), k3 (1/s); None if the law is not the paper's
    tolerance: float = 0.2  # how far the true Lt may be from `lt`, as a fraction
    # Where the law comes from: a design method ("lmi" or "explicit"), the user's own "gains", or
    # the user's "class NAME".
    method: str = "unknown"
    prefilter: float | None = None  # s: the pre-filter's time constant; None if there is none
    compensator: float | None = None  # s: the same for the load compensator
    designs: int = 0  # how many times the agent has designed gains
    pid: int = 0  # the id of the agent's process
    subscriptions: list[str] | None = None  # the topics that the agent listens to
    dropped: int = 0  # how many messages the agent has thrown away
    connection: int = 0  # rises whenever the agent connects to the broker again
    droop: float = 0.0  # Ω: the DGU regulates to Vref - droop × I
    rating: float | None = None  # A: the current that the DGU may carry
    sharing_gain: float | None = None  # a factor on the gain κ; None without built-in sharing
    layer: str | None = None  # the name of the user's own second layer
    law_revision: int = 1  # the revision of the built-in law that the agent runs
    sharing_limit: float = DEFAULT_SHARING_LIMIT  # the built-in sharing's largest shift, over Vref
    # The optional parts of the hardware, as `Hardware.given` has them:
    converter: str = "buck"  # or "boost"
    max_duty: float | None = None  # of a boost
    vout: float | None = None  # V: a boost's nominal output
    inner_loop: dict[str, float] | None = None
    i_limit: list[float] | None = None  # A: the lowest and the highest current
    battery: dict[str, float] | None = None
    ocv: list[list[float]] | None = None  # the battery's curve: points [soc, volts]
    pv: dict[str, float] | None = None


class Verdict(NamedTuple):
    """The plant's answer to a `Join`."""

    sender: str
    plant: str
    agent: str
    outcome: str  # "accepted", "refused", "killed" by an event, or "tripped" by the protection
    certified: bool  # whether the gains pass a test; this says nothing of the DGU's island
    reason: str  # an explanation for the user, or empty


class Measurement(NamedTuple):
    """What one DGU's sensors read at one tick. The plant sends it to that DGU's agent."""

    sender: str
    plant: str
    agent: str
    tick: int  # the number of periods since the plant started
    V: float  # V: the voltage at the point of common coupling
    I: float  # A: the filter current, positive from the converter towards the grid
    V_integral: float  # V·s: a running counter of ∫V dt
    I_load: float  # A: the current of the DGU's own load, positive when the load consumes
    u: float  # V: the command that was in force up to this tick
    held: bool  # u is past the age limit; the agent must set v so that its next command equals u
    vref: float | None  # V: the operator's reference; None if the agent is to use its own
    I_integral: float | None = None  # A·s: a running counter of ∫I dt; an older plant sends none
    # Only for a DGU that has peers:
    peers: dict[str, dict[str, float]] | None = None  # each peer's newest message, by its id
    peer_ages: dict[str, float] | None = None  # s: the age of each message that has arrived
    plugged: bool | None = None  # whether the DGU's own breaker is closed
    sharing: bool | None = None  # whether the operator has switched its sharing on
    # Only for a DGU whose hardware has optional parts:
    cut_integral: float | None = None  # V·s: a running counter of what limits have cut off u
    V_source: float | None = None  # V: the voltage at the source's terminals
    soc: float | None = None  # a battery's state of charge, from 0 to 1


class Command(NamedTuple):
    """An agent's answer to one `Measurement`."""

    sender: str
    plant: str
    agent: str
    tick: int  # the tick of the measurement that the command was computed from
    u: float  # V: the voltage that the converter is to put out; for a plain buck, from 0 to Vdc
    v: float | None = None  # V·s: the integrator's state, for analysis only
    # Recent gaps in the measurements, as a flat list: for each gap, the first tick that was
    # missed and then the next tick that was seen.
    missed: list[int] | None = None
    signals: dict[str, float] | None = None  # the controller's own numbers to record, by name
    peers: dict[str, dict[str, float]] | None = None  # messages to peers, by the peer's id


class Leave(NamedTuple):
    """The news that an agent is gone.

    An agent that ends sends it with a tick. Without a tick it is the agent's MQTT will, which the
    broker publishes when the agent's connection breaks.
    """

    sender: str
    agent: str
    reason: str  # an explanation for the user
    tick: int | None = None  # the first measurement that the agent does not answer
    connection: int = 0  # in a will: the number of the connection that broke, as in `Join`


class Request(NamedTuple):
    """An operator's request. The plant acts on it once, however often it is repeated."""

    sender: str
    client: str  # names the topic of the reply
    id: str  # unique among the requests under this client name; a repeat has the same id
    do: str  # the action, such as "status" or "plug"
    args: dict[str, Any]  # the action's arguments, as docs/protocol.md lists them


class Reply(NamedTuple):
    """The plant's answer to a `Request`."""

    sender: str
    plant: str
    id: str  # the id of the request
    outcome: str  # "pending", "done", "denied" or "invalid"
    text: str  # a sentence for the user
    # For "status", the status. For any other request, {"t": the time of the outcome in s}.
    data: dict[str, Any] | None = None


class Telemetry(NamedTuple):
    """The state of the grid, sent to operators up to 20 times a second.

    Each list follows the order of the status reply. A field that ends in `_min` or `_max` holds
    the extremes of its quantity over the ticks since the previous telemetry.
    """

    sender: str
    plant: str
    t: float  # s: the plant's time
    V: list[float]  # V: each DGU's voltage
    V_min: list[float]
    V_max: list[float]
    I: list[float]  # A: each DGU's filter current, positive towards the grid
    u: list[float]  # V: each DGU's command in force
    age: list[float]  # s: the age of that command
    bus_V: list[float]  # V: each bus's voltage
    line_I: list[float]  # A: each line's current, positive from its first end to its second
    # An older plant does not send these extremes.
    I_min: list[float] | None = None
    I_max: list[float] | None = None
    u_min: list[float] | None = None
    u_max: list[float] | None = None
    bus_V_min: list[float] | None = None
    bus_V_max: list[float] | None = None
    line_I_min: list[float] | None = None
    line_I_max: list[float] | None = None
    # The controllers' own signals, in their own units. A signal without a value is None.
    signals: list[float | None] | None = None
    signals_min: list[float | None] | None = None
    signals_max: list[float | None] | None = None


class Part(NamedTuple):
    """A piece of an encoded `Reply` or `Telemetry` that is too long for the broker."""

    sender: str
    plant: str
    number: int  # the same for all parts of one message
    part: int  # the index of this part, from 0
    parts: int  # how many parts the message has
    data: bytes  # this part's piece of the encoded message


_OperatorMessage = Request | Reply | Telemetry | Part  # between an operator and the plant
Message = Hello | Sigma | Join | Verdict | Measurement | Command | Leave | _OperatorMessage
Post = tuple[str, Message]  # a topic, and the message to publish there
