"""What the plant tells operators of itself: its telemetry, its status and its progress."""

import numpy as np

from ..bus import messages as m
from .core import Plant
from .grid.events import node_of
from .grid.experiment import plant_time
from .grid.parts import Dgu
from .grid.state import Array
from .recording.journal import Entry, Progress
from .status import BusStatus, DguStatus, LineStatus, RecentEntry, Status


class Telemeter:
    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._seen: list[Array] = []  # the voltages since the last telemetry

    def watch(self) -> None:
        """Call after each step, so that telemetry misses no tick's extreme."""
        physics = self._plant.physics
        if self._seen and len(self._seen[-1]) != physics.shape.dgus:
            self._seen.clear()
        self._seen.append(physics.state[physics.shape.V])

    def telemetry(self) -> m.Telemetry:
        plant = self._plant
        state, shape = plant.physics.state, plant.physics.shape
        seen, self._seen = np.array(self._seen or [state[shape.V]]), []
        channels, period = plant.roster.channels.values(), plant.experiment.period
        return m.Telemetry(
            m.PLANT,
            plant.incarnation,
            plant.time,
            V=state[shape.V].tolist(),
            V_min=seen.min(axis=0).tolist(),
            V_max=seen.max(axis=0).tolist(),
            I=state[shape.I].tolist(),
            u=[channel.u for channel in channels],
            age=[(plant.tick - channel.source) * period for channel in channels],
            bus_V=state[shape.bus_V].tolist(),
            line_I=state[shape.line_I].tolist(),
        )


def progress(plant: Plant) -> Progress:
    physics = plant.physics
    return Progress(
        t=plant.time,
        V=dict(zip(plant.roster.channels, physics.state[physics.shape.V].tolist(), strict=True)),
        late_fraction=plant.late_fraction,
    )


def status(plant: Plant, after: int) -> Status:
    """The whole grid now, with the journal's recent entries whose number exceeds `after`."""
    e, network = plant.experiment, plant.physics.network
    state, shape = plant.physics.state, plant.physics.shape
    dgus = zip(network.dgus, state[shape.V].tolist(), state[shape.I].tolist(), strict=True)
    buses = zip(network.buses, state[shape.bus_V].tolist(), strict=True)
    lines = zip(network.lines, network.live, state[shape.line_I].tolist(), strict=True)
    return Status(
        grid=e.name,
        plant=plant.incarnation,
        running=plant.measured >= 0,
        t=plant.time,
        duration=None if e.ticks is None else plant_time(e.ticks, e.period),
        period=e.period,
        sigma=e.sigma,
        clock=plant.pace.clock,
        speed=plant.pace.speed,
        can_start_agents=plant.supervised,
        late_fraction=plant.late_fraction,
        overruns=plant.overruns,
        **vars(plant.message_counts()),
        dgus={dgu.id: _dgu_status(plant, dgu, V, I) for dgu, V, I in dgus},
        buses={bus.id: BusStatus(V, bus.c, bus.load) for bus, V in buses},
        lines=[LineStatus(**vars(line), live=live, I=I) for line, live, I in lines],
        journal=[_recent(entry) for entry in plant.journal.recent if entry.n > after],
    )


def _recent(entry: Entry) -> RecentEntry:
    fields = entry.fields()
    do, dgu = fields.get("do"), fields.get("dgu")
    return RecentEntry(n=entry.n, t=entry.t, kind=entry.kind, text=entry.text, do=do, dgu=dgu)


def _dgu_status(plant: Plant, dgu: Dgu, V: float, I: float) -> DguStatus:
    channel, member = plant.roster.channels[dgu.id], plant.roster.members.get(dgu.id)
    join = member and member.join
    return DguStatus(
        V=V,
        I=I,
        **dgu.nameplate,
        plugged=dgu.plugged,
        load=dgu.load,
        link=dgu.link,
        state=plant.roster.state(dgu.id),
        breaker_waiting=any(node_of(order.event) == dgu.id for order in plant.operations.breakers),
        u=channel.u,
        age=(plant.tick - channel.source) * plant.experiment.period,
        certified=bool(member and member.attached and member.certificate.tests),
        tests=sorted(member.certificate.tests) if member else [],
        reason=member.certificate.reason if member else "",
        nameplate_differs=member.nameplate_differs if member else "",
        max_age=join.max_age if join else None,
        gains=join.gains if join else None,
        method=join.method if join else None,
        designs=join.designs if join else None,
        pid=join.pid if join else None,
    )
