"""A scenario's grid as A, B, C and D, with a name for each state, input and output."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.inputs.scenario.events import to_tick
from pnpgrid.lab.inputs.scenario.scenario import Scenario
from pnpgrid.lab.output.names import numbered, state_names
from pnpgrid.lab.output.shown import Block, Shown
from pnpgrid.lab.requirements import import_extra
from pnpgrid.plant.grid.equilibrium import Equilibrium, equilibrium, lower_equilibrium
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.state import Array
from pnpgrid.plant.grid.wording import list_ids

from .assembly import Law
from .forecast import Stage, walk
from .linear_model import Loop
from .model import command_lags, count_states
from .sharing import Pair, SharedEquilibrium
from .stability import why_no_model
from .systems import Key, Model, Spectrum, close_loop, rightmost_first, zero_order_hold

MOST_STATES = 4000  # a larger model is refused


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class LinearModel(Shown):
    """x' = A x + B w and y = C x + D w, in deviations from `operating_point`.

    With a period `dt`, A x + B w is the state one tick later.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    states: list[str]  # the names of the entries of x
    inputs: list[str]  # of w
    outputs: list[str]  # of y
    dt: float | None  # s; None for a continuous model
    operating_point: dict[str, float]  # V or A: the value of each output, and of each command u

    def eigenvalues(self) -> Spectrum:
        """Return the eigenvalues of A, the least damped first.

        They are in 1/s. For a sampled model they are the multipliers of one tick.
        """
        values = np.linalg.eigvals(self.A).astype(complex)
        if self.dt:
            return values[np.argsort(-np.abs(values), kind="stable")]
        return rightmost_first(values)

    def to_control(self) -> Any:
        """Return the model as a StateSpace of python-control.

        That library allows no dot in a name, so each dot becomes a colon.
        """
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
            swing = f" ± {first.imag:.4g}j" if abs(first.imag) > 1e-9 else ""
            yield f"Continuous. The rightmost eigenvalue is {first.real:+.4g}{swing} 1/s."
        parts = {"states": self.states, "inputs": self.inputs, "outputs": self.outputs}
        rows = ((part, str(len(names)), list_ids(names, 14)) for part, names in parts.items())
        yield [("", "count", "names"), *rows]


class _OperatingPoint(NamedTuple):
    state: Array  # the grid's state vector
    u: Array  # V: each DGU's command
    pairs: list[Pair]  # the peers that share


class _Matrices(NamedTuple):
    A: Array
    B: Array
    C: Array
    D: Array


def linearise(scenario: Scenario, at: float, *, closed: bool, sampled: bool) -> LinearModel:
    """Return the linear model of the grid that is in force at the time `at`, in seconds.

    A `closed` loop has the controllers, and gives their commands as further outputs. An open loop
    is the circuit alone, and takes the commands as inputs. Raises BadInputError if there is no
    linear model, or if it is too large.
    """
    stage = _stage_at(scenario, at)
    network = _energised_part(stage.network)
    dt = stage.period if sampled else None
    state, u, pairs = _operating_point(network, stage, closed=closed)
    joins = {}
    if closed:
        joins = {dgu: stage.agents[dgu].join for dgu in network.dgu_index if dgu not in stage.held}
    lags = command_lags(network, joins, stage.period).longest if sampled else ()
    size = count_states(network, len(joins), lags, pairs)
    if size > MOST_STATES:
        raise BadInputError(f"the model would have {size:,} states; the limit is {MOST_STATES:,}")

    shape = network.shape
    point = Equilibrium(state[: shape.I.start], state[shape.I], state[shape.line_I], u)
    laws = {dgu: Law.of(join) for dgu, join in joins.items()}
    loop = Loop(network, laws, point, pairs if closed else (), driven=True)
    model = loop.model(dt if closed else None)
    grid_names = state_names(network)
    command_names = [f"u_{dgu}" for dgu in network.dgu_index]
    states, inputs = list(model.states), _names(model.inputs, grid_names)
    if not closed:
        matrices = _open_loop(loop, model, dt)
        inputs = command_names + inputs
    elif sampled:
        matrices = _sampled_closed_loop(model, lags)
        for dgu, lag in zip(laws, lags, strict=True):
            states += [("command", dgu, k) for k in range(1, lag + 1)]
    else:
        matrices = _continuous_closed_loop(model)
    values = [*state.tolist(), *u.tolist()]
    return LinearModel(
        **matrices._asdict(),
        states=_names(states, grid_names),
        inputs=inputs,
        outputs=grid_names + [f"u_{dgu}" for dgu in laws],
        dt=dt,
        operating_point=dict(zip(grid_names + command_names, values, strict=True)),
    )


def _stage_at(scenario: Scenario, at: float) -> Stage:
    """Return the stage that is in force at a time, after the events of that time."""
    period, ticks = scenario.experiment.period, scenario.experiment.ticks
    tick = to_tick(at, period)
    if ticks is not None and tick > ticks:
        raise BadInputError(f"at = {at:g} s is after the end of the run, at {ticks * period:g} s")

    def last_stage(*, with_voltages: bool) -> Stage:
        stages = walk(scenario, with_voltages=with_voltages)
        *_, last = takewhile(lambda stage: stage.tick <= tick, stages)
        return last

    stage = last_stage(with_voltages=False)
    if any(lower_equilibrium(island, stage.held) for island in stage.network.islands):
        return last_stage(with_voltages=True)  # earlier voltages decide between the equilibria
    return stage


def _energised_part(network: Network) -> Network:
    """Return the network without the buses that no DGU feeds, and the lines that carry nothing."""
    fed = network.island_of
    return Network(
        dgus=network.dgus,
        lines=tuple(line for line in network.live_lines if line.between[0] in fed),
        buses=tuple(bus for bus in network.buses if bus.id in fed),
    )


def _operating_point(network: Network, stage: Stage, *, closed: bool) -> _OperatingPoint:
    """Return the equilibrium of all islands. Raises BadInputError if one cannot be linearised."""
    state, u = np.zeros(network.shape.size), np.zeros(len(network.dgus))
    pairs: list[Pair] = []
    for island, places in zip(network.islands, network.places, strict=True):
        shared = stage.equilibrium_of(island)
        if not closed and shared.obstacle:  # the circuit alone needs no model of a second layer
            shared = SharedEquilibrium(equilibrium(island, stage.held, stage.voltages_of(island)))
        obstacle = why_no_model(island, stage, shared)
        if shared.point is None or (closed and obstacle):
            advice = '. With loop="open" you get the circuit alone' if closed else ""
            raise BadInputError(f"the grid cannot be linearised, as {obstacle}{advice}")
        state[places.state], u[places.dgus] = shared.point.state, shared.point.u
        pairs += shared.pairs
    return _OperatingPoint(state, u, pairs)


def _names(keys: Sequence[Key], grid_names: Sequence[str]) -> list[str]:
    """Return a distinct name for each key. `grid_names` names the grid's state vector."""
    names = []
    for kind, *owner in keys:
        if kind == "state":
            names.append(grid_names[int(owner[0])])
        else:
            names.append("_".join(map(str, [kind, *owner])))
    return numbered(names)


def _open_loop(loop: Loop, model: Model, dt: float | None) -> _Matrices:
    """Return the circuit alone. Its inputs are the commands, followed by the load currents."""
    circuit = loop.circuit
    A, B = circuit.A, np.hstack([circuit.B, model.E])
    if dt:
        A, B = np.split(zero_order_hold(A, B, dt), [len(A)], axis=1)
    D = np.pad(circuit.feed, ((0, 0), (len(loop.network.dgus), 0)))
    return _Matrices(A, B, circuit.lift, D)


def _continuous_closed_loop(model: Model) -> _Matrices:
    """Close the loop with u = c."""
    A, B, C = model.system
    grid_from_states, grid_from_inputs = np.split(model.outputs, [len(A)], axis=1)
    return _Matrices(
        A=A + B @ C,
        B=model.E + B @ model.F,
        C=np.vstack([grid_from_states, C]),
        D=np.vstack([grid_from_inputs, model.F]),
    )


def _sampled_closed_loop(model: Model, lags: Sequence[int]) -> _Matrices:
    """Close the loop through the queues of `close_loop`. The commands in force are outputs."""
    n, queued = len(model.states), sum(lags)
    grid_from_states, grid_from_inputs = np.split(model.outputs, [n], axis=1)
    queue_ends = n + np.cumsum(lags, dtype=int)
    newest, oldest = queue_ends - np.array(lags, int), queue_ends - 1
    B = np.pad(model.E, ((0, queued), (0, 0)))
    B[newest] = model.F
    return _Matrices(
        A=close_loop(model.system, lags),
        B=B,
        C=np.vstack([np.pad(grid_from_states, ((0, 0), (0, queued))), np.eye(n + queued)[oldest]]),
        D=np.vstack([grid_from_inputs, np.zeros_like(model.F)]),
    )
