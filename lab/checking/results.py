"""What `check` finds. docs/studies.md defines each field; all is in SI units."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from pnpgrid.lab.output.plain_data import as_data
from pnpgrid.lab.output.shown import IN_JSON, Block, Shown, cut_short
from pnpgrid.lab.output.wording import milliseconds
from pnpgrid.plant.grid.wording import list_ids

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
    currents: dict[str, float] | None
    sharing_error: float | None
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


_SHOWN = 40  # rows of the table, and warnings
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


def _mode(real: float, imaginary: float) -> str:
    return f"{real:+.3g}" + (f" ± {imaginary:.0f}j" if imaginary >= 0.5 else "")


def _age(age: float | None) -> str:
    return "-" if age is None else f"{milliseconds(age)} ms" if age else "none"


def _row(topology: TopologyCheck, island: IslandCheck) -> tuple[str, ...]:
    events, sampled = topology.events, island.sampled
    after = events[0] + f" (+{len(events) - 1})" * (len(events) > 1) if events else "the start"
    first = island is topology.islands[0]
    return (
        *((f"{topology.at:g} s", after) if first else ("", "")),
        list_ids(island.dgus),
        _mode(*island.continuous.eigenvalues[0]) if island.continuous else "-",
        _mode(sampled.growth_rate, sampled.frequency) if sampled else "-",
        *map(_age, (island.age, island.delay_margin, island.certified_age)),
        {True: "yes", False: "NO", None: "unknown"}[island.certified],
        {True: "stable", False: "UNSTABLE", None: "not analysed"}[island.stable]
        + ", COLLAPSED" * bool(island.collapsed),
    )


def _urgency(island: IslandCheck) -> tuple[bool, ...]:
    return island.stable is not False, not island.collapsed, island.certified is not False


@dataclass(frozen=True, kw_only=True, repr=False)
class Check(Shown):
    """Each grid that a scenario passes through: is it stable, and is it certified?"""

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

    def to_dict(self) -> dict[str, Any]:
        """What `pnpgrid check --json` prints."""
        return as_data(self)

    def _blocks(self) -> Iterator[Block]:
        found = [(t, island) for t in self.topologies for island in t.islands]
        urgent = sorted(range(len(found)), key=lambda i: _urgency(found[i][1]))
        rows = []
        for i in (*sorted(urgent[:_SHOWN]), *urgent[_SHOWN:]):
            topology, island = found[i]
            cut = len(found) > _SHOWN  # then every row names its topology
            rows.append(_row(replace(topology, islands=[island]) if cut else topology, island))
        yield from cut_short([_HEADER, *rows], _SHOWN, IN_JSON)
        yield _LEGEND
        notes = dict.fromkeys(island.not_analysed for _, island in found if island.not_analysed)
        lines = [f"warning: {text}" for text in self.warnings]
        lines += [f"not analysed: {text}" for text in notes]
        more = [f"and {len(lines) - _SHOWN} more{IN_JSON}"] * (len(lines) > _SHOWN)
        yield "\n".join([*lines[:_SHOWN], *more, self.verdict])
