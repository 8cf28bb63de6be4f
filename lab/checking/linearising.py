"""A scenario's grid as A, B, C and D, with a name for each state, input and output."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

import numpy as np

from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.inputs.scenario.events import to_tick
from pnpgrid.lab.inputs.scenario.scenario import Scenario
from pnpgrid.lab.output.names import numbered, state_names
from pnpgrid.lab.output.shown import Block, Shown
from pnpgrid.lab.requirements import import_extra
from pnpgrid.plant.grid.equilibrium import equilibrium, lower_equilibrium
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.state import Array
from pnpgrid.plant.grid.wording import list_ids

from .forecast import Stage, walk
from .linear_model import Key, Law, Loop, Model, Spectrum, close, held_flow, rightmost_first
from .sharing import Pair, SharedRest
from .stability import command_lags, count_states, no_linear_model

MOST_STATES = 4000


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class LinearModel(Shown):
    """x' = A x + B w and y = C x + D w, in deviations from `operating_point`.

    With a period `dt`, A x + B w is the state one tick later.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    states: list[str]
    inputs: list[str]
    outputs: list[str]
    dt: float | None
    operating_point: dict[str, float]  # of each output, and each command u

    def eigenvalues(self) -> Spectrum:
        """The least damped first: in 1/s, or if it is sampled, as multipliers of one tick."""
        values = np.linalg.eigvals(self.A).astype(complex)
        return (
            values[np.argsort(-np.abs(values), kind="stable")]
            if self.dt
            else rightmost_first(values)
        )

    def to_control(self) -> Any:
        """A StateSpace of python-control. That allows no dot in a name, so each becomes a colon."""
        control = import_extra("control", "control")
        names = {
            part: numbered(name.replace(".", ":") for name in getattr(self, part))
            for part in ("states", "inputs", "outputs")
        }
        return control.ss(self.A, self.B, self.C, self.D, self.dt or 0, **names)

    def _blocks(self) -> Iterator[Block]:
        first = complex(self.eigenvalues()[0])
        if self.dt:
            yield f"Sampled every {self.dt * 1e3:g} ms. The largest multiplier is {abs(first):.6g}."
        else:
            swing = f" ± {first.imag:.4g}j" * (abs(first.imag) > 1e-9)
            yield f"Continuous. The rightmost eigenvalue is {first.real:+.4g}{swing} 1/s."
        parts = {"states": self.states, "inputs": self.inputs, "outputs": self.outputs}
        rows = ((part, str(len(names)), list_ids(names, 14)) for part, names in parts.items())
        yield [("", "count", "names"), *rows]


def _stage_at(scenario: Scenario, at: float) -> Stage:
    e = scenario.experiment
    tick = to_tick(at, e.period)
    if e.ticks is not None and tick > e.ticks:
        raise BadInputError(
            f"at = {at:g} s is after the end of the run, at {e.ticks * e.period:g} s"
        )

    def last(*, with_voltages: bool) -> Stage:
        *_, stage = takewhile(lambda s: s.tick <= tick, walk(scenario, with_voltages=with_voltages))
        return stage

    stage = last(with_voltages=False)
    several = any(lower_equilibrium(island, stage.held) for island in stage.network.islands)
    return last(with_voltages=True) if several else stage


def _fed(network: Network) -> Network:
    """Without the buses that no DGU feeds, and the lines that carry nothing."""
    fed = network.island_of
    lines = (line for line in network.live_lines if line.between[0] in fed)
    return Network(network.dgus, tuple(lines), tuple(b for b in network.buses if b.id in fed))


def _rest(network: Network, stage: Stage, *, closed: bool) -> tuple[Array, Array, list[Pair]]:
    """The state, the commands, and the pairs that share."""
    state, u, pairs = np.zeros(network.shape.size), np.zeros(len(network.dgus)), list[Pair]()
    for island, places in zip(network.islands, network.places, strict=True):
        found = stage.rest_of(island)
        if not closed and found.obstacle:
            found = SharedRest(equilibrium(island, stage.held, stage.voltages_of(island)))
        obstacle = no_linear_model(island, stage, found)
        if found.rest is None or (closed and obstacle):
            advice = '. With loop="open" you get the circuit alone' * closed
            raise BadInputError(f"the grid cannot be linearised, as {obstacle}{advice}")
        state[places.state], u[places.dgus] = found.rest.state, found.rest.u
        pairs += found.pairs
    return state, u, pairs


def _named(keys: Sequence[Key], of_state: Sequence[str]) -> list[str]:
    return numbered(
        of_state[int(key[1])] if key[0] == "state" else "_".join(map(str, key)) for key in keys
    )


def _closed(
    model: Model, laws: Sequence[str], lags: Sequence[int] | None
) -> tuple[list[Array], list[Key]]:
    """A, B, C and D with the commands as further outputs, and the states."""
    (A, B, C), E, F, outputs, states, _ = model
    of_states, of_inputs = np.split(outputs, [len(A)], axis=1)
    if lags is None:
        return [A + B @ C, E + B @ F, np.vstack([of_states, C]), np.vstack([of_inputs, F])], states
    ends, size = len(A) + np.cumsum(lags, dtype=int), len(A) + sum(lags)
    inputs = np.pad(E, ((0, sum(lags)), (0, 0)))
    inputs[ends - np.array(lags, int)] = F
    seen = np.vstack([np.pad(of_states, ((0, 0), (0, sum(lags)))), np.eye(size)[ends - 1]])
    queues = [("command", d, k + 1) for d, lag in zip(laws, lags, strict=True) for k in range(lag)]
    matrices = [close(model.system, lags), inputs, seen, np.vstack([of_inputs, np.zeros_like(F)])]
    return matrices, [*states, *queues]


def linearise(scenario: Scenario, at: float, *, closed: bool, sampled: bool) -> LinearModel:
    stage = _stage_at(scenario, at)
    network, dt = _fed(stage.network), stage.period if sampled else None
    state, u, pairs = _rest(network, stage, closed=closed)
    joins = {d: stage.agents[d].join for d in network.dgu_index if closed and d not in stage.held}
    lags = command_lags(network, {d: join.max_age for d, join in joins.items()}, stage.period)[1]
    if (size := count_states(network, len(joins), lags if dt else (), pairs)) > MOST_STATES:
        raise BadInputError(f"the model would have {size:,} states; the limit is {MOST_STATES:,}")
    laws = {dgu: Law.of(join) for dgu, join in joins.items()}
    loop = Loop(network, laws, state[: len(network.nodes)], pairs if closed else (), driven=True)
    model, outputs = loop.model(dt if closed else None), state_names(network)
    commands, inputs = [f"u_{dgu}" for dgu in network.dgu_index], _named(model.inputs, outputs)
    point = dict(zip([*outputs, *commands], [*state.tolist(), *u.tolist()], strict=True))
    if closed:
        (A, B, C, D), states = _closed(model, list(laws), lags if dt else None)
    else:
        A, B, C = loop.circuit.A, np.hstack([loop.circuit.B, model.E]), loop.circuit.lift
        D = np.pad(loop.circuit.feed, ((0, 0), (len(commands), 0)))
        A, B = np.split(held_flow(A, B, dt), [len(A)], axis=1) if dt else (A, B)
        states, inputs = model.states, commands + inputs
    return LinearModel(
        A=A,
        B=B,
        C=C,
        D=D,
        states=_named(states, outputs),
        inputs=inputs,
        outputs=outputs + [f"u_{dgu}" for dgu in laws],
        dt=dt,
        operating_point=point,
    )
