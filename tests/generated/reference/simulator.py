"""The loop over the ticks: measure, carry out events, choose the commands, step the circuit."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from .agent import Agent
from .circuit import Circuit, load_current
from .converters import has_parts
from .fine_steps import Counters, FineCircuit
from .grid import Grid, to_tick
from .law import Measurement

_CIRCUIT_EVENTS = ("plug", "unplug", "trip", "load", "open", "close")


class Facts(NamedTuple):
    """What no equation predicts, and is therefore taken from the recorded run."""

    designs: dict  # a `Design`, by the DGU's id and the agent's first tick
    sources: np.ndarray  # for each tick and DGU, the tick whose measurement gave the command
    noise: np.ndarray  # for each tick and DGU, standard normal draws for V, I and I_load
    arrivals: dict  # by (tick, receiver): a `Heard` for each sender
    plugs: list  # (tick, DGU, ids to which new lines lead) of each breaker that closed
    trips: list  # (tick, DGU)
    limit_jumps: list  # the ticks at which an event, or a full or empty battery, moves a limit
    start: tuple  # x and u at tick 0; used only for an equilibrium of converters with parts


class Trace(NamedTuple):
    """A run, with a row for each tick."""

    x: np.ndarray  # the unknowns of circuit.py
    u: np.ndarray  # the commands in force from this tick on
    V_integral: np.ndarray  # each DGU's, over the period before this tick


def _grid_at_start(values):
    grid = Grid(values)
    for step in grid.profile_steps:
        if step["at"] == 0:
            grid.apply(step)
    return grid


def equilibrium(values):
    """Return the grid at the start, and the x and u from which `start = "equilibrium"` begins."""
    grid = _grid_at_start(values)
    return grid, *Circuit(grid, len(grid.lines)).equilibrium()


def _schedule(values, grid, facts):
    """Return the events by their ticks: trips, then those that are due, then late breakers."""
    events = defaultdict(list)
    for tick, dgu in facts.trips:
        events[tick].append({"do": "trip", "dgu": dgu})
    plugs_left = list(facts.plugs)
    asked_for = []
    for event in grid.profile_steps + sorted(values["event"], key=lambda event: event["at"]):
        tick = to_tick(event["at"], grid.period)
        if event["do"] != "plug":
            events[tick].append(event)
            continue
        plug = (tick, event["dgu"], [line["to"] for line in event.get("lines", [])])
        asked_for.append((plug, event))
        if plug in plugs_left:
            plugs_left.remove(plug)
            events[tick].append(event)
    for tick, *which in plugs_left:
        waiting = [event for (due, *keys), event in asked_for if keys == which and due < tick]
        assert waiting, f"DGU {which[0]} plugs in at tick {tick}, before the scenario asks for it"
        events[tick].append(waiting[-1])
    return events


def _final_line_count(values, events):
    grid = Grid(values)
    for tick in sorted(events):
        for event in events[tick]:
            grid.apply(event)
    return len(grid.lines)


class Simulator:
    """One run of a scenario. Call `run` once."""

    def __init__(self, values, facts):
        self._values, self._facts = values, facts
        self._grid = grid = Grid(values)
        self._events = _schedule(values, grid, facts)
        self._frequency = None
        if values.get("model") == "switching":
            self._frequency = values.get("switching_frequency", 10e3)
        self._line_count = _final_line_count(values, self._events)
        self._counters, self._has_parts = Counters(grid.dgus), has_parts(values)
        self._circuit = self._new_circuit()
        self._dgus = len(grid.dgus)
        self._currents = slice(len(grid.nodes), len(grid.nodes) + self._dgus)  # their place in x
        self._agents = {dgu["id"]: self._new_agent(dgu, first=0) for dgu in grid.dgus}
        self._messages = {}
        self._sources = [-1] * self._dgus  # the commands of the start count as just arrived
        self._x, self._u = np.zeros(self._circuit.size), np.zeros(self._dgus)
        self._last_currents = None  # the DGUs', at the tick before
        if values.get("start") == "equilibrium":
            self._start_at_equilibrium()
        # Only the states of capacitors and of the DGUs' inductors cannot jump.
        self._can_jump = np.ones(self._circuit.size, bool)
        self._can_jump[: len(grid.nodes)] = [not node["c"] for node in grid.nodes.values()]
        self._can_jump[self._currents] = False
        self._jump_ticks = {0} | {
            tick
            for tick, events in self._events.items()
            if any(event["do"] in _CIRCUIT_EVENTS for event in events)
        }

    def _new_circuit(self):
        if self._has_parts:
            return FineCircuit(self._grid, self._line_count, self._counters)
        return Circuit(self._grid, self._line_count, self._frequency)

    def _start_at_equilibrium(self):
        if self._has_parts:
            at_start, (x, u) = _grid_at_start(self._values), self._facts.start
        else:
            at_start, x, u = equilibrium(self._values)
        self._u = u.copy()
        self._x[: len(x)] = x
        for name, node in self._grid.nodes.items():
            node["load"] = at_start.nodes[name]["load"]

    def run(self, follow=None, disturbances=None):
        """Return the trace. A value that may jump at a tick's events is NaN at that tick.

        With a trace to `follow`, each tick starts from that trace's state and commands, so that
        differences cannot grow. `disturbances` has a row of errors to add to x at each tick.
        """
        ticks = to_tick(self._values["duration"], self._grid.period)
        V_integral = I_integral = np.zeros(self._dgus)
        rows = []
        for tick in range(ticks + 1):
            x, own_V_integral = self._x, V_integral
            jumps = self._can_jump if tick in self._jump_ticks else False
            if follow:
                self._x, V_integral = np.where(jumps, x, follow.x[tick]), follow.V_integral[tick]
            if disturbances is not None:
                self._x = x + disturbances[tick]
            if self._has_parts:
                I_integral = self._counters.charge
            elif tick:
                I_integral = self._charges(V_integral)
            self._measure(tick, V_integral.tolist(), I_integral.tolist())
            self._carry_out_events(tick)
            self._choose_commands(tick)
            rows.append((np.where(jumps, np.nan, x), self._u.copy(), own_V_integral))
            if follow:
                self._u = follow.u[tick].copy()
            self._last_currents = self._x[self._currents]
            self._x, V_integral = self._circuit.advance(self._x, self._u)
        return Trace(*map(np.array, zip(*rows, strict=True)))

    def _charges(self, V_integral):
        """Return each DGU's ∫I dt over the last period, from Lt I' = u - V - Rt I."""
        lt, rt = (np.array([dgu[key] for dgu in self._grid.dgus]) for key in ("lt", "rt"))
        change = self._x[self._currents] - self._last_currents
        return (self._u * self._grid.period - V_integral - lt * change) / rt

    def _measure(self, tick, V_integrals, I_integrals):
        """Give each agent its measurement."""
        period, x, u = self._grid.period, self._x.tolist(), self._u.tolist()
        draws = self._facts.noise[tick].tolist()
        for k, dgu in enumerate(self._grid.dgus):
            agent = self._agents.get(dgu["id"])
            if agent is None:
                continue
            noise, (on_V, on_I, on_load) = dgu.get("noise", {}), draws[k]
            V_error = dgu["bias"].get("v", 0.0) + noise.get("v", 0.0) * on_V
            I_error = dgu["bias"].get("i", 0.0) + noise.get("i", 0.0) * on_I
            source = self._sources[k]
            held = tick - source > agent.age_limit or (agent.first > 0 and source < agent.first)
            now = Measurement(
                V=x[k] + V_error,
                I=x[self._currents.start + k] + I_error,
                # Convention: I_load has a noise of its own, and no bias.
                I_load=load_current(dgu["load"], x[k]) + noise.get("i", 0.0) * on_load,
                # Convention: the error of this tick counts for the whole last period.
                V_integral=V_integrals[k] + V_error * period,
                I_integral=I_integrals[k] + I_error * period,
                cut_integral=self._counters.cut[k],
                soc=self._counters.soc[k],
                u=u[k],
                restart=held or tick == agent.first,
            )
            arrivals = self._facts.arrivals.get((tick, dgu["id"]), {})
            agent.answer(tick, now, arrivals, self._messages)

    def _carry_out_events(self, tick):
        for event in self._events.get(tick, ()):
            self._grid.apply(event)
            name = event.get("dgu")
            if event["do"] in ("kill", "trip"):
                self._agents.pop(name, None)
            if event["do"] == "trip":
                self._u[list(self._grid.nodes).index(name)] = 0.0
            if event["do"] == "start" and name not in self._agents:
                self._agents[name] = self._new_agent(self._grid.nodes[name], first=tick + 1)
        if tick in self._jump_ticks:
            self._circuit = self._new_circuit()

    def _new_agent(self, dgu, first):
        if first == len(self._facts.sources):
            return None  # the run ends before its first measurement
        design = self._facts.designs.get((dgu["id"], first))
        assert design, f"an agent of DGU {dgu['id']} should have joined at tick {first}"
        return Agent(self._grid, dgu, design, first)

    def _choose_commands(self, tick):
        """Put the commands into force that did so in the recorded run, if the protocol allows."""
        for k, source in enumerate(self._facts.sources[tick].tolist()):
            if source == self._sources[k]:
                continue
            name = self._grid.dgus[k]["id"]
            agent = self._agents.get(name)
            allowed = (
                agent is not None
                and max(self._sources[k] + 1, agent.first) <= source < tick
                and tick + 1 - source <= agent.age_limit
            )
            assert allowed, f"at tick {tick}, DGU {name} may not take a command of tick {source}"
            self._sources[k], self._u[k] = source, agent.commands[source]
