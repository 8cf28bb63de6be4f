"""The circuit, by modified nodal analysis and the three-stage Radau IIA rule.

The unknowns x are the voltages of all nodes (DGUs first), the currents of the DGUs, and the
currents of all lines. Nothing is eliminated. They obey

    M x' = A x + B u + E j

where the diagonal M holds the capacitances and inductances, and may have zeros. u holds the
voltages of the bridges. j holds the currents that the nonlinear loads add to their nodes.
"""

from typing import NamedTuple

import numpy as np

_ROOT = np.sqrt(6)
_RADAU = np.array(
    [
        [(88 - 7 * _ROOT) / 360, (296 - 169 * _ROOT) / 1800, (-2 + 3 * _ROOT) / 225],
        [(296 + 169 * _ROOT) / 1800, (88 + 7 * _ROOT) / 360, (-2 - 3 * _ROOT) / 225],
        [(16 - _ROOT) / 36, (16 + _ROOT) / 36, 1 / 9],
    ]
)
_STAGES = len(_RADAU)
_STEPS = 16  # in a block of the averaged model
_CARRIER_STEPS = 32  # in a block of the switching model, which is one carrier period
_MOST_BLOCKS = 64  # in a period of the averaged model
_SOLVED = 1e-9  # V: the iteration on the nonlinear loads ends when it moves less than this
_MOST_ITERATIONS = 20_000


class NoSolutionError(ArithmeticError):
    """The voltages at the nonlinear loads were not found."""


def load_current(load, V):
    """Return the current of a load at the voltage V (docs/scenarios.md, "Loads")."""
    v_min = load.get("v_min", 1.0)
    current = V / load["r"] if "r" in load else 0.0
    for part in (load.get("i", 0.0), load.get("p", 0.0) / max(V, v_min)):
        current += part * min(V / v_min, 1.0) if part > 0 else part
    return current


class _NonlinearLoads:
    """The parts i and p of the loads of some nodes.

    Each is split into a conductance `shunt`, which belongs to A, and a current j. The shunt is at
    least the load's slope, so j rises with V. Repeated substitution then moves the voltage in one
    direction to the nearest stable solution, as a vanishing capacitor would.
    """

    def __init__(self, loads):
        i, p, self._v_min = (np.array([load[key] for load in loads]) for key in ("i", "p", "v_min"))
        self._drawn = np.maximum(i, 0), np.maximum(p, 0)
        self._generated = np.maximum(-i, 0), np.maximum(-p, 0)
        self.shunt = (np.maximum(i, 0) + abs(p) / self._v_min) / self._v_min

    def solve(self, V_without_j, impedance, guess):
        """Return the j for which V = V_without_j + impedance @ j. V has a column for each load."""
        V = guess
        (i, p), (generated_i, generated_p) = self._drawn, self._generated
        for _ in range(_MOST_ITERATIONS):
            level = np.maximum(V, self._v_min)
            j = (self.shunt - (i + p / level) / level) * V + generated_i + generated_p / level
            before, V = V, V_without_j + (impedance @ j.ravel()).reshape(V.shape)
            if abs(V - before).max() < _SOLVED:
                return j.ravel()
        raise NoSolutionError("the reference finds no voltage for the nonlinear loads")


class _Block(NamedTuple):
    """Some Radau steps in a row, as matrices.

    The given values are x at the start, and then u. The results are x at the end, and then the
    DGUs' ∫V dt. The currents j and the loads' voltages have a value for each stage of each step.
    """

    results_from_given: np.ndarray
    results_from_j: np.ndarray
    V_from_given: np.ndarray
    V_from_j: np.ndarray


class Circuit:
    """The equations of a grid as it is now. `line_count` includes lines that are wired later."""

    def __init__(self, grid, line_count, switching_frequency=None):
        self._grid = grid
        self._index = {name: k for k, name in enumerate(grid.nodes)}
        self._dgus, nodes = len(grid.dgus), len(grid.nodes)
        self.size = nodes + self._dgus + line_count
        self._M = np.zeros(self.size)
        self._A = np.zeros((self.size, self.size))
        self._B = np.zeros((self.size, self._dgus))
        self._add_dgus(first_row=nodes)
        self._add_lines(first_row=nodes + self._dgus)
        self._add_nodes()
        self._vdc = np.array([dgu["vdc"] for dgu in grid.dgus])
        self._switching_frequency = switching_frequency
        self._block, self._blocks = None, 0  # built for the first `advance`

    def _add_dgus(self, first_row):
        for k, dgu in enumerate(self._grid.dgus):
            row = first_row + k  # Lt I' = u - V - Rt I
            self._M[row], self._B[row, k] = dgu["lt"], 1
            self._A[row, k], self._A[row, row] = -1, -dgu["rt"]
            self._A[k, row] = 1

    def _add_lines(self, first_row):
        for row in range(first_row, self.size):
            self._A[row, row] = -1  # 0 = -I, for a line that does not conduct
        for row, line in enumerate(self._grid.lines, first_row):
            if self._grid.conducts(line):  # L I' = V_a - V_b - R I
                a, b = (self._index[end] for end in line["between"])
                self._M[row], self._A[row, row] = line["l"], -line["r"]
                self._A[row, a], self._A[row, b] = 1, -1
                self._A[a, row], self._A[b, row] = -1, 1

    def _add_nodes(self):
        dead_islands = self._grid.dead_islands()
        self._dead = [self._index[name] for island in dead_islands for name in island]
        nonlinear = {}
        for k, node in enumerate(self._grid.nodes.values()):
            load = {"i": 0.0, "p": 0.0, **node["load"]}
            if k in self._dead:  # generation stops
                load.update(i=max(load["i"], 0.0), p=max(load["p"], 0.0))
            self._M[k] = node["c"]
            self._A[k, k] = -1 / load["r"] if "r" in load else 0.0
            if load["i"] or load["p"]:
                nonlinear[k] = load
        self._loaded, self._load_at = list(nonlinear), nonlinear
        self._loads = _NonlinearLoads(list(nonlinear.values()))
        self._A[self._loaded, self._loaded] -= self._loads.shunt
        self._E = np.eye(self.size)[:, self._loaded]
        for island in dead_islands:
            rows = sorted(self._index[name] for name in island)
            if not self._M[rows].any() and not self._A[rows, rows].any():
                self._A[rows[0], rows[0]] = -1  # nothing else fixes the voltage, so it is 0

    def equilibrium(self):
        """Return x and u at the highest operating point with V + droop I = Vref at each DGU."""
        dgus, nodes = self._grid.dgus, len(self._grid.nodes)
        regulation = np.zeros((len(dgus), self.size + len(dgus)))
        for k, dgu in enumerate(dgus):
            regulation[k, k], regulation[k, nodes + k] = 1, dgu.get("droop", 0.0)
        matrix = np.vstack([np.hstack([self._A, self._B]), regulation])
        matrix[self._dead, self._dead] -= 1  # a dead bus has no charge
        inverse = np.linalg.inv(matrix)
        solution = inverse[:, self.size :] @ [dgu["vref"] for dgu in dgus]
        if self._loaded:
            from_j = -inverse[:, : self.size] @ self._E
            too_high = np.full(len(self._loaded), 2 * self._vdc.max())
            j = self._loads.solve(solution[self._loaded], from_j[self._loaded], too_high)
            solution += from_j @ j
        return solution[: self.size], solution[self.size :]

    def advance(self, x, u):
        """Return x after one period under the commands u, and each DGU's ∫V dt over that period."""
        if self._block is None:
            self._choose_block()
        block, V_integral = self._block, 0.0
        bridges = self._pulses(u) if self._switching_frequency else u
        for _ in range(self._blocks):
            given = np.concatenate([x, bridges])
            results = block.results_from_given @ given
            if self._loaded:
                V = (block.V_from_given @ given).reshape(-1, len(self._loaded))
                guess = np.broadcast_to(x[self._loaded], V.shape)
                results += block.results_from_j @ self._loads.solve(V, block.V_from_j, guess)
            x, V_integral = results[: self.size], V_integral + results[self.size :]
        return x, V_integral

    def _pulses(self, u):
        """Return the mean voltage of each bridge in each step of a carrier period.

        The pulse is Vdc high, lasts the share u / Vdc of the period, and is centred in it.
        """
        edges = np.linspace(-0.5, 0.5, _CARRIER_STEPS + 1)[:, None]
        half_width = u / self._vdc / 2
        time_on = np.diff(np.clip(edges, -half_width, half_width), axis=0)
        return (self._vdc * time_on * _CARRIER_STEPS).ravel()

    def _choose_block(self):
        """Divide a period into blocks. They are halved until that no longer changes the result."""
        period = self._grid.period
        if self._switching_frequency:
            self._blocks = round(period * self._switching_frequency)
            self._block = self._build_block(period / self._blocks, _CARRIER_STEPS)
            return
        negligible = 1e-4 if self._loaded else 1e-8  # V or A, for each V or A at the start

        def over_a_period(block, count):
            return np.linalg.matrix_power(block.results_from_given[: self.size, : self.size], count)

        # The halving sees only the linear part. So first make a step shorter than a quarter of the
        # time constant C / slope of any nonlinear load.
        loads = zip(self._loads.shunt, self._M[self._loaded], strict=True)
        fastest = max((slope / c for slope, c in loads if c), default=0.0)
        count = 1 + int(4 * fastest * period / _STEPS)
        block = self._build_block(period / count, _STEPS)
        while count < _MOST_BLOCKS:
            finer = self._build_block(period / (2 * count), _STEPS)
            change = over_a_period(finer, 2 * count) - over_a_period(block, count)
            if abs(change).max() < negligible:
                break
            count, block = 2 * count, finer
        self._blocks, self._block = count, block

    def _build_block(self, duration, steps):
        """Chain the steps of a block. Only the switching model has another u for each step."""
        size, dgus, h = self.size, self._dgus, duration / steps
        # The stages X of a step from x obey: Σ_k slopes[i, k] M (X_k - x) = A X_i + B u + E j_i.
        slopes, M, each_stage = np.linalg.inv(_RADAU) / h, np.diag(self._M), np.eye(_STAGES)
        inverse = np.linalg.inv(np.kron(slopes, M) - np.kron(each_stage, self._A))
        from_x = inverse @ np.kron(slopes.sum(axis=1, keepdims=True), M)
        from_u = inverse @ np.tile(self._B, (_STAGES, 1))
        from_j = inverse @ np.kron(each_stage, self._E)

        # Each quantity below is a matrix, with a column for each given value and for each j.
        given = size + dgus * (steps if self._switching_frequency else 1)
        js = from_j.shape[1]
        x, V_integral, V = np.eye(size, given + steps * js), 0.0, []
        for step in range(steps):
            first_u = size + (step * dgus if self._switching_frequency else 0)
            first_j = given + step * js
            stages = from_x @ x
            stages[:, first_u : first_u + dgus] += from_u
            stages[:, first_j : first_j + js] += from_j
            stages = stages.reshape(_STAGES, size, -1)
            x = stages[-1]
            V_integral = V_integral + h * np.einsum("s,sdc->dc", _RADAU[-1], stages[:, :dgus])
            V += [stage[self._loaded] for stage in stages]
        results, V = np.vstack([x, V_integral]), np.vstack(V)
        parts = results[:, :given], results[:, given:], V[:, :given], V[:, given:]
        return _Block(*map(np.ascontiguousarray, parts))
