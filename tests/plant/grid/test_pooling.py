"""Pooled certified power and the margins, against closed forms and Floquet multipliers."""

from dataclasses import replace

import numpy as np
import pytest
from support.floquet import Grid, growth_rate, random_pattern, spread

from pnpgrid.agents.config import Gains
from pnpgrid.agents.examination import Examination
from pnpgrid.bus.hardware import Hardware
from pnpgrid.plant.grid import pooling
from pnpgrid.plant.grid.coverage import cover, load_voltages, pool_of
from pnpgrid.plant.grid.load import Load
from pnpgrid.plant.grid.margins import certified_age, certified_powers, load_margin
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.parts import Bus, Dgu, Line

AGE = 0.02
PAPER = Hardware(0.2, 1.8e-3, 2.2e-3, 100)


def gains_of(dgu, age=AGE):
    k3 = 0.8 / (age + 0.2 * dgu.hardware.lt / dgu.hardware.rt)
    return Gains(0, -k3 * dgu.hardware.lt, k3)


def certificates_of(island):
    return {dgu.id: Examination(dgu.hardware, gains_of(dgu), AGE, dgu.droop) for dgu in island.dgus}


def power(p, r=None):
    return Load(r, 0.0, p, 10.0)


def feeder(p, r, l=0.0, c=0.0):
    return Network((Dgu("1", PAPER, 48),), (Line(("1", "b"), r, l),), (Bus("b", c, power(p)),))


def random_island(rng, *, droop=False):
    """One to three DGUs and one to three buses, with constant power at most of them."""

    def load():
        r = spread(rng, 5, 200) if rng.random() < 0.3 else None
        return power(spread(rng, 5, 80), r) if rng.random() < 0.7 else Load(r)

    dgus = [
        Dgu(
            f"d{j}",
            Hardware(spread(rng, 0.05, 0.5), spread(rng, 5e-4, 4e-3), spread(rng, 1e-3, 6e-3), 100),
            48.0,
            load(),
            droop=spread(rng, 0.01, 0.04) if droop and rng.random() < 0.5 else 0.0,
        )
        for j in range(rng.integers(1, 4))
    ]
    buses = [Bus("b0", spread(rng, 1e-5, 3e-3), power(50))]
    buses += [Bus(f"b{k}", spread(rng, 1e-5, 3e-3), load()) for k in range(1, rng.integers(1, 4))]
    ids = rng.permutation([node.id for node in (*dgus, *buses)]).tolist()
    ends = [(ids[rng.integers(k)], ids[k]) for k in range(1, len(ids))]
    ends += [(a, b) for a in ids for b in ids if a < b and rng.random() < 0.15]
    tau = spread(rng, 1e-5, 1e-3) * (rng.random() < 0.7)
    resistances = [spread(rng, 0.01, 1) for _ in ends]
    lines = [
        Line(pair, r, r * tau * rng.choice([0, 1, rng.random()]))
        for pair, r in zip(ends, resistances, strict=True)
    ]
    return Network(tuple(dgus), tuple(lines), tuple(buses))


def growth_with(island, V, factor, rng):
    """The growth rate with all constant power times `factor`. A bus is a DGU cut off by 1 GΩ."""
    filters = [(1e9, 1e6, bus.c) for bus in island.buses]
    filters += [dgu.hardware.effective_filter for dgu in island.dgus]
    gains = [(0, 0, 0)] * len(island.buses) + [gains_of(dgu) for dgu in island.dgus]
    loads = [
        load.conductance - factor * load.p / v**2 for load, v in zip(island.loads, V, strict=True)
    ]
    lines = [(*map(island.node_index.get, line.between), line.r, line.l) for line in island.lines]
    steps = int(rng.choice([4, 8]))
    patterns = [[0]] * len(island.buses) + [random_pattern(rng, steps) for _ in island.dgus]
    return growth_rate(Grid(filters, loads, lines), gains, AGE / steps, patterns)


def unstable_counts(seeds, factors):
    counts = dict.fromkeys(factors, 0)
    for seed in seeds:
        rng = np.random.default_rng(seed)
        island = random_island(rng)
        V = load_voltages(island)
        pool = pool_of(island, certificates_of(island), V)
        edge = pool.limit().factor if pool else 0
        for factor in factors:
            counts[factor] += edge > 0 and growth_with(island, V, factor * edge, rng) > 1e-3
    return counts


@pytest.mark.parametrize("grids", [40, pytest.param(1000, marks=pytest.mark.slow)])
def test_no_grid_is_unstable_at_the_pooled_limit_and_some_are_at_twice_it(grids):
    counts = unstable_counts(range(grids), (1, 2))
    print(counts)
    assert counts[1] == 0
    assert counts[2] > grids / 20


def test_a_line_lends_the_certified_conductance_in_series_with_its_resistance():
    island = feeder(100, 0.5)
    certificates = certificates_of(island)
    g = 1 / (1 / certificates["1"].conductance(0) + 0.5)
    V = 24 + np.sqrt(24**2 - 50)
    assert cover(island, certificates).floors == {"b": pytest.approx(np.sqrt(100 / g))}
    assert pool_of(island, certificates, np.array([V, 48])).limit().factor == pytest.approx(
        g * V**2 / 100
    )
    V_at_the_edge = 48 / (1 + 0.5 * g)
    margin = load_margin(island, certificates)
    assert margin.factor == pytest.approx(g * V_at_the_edge**2 / 100, rel=2e-4)
    assert (margin.node, margin.limit) == ("b", "the load at bus b sets the limit")


@pytest.mark.parametrize(("share", "covered"), [(0.99, False), (1.01, True)])
def test_behind_an_inductive_line_a_bus_needs_capacitance(share, covered):
    tau, V = 1e-3, 24 + np.sqrt(24**2 - 1)
    needed = 100 / V**2 * tau * (1 + tau / 1e-4)
    island = feeder(100, 0.01, 0.01 * tau, share * needed)
    found = cover(island, certificates_of(island))
    assert bool(found.test) == covered
    assert (
        "the capacitance at bus b sets the limit"
        in load_margin(island, certificates_of(island)).limit
    )
    assert covered or "its load needs 480 uF" in found.reasons[0].text


def test_an_idle_bus_between_inductive_lines_changes_nothing():
    whole = feeder(100, 0.2, 2e-5, 1e-3)
    halves = Line(("1", "x"), 0.1, 1e-5), Line(("x", "b"), 0.1, 1e-5)
    split = replace(whole, lines=halves, buses=(*whole.buses, Bus("x")))
    first, second = (load_margin(island, certificates_of(island)) for island in (whole, split))
    assert second.factor == pytest.approx(first.factor, rel=1e-3)


def with_power(island, more):
    for node in island.nodes:
        if extra := more(node):
            island = island.with_node(replace(node, load=replace(node.load, p=node.load.p + extra)))
    return island


@pytest.mark.parametrize("seed", range(12))
def test_spending_a_margin_keeps_the_certificate_and_the_load_margin_is_its_edge(seed):
    island = random_island(np.random.default_rng(seed), droop=True)
    certificates = certificates_of(island)
    margin = load_margin(island, certificates)
    for share in (0.99, 1.01) if margin.factor else ():
        scaled = with_power(island, lambda node: (share * margin.factor - 1) * node.load.p)  # noqa: B023
        assert bool(cover(scaled, certificates).test) == (share < 1) or "would" in margin.limit
    if margin.factor > 1:
        assert certified_age(island, certificates) >= AGE
        for name, (_, watts) in certified_powers(island, certificates).items():
            fuller = with_power(island, lambda node: 0.99 * watts * (node.id == name))  # noqa: B023
            assert cover(fuller, certificates).test


def test_under_droop_a_margin_is_found_at_the_voltage_that_it_leads_to():
    island = Network((Dgu("1", PAPER, 48, Load(2.4, 0, 100, 33.6), droop=0.15),))
    g = certificates_of(island)["1"].conductance(0) + 1 / 2.4
    V = 48 / (1 + 0.15 * (g + 1 / 2.4))
    (_, watts), margin = certified_powers(island, certificates_of(island))["1"], g * V**2 - 100
    assert watts == pytest.approx(margin, rel=1e-3)
    assert 900 < watts < margin


def test_the_margin_ends_where_a_load_would_starve():
    island = feeder(100, 0.5)
    island = island.with_node(Bus("b", 0, Load(p=100, v_min=46.5)))
    margin = load_margin(island, certificates_of(island))
    assert margin.factor == pytest.approx(46.5 * 1.5 / 0.5 / 100, rel=1e-3)
    assert margin.limit == "the load at bus b would fall below its v_min"


def test_a_large_grid_gets_the_limit_that_dense_matrices_give(monkeypatch):
    rng = np.random.default_rng(0)
    dgus = [Dgu(f"d{k}", PAPER, 48) for k in range(40)]
    buses = [Bus(f"b{k}", 1e-3, power(rng.uniform(5, 50))) for k in range(200)]
    lines = [Line((f"b{k}", f"b{k + 1}"), 0.05, 1e-6) for k in range(199)]
    lines += [Line((f"d{k}", f"b{5 * k}"), 0.1) for k in range(40)]
    island = Network(tuple(dgus), tuple(lines), tuple(buses))
    pool = pool_of(island, certificates_of(island), load_voltages(island))
    sparse = pool.limit()
    monkeypatch.setattr(pooling, "_MOST_DENSE_NODES", 1000)
    monkeypatch.setattr(pooling, "_MOST_DENSE_LOADS", 1000)
    dense = pool.limit()
    assert 0.999 * dense.factor < sparse.factor <= dense.factor
    assert sparse.node == dense.node
