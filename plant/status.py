"""The reply to a status request: what `pnpgrid status --json` prints. All is in SI units."""

from dataclasses import dataclass, field

from .grid.energy import EnergyBalance, SourceEnergy
from .grid.findings import Finding
from .grid.link import Impairment
from .grid.load import Load
from .grid.parts import Bias
from .recording.journal import MessageCounts


@dataclass(frozen=True, kw_only=True)
class DguStatus:
    """One DGU now. I is positive towards the grid, and `age` is that of its command."""

    V: float
    I: float
    rt: float
    lt: float
    ct: float
    vref: float
    vdc: float
    plugged: bool
    load: Load
    link: Impairment | None
    state: str  # see `Roster.state`
    breaker_waiting: bool
    u: float
    age: float
    certified: bool  # its island is, now
    reason: str  # why not
    tests: list[str]  # that its own gains pass
    nameplate_differs: str
    # As its last agent declared them:
    max_age: float | None
    gains: list[float] | None
    method: str | None
    designs: int | None
    pid: int | None
    # An older plant does not send these:
    covered_by: str | None = None
    proved: bool | None = None
    floor_voltage: float | None = None
    constant_power: float | None = None
    power_margin: float | None = None
    rating: float | None = None
    i_trip: float | None = None
    loading: float | None = None
    droop: float = 0.0
    layer: str | None = None
    sharing: bool = False
    bias: Bias | None = None
    uncertified_time: float | None = None  # s, so far
    converter: str = "buck"
    inner_loop: float | None = None  # Hz: its bandwidth
    i_limit: list[float] | None = None  # the lowest and the highest current
    limit: str | None = None  # why it is at a limit now; a value of `Cause`
    limited_time: float = 0.0  # s, so far
    power: float | None = None  # that it delivers to its node, as in steady state
    soc: float | None = None
    available_power: float | None = None
    energy: SourceEnergy | None = None  # so far


@dataclass(frozen=True)
class BusStatus:
    """One bus now: its voltage, its capacitance and its load."""

    V: float
    c: float
    load: Load


@dataclass(frozen=True, kw_only=True)
class LineStatus:
    """One line now. I is positive from its first end to its second. A live line conducts."""

    between: tuple[str, str]
    r: float
    l: float
    closed: bool
    live: bool
    I: float
    rating: float | None = None
    loading: float | None = None


@dataclass(frozen=True)
class PeerStatus:
    """One pair of peers, and the link between them."""

    between: tuple[str, str]
    link: Impairment | None
    ages: tuple[float | None, float | None]  # of what each of the two last heard from the other
    tampered: bool


@dataclass(frozen=True)
class SignalStatus:
    """The present value of a signal that a controller records."""

    dgu: str
    name: str
    value: float | None


@dataclass(frozen=True, kw_only=True)
class RecentEntry:
    """An entry of the journal. `n` counts the entries of a run."""

    n: int
    t: float | None
    kind: str
    text: str
    do: str | None
    dgu: str | None
    routine: bool = False  # many like it may be folded into one
    topic: str = ""  # of a warning


@dataclass(frozen=True, kw_only=True)
class Status(MessageCounts):
    """The whole grid at the plant time `t`."""

    grid: str
    plant: str
    running: bool
    t: float
    duration: float | None
    period: float
    sigma: float
    clock: str
    speed: float
    can_start_agents: bool
    late_fraction: float
    overruns: int
    dgus: dict[str, DguStatus]
    buses: dict[str, BusStatus]
    lines: list[LineStatus]
    journal: list[RecentEntry]
    signals: list[SignalStatus] = field(default_factory=list)
    peers: list[PeerStatus] = field(default_factory=list)
    sharing_error: float | None = None
    mean_voltage: float | None = None
    # The verdict. An older plant sends none:
    findings: list[Finding] = field(default_factory=list)
    stability: str | None = None
    healthy: bool | None = None
    unserved: list[str] = field(default_factory=list)
    load_margin: float | None = None
    energy: EnergyBalance | None = None  # so far
    day_start: float | None = None  # these two are the fields of `Day`, if the scenario has one
    day_speed: float | None = None
