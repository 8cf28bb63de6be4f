"""What follows from a converter's equations, on the buck and on a kind that only this file has."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pytest

from pnpgrid.agents.certificate import examine
from pnpgrid.agents.config import AgentConfig, Gains
from pnpgrid.bus.errors import BadInputError
from pnpgrid.bus.hardware import Hardware
from pnpgrid.lab.checking.linear_circuit import LinearCircuit
from pnpgrid.plant.emulator.circuit import Circuit
from pnpgrid.plant.grid.certificate import judge
from pnpgrid.plant.grid.converter import BuckConverter, Converter
from pnpgrid.plant.grid.equilibrium import equilibrium, unreachable_commands
from pnpgrid.plant.grid.load import Load
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.parts import Dgu
from pnpgrid.plant.grid.source import IdealSource

RT, LT, CT, E = 0.05, 1e-3, 2e-3, 24.0
HARDWARE = Hardware(RT, LT, CT, vdc=E)


class StepUp(Converter):
    """A boost converter whose modulator sets 1 - duty = E/u."""

    kind, states, linear, duty_range = "step-up", ("V", "I"), False, (0.0, 0.8)

    def node_current(self, V, I, u):
        return E / u * I

    def inductor_voltage(self, V, I, u):
        return E - RT * I - E / u * V

    def command_at(self, duty):
        return E / (1 - duty)


class StepUpDgu(Dgu):
    @cached_property
    def converter(self):
        return StepUp(self.hardware, IdealSource(E))


class Cell(IdealSource):
    kind, states = "cell", ("charge",)


class CellDgu(Dgu):
    @cached_property
    def converter(self):
        return BuckConverter(self.hardware, Cell(E))


STEP_UP = StepUpDgu("1", HARDWARE, 48.0, Load(10))
I0 = (E - np.sqrt(E**2 - 4 * RT * 48**2 / 10)) / (2 * RT)  # from E I - Rt I² = V²/R
M0 = 4.8 / I0  # 1 - duty


def test_a_bucks_steady_state_and_range_are_the_textbooks_to_the_last_bit():
    buck = Dgu("1", HARDWARE, 12.0).converter
    assert buck.steady_state(12.3, 4.7) == (4.7, 12.3 + RT * 4.7)
    assert buck.under_held_command(13.1) == (13.1, RT)
    assert buck.command_range == (0, E)
    assert [buck.can_reach(volts) for volts in (23.9, 24.0)] == [True, False]


def test_another_converters_equilibrium_balances_its_power():
    point = equilibrium(Network((STEP_UP,)))
    assert (*point.V, *point.I, *point.u) == pytest.approx((48, I0, E / M0), rel=1e-12)


def test_another_converter_under_a_held_command_sags_behind_its_referred_resistance():
    point = equilibrium(Network((STEP_UP,)), held={"1": 48.0})
    assert point.V[0] == pytest.approx(48 * 10 / (10 + RT / 0.5**2))


def test_another_converters_range_of_commands_follows_from_its_duty_cycle():
    assert STEP_UP.converter.command_range == pytest.approx((24, 120))
    island = Network((replace(STEP_UP, vref=20.0),))
    assert list(unreachable_commands(island, equilibrium(island))) == ["1"]


def test_another_converters_linear_model_is_that_of_its_equations():
    model, u0 = LinearCircuit(Network((STEP_UP,)), np.array([48.0]), with_loads=False), E / M0
    A = [[-1 / (10 * CT), M0 / CT], [-M0 / LT, -RT / LT]]
    B = [[-M0 * I0 / u0 / CT], [M0 * 48 / u0 / LT]]  # the first entry is the right-half-plane zero
    assert np.hstack([model.A, model.B]) == pytest.approx(np.hstack([A, B]))


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        (StepUpDgu, "its converter (step-up)"),
        (CellDgu, "its converter (buck) and its source (cell)"),
    ],
)
def test_a_kind_that_no_test_knows_is_neither_certified_nor_stepped_as_a_buck(kind, words):
    join = AgentConfig("1", HARDWARE, 12.0).declaration(10, 0.02, Gains(0, -20 * LT, 20))
    assert judge(join, Dgu("1", HARDWARE, 12.0), 10, examine).tests
    certificate = judge(join, other := kind("1", HARDWARE, 12.0), 10, examine)
    assert not certificate.tests
    assert f"no test covers {words}" in certificate.reason
    with pytest.raises(BadInputError, match=f"cannot step a {other.converter.kind} converter"):
        Circuit(Network((other,)))
