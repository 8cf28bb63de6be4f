"""What the analysis of a run finds. docs/analysis.md defines each field; all is in SI units."""

from dataclasses import dataclass

from pnpgrid.plant.grid.energy import EnergyBalance, SourceEnergy
from pnpgrid.plant.grid.findings import Finding
from pnpgrid.plant.grid.parts import Bias
from pnpgrid.plant.recording.journal import Published

FORMAT = 1  # the version of the report's JSON


@dataclass(frozen=True, kw_only=True)
class Timing:
    """How well the run kept to its clock, and how many commands came in time."""

    clock: str  # "realtime", "lockstep" or "offline"
    speed: float | None  # plant seconds in a second of wall time; None unless the clock is realtime
    real_time: bool  # the realtime clock at speed 1, with no overrun
    ticks: int  # periods that were stepped
    wall_time: float  # s, from the first tick to the last
    commands: int  # that were due from joined agents
    late_fraction: float  # the share of those that did not take effect at the next tick
    overruns: int  # ticks that began more than a period late
    worst_lag: float  # s by which a tick began late


@dataclass(frozen=True)
class SignalResult:
    """A signal that a controller records, in its own unit. None stands for no value."""

    final: float | None
    min: float | None
    max: float | None


@dataclass(frozen=True, kw_only=True)
class DguResult:
    """One DGU over the whole run. What an agent declares is taken from its last agent."""

    gains: list[float] | None  # k1, k2 and k3
    method: str | None  # by which the gains were designed
    max_age: float | None  # s: the oldest command that the agent allows for
    designs: int  # of gains, by all its agents
    pids: list[int]  # the process ids of all its agents
    tests: list[str]  # the stability tests that its own gains pass
    certified: bool  # whether its island is certified at the end
    reason: str  # why the island is not certified, or empty
    covered_by: str | None  # the test that certifies the island
    proved: bool | None  # False if the certificate relies on evidence, not on a proof
    floor_voltage: float | None  # V, above which its constant power is certified
    constant_power: float | None  # W, drawn at its own node
    power_margin: float | None  # W of further constant power that would be certified
    uncertified_time: float  # s
    uncertified_intervals: list[list[float]]  # the start and the end of each, in s
    saturated_time: float  # s with its command or its bridge at an end of its range
    limited_time: float  # s at a limit of its current or of its source
    soc: SignalResult | None  # its battery's state of charge
    energy: SourceEnergy  # J
    late_fraction: float  # the share of its commands that did not come in time
    oldest_command: float  # s: the greatest age that a command reached
    has_agent: bool  # at the end
    starved: bool  # at the end, none of its agent's commands has come through for long
    plugged: bool  # at the end
    vref: float  # V, at the end
    final_voltage: float  # V
    final_current: float  # A, without switching ripple
    final_error: float  # V - Vref at the end
    offset: float  # the same, without switching ripple
    settled: bool  # its voltage ends within the band around its reference
    v_min: float  # V, once it has come up
    v_max: float  # V
    i_min: float  # A
    i_max: float  # A
    peak_current: float  # A: the largest |I|
    rating: float | None  # A
    loading: float | None  # |I| as a share of the rating, at the end
    peak_loading: float | None  # the same, at its largest
    overload_time: float  # s beyond the rating
    signals: dict[str, SignalResult]  # its controller's own, by name
    droop: float  # Ω
    sharing: bool  # whether sharing is on at the end
    sharing_limit: float | None  # the share of vref by which the built-in sharing may shift it
    layer: str | None  # the user's own second layer
    bias: Bias | None  # what its sensors read too much


@dataclass(frozen=True, kw_only=True)
class BusResult:
    """One bus over the whole run."""

    final_voltage: float  # V
    settled: bool  # its voltage ends in steady state; a bus has no reference
    v_min: float  # V, once it has come up
    v_max: float  # V


@dataclass(frozen=True)
class LineResult:
    """One line over the whole run."""

    between: list[str]  # the ids of its two ends
    final_current: float  # A, from the first end to the second, without switching ripple
    peak_current: float  # A, in either direction
    losses: float  # W, at the end
    rating: float | None  # A
    loading: float | None  # |I| as a share of the rating, at the end
    peak_loading: float | None  # the same, at its largest
    overload_time: float  # s beyond the rating


@dataclass(frozen=True)
class LowestBus:
    """The bus whose voltage fell lowest, among those that are fed at the end if any is."""

    id: str
    v_min: float  # V
    final_voltage: float  # V


@dataclass(frozen=True, kw_only=True)
class Excursion:
    """A node's worst voltage that was more than 20 % above, or below, its reference."""

    node: str
    at: float  # s
    voltage: float  # V
    reference: float  # V
    share: float  # of the reference, by which the voltage lay above it; negative if below


@dataclass(frozen=True, kw_only=True)
class DguResponse:
    """One DGU in one window."""

    peak_deviation: float  # V: the largest |V - Vref|
    peak_change: float  # V: the largest move from the voltage just before the window
    settling_time: float | None  # s; None if it has not settled
    final_error: float  # V - Vref at the end of the window


@dataclass(frozen=True, kw_only=True)
class Response:
    """The window from the black start, or from an event, to the next electrical event.

    Each figure is the worst among the plugged DGUs and the DGU that the event names.
    """

    until: float  # s: the end of the window
    outcome: str  # one of `OUTCOMES`, at the end of the window
    rest_time: float | None  # s until steady state; None if that is not reached
    peak_deviation: float  # V: the largest |V - Vref|
    worst_dgu: str  # the DGU with that deviation
    peak_change: float  # V: the largest move of a voltage from where it was just before
    load_margin: float | None  # the factor by which all constant power could grow, at the end
    overshoot: float  # V: the largest V - Vref, or 0
    v_min: float  # V
    v_max: float  # V
    peak_current: float  # A
    settled: bool  # the voltages end within the band around their references
    settling_time: float | None  # s; None if they have not settled
    final_error: float  # V: |V - Vref| at the end of the window
    profile_steps: int  # steps of load profiles within the window
    sharing_error: float | None = None  # the highest less the lowest loading, at the end
    sharing_time: float | None = None  # s until the loadings stay equal
    mean_voltage: float | None = None  # V at the end, weighted by the ratings
    dgus: dict[str, DguResponse] | None  # None if there are too many to list


@dataclass(frozen=True, kw_only=True)
class EventHeading:
    """What happened in an event, and when."""

    at: float  # s
    do: str  # its kind, such as "plug"
    dgu: str | None  # the DGU or the bus that it names
    between: list[str] | None  # the two ends of the line or the peers that it names
    by: str  # who caused it
    forced: bool  # it is a plug-in with `force`
    text: str  # the event in words


@dataclass(frozen=True, kw_only=True)
class EventResult(Response, EventHeading):
    """An event together with the figures of its window."""


@dataclass(frozen=True)
class DenialResult:
    """A request that the plant did not carry out."""

    at: float  # s
    do: str  # the kind of event that was asked for
    dgu: str | None
    by: str  # who asked
    reason: str


@dataclass(frozen=True)
class TripResult:
    """A DGU that the protection switched off."""

    at: float  # s
    dgu: str
    text: str  # the trip in words


@dataclass(frozen=True, kw_only=True)
class TrafficResult:
    """The messages that the plant saw on the grid's topics."""

    counted_until: float | None  # s; None if nothing was counted
    published: list[Published]  # how many messages each sender put on each topic
    subscribed: dict[str, list[str] | None]  # the topics that each DGU's agent declared
    dropped: dict[str, int]  # messages that the plant dropped, by cause
    dropped_by_agents: dict[str, int]  # messages that the agents dropped


@dataclass(frozen=True)
class LogsResult:
    """What is lacking from the agents' own logs."""

    missing: list[str]  # DGUs that had an agent whose log is not in the folder
    unreadable_lines: int


@dataclass(frozen=True)
class UnstableEquilibrium:
    """An island that ended in steady state, but at an unstable equilibrium."""

    dgus: list[str]
    growth_rate: float  # 1/s, of a disturbance


@dataclass(frozen=True, kw_only=True)
class UncertifiedCause:
    """All the time that was uncertified for one kind of reason. Causes may overlap in time."""

    reason: str  # the one that held for longest
    nodes: list[str]  # the ids of the DGUs and buses that caused it
    time: float  # s, for the DGU that it affected for longest


@dataclass(frozen=True)
class PeerResult:
    """One pair of peers at the end of the run."""

    between: list[str]
    age: float | None  # s, of the newest message at the worse end; None if an end heard nothing
    same_island: bool
    tampered: bool  # an event makes their messages false
    winding_up: bool  # its z is still ramping


@dataclass(frozen=True, kw_only=True)
class GroupResult:
    """DGUs whose loadings are compared: those of an island, and of islands that peers tie to it."""

    dgus: list[str]
    error: float  # the highest less the lowest loading
    mean_voltage: float  # V, weighted by the ratings
    mean_reference: float  # V, weighted likewise


@dataclass(frozen=True, kw_only=True)
class SharingResult:
    """How well the load is shared at the end of the run. None stands for no group."""

    error: float | None  # of the worst group
    error_range: list[float] | None  # the least and the greatest error over the last ticks
    mean_voltage: float | None  # V, of the largest group
    mean_reference: float | None  # V, of the largest group
    groups: list[GroupResult]  # the largest first
    at_limit: list[str]  # the DGUs whose reference is shifted as far as it may be
    peers: list[PeerResult]


@dataclass(frozen=True, kw_only=True)
class Report:
    """All that `pnpgrid report --json` prints."""

    format: int = FORMAT
    name: str
    verdict: str  # the texts of all findings
    findings: list[Finding]  # the worst first
    stability: str  # of the worst island at the end; one of `STABILITIES`
    healthy: bool  # it ended at rest, certified or stable, and without a failure among the findings
    unserved: list[str]  # the ids of the nodes whose load ends without supply
    unserved_time: float  # s in which any load had none
    load_margin: float | None  # the factor by which all constant power could grow, at the end
    outcome: str  # one of `OUTCOMES`
    certified_throughout: bool  # no DGU has any uncertified time
    uncertified_causes: list[UncertifiedCause]  # the longest first
    complete: bool  # the run reached its end, or was stopped in order
    ended: str  # how the run ended, in words
    duration: float  # s
    period: float  # s
    model: str  # "averaged" or "switching"
    band: float  # the share of its reference within which a voltage is settled
    v_min: float  # V, over all nodes
    v_max: float  # V
    peak_current: float  # A, over all DGUs
    losses: float  # W in the lines, at the end
    energy_lost: float  # J in the lines, over the whole run
    energy: EnergyBalance
    lowest_bus: LowestBus | None
    start: str  # "black" or "equilibrium"
    noise_floor: float | None  # V RMS, of the noisiest voltage; None without sensor noise
    unstable_rests: list[UnstableEquilibrium]
    excursions: list[Excursion]  # the largest first
    timing: Timing
    dgus: dict[str, DguResult]
    buses: dict[str, BusResult]
    lines: list[LineResult]
    black_start: Response  # the window before the first event, whatever `start` is
    events: list[EventResult]
    denials: list[DenialResult]
    trips: list[TripResult]
    sharing: SharingResult | None
    agent_to_agent_messages: int | None  # these three are None if nothing was counted
    peer_messages: int | None  # those of them between declared peers
    unattributed_messages: int | None  # messages that no sender can be credited with
    traffic: TrafficResult
    logs: LogsResult
    failures: list[str]  # any of these makes `pnpgrid run` exit with 1
    warnings: list[str]  # the texts of the findings that no other field states
