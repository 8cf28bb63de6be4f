"""What the plant tells operators of itself: its telemetry, its status and its progress."""

from math import isfinite, nan
from typing import Any

import numpy as np

from pnpgrid.bus import messages as m

from .core import Plant
from .grid.coverage import CertifiedPower
from .grid.experiment import plant_time
from .grid.parts import Dgu, PeerPair, loading
from .grid.sharing import Balance
from .grid.state import Array
from .grid.tracking import CertifiedStatus
from .recording.journal import Entry, Held, Joined, Progress
from .status import BusStatus, DguStatus, LineStatus, PeerStatus, RecentEntry, SignalStatus, Status


class Telemeter:
    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._seen: list[Array] = []  # the states since the last telemetry
        self._commands: list[list[float]] = []
        self._signals: list[list[float]] = []

    def watch(self) -> None:
        """Call after each step, so that telemetry misses no tick's extreme."""
        plant = self._plant
        if self._seen and len(self._seen[-1]) != plant.physics.shape.size:
            self._seen, self._commands = [], []
        self._seen.append(plant.physics.state)
        self._commands.append(plant.commands)
        if own := plant.signals.own:
            self._signals.append([plant.signals.values[at] for at in own])

    def telemetry(self) -> m.Telemetry:
        plant = self._plant
        state, shape = plant.physics.state, plant.physics.shape
        channels, period = plant.roster.channels.values(), plant.experiment.period
        u = [channel.u for channel in channels]
        seen, commands = np.array(self._seen or [state]), np.array(self._commands or [u])
        self._seen, self._commands = [], []
        low, high = seen.min(axis=0), seen.max(axis=0)
        parts = {
            name + suffix: values[getattr(shape, name)].tolist()
            for name in ("V", "I", "bus_V", "line_I")
            for suffix, values in (("", state), ("_min", low), ("_max", high))
        }
        return m.Telemetry(
            m.PLANT,
            plant.incarnation,
            plant.time,
            **parts,
            **self._of_signals(),
            u=u,
            u_min=commands.min(axis=0).tolist(),
            u_max=commands.max(axis=0).tolist(),
            age=[(plant.tick - channel.source) * period for channel in channels],
        )

    def _of_signals(self) -> dict[str, Any]:
        signals = self._plant.signals
        if not signals.own:
            return {}
        now = [signals.values[at] for at in signals.own]
        seen = np.array([now, *(row + [nan] * (len(now) - len(row)) for row in self._signals)])
        self._signals = []
        parts = {"": seen[0], "_min": np.fmin.reduce(seen), "_max": np.fmax.reduce(seen)}
        return {f"signals{end}": list(map(_known, x.tolist())) for end, x in parts.items()}


def _known(value: float) -> float | None:
    return value if isfinite(value) else None


def progress(plant: Plant) -> Progress:
    physics, uncertified = plant.physics, dict[str, list[str]]()
    for dgu, standing in plant.certification.statuses().items():
        if not standing.certified:
            uncertified.setdefault(standing.reason, []).append(dgu)
    return Progress(
        t=plant.time,
        V=dict(zip(plant.roster.channels, physics.state[physics.shape.V].tolist(), strict=True)),
        late_fraction=plant.late_fraction,
        uncertified=uncertified,
    )


def status(plant: Plant, after: int) -> Status:
    """The whole grid now, with the journal's recent entries whose number exceeds `after`."""
    e, network = plant.experiment, plant.physics.network
    state, shape = plant.physics.state, plant.physics.shape
    dgus = zip(network.dgus, state[shape.V].tolist(), state[shape.I].tolist(), strict=True)
    buses = zip(network.buses, state[shape.bus_V].tolist(), strict=True)
    lines = zip(network.lines, network.live, state[shape.line_I].tolist(), strict=True)
    statuses, powers = plant.certification.statuses(), plant.certification.certified_powers()
    balance = Balance(network)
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
        dgus={
            dgu.id: _dgu_status(plant, dgu, V, I, statuses[dgu.id], powers.get(dgu.id))
            for dgu, V, I in dgus
        },
        buses={bus.id: BusStatus(V, bus.c, bus.load) for bus, V in buses},
        lines=[
            LineStatus(**vars(line), live=live, I=I, loading=loading(I, line.rating))
            for line, live, I in lines
        ],
        journal=[_recent(entry) for entry in plant.journal.recent if entry.n > after],
        signals=[
            SignalStatus(*plant.signals.columns[at][1:3], _known(plant.signals.values[at]))
            for at in plant.signals.own
        ],
        peers=[_peer_status(plant, pair) for pair in network.peers],
        sharing_error=float(balance.error(state)) if balance.applies else None,
        mean_voltage=float(balance.mean_voltage(state)) if balance.applies else None,
    )


def _peer_status(plant: Plant, pair: PeerPair) -> PeerStatus:
    def age(hearer: str, sender: str) -> float | None:
        tick = plant.peers.ways[hearer][sender].tick
        return None if tick is None else plant_time(plant.tick - tick, plant.experiment.period)

    ages = age(*pair.between), age(*pair.between[::-1])
    return PeerStatus(pair.between, pair.link, ages, bool(pair.tampering))


def _recent(entry: Entry) -> RecentEntry:
    fields = entry.fields()
    do, dgu = fields.get("do"), fields.get("dgu")
    routine = isinstance(entry, Held) or (isinstance(entry, Joined) and bool(entry.tests))
    return RecentEntry(
        n=entry.n, t=entry.t, kind=entry.kind, text=entry.text, do=do, dgu=dgu, routine=routine
    )


def _dgu_status(
    plant: Plant,
    dgu: Dgu,
    V: float,
    I: float,
    standing: CertifiedStatus,
    power: CertifiedPower | None,
) -> DguStatus:
    channel, member = plant.roster.channels[dgu.id], plant.roster.members.get(dgu.id)
    join = member and member.join
    return DguStatus(
        V=V,
        I=I,
        **vars(dgu.hardware),
        vref=dgu.vref,
        plugged=dgu.plugged,
        load=dgu.load,
        link=dgu.link,
        state=plant.roster.state(dgu.id),
        breaker_waiting=any(order.event.node == dgu.id for order in plant.operations.breakers),
        u=channel.u,
        age=(plant.tick - channel.source) * plant.experiment.period,
        **standing._asdict(),
        constant_power=power.constant_power if power else None,
        power_margin=power.margin if power else None,
        i_trip=dgu.i_trip,
        loading=loading(I, dgu.rating),
        droop=dgu.droop,
        layer=join.layer if join else None,
        sharing=dgu.sharing,
        bias=dgu.bias,
        tests=sorted(member.certificate.tests) if member else [],
        nameplate_differs=member.nameplate_differs if member else "",
        max_age=join.max_age if join else None,
        gains=join.gains if join else None,
        method=join.method if join else None,
        designs=join.designs if join else None,
        pid=join.pid if join else None,
    )
