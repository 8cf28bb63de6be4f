"""Random grids under periodic patterns of command age. It shares no code with the product."""

from math import lcm
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm


class Grid(NamedTuple):
    filters: list  # (Rt, Lt, Ct) of each DGU
    loads: list  # conductances; negative for a constant power
    lines: list  # (a, b, R, L); L may be 0


def spread(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def random_grid(rng, *, inductive, most=5):
    n = int(rng.integers(1, most + 1))
    filters = [
        (spread(rng, 0.02, 1), spread(rng, 3e-4, 1e-2), spread(rng, 3e-4, 1e-2)) for _ in range(n)
    ]
    loads = [spread(rng, 0.005, 1) * (rng.random() < 0.5) for _ in range(n)]
    ends = [(int(rng.integers(b)), b) for b in range(1, n)]
    ends += [(a, b) for b in range(n) for a in range(b) if rng.random() < 0.2]
    lines = [
        (a, b, spread(rng, 0.01, 5), spread(rng, 1e-6, 1e-2) * (inductive and rng.random() < 0.7))
        for a, b in ends
    ]
    return Grid(filters, loads, lines)


def random_pattern(rng, steps):
    """For each step of a cycle, how many steps before its start the command in force was computed.

    The command's age at the end of the step is one more, and reaches `steps` at most.
    """
    kind = rng.integers(4)
    if kind == 0:
        return [steps - 1]
    if kind == 1:  # sampled and held, after a constant delay
        return list(range(int(rng.integers(steps)), steps))
    if kind == 2:
        return rng.integers(steps, size=int(rng.choice([2, 3, 4, 6, 12]))).tolist()
    return rng.choice([0, steps - 1], size=int(rng.choice([2, 4, 6, 12]))).tolist()


def _generator(grid, droops=None):
    """Of x = (V, I, v, currents of the inductive lines, u), with u constant."""
    n = len(grid.filters)
    size = 4 * n + sum(line[3] > 0 for line in grid.lines)
    G, row = np.zeros((size, size)), 3 * n
    for j, ((rt, lt, _), load) in enumerate(zip(grid.filters, grid.loads, strict=True)):
        G[j, j], G[j, n + j], G[2 * n + j, j] = -load, 1, -1
        G[2 * n + j, n + j] = -droops[j] if droops else 0
        G[n + j, [j, n + j, size - n + j]] = -1 / lt, -rt / lt, 1 / lt
    for a, b, r, l in grid.lines:
        if l:
            G[[a, b], row] = -1, 1
            G[row, [a, b, row]] = 1 / l, -1 / l, -r / l
            row += 1
        else:
            G[np.ix_([a, b], [a, b])] += np.array([[-1, 1], [1, -1]]) / r
    G[:n] /= np.array([[ct] for _, _, ct in grid.filters])
    return G


def growth_rate(grid, gains, step, patterns, droops=None):
    """ln |largest Floquet multiplier| over the length of the cycle, in 1/s."""
    n, G = len(gains), _generator(grid, droops)
    states, depth = len(G) - n, max(map(max, patterns))
    flow = expm(G * step)[:states]
    K = np.zeros((n, states))
    for j, k in enumerate(gains):
        K[j, [j, n + j, 2 * n + j]] = k
    start = np.eye(states + n * depth)
    x, past = start[:states], list(start[states:].reshape(depth, n, len(start)))
    cycle = lcm(*map(len, patterns))
    for i in range(cycle):
        past.insert(0, K @ x)
        u = [past[pattern[i % len(pattern)]][j] for j, pattern in enumerate(patterns)]
        x = flow @ np.vstack([x, u])
        past.pop()
    return np.log(np.abs(np.linalg.eigvals(np.vstack([x, *past]))).max()) / (cycle * step)


def sharing_growth_rate(grid, gains, step, patterns, ratings, pairs):
    """The same with sharing. A pair is (a, b, κ, lead, ages of y_b at a, ages of z at b).

    Each cycle of peers has a multiplier of 1 that no voltage or current shows, which is left out.
    """
    n, m, G = len(gains), len(pairs), _generator(grid)
    states, every = len(G) - n, [*patterns, *(ages for pair in pairs for ages in pair[4:])]
    depth, flow = max(map(max, every)), expm(G * step)[: len(G) - n]
    start = np.eye(states + m + depth * (2 * n + m))
    x, kept = start[:states], start[states : states + m].copy()
    past = list(start[states + m :].reshape(depth, 2 * n + m, len(start)))  # of u, y and z
    cycle = lcm(*map(len, every))
    for i in range(cycle):
        now, omega = np.zeros((2 * n + m, len(start))), np.zeros((n, len(start)))
        past.insert(0, now)
        now[n : 2 * n] = x[n : 2 * n] / np.array(ratings)[:, None]
        for k, (a, b, kappa, lead, to_a, to_b) in enumerate(pairs):
            rate = kappa * (now[n + a] - past[to_a[i % len(to_a)]][n + b])
            kept[k] += step * rate
            now[2 * n + k] = kept[k] + lead * rate
            omega[a] += now[2 * n + k] / ratings[a]
            omega[b] -= past[to_b[i % len(to_b)]][2 * n + k] / ratings[b]
        for j, (k1, k2, k3) in enumerate(gains):
            now[j] = k1 * x[j] + k2 * x[n + j] + k3 * x[2 * n + j] + (k1 - 1) * omega[j]
        x = flow @ np.vstack([x, [past[p[i % len(p)]][j] for j, p in enumerate(patterns)]])
        x[2 * n : 3 * n] -= step * omega
        past.pop()
    values = np.linalg.eigvals(np.vstack([x, kept, *past]))
    values = values[np.argsort(np.abs(values - 1))][m - (n - 1) :]
    return np.log(np.abs(values).max()) / (cycle * step)
