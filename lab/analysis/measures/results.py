"""What the analysis of a run finds. docs/analysis.md defines each field; all is in SI units."""

from dataclasses import dataclass

from pnpgrid.plant.grid.parts import Bias
from pnpgrid.plant.recording.journal import Published

FORMAT = 1


@dataclass(frozen=True, kw_only=True)
class Timing:
    clock: str
    speed: float | None
    real_time: bool
    ticks: int
    wall_time: float
    commands: int
    late_fraction: float
    overruns: int
    worst_lag: float


@dataclass(frozen=True)
class SignalResult:
    final: float | None
    min: float | None
    max: float | None


@dataclass(frozen=True, kw_only=True)
class DguResult:
    gains: list[float] | None
    method: str | None
    max_age: float | None
    designs: int
    pids: list[int]
    tests: list[str]
    certified: bool
    reason: str
    covered_by: str | None
    proved: bool | None
    floor_voltage: float | None
    constant_power: float | None
    power_margin: float | None
    uncertified_time: float
    uncertified_intervals: list[list[float]]
    saturated_time: float
    late_fraction: float
    oldest_command: float
    has_agent: bool
    starved: bool  # at the end, none of its agent's commands has come through for long
    plugged: bool
    vref: float
    final_voltage: float
    final_current: float
    final_error: float
    offset: float
    settled: bool
    v_min: float
    v_max: float
    i_min: float
    i_max: float
    peak_current: float
    rating: float | None
    loading: float | None
    peak_loading: float | None
    overload_time: float
    signals: dict[str, SignalResult]
    droop: float
    sharing: bool
    layer: str | None
    bias: Bias | None


@dataclass(frozen=True, kw_only=True)
class BusResult:
    final_voltage: float
    settled: bool
    v_min: float
    v_max: float


@dataclass(frozen=True)
class LineResult:
    between: list[str]
    final_current: float
    peak_current: float
    losses: float
    rating: float | None
    loading: float | None
    peak_loading: float | None
    overload_time: float


@dataclass(frozen=True)
class LowestBus:
    id: str
    v_min: float
    final_voltage: float


@dataclass(frozen=True, kw_only=True)
class Excursion:
    node: str
    at: float
    voltage: float
    reference: float
    share: float  # of the reference, by which it lay above; negative if below


@dataclass(frozen=True, kw_only=True)
class DguResponse:
    """One DGU in one window."""

    peak_deviation: float
    settling_time: float | None
    final_error: float


@dataclass(frozen=True, kw_only=True)
class Response:
    """The window from the black start, or from an event, to the next electrical event."""

    until: float
    outcome: str
    rest_time: float | None
    peak_deviation: float
    worst_dgu: str
    overshoot: float
    v_min: float
    v_max: float
    peak_current: float
    settled: bool
    settling_time: float | None
    final_error: float
    profile_steps: int
    sharing_error: float | None = None
    sharing_time: float | None = None
    mean_voltage: float | None = None
    dgus: dict[str, DguResponse] | None  # None if there are too many to list


@dataclass(frozen=True, kw_only=True)
class EventHeading:
    at: float
    do: str
    dgu: str | None
    between: list[str] | None
    by: str
    forced: bool
    text: str


@dataclass(frozen=True, kw_only=True)
class EventResult(Response, EventHeading):
    pass


@dataclass(frozen=True)
class DenialResult:
    at: float
    do: str
    dgu: str | None
    by: str
    reason: str


@dataclass(frozen=True)
class TripResult:
    at: float
    dgu: str
    text: str


@dataclass(frozen=True, kw_only=True)
class TrafficResult:
    counted_until: float | None
    published: list[Published]
    subscribed: dict[str, list[str] | None]
    dropped: dict[str, int]
    dropped_by_agents: dict[str, int]


@dataclass(frozen=True)
class LogsResult:
    missing: list[str]
    unreadable_lines: int


@dataclass(frozen=True)
class UnstableRest:
    dgus: list[str]
    growth_rate: float


@dataclass(frozen=True)
class PeerResult:
    between: list[str]
    age: float | None  # the greater of its two ends'; None if either has heard nothing
    same_island: bool
    tampered: bool
    winding_up: bool  # its z is still ramping


@dataclass(frozen=True, kw_only=True)
class GroupResult:
    dgus: list[str]
    error: float
    mean_voltage: float
    mean_reference: float


@dataclass(frozen=True, kw_only=True)
class SharingResult:
    """At the end of the run."""

    error: float | None  # of the worst group
    error_range: list[float] | None  # over the last ticks
    mean_voltage: float | None  # of the largest group
    mean_reference: float | None
    groups: list[GroupResult]
    at_limit: list[str]
    peers: list[PeerResult]


@dataclass(frozen=True, kw_only=True)
class Report:
    format: int = FORMAT
    name: str
    verdict: str
    outcome: str
    certified_throughout: bool
    complete: bool
    ended: str
    duration: float
    period: float
    model: str
    band: float
    v_min: float
    v_max: float
    peak_current: float
    losses: float
    energy_lost: float
    lowest_bus: LowestBus | None
    start: str
    noise_floor: float | None
    unstable_rests: list[UnstableRest]
    excursions: list[Excursion]
    timing: Timing
    dgus: dict[str, DguResult]
    buses: dict[str, BusResult]
    lines: list[LineResult]
    black_start: Response
    events: list[EventResult]
    denials: list[DenialResult]
    trips: list[TripResult]
    sharing: SharingResult | None
    agent_to_agent_messages: int | None
    peer_messages: int | None
    unattributed_messages: int | None
    traffic: TrafficResult
    logs: LogsResult
    failures: list[str]
    warnings: list[str]
