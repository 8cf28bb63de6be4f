"""The result of `check`, and its table. Values are in SI units; see also docs/studies.md."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pnpgrid.lab.output.plain_data import as_data
from pnpgrid.lab.output.shown import IN_JSON, Block, Shown, cut_short
from pnpgrid.lab.output.wording import milliseconds
from pnpgrid.plant.grid.findings import Finding, as_lines, headline
from pnpgrid.plant.grid.wording import list_ids

FORMAT = 1  # the version of the JSON


@dataclass(frozen=True, kw_only=True)
class ContinuousModes:
    """An island's modes under ideal feedback, without sampling or delay."""

    stable: bool
    growth_rate: float  # 1/s: the largest real part; above 0 is unstable
    eigenvalues: list[list[float]]  # 1/s: [real, imaginary] for each, the rightmost first


@dataclass(frozen=True, kw_only=True)
class SampledModes:
    """An island's modes as it runs, with the period and the delays of the links."""

    stable: bool
    growth_rate: float  # 1/s, of the least damped mode
    frequency: float  # rad/s, of that mode; it may be an alias
    spectral_radius: float  # the largest modulus of an eigenvalue; below 1 is stable
    eigenvalues: list[list[float]]  # over one tick: [real, imaginary] for each, the largest first


@dataclass(frozen=True, kw_only=True)
class Dynamics:
    """The linear analysis of one island. A field is None if it was not analysed."""

    stable: bool | None = None  # that of `sampled`
    continuous: ContinuousModes | None = None
    sampled: SampledModes | None = None
    delay_margin: float | None = None  # s: the largest stable age, constant and equal for all DGUs
    age: float | None  # s, of the oldest command; None if every DGU holds its command
    not_analysed: str = ""  # why a field is None, or only a bound


@dataclass(frozen=True, kw_only=True)
class IslandCheck(Dynamics):
    """All that is found for one island. Voltages and currents are those at its equilibrium."""

    dgus: list[str]  # ids
    buses: list[str]  # ids
    stability: str  # one of `STABILITIES`
    load_margin: float | None  # the factor by which all constant power could grow
    floors: dict[str, float]  # V, by node id: the voltages above which it is certified
    regulates: bool | None  # false if a command is held or saturates, or a DGU is at a limit
    certified: bool | None  # None if that cannot be known before a run
    reason: str  # why the island is uncertified
    covered_by: str | None  # the test that covers the island
    certified_age: float  # s: the largest command age at which one test covers the island, or 0
    power_margins: dict[str, float | None]  # W more of constant power that each DGU may feed
    voltages: dict[str, float] | None  # V, by node id
    currents: dict[str, float] | None  # A, by DGU id, positive towards the grid
    sharing_error: float | None  # the highest I/rating minus the lowest
    other_equilibria: list[dict[str, float]]  # the voltages at equilibria that are not reached
    collapsed: list[str]  # the ids of the nodes whose voltages have collapsed, the lowest first
    limited: list[str]  # the ids of the DGUs that are at a limit of their current or their source
    socs: dict[str, float]  # the state of charge that is foreseen for each battery, by DGU id
    warnings: list[str]  # the worst first


@dataclass(frozen=True, kw_only=True)
class TopologyCheck:
    """One grid that the scenario passes through. Each verdict is the worst of its islands'."""

    at: float  # s: when this topology first arises
    events: list[str]  # that lead to it, in words
    stability: str
    healthy: bool
    unserved: list[str]  # the ids of the nodes whose load has no supply
    load_margin: float | None
    stable: bool | None
    regulates: bool | None
    certified: bool | None
    delay_margin: float | None  # s
    certified_age: float  # s
    islands: list[IslandCheck]


@dataclass(frozen=True)
class DguCheck:
    """What one DGU's agent will run."""

    gains: list[float] | None  # k1, k2, k3; None for the user's class or a skipped design
    max_age: float  # s: its age limit for commands
    tests: list[str]  # that the gains pass


@dataclass(frozen=True)
class ForeseenDenial:
    """An event that the plant will deny."""

    at: float  # s
    dgu: str  # or the bus that it names
    reason: str
    do: str = "plug"


_MOST_SHOWN = 40  # rows of the table, and lines of warnings
_HEADER = (
    *("from", "after", "DGUs", "continuous", "sampled", "age"),
    *("delay margin", "certified age", "certified", "verdict"),
)
_LEGEND = (
    "continuous, sampled: the rightmost eigenvalue in 1/s, with ideal feedback, and as run.\n"
    "delay margin: the oldest commands, the same constant age for all, that this grid bears;\n"
    "  the plant discards those older than max_age, whatever the margin.\n"
    "certified age: what the certificates guarantee for any grid and any pattern of ages.\n"
    "certified: its gains, ages, lines and loads are covered together; with loss or long jitter\n"
    "  that is unknown, since it depends on chance."
)


_CERTIFIED_WORDS = {True: "yes", False: "NO", None: "unknown"}
_STABLE_WORDS = {True: "stable", False: "UNSTABLE", None: "not analysed"}


def _mode_text(real: float, imaginary: float) -> str:
    return f"{real:+.3g} ± {imaginary:.0f}j" if imaginary >= 0.5 else f"{real:+.3g}"


def _age_text(age: float | None) -> str:
    if age is None:
        return "-"
    return f"{milliseconds(age)} ms" if age else "none"


def _events_text(events: list[str]) -> str:
    if not events:
        return "the start"
    first, *others = events
    return f"{first} (+{len(others)})" if others else first


def _row(topology: TopologyCheck, island: IslandCheck, *, names_topology: bool) -> tuple[str, ...]:
    """Return an island's cells, in the order of `_HEADER`."""
    continuous, sampled = island.continuous, island.sampled
    verdict = "unknown" if island.stability == "unknown" else _STABLE_WORDS[island.stable]
    at_limit = f"; {list_ids(island.limited, 3)} at a limit" if island.limited else ""
    return (
        f"{topology.at:g} s" if names_topology else "",
        _events_text(topology.events) if names_topology else "",
        list_ids(island.dgus),
        _mode_text(*continuous.eigenvalues[0]) if continuous else "-",
        _mode_text(sampled.growth_rate, sampled.frequency) if sampled else "-",
        _age_text(island.age),
        _age_text(island.delay_margin),
        _age_text(island.certified_age),
        _CERTIFIED_WORDS[island.certified],
        f"{verdict}, COLLAPSED" if island.collapsed else verdict + at_limit,
    )


def _worst_first(island: IslandCheck) -> tuple[bool, ...]:
    """Return a sort key that puts unstable islands first, then collapsed, then uncertified."""
    return island.stable is not False, not island.collapsed, island.certified is not False


@dataclass(frozen=True, kw_only=True, repr=False)
class Check(Shown):
    """Whether each grid that a scenario passes through is stable, and whether it is certified."""

    format: int = FORMAT
    name: str  # of the scenario
    verdict: str  # the texts of all findings
    findings: list[Finding]  # the worst first, with similar findings merged
    stability: str  # the worst of all topologies; a skipped one is unknown
    healthy: bool  # every topology is
    load_margin: float | None  # the least of the topologies that were analysed
    stable: bool | None  # false if any island is unstable; else None if any was not analysed
    certified: bool | None  # false if any island is uncertified; else None if any is unknown
    period: float  # s
    dgus: dict[str, DguCheck]  # by id
    topologies: list[TopologyCheck]  # in order of time
    skipped: int  # topologies that were not analysed, because there are too many
    denials: list[ForeseenDenial]
    warnings: list[str]  # the worst first, with similar warnings merged

    def to_dict(self) -> dict[str, Any]:
        """Return the data that `pnpgrid check --json` prints."""
        return as_data(self)

    def _blocks(self) -> Iterator[Block]:
        yield from cut_short([_HEADER, *self._rows()], _MOST_SHOWN, IN_JSON)
        yield _LEGEND
        islands = [island for topology in self.topologies for island in topology.islands]
        # If an island's stability is unknown, a finding says why.
        notes = (island.not_analysed for island in islands if island.stability != "unknown")
        lines = as_lines(self.findings)
        lines += [f"not analysed: {text}" for text in dict.fromkeys(notes) if text]
        if len(lines) > _MOST_SHOWN:
            lines = [*lines[:_MOST_SHOWN], f"and {len(lines) - _MOST_SHOWN} more{IN_JSON}"]
        yield "\n".join([headline(healthy=self.healthy, stability=self.stability), *lines])

    def _rows(self) -> list[tuple[str, ...]]:
        """Return a row for each island. The worst `_MOST_SHOWN` come first, in order of time."""
        entries = [
            (topology, island) for topology in self.topologies for island in topology.islands
        ]
        keys = [_worst_first(island) for _, island in entries]
        ranked = sorted(range(len(entries)), key=lambda i: keys[i])
        is_cut = len(entries) > _MOST_SHOWN  # then the row that names a topology may be missing
        rows = []
        for i in (*sorted(ranked[:_MOST_SHOWN]), *ranked[_MOST_SHOWN:]):
            topology, island = entries[i]
            names_topology = is_cut or island is topology.islands[0]
            rows.append(_row(topology, island, names_topology=names_topology))
        return rows
