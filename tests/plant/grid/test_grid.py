"""The grid's model: the load law, islands, events and equilibria."""

from math import inf

import numpy as np
import pytest

from pnpgrid.bus.errors import BadInputError
from pnpgrid.bus.hardware import Hardware
from pnpgrid.plant.grid import events
from pnpgrid.plant.grid.bridge import time_on
from pnpgrid.plant.grid.equilibrium import equilibrium, lower_equilibrium, state_at_rest
from pnpgrid.plant.grid.link import Impairment
from pnpgrid.plant.grid.load import Load, Loads
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.parts import Bus, Dgu, Line

BUCK = Hardware(0.2, 1e-3, 2e-3, 100)
ZIP = Load(10, 2, 400, 30)
NEWCOMER = Dgu("9", BUCK, 24, plugged=False)
GRID = Network(
    (Dgu("1", BUCK, 48, Load(10)), Dgu("2", BUCK, 47), Dgu("3", BUCK, 40, Load(4), plugged=False)),
    (
        Line(("1", "b"), 0.5),
        Line(("b", "2"), 0.25),
        Line(("2", "3"), 1),
        Line(("b", "x"), 1, 0, False),
    ),
    (Bus("x", 0, Load(1)), Bus("b", 1e-3, Load(5))),
)
EVENTS = [
    events.Plug("3", (Line(("3", "1"), 0.1, 1e-6),), force=True),
    events.Unplug("1"),
    events.Trip("1"),
    events.SetLoad("b", ZIP),
    events.SetReference("2", 46),
    events.SetLink("2", Impairment(0.01, 0.02, 0.5)),
    events.OpenLine(("b", "1")),
    events.CloseLine(("x", "b")),
    events.KillAgent("1"),
    events.StartAgent("9", NEWCOMER),
    events.AddDgu("9", NEWCOMER),
]


@pytest.mark.parametrize("V", [0, 10, 29.9, 30.1, 48, 400])
def test_the_slope_and_the_current_per_volt_follow_from_the_law(V):
    law, near = Loads([ZIP]), np.array([[V - 1e-4], [V], [V + 1e-4]])
    below, current, above = law.current(near)[:, 0]
    assert current == pytest.approx(V / 10 + (2 + 400 / V if V > 30 else V / 30 * (2 + 400 / 30)))
    assert ZIP.slope(V) == pytest.approx((above - below) / 2e-4)
    G, J = law.as_sources(near[1])
    assert pytest.approx([current]) == G * V - J
    assert ZIP.is_starved(V) == (V < 30)


def test_a_floor_is_where_the_slope_is_minus_g():
    assert ZIP.slope(ZIP.floor(0.1)) == pytest.approx(-0.1)
    assert (ZIP.floor(0.35), ZIP.floor(-0.1), Load(None, 5, 0, 30).floor(-1)) == (0, inf, 0)
    assert ZIP.margin(0.1, ZIP.floor(0.1)) == pytest.approx(0, abs=1e-6)
    assert ZIP.negative_slope(10) == ZIP.negative_slope(30) == pytest.approx(400 / 900 - 0.1)


@pytest.mark.parametrize(("start", "end", "mean"), [(0, 3, 30), (0, 0.35, 0), (1.35, 1.65, 100)])
def test_a_pulse_is_centred_and_keeps_its_volt_seconds(start, end, mean):
    assert 100 * (time_on(0.3, end) - time_on(0.3, start)) / (end - start) == pytest.approx(mean)


def test_islands_hold_what_live_lines_join_to_a_dgu():
    first, second = GRID.islands
    assert ([node.id for node in first.nodes], first.lines) == (["b", "1", "2"], GRID.lines[:2])
    assert (second.dgus, second.lines, "x" in GRID.island_of) == (GRID.dgus[2:], (), False)
    assert GRID.places == (([1, 2, 3], [0, 1], [1, 2, 3, 5, 6, 8, 9]), ([4], [2], [4, 7]))


def test_the_equilibrium_obeys_kirchhoff():
    V = (48 / 0.5 + 47 / 0.25) / (1 / 0.5 + 1 / 0.25 + 1 / 5)
    inward, outward = (48 - V) / 0.5, (V - 47) / 0.25
    expected = [0, V, 48, 47, 40, 4.8 + inward, -outward, 10, inward, outward, 0, 0]
    assert state_at_rest(GRID) == pytest.approx(expected)
    rest = equilibrium(GRID.islands[0])
    assert rest.u == pytest.approx([48 + 0.2 * (4.8 + inward), 47 - 0.2 * outward])
    assert state_at_rest(GRID, {"1": rest.u[0], "3": 21.0}) == pytest.approx(
        [*expected[:4], 20, *expected[5:7], 5, *expected[8:]]
    )


def test_a_long_feeder_is_solved_sparsely():
    ids = ["1", *(f"b{k}" for k in range(300))]
    buses = (*(Bus(name) for name in ids[1:-1]), Bus(ids[-1], 1, Load(p=500, v_min=30)))
    lines = tuple(Line((ids[k], ids[k + 1]), 0.001) for k in range(300))
    rest = equilibrium(Network((Dgu("1", BUCK, 48),), lines, buses))
    assert rest.V[299] == pytest.approx(24 + np.sqrt(24**2 - 150))


@pytest.mark.parametrize(("power", "lower"), [(700, None), (1000, 9.6), (1500, None)])
def test_a_constant_power_can_have_a_second_equilibrium(power, lower):
    bus = Bus("b", 1, Load(p=power, v_min=10))
    fed = Network((Dgu("1", BUCK, 48),), (Line(("1", "b"), 0.4),), (bus,))
    held = Network((Dgu("1", Hardware(0.4, 1, 1, 100), 48, bus.load),))
    for found in (lower_equilibrium(fed, {}), lower_equilibrium(held, {"1": 48})):
        assert (found and found.V[0]) == (lower and pytest.approx(lower))


def test_on_the_brink_of_collapse_there_is_no_answer():
    bus = Bus("b", 1, Load(p=1440, v_min=10))  # 48²/(4 × 0.4)
    grid = Network((Dgu("1", BUCK, 48),), (Line(("1", "b"), 0.4),), (bus,))
    assert equilibrium(grid) is None
    assert np.isnan(state_at_rest(grid)).all()


@pytest.mark.parametrize("event", EVENTS, ids=lambda event: event.do)
def test_an_event_changes_the_circuit_only_if_it_says_so(event):
    after = event.apply(GRID)
    assert (after.live != GRID.live) == event.switches
    assert (after.circuit_key != GRID.circuit_key or event.do == "vref") == (
        event.electrical or event.do == "add"
    )
    assert (after == GRID) == (event.do in ("kill", "start"))


@pytest.mark.parametrize(
    ("event", "words"),
    [
        (events.SetLoad("1", Load(p=1e6)), "has too little capacitance"),
        (events.SetReference("1", 100), "cannot reach 100 V"),
        (events.AddDgu("b", NEWCOMER), 'the id "b" is taken'),
        (events.KillAgent("b"), 'there is no DGU "b"'),
        (events.StartAgent("7"), 'there is no DGU "7"'),
        (events.Plug("1", (Line(("2", "1"), 1),)), "must lead from DGU 1"),
    ],
)
def test_an_impossible_event_says_why(event, words):
    with pytest.raises(BadInputError, match=words):
        event.apply(GRID)


@pytest.mark.parametrize(
    ("link", "lags", "rounded"),
    [
        (Impairment(), (1, 1), False),
        (Impairment(0.008), (3, 3), False),
        (Impairment(0.0077), (3, 3), False),
        (Impairment(0.0075), (3, 3), True),
        (Impairment(0.008, 0.004), (4, 4), False),
        (Impairment(0, 0.009), (2, 4), True),
    ],
)
def test_a_links_lags(link, lags, rounded):
    assert (link.lags(0.004), bool(link.rounding(0.004))) == (lags, rounded)


def test_events_change_only_what_they_name():
    assert events.OpenLine(("b", "1")).apply(GRID).live == (False, True, False, False)
    assert events.CloseLine(("b", "x")).apply(GRID).live == (True, True, False, True)
    assert events.SetReference("2", 46).apply(GRID).dgus[1].vref == 46
    assert events.SetLink("2", Impairment()).apply(GRID) == GRID
    assert events.SetLoad("x", Load(7)).apply(GRID).buses == (Bus("x", 0, Load(7)), GRID.buses[1])
    rewired = events.Plug("3", (Line(("3", "2"), 0.7),)).apply(GRID)
    assert rewired.lines == (*GRID.lines[:2], Line(("2", "3"), 0.7), GRID.lines[3])


def test_a_loads_knee_comes_from_its_dgu_or_at_a_bus_from_the_lowest_reference():
    knees = [GRID.loaded(node, Load(p=10)).load.v_min for node in ("1", "b")]
    assert knees == pytest.approx([0.7 * 48, 0.7 * 40])
    assert GRID.loaded("1", ZIP).load == ZIP


def test_the_state_at_rest_is_the_one_reached_from_the_given_voltages():
    bus = Bus("b", 1, Load(p=1000, v_min=10))
    grid = Network((Dgu("1", BUCK, 48),), (Line(("1", "b"), 0.4),), (bus,))
    ends = [state_at_rest(grid, start=np.array([V, 0.0]))[0] for V in (10.6, 10.8)]
    assert ends == pytest.approx([9.6, 24 + np.sqrt(176)])  # the unstable one is at 10.73 V
