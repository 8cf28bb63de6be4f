"""The parts of a grid and the things that can happen to it. Everything is in SI units."""

from dataclasses import dataclass

ACTIONS = ("plug", "unplug", "load", "vref", "link", "open", "close", "kill", "start")
KNEE = 0.7  # the default Load.v_min, as a share of the reference


@dataclass(frozen=True)
class Load:
    """A resistance, a constant current and a constant power, in parallel.

    Below `v_min` the last two behave as the resistance that they have at `v_min`.
    """

    r: float | None = None
    i: float = 0.0
    p: float = 0.0
    v_min: float | None = None

    @property
    def conductance(self) -> float:
        return 1 / self.r if self.r else 0.0

    @property
    def nonlinear(self) -> bool:
        return bool(self.i or self.p)

    @property
    def steepest(self) -> float:
        """A bound on |dI/dV| of the last two parts, in siemens."""
        return (self.i + self.p / self.v_min) / self.v_min if self.v_min else 0.0


@dataclass(frozen=True)
class Impairment:
    """Each command is lost with probability `loss`, or delayed by delay + U(0, jitter)."""

    delay: float = 0.0
    jitter: float = 0.0
    loss: float = 0.0


@dataclass(frozen=True)
class Noise:
    """Standard deviations of the voltage and current sensors."""

    v: float = 0.0
    i: float = 0.0


@dataclass(frozen=True)
class Dgu:
    id: str
    rt: float
    lt: float
    ct: float
    vref: float
    vdc: float
    load: Load = Load()
    plugged: bool = True
    link: Impairment | None = None
    noise: Noise | None = None

    @property
    def c(self) -> float:
        """The capacitance at its node, as for a bus."""
        return self.ct


@dataclass(frozen=True)
class Bus:
    """A node without a DGU. If it has no capacitance it is Kron-reduced."""

    id: str
    c: float = 0.0
    load: Load = Load()


@dataclass(frozen=True)
class Line:
    between: tuple[str, str]
    r: float
    l: float = 0.0
    closed: bool = True

    def joins(self, pair: tuple[str, str]) -> bool:
        return self.between in (pair, pair[::-1])


@dataclass(frozen=True)
class Event:
    """One of ACTIONS, or what the plant does by itself: "add" a newcomer, or "trip" a DGU."""

    do: str
    tick: int = 0
    by: str = "scenario"  # or "profile", "operator", "agent", "protection"
    dgu: str | None = None  # a load event may name a bus here
    between: tuple[str, str] | None = None
    load: Load | None = None
    vref: float | None = None
    link: Impairment | None = None
    lines: tuple[Line, ...] = ()  # wired by a plug
    force: bool = False
    unit: Dgu | None = None  # for "add", and for the "start" of a newcomer's agent

    def describe(self) -> str:
        if self.between:
            return f"{self.do} line {self.between[0]}–{self.between[1]}"
        if self.load:
            parts = ((self.load.r, "Ω"), (self.load.i, "A"), (self.load.p, "W"))
            load = " ∥ ".join(f"{value:g} {unit}" for value, unit in parts if value) or "nothing"
            return f"load at {self.dgu} becomes {load}"
        if self.vref:
            return f"reference of DGU {self.dgu} becomes {self.vref:g} V"
        if self.link:
            return (
                f"link of DGU {self.dgu}: delay {self.link.delay * 1e3:g} ms, "
                f"jitter {self.link.jitter * 1e3:g} ms, loss {self.link.loss * 100:g} %"
            )
        if self.do in ("kill", "start"):
            return f"{self.do} the agent of DGU {self.dgu}"
        return f"{self.do} DGU {self.dgu}" + (" by force" if self.force else "")
