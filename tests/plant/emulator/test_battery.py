"""A battery behind a converter, against NREL's `thevenin` under the same terminal power."""

import numpy as np
import pytest
from support import dgu, load, simulate
from support.converters import boost, grid

from pnpgrid import lab

thevenin = pytest.importorskip("thevenin")

SPEED, AH, OHMS = 400, 10, 0.08


def cell_model(curve):
    return thevenin.Simulation(
        {
            "num_RC_pairs": 0,
            "soc0": 0.9,
            "capacity": AH,
            "ce": 1.0,
            "gamma": 0.0,
            "mass": 1.0,
            "isothermal": True,
            "Cp": 1.0,
            "T_inf": 300.0,
            "h_therm": 1.0,
            "A_therm": 1.0,
            "M_hyst": lambda _soc: 0.0,
            "ocv": lambda soc: np.interp(soc, *zip(*curve, strict=True)),
            "R0": lambda _soc, _T: OHMS,
        }
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("unit", "chemistry", "cells"),
    [(boost(1), "lfp", 10), (boost(1), "lead-acid", 12), (dgu(1), "nmc", 24)],
)
def test_a_discharge_and_a_charge_end_at_the_same_state(tmp_path, unit, chemistry, cells):
    battery = {"capacity": f"{AH} Ah", "soc": 0.9, "soc_min": 0.1, "r": OHMS, "speed": SPEED}
    unit = {**unit, "battery": {**battery, "chemistry": chemistry, "cells": cells}}
    del unit["vdc"]
    values = grid(unit, duration=8, event=[load(5, i=-3)])
    frame = simulate(tmp_path, values).frame()
    seconds, watts = frame.t.to_numpy() * SPEED, np.gradient(frame.energy_1, frame.t)
    experiment = thevenin.Experiment(max_step=1.0, rtol=1e-8)
    experiment.add_step("power_W", lambda t: np.interp(t, seconds, watts), seconds)
    curve = lab.scenario(values).experiment.network.dgus[0].hardware.battery.ocv
    theirs = cell_model(curve).run(experiment).vars["soc"]
    print(f"{chemistry}: {abs(theirs - frame.soc_1).max():.2g}")
    assert np.ptp(frame.soc_1) > 0.12
    assert frame.soc_1.to_numpy() == pytest.approx(theirs, abs=2e-4)  # the step is smeared
