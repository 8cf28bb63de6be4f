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
    """Collects the extremes of all ticks between two telemetry messages."""

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._seen: list[Array] = []  # the states since the last telemetry
        self._commands: list[list[float]] = []
        self._signals: list[list[float]] = []

    def watch(self) -> None:
        """Take the present values. Call it after each step, so that no tick's extreme is missed."""
        plant = self._plant
        if self._seen and len(self._seen[-1]) != plant.grid.shape.size:
            self._seen, self._commands = [], []
        self._seen.append(plant.grid.state)
        self._commands.append(plant.commands)
        if own := plant.signals.own:
            self._signals.append([plant.signals.values[at] for at in own])

    def telemetry(self) -> m.Telemetry:
        """Return the present values, with their extremes since the last call."""
        plant = self._plant
        state, shape = plant.grid.state, plant.grid.shape
        channels, period = plant.roster.channels.values(), plant.experiment.period
        u = [channel.u for channel in channels]
        seen, commands = np.array(self._seen or [state]), np.array(self._commands or [u])
        self._seen, self._commands = [], []
        low, high = seen.min(axis=0), seen.max(axis=0)
        parts = {}
        for name in ("V", "I", "bus_V", "line_I"):
            place = getattr(shape, name)
            parts[name] = state[place].tolist()
            parts[f"{name}_min"], parts[f"{name}_max"] = low[place].tolist(), high[place].tolist()
        return m.Telemetry(
            m.PLANT,
            plant.incarnation,
            plant.time,
            **parts,
            **self._signal_fields(),
            u=u,
            u_min=commands.min(axis=0).tolist(),
            u_max=commands.max(axis=0).tolist(),
            age=[(plant.tick - channel.source) * period for channel in channels],
        )

    def _signal_fields(self) -> dict[str, Any]:
        signals = self._plant.signals
        if not signals.own:
            return {}
        now = [signals.values[at] for at in signals.own]
        seen = np.array([now, *(row + [nan] * (len(now) - len(row)) for row in self._signals)])
        self._signals = []
        parts = {"": seen[0], "_min": np.fmin.reduce(seen), "_max": np.fmax.reduce(seen)}
        return {f"signals{end}": list(map(_finite_or_none, x.tolist())) for end, x in parts.items()}


def _finite_or_none(value: float) -> float | None:
    return value if isfinite(value) else None


def progress(plant: Plant) -> Progress:
    """Return the voltages, the late commands and what is not certified, for the console."""
    grid, uncertified = plant.grid, dict[str, list[str]]()
    for dgu, certified in plant.certification.statuses().items():
        if not certified.certified:
            uncertified.setdefault(certified.reason, []).append(dgu)
    return Progress(
        t=plant.time,
        V=dict(zip(plant.roster.channels, grid.state[grid.shape.V].tolist(), strict=True)),
        late_fraction=plant.late_fraction,
        uncertified=uncertified,
    )


def status(plant: Plant, after: int) -> Status:
    """Return the whole grid now, with the journal's recent entries whose number exceeds `after`."""
    experiment, network = plant.experiment, plant.grid.network
    state, shape = plant.grid.state, plant.grid.shape
    dgus = zip(network.dgus, state[shape.V].tolist(), state[shape.I].tolist(), strict=True)
    buses = zip(network.buses, state[shape.bus_V].tolist(), strict=True)
    lines = zip(network.lines, network.live, state[shape.line_I].tolist(), strict=True)
    statuses, powers = plant.certification.statuses(), plant.certification.certified_powers()
    balance = Balance(network)
    return Status(
        grid=experiment.name,
        plant=plant.incarnation,
        running=plant.measured >= 0,
        t=plant.time,
        duration=None
        if experiment.ticks is None
        else plant_time(experiment.ticks, experiment.period),
        period=experiment.period,
        sigma=experiment.sigma,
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
        signals=[_signal_status(plant, at) for at in plant.signals.own],
        peers=[_peer_status(plant, pair) for pair in network.peers],
        sharing_error=float(balance.error(state)) if balance.applies else None,
        mean_voltage=float(balance.mean_voltage(state)) if balance.applies else None,
    )


def _signal_status(plant: Plant, column: int) -> SignalStatus:
    signal = plant.signals.columns[column]
    return SignalStatus(signal.dgu, signal.name, _finite_or_none(plant.signals.values[column]))


def _peer_status(plant: Plant, pair: PeerPair) -> PeerStatus:
    def age(receiver: str, sender: str) -> float | None:
        tick = plant.peers.inboxes[receiver][sender].tick
        return None if tick is None else plant_time(plant.tick - tick, plant.experiment.period)

    a, b = pair.between
    ages = age(a, b), age(b, a)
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
    certified: CertifiedStatus,
    power: CertifiedPower | None,
) -> DguStatus:
    channel, member = plant.roster.channels[dgu.id], plant.roster.members.get(dgu.id)
    join = member.join if member else None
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
        **certified._asdict(),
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
