"""`pnpgrid check`, against real runs and against a model that shares no code with it."""

import json

import numpy as np
import pytest
from support import LABORATORY_GAINS, dgu, line, paper, simulate, trio, write
from support.floquet import growth_rate, random_grid, spread

from pnpgrid.agents.config import Gains
from pnpgrid.bus.hardware import Hardware
from pnpgrid.lab.checking.assembly import Law
from pnpgrid.lab.checking.check import check
from pnpgrid.lab.checking.delay_margin import longest_stable_lag
from pnpgrid.lab.checking.linear_model import Loop
from pnpgrid.lab.checking.systems import multipliers
from pnpgrid.lab.inputs.scenario.scenario import load_scenario
from pnpgrid.lab.output.plain_data import as_data
from pnpgrid.plant.grid.load import Load
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.parts import Dgu, Line

LINK_ONLY = {"gains": [-0.01, -0.04, 20]}  # passes the link test at 8 ms
PASSIVE_ONLY = {"ct": 1e-6, "load": {"r": 2}}  # its design fails the link test


@pytest.fixture
def checked(tmp_path):
    return lambda values: as_data(check(load_scenario(write(tmp_path / "checked.toml", values))))


def last_island(report):
    return report["topologies"][-1]["islands"][0]


def measured_growth(run, start, stop):
    """From the largest change of any voltage in a tick, in two windows of time."""
    arrays = run.arrays()
    t, change = arrays["t"][1:], abs(np.diff(arrays["V"], axis=0)).max(axis=1)
    width = (stop - start) / 3
    early, late = (change[(t >= at) & (t < at + width)].max() for at in (start, stop - width))
    return np.log(late / early) / (stop - start - width)


def test_the_papers_experiment(call):
    report = json.loads(call("check", "--json").out)
    assert (report["stable"], report["warnings"], report["skipped"]) == (True, [], 0)
    assert [t["at"] for t in report["topologies"]] == [0, 4, 8, 12]
    sizes = [[len(island["dgus"]) for island in t["islands"]] for t in report["topologies"]]
    assert sizes == [[5, 1], [6], [6], [5, 1]]
    assert [t["delay_margin"] for t in report["topologies"]] == [0.044, 0.048, 0.048, 0.044]
    assert report["topologies"][1]["certified_age"] == pytest.approx(1 / 38.83, rel=1e-3)
    whole = report["topologies"][1]["islands"][0]
    assert whole["age"] == 0.008
    assert len(whole["continuous"]["eigenvalues"]) == 3 * 6 + 7
    assert "All 4 topologies are certified." in call("check", "paper").out


def test_growth_and_margin_agree_with_an_independent_model_on_random_grids():
    rng, margins = np.random.default_rng(3), []
    for _ in range(30):
        grid, period = random_grid(rng, inductive=True, most=3), spread(rng, 3e-4, 8e-3)
        gains = [
            Gains(-spread(rng, 1e-3, 1), -spread(rng, 0.01, 0.3), spread(rng, 0.02, 0.3) / period)
            for _ in grid.filters
        ]
        units = enumerate(zip(grid.filters, grid.loads, strict=True))
        network = Network(
            tuple(
                Dgu(str(j), Hardware(*f, 100), 48, Load(1 / g if g else None))
                for j, (f, g) in units
            ),
            tuple(Line((str(a), str(b)), r, l) for a, b, r, l in grid.lines),
        )
        laws = {str(j): Law(k) for j, k in enumerate(gains)}
        system = Loop(network, laws, np.full(len(gains), 48.0)).sampled(period)
        lags = rng.integers(1, 5, len(gains)).tolist()
        expected = growth_rate(grid, gains, period, [[lag] for lag in lags])
        assert np.log(abs(multipliers(system, lags)[0])) / period == pytest.approx(expected, 1e-5)
        margins.append(longest := longest_stable_lag(system))
        for lag in {*range(1, min(longest, 25) + 1), min(longest, 60) or 1, min(longest + 1, 60)}:
            assert (growth_rate(grid, gains, period, [[lag]] * len(gains)) < 0) == (lag <= longest)
    assert 0 in margins
    assert sum(1 < margin < 60 for margin in margins) > 8


@pytest.mark.parametrize("beyond", [0, 1])
def test_a_run_decays_at_the_margin_and_grows_one_tick_past_it(tmp_path, checked, call, beyond):
    values = trio(max_age=0.2, duration=6)
    for unit in values["dgu"]:
        unit.update(gains=[0, -0.07, 37], load={"r": 20})
    age = last_island(checked(values))["delay_margin"] + beyond * 0.004
    link = {"delay": age - 0.008}
    values["event"] = [{"at": 0.3, "do": "link", "dgu": n, "link": link} for n in "123"]
    path = write(tmp_path / "late.toml", values)
    island = last_island(json.loads(call("check", path, "--json", status=beyond).out))
    assert (island["age"], island["stable"]) == (pytest.approx(age), not beyond)
    run = simulate(tmp_path, values)
    assert run.report()["dgus"]["1"]["oldest_command"] == pytest.approx(age)
    growth = measured_growth(run, 1.5, 4.5)
    assert (growth > 0) == beyond
    assert growth == pytest.approx(island["sampled"]["growth_rate"], abs=0.1)


@pytest.mark.parametrize(("power", "stable"), [(790, True), (830, False)])
@pytest.mark.slow
def test_constant_power_is_linearised_at_the_equilibrium(tmp_path, checked, power, stable):
    step = {"at": 0.5, "do": "load", "dgu": "1", "load": {"r": 10, "i": 1, "p": power}}
    alike = {"r": 48 / (5.7 + power / 48)}  # 0.1 A less, as only small steps are foretold
    values = trio(dgu=[dgu(1, load=alike)], line=[], duration=3, event=[step])
    report = checked(values)
    assert "is beyond the 496.4 W" in report["warnings"][0]
    assert (report["stable"], last_island(report)["certified_age"]) == (stable, 0)
    assert simulate(tmp_path, values).report()["dgus"]["1"]["settled"] == stable


FEATURES = {
    "zip at a bus": {
        "bus": [{"id": "b", "c": 1e-3, "load": {"r": 20, "i": 2, "p": 400}}],
        "line": [line(1, "b", 0.3, l=1e-4), line(2, "b", 0.2), line(2, 3, 0.3)],
    },
    "inductors in series": {
        "bus": [{"id": "b"}, {"id": "dead", "c": 1e-3}],
        "line": [line(1, "b", 0.1, l=1e-3), line(2, "b", 0.1, l=2e-3), line(2, 3, 0.1)],
    },
    "compensator": {"compensator": 0.2},
    "a killed agent": {
        "event": [{"at": 0.1, "do": "kill", "dgu": "2"}],
        "line": [line(1, 2, 0.05), line(2, 3, 0.05)],
    },
}


@pytest.mark.parametrize("feature", FEATURES)
def test_the_slowest_mode_is_the_one_that_a_run_shows(tmp_path, checked, feature):
    values = trio(max_age=0.06, duration=4, **FEATURES[feature])
    island = last_island(checked(values))
    growth = measured_growth(simulate(tmp_path, values), 2.5, 4)
    assert growth == pytest.approx(island["sampled"]["growth_rate"], rel=0.02)


def test_short_periods_approach_the_continuous_eigenvalues(checked):
    values = trio(period=1e-6, max_age=0.02, compensator=0.002, **FEATURES["zip at a bus"])
    island = last_island(checked(values))
    sampled = np.array([complex(*z) for z in island["sampled"]["eigenvalues"]])
    for real, imaginary in island["continuous"]["eigenvalues"][:8]:
        pole = complex(real, imaginary)
        assert abs(sampled - np.exp(pole * 1e-6)).min() < 2e-3 * abs(pole) * 1e-6


def test_laboratory_gains_are_stable_on_paper_and_unstable_on_the_bus(tmp_path, call):
    values = paper()
    for unit, gains in zip(values["dgu"], LABORATORY_GAINS, strict=True):
        unit["gains"] = gains
    path = write(tmp_path / "laboratory.toml", values)
    assert "UNSTABLE" in call("check", path, status=1).out
    island = last_island(json.loads(call("check", path, "--json", status=1).out))
    assert (island["continuous"]["stable"], island["sampled"]["stable"]) == (True, False)
    assert (island["delay_margin"], island["certified_age"]) == (0, 0)


@pytest.mark.parametrize(
    ("first", "words", "certified"),
    [
        ({"vdc": 48.5}, "DGU 1 does NOT regulate: it saturates", True),
        ({"load": {"r": 10, "p": 500}}, "is beyond the 496.3 W", False),
        ({"load": {"r": 10, "p": 490}}, "only near it", True),
        ({"load": {"p": 100, "v_min": 60}}, "below its load's v_min", True),
        ({"compensator": 0.1}, "compensator", False),
        ({"controller": "droop"}, "own controller", False),
        ({**LINK_ONLY, "max_age": 0.008}, "assumes a resistive network", False),
        ({"link": {"delay": 0.013}}, "24 ms old, past its max_age of 20 ms", False),
        ({"link": {"delay": 0.008, "jitter": 0.005}}, "jitter takes some", True),
        ({"link": {"loss": 0.1}}, "4 losses in a row", True),
        ({"link": {"loss": 1}}, "loses every command", False),
    ],
)
def test_what_lies_outside_the_guarantee_is_named(checked, first, words, certified):
    values = trio()
    values["dgu"][0].update(first)
    report = checked(values)
    assert words in " ".join(report["warnings"])
    assert (last_island(report)["certified_age"] >= 0.02) == certified
    assert report["certified"] is (None if certified and "link" in first else certified)


@pytest.mark.parametrize("changes", [{"link": {"delay": 0.03}}, {"vdc": 48.5}])
def test_a_stable_grid_that_cannot_regulate_says_so(checked, changes):
    report = checked(trio(dgu=[dgu(1, **changes)], line=[]))
    assert not report["topologies"][0]["regulates"]
    assert ("not regulate" in report["verdict"].lower(), report["healthy"]) == (True, False)


def test_a_delay_up_to_max_age_is_inside_the_guarantee(checked):
    for values in trio(link={"delay": 0.012}), trio(link={"delay": 0.05}, max_age="auto"):
        report = checked(values)
        assert report["warnings"] == []
        assert last_island(report)["age"] == report["dgus"]["1"]["max_age"]


def test_certificates_count_only_if_an_island_shares_one(checked):
    units = [dgu(1, **LINK_ONLY), dgu(2, **PASSIVE_ONLY)]
    event = {"at": 1, "do": "close", "between": ["1", "2"]}
    report = checked(trio(dgu=units, line=[line(1, 2, closed=False)], max_age=0.008, event=[event]))
    apart, joined = (topology["certified_age"] for topology in report["topologies"])
    assert apart >= 0.008 > joined
    (warning,) = report["warnings"]
    assert warning.startswith("At 1 s, the island")
    assert "is uncertified, as mixed certificates" in warning


def test_a_bus_that_sags_is_judged_at_its_own_voltage(checked):
    bus = {"id": "b", "c": 0.01, "load": {"r": 10, "p": 220}}  # passive at 48 V, but not at 43 V
    report = checked(trio(dgu=[dgu(1)], bus=[bus], line=[line(1, "b", 0.5)]))
    assert (report["certified"], last_island(report)["covered_by"]) == (True, "link test")


def test_a_held_command_sets_the_equilibrium(checked):
    events = [
        {"at": 1, "do": "kill", "dgu": "1"},  # it holds 48 V + 0.2 Ω × 4.8 A
        {"at": 2, "do": "load", "dgu": "1", "load": {"r": 0.2, "i": 1e-6}},
    ]
    report = checked(trio(dgu=[dgu(1)], line=[], event=events))
    assert "is at 24.48 V" in report["warnings"][0]
    assert (last_island(report)["age"], last_island(report)["delay_margin"]) == (None, None)


def test_denials_are_foreseen_as_a_run_makes_them(tmp_path, checked):
    values = trio(duration=1.2)
    for unit in values["dgu"]:
        unit["plugged"] = False
    values["dgu"][0]["compensator"] = 0.1
    script = [(0.5, "plug", 1), (0.6, "kill", 2), (0.7, "plug", 2), (0.8, "start", 2)]
    script += [(0.8, "plug", 2), (0.9, "plug", 2), (1, "plug", 3)]
    values["event"] = [{"at": at, "do": do, "dgu": name} for at, do, name in script]
    report, real = checked(values), simulate(tmp_path, values).report()["denials"]
    assert len(real) == 3
    for foreseen, made in zip(report["denials"], real, strict=True):
        assert (foreseen["at"], foreseen["dgu"]) == (made["at"], made["dgu"])
        assert made["reason"].startswith(foreseen["reason"])
    assert [part["dgus"] for part in report["topologies"][-1]["islands"]] == [["1"], ["2", "3"]]


def test_a_users_class_is_not_analysed_and_not_run(tmp_path, call):
    (tmp_path / "own.py").write_text("raise SystemExit('it was run')")
    values = trio()
    values["dgu"][2].update(controller="own.py:Own", plugged=False)
    path = write(tmp_path / "own.toml", values)
    report = json.loads(call("check", path, "--json").out)
    assert report["stable"] is None
    assert [island["stable"] for island in report["topologies"][0]["islands"]] == [True, None]
    assert "is unknown, as DGU 3 runs the user's own class" in call("check", path).out


def test_a_large_grid_gets_its_certified_age_and_the_limit(checked):
    units = [dgu(n, rt=0.2 + n * 1e-4) for n in range(400)]
    report = checked({"dgu": units, "line": [line(n, n + 1) for n in range(399)]})
    island = last_island(report)
    assert (report["stable"], island["certified_age"]) == (None, 0.02)
    assert "more than 250 different LMIs" in island["not_analysed"]


def test_a_long_profile_is_cut_to_its_least_damped_loads(checked, monkeypatch):
    monkeypatch.setattr("pnpgrid.lab.checking.selection.MOST_TOPOLOGIES", 20)
    rows = [{"t": 1 + n, "p": 900 if n == 50 else n % 30} for n in range(60)]
    report = checked(trio(dgu=[dgu(1, profile=rows)], line=[], duration=100))
    assert (len(report["topologies"]), report["skipped"]) == (20, 11)
    assert [t["at"] for t in report["topologies"] if not t["stable"]] == [51]
    assert "Only 20 of 31" in report["warnings"][-1]


def test_appendix_a_is_denied_and_unstable_when_forced(call):
    report = json.loads(call("check", "appendix-a", "--json").out)
    assert [denial["dgu"] for denial in report["denials"]] == ["2"]
    forced = last_island(json.loads(call("check", "appendix-a-forced", "--json", status=1).out))
    assert forced["continuous"]["eigenvalues"][0] == pytest.approx([17.5, 562.8], abs=0.05)


def test_jitter_is_judged_at_its_worse_end(checked):
    values = trio(max_age=0.2, dgu=[dgu(1, gains=[0, -0.07, 37], load={"r": 20})], line=[])
    short, long, both = (
        last_island(checked({**values, "link": link}))
        for link in ({"delay": 0.004}, {"delay": 0.08}, {"jitter": 0.08})
    )
    assert (short["stable"], long["stable"], both["stable"]) == (True, False, False)
    assert both["sampled"] == long["sampled"]


def test_what_was_not_analysed_is_null(checked):
    buses = [{"id": f"b{k}", "c": 1e-6} for k in range(1300)]
    lines = [line(1, f"b{k}") for k in range(1300)]
    own = trio(dgu=[dgu(1, controller="droop")], line=[])
    for values in (trio(dgu=[dgu(1)], bus=buses, line=lines), own):
        report = checked(values)
        assert (report["stable"], report["topologies"][0]["regulates"]) == (None, None)
        assert "NOT regulate" not in report["verdict"]


def test_the_rating_of_a_design_that_was_left_unsolved_is_unknown(checked, monkeypatch):
    monkeypatch.setattr("pnpgrid.lab.checking.planned_agents.MOST_DESIGNS", 0)
    values = trio(method="lmi")
    assert checked(values)["certified"] is True
    values["dgu"][0]["load"] = {"p": 100}
    assert checked(values)["certified"] is None


def test_profile_rows_after_the_end_are_ignored(checked):
    rows = [{"t": 1, "p": 10}, {"t": 2.004, "p": 5000}]
    report = checked(trio(dgu=[dgu(1, profile=rows)], line=[], duration=2))
    assert (report["stable"], [t["at"] for t in report["topologies"]]) == (True, [0, 1])


def test_the_equilibrium_that_is_analysed_is_the_one_that_a_run_reaches(tmp_path, checked):
    def step(at, power):
        return {"at": at, "do": "load", "bus": "b", "load": {"p": power, "v_min": 10}}

    values = trio(dgu=[dgu(1)], line=[line(1, "b", 0.4)], duration=4)
    values["bus"] = [{"id": "b", "c": 0.05, "load": step(0, 1000)["load"]}]
    values["event"] = [step(1, 700), step(2.5, 1000)]
    report, V = checked(values), simulate(tmp_path, values).arrays()["bus_V"][:, 0]
    islands = [topology["islands"][0] for topology in report["topologies"]]
    upper = 24 + np.sqrt(24**2 - 0.4 * 1000)
    assert [islands[k]["voltages"]["b"] for k in (0, 2)] == pytest.approx([9.6, upper])
    assert V[[249, -1]] == pytest.approx([9.6, upper], abs=0.05)
    assert [island["collapsed"] for island in islands] == [["b"], [], []]
    assert islands[0]["other_equilibria"] == [pytest.approx({"b": upper, "1": 48})]
    assert "two equilibria, with bus b at 37.27 V or at 9.6 V" in report["verdict"]
    assert "a black start reaches the lower one" in report["verdict"]
    assert "reaches the upper one" in islands[2]["warnings"][0]


def test_alike_warnings_are_merged_and_the_worst_comes_first(checked):
    rows = [{"t": 1 + n, "p": 300 + n} for n in range(5)] + [{"t": 6, "i": 300}]
    values = trio(dgu=[dgu(1, vdc=400, link={"loss": 0.1})], line=[line(1, "b", 0.1)], duration=9)
    values["bus"] = [{"id": "b", "c": 0.01}]
    values["dgu"][0].update(load={}, profile=rows[:5])
    values["bus"][0]["profile"] = rows[5:]
    collapse, loss, power = checked(values)["warnings"]
    assert collapse.startswith("At 6 s, the voltage has COLLAPSED: bus b is at 25.36 V")
    assert power.startswith("At 1 s, the island of DGU 1 is uncertified, as the constant power")
    assert power.endswith("(and 4 more like it).")
    assert "loses commands" in loss


def test_bad_input(tmp_path, call):
    assert "bundled scenarios" in call("check", "nowhere", status=2).err
    path = write(tmp_path / "bad.toml", trio(line=[line(1, 7)]))
    assert 'no DGU "7"' in call("check", path, status=2).err
