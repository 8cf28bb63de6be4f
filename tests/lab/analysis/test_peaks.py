"""Extremes that last microseconds, against their closed forms, on small grids and large."""

from math import exp, log, sqrt

import pytest
from support import dgu, line, simulate, trio

SIZES = pytest.mark.parametrize("bystanders", [0, 130, 210])  # for each way of rebuilding a tick


def closing(folder, bystanders, dgus, lines, buses=()):
    """The report of a grid at rest, whose last line is then closed."""
    event = {"at": 0.008, "do": "close", "between": lines[-1]["between"]}
    dgus = [*dgus, *(dgu(f"x{k}") for k in range(bystanders))]
    values = trio(dgu=dgus, bus=list(buses), line=lines, event=[event], duration=0.012)
    return simulate(folder, {**values, "start": "equilibrium"}).report()


def hump(slow, fast):
    """The most of exp(-slow t) - exp(-fast t)."""
    t = log(fast / slow) / (fast - slow)
    return exp(-slow * t) - exp(-fast * t)


@SIZES
@pytest.mark.parametrize("c", [1e-9, 1e-6, 5e-6])
def test_the_dip_as_a_dead_bus_takes_its_share_of_charge(tmp_path, bystanders, c):
    buses = [{"id": name, "c": c} for name in "ab"]
    lines = [line(1, "a", 0.05), line("a", "b", 0.05, closed=False)]
    report = closing(tmp_path, bystanders, [dgu(1)], lines, buses)
    dip = 48 / sqrt(5) * hump(3 - sqrt(5), 3 + sqrt(5))  # of a ladder of two equal RC sections
    assert 48 - report["buses"]["a"]["v_min"] == pytest.approx(dip, rel=0.005)
    assert report["lines"][0]["peak_current"] == pytest.approx(dip / 0.05, rel=0.005)


@SIZES
@pytest.mark.parametrize(("r", "l"), [(2e-3, 1e-9), (8e-3, 1e-8), (0.3, 2e-7), (0.3, 1e-6)])
def test_the_inrush_between_two_capacitors_through_a_stiff_line(tmp_path, bystanders, r, l):
    dgus, c = [dgu(1), dgu(2, vref=47.5)], 2.2e-3 / 2
    report = closing(tmp_path, bystanders, dgus, [line(1, 2, r, l=l, closed=False)])
    gap = sqrt((r / l) ** 2 - 4 / (l * c))  # between the rates of the overdamped series circuit
    peak = 0.5 / (l * gap) * hump((r / l - gap) / 2, (r / l + gap) / 2)
    assert report["lines"][0]["peak_current"] == pytest.approx(peak, rel=0.003)
