"""What `check` finds. docs/studies.md defines each field; all is in SI units."""

from dataclasses import dataclass

FORMAT = 1


@dataclass(frozen=True, kw_only=True)
class ContinuousModes:
    stable: bool
    growth_rate: float
    eigenvalues: list[list[float]]


@dataclass(frozen=True, kw_only=True)
class SampledModes:
    stable: bool
    growth_rate: float
    frequency: float
    spectral_radius: float
    eigenvalues: list[list[float]]


@dataclass(frozen=True, kw_only=True)
class Dynamics:
    stable: bool | None = None
    continuous: ContinuousModes | None = None
    sampled: SampledModes | None = None
    delay_margin: float | None = None
    age: float | None
    not_analysed: str = ""


@dataclass(frozen=True, kw_only=True)
class IslandCheck(Dynamics):
    dgus: list[str]
    buses: list[str]
    regulates: bool | None
    certified: bool | None
    reason: str
    covered_by: str | None
    certified_age: float
    power_margins: dict[str, float | None]
    voltages: dict[str, float] | None
    other_equilibria: list[dict[str, float]]
    collapsed: list[str]
    warnings: list[str]


@dataclass(frozen=True, kw_only=True)
class TopologyCheck:
    at: float
    events: list[str]
    stable: bool | None
    regulates: bool | None
    certified: bool | None
    delay_margin: float | None
    certified_age: float
    islands: list[IslandCheck]


@dataclass(frozen=True)
class DguCheck:
    gains: list[float] | None
    max_age: float
    tests: list[str]


@dataclass(frozen=True)
class ForeseenDenial:
    at: float
    dgu: str
    reason: str


@dataclass(frozen=True, kw_only=True)
class Check:
    format: int = FORMAT
    name: str
    verdict: str
    stable: bool | None
    certified: bool | None
    period: float
    dgus: dict[str, DguCheck]
    topologies: list[TopologyCheck]
    skipped: int
    denials: list[ForeseenDenial]
    warnings: list[str]
