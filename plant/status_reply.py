"""The plant's answer to a status request: the values of one tick, and the verdict on them."""

from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from typing import TypeVar

from pnpgrid.bus.hardware import HARDWARE_KEYS

from .assessment import Snapshot
from .certification import Verdict
from .core import Plant
from .grid.bridge import CLIPPED, LIMITED
from .grid.condition import Condition, is_starved
from .grid.experiment import plant_time
from .grid.limit_findings import cause_of
from .grid.parts import Dgu, PeerPair, loading
from .grid.sharing import Balance
from .recording.journal import Entry, Held, Joined
from .status import BusStatus, DguStatus, LineStatus, PeerStatus, RecentEntry, SignalStatus, Status
from .telemetry import command_age, finite_or_none

_LASTING = 0.05  # s: a command that has been at a limit for longer counts as staying there

_Result = TypeVar("_Result")


def with_status(plant: Plant, after: int, use: Callable[[Status], _Result]) -> Future[_Result]:
    """Call `use` with the present status. In real time another thread does so, a moment later.

    The status has the journal's recent entries whose number exceeds `after`.
    """
    measured = _measured_status(plant, after)
    return plant.certification.with_verdict(
        _snapshot(plant), lambda verdict: use(_judged(measured, verdict))
    )


def status(plant: Plant, after: int) -> Status:
    """Return the present status, and wait for it if need be."""
    return with_status(plant, after, lambda whole: whole).result()


def _snapshot(plant: Plant) -> Snapshot:
    roster, period = plant.roster, plant.experiment.period
    joins = {dgu: member.join for dgu, member in roster.members.items() if member.attached}
    held, saturated, starved = {}, set(), set()
    network, limited = plant.grid.network.with_charges(plant.grid.socs()), {}
    for j, (dgu, channel) in enumerate(zip(network.dgus, roster.channels.values(), strict=True)):
        mode = plant.grid.modes.get(j, 0) if channel.started else 0
        join, age = joins.get(dgu.id), command_age(plant, channel)
        if join and is_starved(dgu, age, join.max_age, period, plant.time):
            starved.add(dgu.id)
        elif (
            join and not mode & LIMITED and channel.saturated_ticks(plant.tick) * period > _LASTING
        ):
            saturated.add(dgu.id)
        if not join or dgu.id in starved or dgu.id in saturated:
            held[dgu.id] = channel.u
        elif mode == CLIPPED:
            saturated.add(dgu.id)
        if mode & LIMITED:
            limited[dgu.id] = mode & LIMITED
    condition = Condition(
        network=network,
        limited=limited,
        period=period,
        state=plant.grid.state,
        joins=joins,
        held=held,
        saturated=saturated,
        starved=starved,
    )
    return Snapshot(
        condition,
        certificates=roster.certificates(),
        version=roster.version,
        tripped=[dgu for dgu in roster.channels if roster.state(dgu) == "tripped"],
        late_fraction=plant.late_fraction,
        meters=plant.grid.meters,
        is_silent=plant.is_silent,
    )


def _judged(measured: Status, verdict: Verdict) -> Status:
    """Return the status with the verdict filled in."""
    assessment, dgus = verdict.assessment, {}
    for (name, dgu), energy in zip(measured.dgus.items(), verdict.sources, strict=True):
        power = assessment.margins.powers.get(name)
        dgus[name] = replace(
            dgu,
            **verdict.statuses[name]._asdict(),
            energy=energy,
            constant_power=power.constant_power if power else None,
            power_margin=power.margin if power else None,
            uncertified_time=plant_time(verdict.uncertified_ticks[name], measured.period),
        )
    if not measured.running:  # nothing is wrong with a grid that waits for its agents
        return replace(measured, dgus=dgus)
    load = assessment.margins.load
    return replace(
        measured,
        dgus=dgus,
        findings=assessment.findings,
        stability=assessment.stability,
        healthy=assessment.healthy,
        unserved=assessment.unserved,
        load_margin=load.factor if load else None,
        energy=verdict.energy,
    )


def _measured_status(plant: Plant, after: int) -> Status:
    """Return the status without its verdict."""
    experiment, network = plant.experiment, plant.grid.network.with_charges(plant.grid.socs())
    state, shape = plant.grid.state, plant.grid.shape
    dgus = zip(network.dgus, state[shape.V].tolist(), state[shape.I].tolist(), strict=True)
    buses = zip(network.buses, state[shape.bus_V].tolist(), strict=True)
    lines = zip(network.lines, network.live, state[shape.line_I].tolist(), strict=True)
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
        dgus={dgu.id: _dgu_status(plant, dgu, V, I) for dgu, V, I in dgus},
        buses={bus.id: BusStatus(V, bus.c, bus.load) for bus, V in buses},
        lines=[
            LineStatus(**vars(line), live=live, I=I, loading=loading(I, line.rating))
            for line, live, I in lines
        ],
        journal=[_recent(entry) for entry in plant.journal.recent if entry.n > after],
        signals=[_signal_status(plant, at) for at in plant.signals.own],
        peers=[_peer_status(plant, pair) for pair in network.peers],
        day_start=experiment.day.start if experiment.day else None,
        day_speed=experiment.day.speed if experiment.day else None,
        sharing_error=float(balance.error(state)) if balance.applies else None,
        mean_voltage=float(balance.mean_voltage(state)) if balance.applies else None,
    )


def _signal_status(plant: Plant, column: int) -> SignalStatus:
    signal = plant.signals.columns[column]
    return SignalStatus(signal.dgu, signal.name, finite_or_none(plant.signals.values[column]))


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
    # The dashboard folds many routine entries into one.
    routine = isinstance(entry, Held) or (isinstance(entry, Joined) and bool(entry.tests))
    return RecentEntry(
        n=entry.n,
        t=entry.t,
        kind=entry.kind,
        text=entry.text,
        do=do,
        dgu=dgu,
        routine=routine,
        topic=fields.get("topic", ""),
    )


def _dgu_status(
    plant: Plant,
    dgu: Dgu,
    V: float,
    I: float,
) -> DguStatus:
    channel, member = plant.roster.channels[dgu.id], plant.roster.members.get(dgu.id)
    join = member.join if member else None
    j = plant.grid.network.dgu_index[dgu.id]
    meter, mode = plant.grid.meters.get(j), plant.grid.modes.get(j, 0) if channel.started else 0
    return DguStatus(
        V=V,
        I=I,
        **{key: getattr(dgu.hardware, key) for key in HARDWARE_KEYS},
        converter=dgu.hardware.converter,
        inner_loop=dgu.converter.bandwidth or None,
        i_limit=list(dgu.i_limit) if dgu.i_limit else None,
        limit=cause_of(dgu, mode, V, I).value if mode & LIMITED else None,
        limited_time=round(meter.limited_time, 9) if meter else 0.0,
        power=dgu.converter.power(V, I),
        soc=dgu.soc,
        available_power=dgu.available_power,
        vref=dgu.vref,
        plugged=dgu.plugged,
        load=dgu.load,
        link=dgu.link,
        state=plant.roster.state(dgu.id),
        breaker_waiting=any(order.event.node == dgu.id for order in plant.operations.breakers),
        u=channel.u,
        age=command_age(plant, channel),
        certified=False,
        reason="",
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
