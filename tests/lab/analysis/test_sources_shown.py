"""Power, charge, limits and energy in the page, the plots, the terminal, `compare` and sweeps."""

import re

import numpy as np
import pytest
from matplotlib.figure import Figure
from support import alone, dgu, event, line, pnpgrid, simulate, trio

from pnpgrid import lab
from pnpgrid.lab.cli.status_text import print_status
from pnpgrid.lab.output.wording import margin_words, prefixed
from pnpgrid.lab.running.simulation import Simulation
from pnpgrid.plant.status_reply import status


def sunny(folder, watts=100):
    """PV and a battery feed 8 Ω for two hours in 2 s. After one hour the PV has 1 kW."""
    (folder / "day.csv").write_text("time,shop.r\n06:00,8\n08:00,8\n")
    battery = {"capacity": "10 Ah", "soc": 0.6, "ocv": 100}
    store = dgu("store", load={}, battery=battery, i_limit=20)
    del store["vdc"]
    return trio(
        start="equilibrium",
        inner_loop="250 Hz",
        profile=str(folder / "day.csv"),
        profile_speed=3600,
        dgu=[dgu("pv", vref=49, load={}, pv={"power": watts, "peak": 1000}), store],
        bus=[{"id": "shop", "load": {"r": 8}}],
        line=[line("pv", "shop", 0.3), line("store", "shop", 0.01)],
        event=[event(1, "pv", dgu="pv", power=1000)],
    )


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sunny")
    simulate(folder, sunny(folder))
    return folder / "run"


def test_power_is_plotted_with_what_is_available_and_the_time_of_day(folder):
    run, axes = lab.load(folder), Figure().subplots()
    run.plot("power", axes)
    curves = {curve.get_label(): curve for curve in axes.get_lines()}
    assert list(curves) == ["DGU pv", "DGU store", "DGU pv, available"]
    x = run.arrays()
    assert curves["DGU store"].get_ydata() == pytest.approx(x["V"][:, 1] * x["I"][:, 1])
    available = curves["DGU pv, available"]
    assert available.get_linestyle() == "--"
    assert np.interp([0.5, 1.5], *available.get_data()) == pytest.approx([100, 1000])

    run.plot("power", axes, ids="store")
    (day,) = axes.child_axes
    labels = [label.get_text() for label in day.get_xticklabels()]
    assert day.get_xticks()[labels.index("07:00")] == pytest.approx(1)


def test_the_state_of_charge_is_plotted_for_batteries_alone(folder, tmp_path):
    run = lab.load(folder)
    (curve,) = run.plot("soc", Figure().subplots(), start=0.5).get_lines()
    assert curve.get_xdata()[0] == pytest.approx(0.5)
    final = run.report()["dgus"]["store"]["soc"]["final"]
    assert curve.get_ydata()[-1] == pytest.approx(100 * final)
    with pytest.raises(lab.BadInputError, match="no DGU has a battery"):
        simulate(tmp_path, alone(0.1)).plot("soc", Figure().subplots())


def test_the_summary_has_the_sources_and_a_balance_that_closes(folder, tmp_path):
    text = str(lab.load(folder))
    assert re.search(r"\npv +1(\.\d+)? s ", text)
    assert re.search(r"\nstore +0 s +[\d.]+ % to 60\.0 %", text)
    left, right = re.search(r"Energy in 2 s of the run's own time: (.*) = (.*)", text).groups()
    terms = re.findall(r"(- )?([\d.e-]+) J", right)
    went_out = sum(-float(size) if minus else float(size) for minus, size in terms)
    assert float(left.split()[0]) == pytest.approx(went_out, rel=1e-3)
    assert went_out == pytest.approx(2 * 48**2 / 8, rel=0.05)  # two seconds, and not two hours
    assert "Energy" not in str(simulate(tmp_path, alone(0.1)))


def test_the_page_has_the_figure_and_the_balance_and_explains_the_speed(folder, tmp_path):
    pnpgrid("report", folder, "--out", tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "time at a limit" in page
    assert "speed of 3600 multiplies the change of its state of charge, and no energy" in page
    assert re.search(r"residual \([\d.e-]+ % of what came in\)", page)
    came_in, went_out = re.findall(r"[\d.]+ J", page.split(">total<")[1])[:2]
    assert came_in == went_out
    figure = (tmp_path / "power.svg").read_text(encoding="utf-8")
    assert all(text in figure for text in ("07:00", "state of charge", "DGU pv, available"))


def test_status_has_the_time_of_day_the_sources_and_the_energy(tmp_path, capsys):
    def printed(values):
        simulation = Simulation(lab.scenario(values))
        simulation.reset()
        for _ in range(125):
            simulation.step()
        print_status(status(simulation.plant, 0))
        return capsys.readouterr().out

    text = printed(sunny(tmp_path))
    assert "t = 0.50 s (time of day 06:30)" in text
    assert re.search(r"\npv +gives 99\.\d W +PV, 100 W available +full power +0\.50 s", text)
    assert re.search(r"\nstore +gives [\d.]+ W +battery, 50\.\d % +±20 A +no +0\.00 s", text)
    assert "Energy in 0.5 s of the run's own time: 14" in text
    assert not re.search("Energy|at a limit|time of day", printed(alone()))


def test_compare_has_energy_and_charge(folder, tmp_path):
    simulate(tmp_path, sunny(tmp_path, watts=50))
    compared = lab.compare(folder, tmp_path / "run")
    figures = {figure.name: figure for figure in compared.figures}
    # 50 W less for an hour, from a battery of 100 V and 10 Ah. Losses add a little.
    lowest = figures["DGU store: lowest state of charge (share)"]
    assert lowest.difference == pytest.approx(-0.05, rel=0.15)
    assert figures["energy curtailed in the run (J)"].a > 700


def test_a_sweep_has_columns_for_limits_charge_and_curtailment(folder, tmp_path):
    report = lab.load(folder).report()
    table = lab.sweep(sunny(tmp_path), {"dgu.store.i_limit": [20, 3.5]}, jobs=1, out=tmp_path / "s")
    assert table["limited_time"][0] == report["dgus"]["pv"]["limited_time"]
    assert table["lowest_soc"][0] == report["dgus"]["store"]["soc"]["min"]
    assert table["curtailed_energy"][0] == report["energy"]["curtailed"]
    assert list(table["i_limit_time"]) == pytest.approx([0, 1], abs=0.1)
    assert "lowest charge (%)" in (tmp_path / "s/sweep.html").read_text(encoding="utf-8")

    plain = lab.sweep(alone(0.1), {"seed": [1]}, jobs=1)
    columns = ["limited_time", "i_limit_time", "lowest_soc", "curtailed_energy"]
    assert plain[columns].isna().all(axis=None)


def test_numbers_get_their_prefix_after_rounding_and_zero_has_no_sign():
    values = 999.96, -1500, 2.5e6, -1e-12
    assert [prefixed(value, "J") for value in values] == ["1 kJ", "-1.5 kJ", "2.5 MJ", "0 J"]
    assert margin_words(-0.0) == "0 W to spare"
