"""The grid at one moment, and how an event turns it into the next one.

DGUs and lines are only ever appended, so an index stays valid for a whole run.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from ...bus.errors import BadInputError
from ...bus.limits import MAX_DGUS, MAX_LINES
from .parts import KNEE, Bus, Dgu, Event, Line, Load

# The rate at which a constant current or power can move its node sets the length of the substeps.
FASTEST_LOAD = 5e4  # 1/s
FASTEST_LIVE_LOAD = 4e3  # 1/s; beyond this, the substeps take longer than the time that they cover


def _require_capacitance(node: Dgu | Bus) -> None:
    if node.load.steepest > FASTEST_LOAD * node.c:
        raise BadInputError(
            f"the constant current or power at {node.id} needs a capacitance of at least "
            f"{1.01e6 * node.load.steepest / FASTEST_LOAD:.3g} uF there, to be simulated truly"
        )


def list_ids(ids: Iterable[str]) -> str:
    names = list(ids)
    if len(names) > 2 and names == [str(n + 1) for n in range(len(names))]:
        return f"1 to {len(names)}"
    return ", ".join(names[:12]) + (f" and {len(names) - 12} more" if len(names) > 12 else "")


@dataclass(frozen=True)
class Network:
    dgus: tuple[Dgu, ...]
    lines: tuple[Line, ...] = ()
    buses: tuple[Bus, ...] = ()

    @cached_property
    def nodes(self) -> tuple[Dgu | Bus, ...]:
        return (*self.buses, *self.dgus)

    @cached_property
    def node_index(self) -> dict[str, int]:
        return {node.id: i for i, node in enumerate(self.nodes)}

    @cached_property
    def dgu_index(self) -> dict[str, int]:
        return {dgu.id: i for i, dgu in enumerate(self.dgus)}

    @cached_property
    def live(self) -> tuple[bool, ...]:
        """For each line: it is closed, and no DGU at its ends is unplugged."""
        out = {dgu.id for dgu in self.dgus if not dgu.plugged}
        return tuple(line.closed and out.isdisjoint(line.between) for line in self.lines)

    @cached_property
    def loads(self) -> tuple[Load, ...]:
        return tuple(node.load for node in self.nodes)

    @cached_property
    def circuit_key(self) -> tuple[Any, ...]:
        """Within one run, networks with the same key have the same equations."""
        return self.loads, self.live, tuple((line.r, line.l, line.between) for line in self.lines)

    @cached_property
    def load_rate(self) -> float:
        """In 1/s: how fast the quickest constant current or power can move its node."""
        return max((n.load.steepest / n.c for n in self.nodes if n.load.nonlinear), default=0.0)

    def dgu(self, name: str | None) -> Dgu:
        if name not in self.dgu_index:
            raise BadInputError(
                f'there is no DGU "{name}" (the DGUs are {list_ids(self.dgu_index)})'
            )
        return self.dgus[self.dgu_index[name]]

    def with_knee(self, node: str, load: Load) -> Load:
        """Fill in a load's default `v_min`: from its DGU's reference, or at a bus the lowest."""
        if load.v_min or not load.nonlinear:
            return load
        dgus = [self.dgu(node)] if node in self.dgu_index else self.dgus
        return replace(load, v_min=KNEE * min(dgu.vref for dgu in dgus))

    def after(self, event: Event) -> "Network":
        """The network once `event` has happened. Raises BadInputError if it cannot."""
        if event.between:
            return self._switched(event.between, closed=event.do == "close")
        if event.unit:
            return self._added(event.unit) if event.do == "add" else self
        if event.load and event.dgu in self.node_index and event.dgu not in self.dgu_index:
            return self._with_bus_load(self.node_index[event.dgu], event.load)
        dgu, lines = self.dgu(event.dgu), self.lines
        if event.load:
            dgu = replace(dgu, load=self.with_knee(dgu.id, event.load))
            _require_capacitance(dgu)
        elif event.vref:
            if event.vref >= dgu.vdc and event.by != "agent":
                raise BadInputError(
                    f"DGU {dgu.id} cannot reach {event.vref:g} V from its vdc of {dgu.vdc:g} V"
                )
            dgu = replace(dgu, vref=event.vref)
        elif event.link:
            link = event.link
            dgu = replace(dgu, link=link if link.delay or link.jitter or link.loss else None)
        elif event.do == "plug":
            dgu, lines = replace(dgu, plugged=True), self._wired(dgu.id, event.lines)
        elif event.do in ("unplug", "trip"):
            dgu = replace(dgu, plugged=False)
        at = self.dgu_index[dgu.id]
        return Network((*self.dgus[:at], dgu, *self.dgus[at + 1 :]), lines, self.buses)

    def _added(self, unit: Dgu) -> "Network":
        if unit.id in self.node_index:
            raise BadInputError(f'the id "{unit.id}" is taken')
        if len(self.nodes) >= MAX_DGUS:
            raise BadInputError(f"a grid has at most {MAX_DGUS} DGUs and buses")
        return replace(self, dgus=(*self.dgus, unit))

    def _with_bus_load(self, at: int, load: Load) -> "Network":
        bus = self.buses[at]
        bus = replace(bus, load=self.with_knee(bus.id, load))
        _require_capacitance(bus)
        return replace(self, buses=(*self.buses[:at], bus, *self.buses[at + 1 :]))

    def _switched(self, pair: tuple[str, str], *, closed: bool) -> "Network":
        if not any(line.joins(pair) for line in self.lines):
            raise BadInputError(f'there is no line between "{pair[0]}" and "{pair[1]}"')
        lines = (replace(line, closed=closed) if line.joins(pair) else line for line in self.lines)
        return replace(self, lines=tuple(lines))

    def _wired(self, dgu: str, new: tuple[Line, ...]) -> tuple[Line, ...]:
        """A line to a neighbour that already has one takes its place, so repeats add nothing."""
        lines = list(self.lines)
        for line in new:
            if line.between[0] != dgu or line.between[1] == dgu:
                raise BadInputError(f"a new line must lead from DGU {dgu} to another DGU or a bus")
            if line.between[1] not in self.node_index:
                self.dgu(line.between[1])
            at = next((i for i, old in enumerate(lines) if old.joins(line.between)), None)
            if at is None:
                lines.append(line)
            else:
                lines[at] = replace(line, between=lines[at].between)
        if len(lines) > MAX_LINES:
            raise BadInputError(f"a grid has at most {MAX_LINES} lines")
        return tuple(lines)


@dataclass(frozen=True)
class Experiment:
    """The plant's half of a scenario."""

    name: str
    sigma: float
    period: float
    ticks: int | None  # None: open-ended
    network: Network
    events: tuple[Event, ...] = ()  # in order of time
    seed: int = 0
    switching_frequency: float | None = None  # None: the averaged model
