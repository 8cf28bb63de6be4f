"""Removing the modes that cycles of peers add to a linear model.

Each pair of peers has a state x, which acts like a flow from one peer to the other. Around a cycle
of pairs, an equal flow can circulate without any effect on the grid. That gives a mode that neither
grows nor decays, and that says nothing about the grid's stability.

So one pair of each cycle, the *chord*, loses its state x. Its flow is moved to the other pairs of
its cycle, which leaves the sum at each DGU unchanged.
"""

from collections.abc import Sequence

import numpy as np

from pnpgrid.plant.grid.sharing import connected
from pnpgrid.plant.grid.state import Array

from .sharing import Pair, ids_in
from .systems import Model, System

Edges = list[tuple[int, int]]  # for each pair, the numbers of its two DGUs


def without_circulation(model: Model, sharing: Sequence[Pair]) -> Model:
    """Return the model with one state less for each independent cycle of these pairs."""
    dgu_number = {dgu: k for k, dgu in enumerate(ids_in(sharing))}
    edges = [(dgu_number[pair.a], dgu_number[pair.b]) for pair in sharing]
    chords = _chords(len(dgu_number), edges)
    if not chords:
        return model
    flows = _cycle_flows(len(dgu_number), edges, chords)
    pair_number = {(pair.a, pair.b): k for k, pair in enumerate(sharing)}
    dropped = [model.states.index(("sharing", sharing[k].a, sharing[k].b)) for k in chords]
    kept = [k for k in range(len(model.states)) if k not in dropped]
    # The projection subtracts each chord's circulation from x, and from the delayed copies of z.
    projection = np.eye(len(model.states))
    for row, (kind, *owner) in zip(projection, model.states, strict=True):
        if kind in ("sharing", "z"):
            a, b = map(str, owner[:2])
            row[dropped] -= flows[pair_number[a, b]]
    projection = projection[kept]
    A, B, C = model.system
    return model._replace(
        system=System(projection @ A[:, kept], projection @ B, C[:, kept]),
        E=projection @ model.E,
        outputs=np.delete(model.outputs, dropped, axis=1),
        states=[model.states[k] for k in kept],
    )


def _chords(dgu_count: int, edges: Edges) -> list[int]:
    """Return the indices of the edges whose ends the earlier edges already connect."""
    chords = []
    for k, (a, b) in enumerate(edges):
        component = connected(dgu_count, edges[:k])
        if component[a] == component[b]:
            chords.append(k)
    return chords


def _cycle_flows(dgu_count: int, edges: Edges, chords: list[int]) -> Array:
    """Return each edge's flow (a row) when a flow of 1 circulates through a chord (a column)."""
    incidence = np.zeros((dgu_count, len(edges)))
    for k, (a, b) in enumerate(edges):
        incidence[[a, b], k] = 1, -1
    tree = [k for k in range(len(edges)) if k not in chords]
    through_tree, *_ = np.linalg.lstsq(incidence[:, tree], incidence[:, chords], rcond=None)
    flows = np.zeros((len(edges), len(chords)))
    flows[chords] = np.eye(len(chords))
    flows[tree] = -through_tree.round()
    return flows
