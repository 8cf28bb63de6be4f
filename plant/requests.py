"""The operators' requests and their replies, status and telemetry."""

from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from ..bus import messages as m
from ..bus.errors import BadInputError
from ..bus.limits import is_name
from .core import Plant
from .grid.fields import event_from_map
from .grid.parts import ACTIONS, Dgu
from .operations import Order
from .recording.journal import plant_time

_REMEMBERED = 4096  # replies


class Requests:
    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._replies: dict[tuple[str, str], m.Reply] = {}
        self._seen: list[Any] = []  # the voltages since the last telemetry

    def receive(self, request: m.Request) -> None:
        plant = self._plant
        if not (is_name(request.client) and is_name(request.id)):
            plant.traffic.dropped["malformed"] += 1
        elif request.do == "status":
            after = request.args.get("after")
            status = self.status(after if isinstance(after, int) else 0)
            self._post(request, m.Reply(m.PLANT, plant.incarnation, request.id, "done", "", status))
        elif reply := self._replies.get((request.client, request.id)):
            self._post(request, reply)
        elif request.do == "stop":
            plant.stop()
            plant.journal.add("stop", "the operator stops the run")
            self._answer(request, "done", "the run is stopping")
        elif request.do not in ACTIONS:
            self._answer(request, "invalid", f"requests are status, stop, {', '.join(ACTIONS)}")
        else:
            self._submit(request)

    def _submit(self, request: m.Request) -> None:
        try:
            event = event_from_map(request.do, request.args, tick=0, by="operator")
        except BadInputError as error:
            self._answer(request, "invalid", str(error))
            return
        if self._plant.measured < 0:
            self._answer(request, "denied", "the run has not begun: the plant waits for its agents")
            return
        # A repeat must find the request on record, even before it has been dealt with.
        reply = m.Reply(m.PLANT, self._plant.incarnation, request.id, "pending", "")
        self._replies[request.client, request.id] = reply
        self._plant.operations.submit(Order(event, partial(self._answer, request)))

    def _answer(self, request: m.Request, outcome: str, text: str) -> None:
        plant = self._plant
        when = {"t": plant_time(plant.tick, plant.experiment.period)}
        reply = m.Reply(m.PLANT, plant.incarnation, request.id, outcome, text, when)
        self._replies[request.client, request.id] = reply
        while len(self._replies) > _REMEMBERED:
            del self._replies[next(iter(self._replies))]
        self._post(request, reply)

    def _post(self, request: m.Request, reply: m.Reply) -> None:
        self._plant.outbox.append((self._plant.topics.reply(request.client), reply))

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
            plant_time(plant.tick, period),
            V=state[shape.V].tolist(),
            V_min=seen.min(axis=0).tolist(),
            V_max=seen.max(axis=0).tolist(),
            I=state[shape.I].tolist(),
            u=[channel.u for channel in channels],
            age=[(plant.tick - channel.source) * period for channel in channels],
            bus_V=state[shape.bus_V].tolist(),
            line_I=state[shape.line_I].tolist(),
        )

    def status(self, after: int) -> dict[str, Any]:
        """The whole grid now, with the journal's recent entries whose number exceeds `after`."""
        plant = self._plant
        e, network = plant.experiment, plant.physics.network
        state, shape = plant.physics.state, plant.physics.shape
        dgus = zip(network.dgus, state[shape.V].tolist(), state[shape.I].tolist(), strict=True)
        buses = zip(network.buses, state[shape.bus_V].tolist(), strict=True)
        lines = zip(network.lines, network.live, state[shape.line_I].tolist(), strict=True)
        shown = ("n", "t", "kind", "text", "do", "dgu")
        return {
            "grid": e.name,
            "plant": plant.incarnation,
            "running": plant.measured >= 0,
            "t": plant_time(plant.tick, e.period),
            "duration": None if e.ticks is None else plant_time(e.ticks, e.period),
            "period": e.period,
            "sigma": e.sigma,
            **plant.pace._asdict(),
            "can_start_agents": plant.supervised,
            "late_fraction": plant.late / max(1, plant.expected),
            "overruns": plant.overruns,
            **plant.counters(),
            "dgus": {dgu.id: {"V": V, "I": I, **self._describe(dgu)} for dgu, V, I in dgus},
            "buses": {bus.id: {"V": V, "c": bus.c, "load": vars(bus.load)} for bus, V in buses},
            "lines": [{**vars(line), "live": live, "I": I} for line, live, I in lines],
            "journal": [
                {key: entry.get(key) for key in shown}
                for entry in plant.journal.recent
                if entry["n"] > after
            ],
        }

    def _describe(self, dgu: Dgu) -> dict[str, Any]:
        plant = self._plant
        channel, member = plant.roster.channels[dgu.id], plant.roster.members.get(dgu.id)
        join = member.join if member else None
        if member is None or not member.attached:
            tripped = member and member.dismissal and member.dismissal[0] == "tripped"
            state = "tripped" if tripped else "no agent"
        else:
            state = "holding" if channel.holding else "controlling"
        return {
            **{key: getattr(dgu, key) for key in ("rt", "lt", "ct", "vref", "vdc", "plugged")},
            "load": vars(dgu.load),
            "link": asdict(dgu.link) if dgu.link else None,
            "state": state,
            "breaker_waiting": any(o.event.dgu == dgu.id for o in plant.operations.breakers),
            "u": channel.u,
            "age": (plant.tick - channel.source) * plant.experiment.period,
            "certified": bool(member and member.attached and member.finding.tests),
            "tests": sorted(member.finding.tests) if member else [],
            "reason": member.finding.reason if member else "",
            "nameplate_differs": member.finding.differences if member else "",
            **{
                key: getattr(join, key, None)
                for key in ("max_age", "gains", "method", "designs", "pid")
            },
        }
