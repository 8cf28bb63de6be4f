"""What follows from a converter's equations, against closed forms."""

import numpy as np
import pytest

from pnpgrid.bus.hardware import Boost, CurrentLimit, Hardware
from pnpgrid.lab.checking.linear_circuit import LinearCircuit
from pnpgrid.plant.grid import bridge
from pnpgrid.plant.grid.equilibrium import equilibrium
from pnpgrid.plant.grid.load import Load
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.parts import Dgu

RT, LT, CT, E = 0.05, 1e-3, 2e-3, 24.0
BUCK = Hardware(RT, LT, CT, vdc=E)
BOOST = Hardware(RT, LT, CT, vdc=E, rating=20, boost=Boost(max_duty=0.8, vout=48.0))
STEP_UP = Network((Dgu("1", BOOST, 48.0, Load(10)),))
I0 = (E - np.sqrt(E**2 - 4 * RT * 48**2 / 10)) / (2 * RT)  # from E I - Rt I² = V²/R
M0 = 4.8 / I0  # 1 - duty


def test_a_bucks_steady_state_and_range_are_the_textbooks_to_the_last_bit():
    buck = Dgu("1", BUCK, 12.0).converter
    assert buck.steady_command(12.3, 4.7) == 12.3 + RT * 4.7
    assert buck.command_range == (0, E)
    assert [bool(buck.unreachable(volts)) for volts in (23.9, 24.0)] == [False, True]


def test_a_boosts_equilibrium_balances_its_power():
    point = equilibrium(STEP_UP)
    assert (*point.V, *point.I, *point.u) == pytest.approx((48, I0, E / M0), rel=1e-12)


def test_a_boost_under_a_held_command_sags_behind_its_referred_resistance():
    point = equilibrium(STEP_UP, held={"1": 48.0})
    assert point.V[0] == pytest.approx(48 * 10 / (10 + RT / 0.5**2))


@pytest.mark.parametrize(("vref", "m"), [(20.0, 1.0), (130.0, 0.2)])
def test_a_boost_stays_between_its_source_and_its_largest_duty(vref, m):
    point = equilibrium(Network((Dgu("1", BOOST, vref, Load(100)),)))
    assert point.clipped == ["1"]
    assert point.V[0] == pytest.approx(E / m * 100 / (100 + RT / m**2))


def test_a_boosts_linear_model_is_that_of_its_equations():
    model, u0 = LinearCircuit(STEP_UP, equilibrium(STEP_UP), with_loads=False), E / M0
    A = [[-1 / (10 * CT), M0 / CT], [-M0 / LT, -RT / LT]]
    B = [[-M0 * I0 / u0 / CT], [M0 * 48 / u0 / LT]]  # the first entry is the right-half-plane zero
    assert np.hstack([model.A, model.B]) == pytest.approx(np.hstack([A, B]))


@pytest.mark.parametrize(
    ("V", "I", "mode"),
    [
        (48, 5, 0),
        (20, 10, 0),  # below its source the current rises, but the limit is not yet passed
        (48, 30, bridge.AT_UPPER_LIMIT),  # the limit has jumped, and the current is on its way
        (48, -30, bridge.AT_LOWER_LIMIT),
        (20, 30, bridge.CLIPPED),  # below its source, a boost cannot limit its current
    ],
)
def test_a_bridge_counts_as_clipped_only_if_it_cannot_bring_its_current_to_the_limit(V, I, mode):
    p = Dgu("1", BOOST, 48.0, i_limit=CurrentLimit(-20, 20)).converter.parameters
    least, most = (LT * (limit - I) / 1e-4 for limit in (-20, 20))
    assert bridge.control(p, V, I, 48.0, E, least, most)[2] == mode
