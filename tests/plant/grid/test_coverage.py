"""Whether an island is certified: the one answer, and that everyone gives it."""

import numpy as np
import pytest
from support import dgu, line, simulate, trio, write
from support.pair import Pair

from pnpgrid.agents.config import Gains
from pnpgrid.agents.examination import Examination, plain_buck
from pnpgrid.bus.hardware import Filter, Hardware
from pnpgrid.lab.checking.check import check
from pnpgrid.lab.inputs.scenario.scenario import load_scenario
from pnpgrid.lab.running.console import Console
from pnpgrid.plant.grid.admission import objection
from pnpgrid.plant.grid.certificate import Unexamined
from pnpgrid.plant.grid.coverage import because, cover
from pnpgrid.plant.grid.events import Plug
from pnpgrid.plant.grid.load import Load
from pnpgrid.plant.grid.margins import certified_age, certified_powers
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.parts import Bus, Dgu, Line
from pnpgrid.plant.grid.situations import Faults
from pnpgrid.plant.grid.tracking import CoverageTracker
from pnpgrid.plant.telemetry import progress

BUCK = plain_buck(Filter(0.2, 1.8e-3, 2.2e-3))
K3 = 0.8 / 0.0218
USUAL = Examination(BUCK, Gains(0, -K3 * 1.8e-3, K3), 0.02)  # 266.0 W on resistive lines
LINK_ONLY = Examination(BUCK, Gains(-0.01, -0.04, 20), 0.008)
PASSIVE_ONLY = Examination(plain_buck(Filter(0.2, 1.8e-3, 1e-6)), Gains(0, -K3 * 1.8e-3, K3), 0.02)
NEVER_LINK = Unexamined("", frozenset({"passivity"}), max_age=0.02)  # with no load at all
G = USUAL.conductance(0.0)
RATING = G * 48**2


def power(p, r=None, v_min=33.6):
    return Load(r, 0.0, p, v_min)


def island(*loads, l=0.0, bus=None, plugged=True):
    """DGUs 1, 2, ... in a row, and perhaps a bus 0.5 Ω from the first."""
    dgus = [
        Dgu(str(j), Hardware(*BUCK.effective_filter, 100), 48.0, load, plugged or j == 1)
        for j, load in enumerate(loads, 1)
    ]
    lines = [Line((str(j), str(j + 1)), 0.1, l) for j in range(1, len(loads))]
    lines += [Line(("1", "b"), 0.5)] * bool(bus)
    return Network(tuple(dgus), tuple(lines), (Bus("b", 1e-3, bus),) * bool(bus))


def having(*certificates):
    return {str(j): c for j, c in enumerate(certificates, 1) if c}


@pytest.mark.parametrize(
    ("grid", "certificates", "test", "floors"),
    [
        (island(Load(10), Load(None, 5, 0, 30), l=1), [USUAL] * 2, "passivity", {}),
        (island(power(100, 10)), [USUAL], "passivity", {}),  # passive even at its v_min
        (island(power(200, 10)), [USUAL], "link test", {}),
        (island(power(200, 10), Load()), [USUAL, NEVER_LINK], "passivity", {"1": 2000**0.5}),
        (island(power(100)), [USUAL], "link test", {}),
        (island(power(265)), [USUAL], "link test", {"1": (265 / G) ** 0.5}),
        (island(power(490, 10)), [USUAL], "link test", {"1": (490 / (G + 0.1)) ** 0.5}),
        (island(power(300, v_min=60)), [USUAL], "link test", {}),
        (island(Load(), Load(), bus=Load(5)), [USUAL, LINK_ONLY], "link test", {}),
        (island(Load(), bus=power(150, 10)), [NEVER_LINK], "passivity", {"b": 1500**0.5}),
        (island(Load(), bus=power(150, 10)), [USUAL], "link test", {}),
        (island(power(50), Load()), [USUAL, PASSIVE_ONLY], "link test", {}),
        (island(power(100), Load(0.01)), [USUAL, PASSIVE_ONLY], "link test", {}),
    ],
)
def test_what_is_covered(grid, certificates, test, floors):
    covered = cover(grid, having(*certificates))
    assert (covered.test, covered.reasons, covered.proved) == (test, (), True)
    assert covered.floors == pytest.approx(floors)


@pytest.mark.parametrize(
    ("grid", "certificates", "topic", "nodes", "words"),
    [
        (island(Load(), Load()), [USUAL, None], "no agent", "2", "DGU 2 has no agent"),
        (island(Load(), Load()), [Unexamined("x")] * 2, "x", "12", "1, 2 has no certificate (x)"),
        (
            island(Load(), Load()),
            [Unexamined("x 1"), Unexamined("x 2")],
            "x ",
            "12",
            "DGU 1 has no certificate (x 1) (likewise at 2)",
        ),
        (island(Load(), Load(), l=1e-5), [USUAL, LINK_ONLY], "lines", "2", "up to 0.1 ms"),
        (island(Load(), Load()), [PASSIVE_ONLY, LINK_ONLY], "mixed", "21", "which DGU 1 fails"),
        (island(power(267)), [USUAL], "power", "1", "267 W, is beyond the 266 W"),
        (
            island(power(270), power(600, 10)),
            [USUAL] * 2,
            "power",
            "21",
            "870 W in all, is beyond the 762.3 W that is certified; the load at DGU 2 sets",
        ),
        (island(power(250), Load(), l=1e-4), [USUAL] * 2, "power", "1", "the 235.5 W"),
        (island(power(50), Load()), [USUAL, NEVER_LINK], "link test", "1", "which DGU 2 fails"),
        (island(power(50)), [PASSIVE_ONLY], "power", "1", "beyond the 0 W"),
        (island(Load(), bus=power(260)), [USUAL], "power", "b", "260 W, is beyond the 222.2"),
    ],
)
def test_what_is_not_and_why(grid, certificates, topic, nodes, words):
    covered = cover(grid, having(*certificates))
    (reason,) = covered.reasons
    assert (covered.test, reason.topic, reason.nodes) == (None, topic, tuple(nodes))
    assert words in reason.text


def test_of_two_tests_the_one_with_the_lower_floor_covers():
    damped = Examination(plain_buck(Filter(0.05, 1.8e-3, 1e-4)), Gains(0, -K3 * 1.8e-3, K3), 0.02)
    assert -0.1 < damped.conductance(0.0) < 0  # it passes the link test only with its resistor
    covered = cover(island(power(120, 10)), having(damped))
    assert (covered.test, covered.floors) == ("passivity", {"1": pytest.approx(1200**0.5)})
    assert certified_powers(island(power(120, 10)), having(damped))["1"] == pytest.approx(
        (0, 110.4)
    )
    assert certified_powers(island(Load(10), power(9)), having(damped, USUAL))["1"].margin < 230


def test_a_bus_is_judged_at_its_own_voltage():
    grid = island(Load(), bus=power(150, 10))  # passive above 38.73 V
    assert cover(grid, having(NEVER_LINK), np.array([38.7, 48])).reasons
    assert cover(grid, having(NEVER_LINK), np.array([38.8, 48])).test == "passivity"
    assert because(cover(grid, {}).reasons) == "DGU 1 has no agent"


@pytest.mark.parametrize(("test", "proved"), [("link test", True), ("passivity", False)])
def test_a_wrong_inductor_is_proved_by_the_link_test_or_else_rests_on_evidence(test, proved):
    wrong = Examination(BUCK, Gains(0, -K3 * 2e-3, K3), 0.02, lt_error=2e-4)
    covered = cover(island(Load(), Load()), having(wrong, USUAL if proved else PASSIVE_ONLY))
    assert (covered.test, covered.proved) == (test, proved)


@pytest.mark.parametrize(
    ("grid", "certificates", "margin"),
    [
        (island(power(100)), [USUAL], RATING - 100),
        (island(power(600, 10)), [USUAL], RATING + 230.4 - 600),
        (island(power(100, 10), Load()), [USUAL, NEVER_LINK], 130.4),
        (island(power(300, 10), Load()), [USUAL, NEVER_LINK], -69.6),
        (island(Load(), Load()), [USUAL, None], None),
        (island(Load(), bus=power(400)), [USUAL], None),
        (island(Load(), Load()), [USUAL, Unexamined("x")], None),
        (island(Load(), Load(), Load()), [USUAL, PASSIVE_ONLY, LINK_ONLY], None),
    ],
)
def test_the_margin_is_what_may_be_added_within_the_guarantee(grid, certificates, margin):
    rating = certified_powers(grid, having(*certificates))["1"]
    assert rating == pytest.approx((RATING, margin))
    load = grid.dgus[0].load
    for extra in (-0.01, 0.01) if margin else ():
        fuller = grid.with_node(grid.loaded("1", power(load.p + margin + extra, load.r)))
        assert bool(cover(fuller, having(*certificates)).test) == (extra < 0)


def test_the_certified_age_is_the_edge_of_coverage():
    assert certified_age(island(Load(), Load(), l=1), having(USUAL, USUAL)) == pytest.approx(1 / K3)
    for grid in (island(Load(), power(RATING)), island(power(RATING + 230.4, 10), power(9))):
        assert certified_age(grid, having(USUAL, USUAL)) == pytest.approx(0.02, rel=1e-4)
    mixed = certified_age(island(Load(), Load()), having(USUAL, LINK_ONLY))
    assert mixed == pytest.approx(min(c.link_age(0, 0) for c in (USUAL, LINK_ONLY)), rel=1e-4)
    assert certified_age(island(Load(), Load()), having(USUAL)) == 0
    assert certified_age(island(Load(), bus=power(1)), having(NEVER_LINK)) == 0
    sagged = island(Load(), bus=power(150, 10))
    assert (
        certified_age(sagged, having(NEVER_LINK), np.array([30, 48]))
        == 0
        < certified_age(sagged, having(NEVER_LINK))
    )


@pytest.mark.parametrize(
    ("certificates", "l", "words"),
    [
        ([USUAL, None], 0, "it has no agent"),
        ([USUAL, Unexamined("x")], 0, "it has no valid certificate: x"),
        ([USUAL, LINK_ONLY], 1e-6, "no common test: DGU 2 passes only"),
        ([LINK_ONLY, USUAL], 1e-6, "no common test: DGU 1 passes only"),
        ([PASSIVE_ONLY, LINK_ONLY], 0, "no common test: mixed"),
        ([LINK_ONLY, LINK_ONLY], 1e-6, "no common test: DGU 1, 2 passes only"),
        ([USUAL, LINK_ONLY], 0, ""),
        ([USUAL, USUAL], 1, ""),
        ([Unexamined("x"), USUAL], 1, ""),
        ([None, LINK_ONLY], 0, ""),
    ],
)
def test_only_gains_deny_a_plug(certificates, l, words):
    grid = island(power(5000), power(5000), l=l, bus=power(10), plugged=False)
    against = objection(Plug("2"), grid, having(*certificates))
    assert (words in against, bool(against)) == (True, bool(words))


def test_a_plug_is_judged_on_the_island_that_it_would_make():
    apart = Network(island(Load(), Load(), Load(), plugged=False).dgus)
    certificates = having(LINK_ONLY, USUAL, USUAL)
    for other, denied in (("1", True), ("3", False)):
        plug = Plug("2", (Line(("2", other), 0.1, 1e-6),))
        assert bool(objection(plug, apart, certificates)) == denied
    assert not objection(
        Plug("2"), island(Load(), Load(), l=1e-6), certificates
    )  # it is in already


class Tracked:
    def __init__(self, grid, certificates):
        self.tracker, self.dgus = CoverageTracker(period=0.05), len(grid.dgus)
        self.tracker.review(grid, certificates)

    def ticks(self, *V, stale=(), saturated=(), dip=0.0):
        """A row of node voltages for each tick; `stale` and `saturated` list (tick, DGU)."""
        masks = np.zeros((2, len(V), self.dgus), bool)
        for mask, places in zip(masks, (stale, saturated), strict=True):
            for place in places:
                mask[place] = True
        faults = Faults(*masks, modes=np.zeros(masks[0].shape, int))
        state = np.pad(V, ((0, 0), (0, self.dgus)))  # with no current
        uncertified = self.tracker.observe(faults, state, np.array(V) - dip, np.zeros((len(V), 0)))
        return uncertified.astype(int).T.tolist()


def test_one_held_command_uncertifies_its_whole_island_and_no_other():
    dgus = island(Load(), Load(), Load()).dgus
    run = Tracked(Network(dgus, (Line(("1", "2"), 0.1),)), having(USUAL, USUAL, USUAL))
    level = [[48.0] * 3] * 3
    assert run.ticks(*level, stale=[(0, 0), (2, 1)]) == [[1, 0, 1], [1, 0, 1], [0, 0, 0]]
    assert run.tracker.standing("1")[:2] == (False, "DGU 2 has no command within its age limit")
    assert run.tracker.standing("3") == (True, "", "passivity", True, None)
    held = run.tracker.uncertified_times["held"]
    assert (held.ticks, held.causes) == ({"1": 2, "2": 2}, {"1", "2"})


def test_saturation_is_covered_by_passivity_and_not_by_the_link_test():
    apart = island(Load(), Load(), plugged=False)
    run = Tracked(apart, having(USUAL, LINK_ONLY))
    assert run.ticks([48, 48], saturated=[(0, 0), (0, 1)]) == [[0], [1]]
    assert run.tracker.standing("1").certified
    for remembered in [True] * 5 + [False]:  # for 0.25 s
        run.ticks([48, 48])
        assert ("DGU 2 saturates" in run.tracker.standing("2").reason) == remembered


def test_a_floor_counts_once_the_dgu_has_reached_its_reference():
    grid = island(power(250))  # its floor is 46.5 V
    run = Tracked(grid, having(USUAL))
    assert run.ticks([0], [46], [45.2], [47.96]) == [[0, 0, 0, 0]]
    assert run.ticks([46.6], [46.4], [47], [48], dip=0.0) == [[0, 1, 0, 0]]
    assert run.ticks([47], [48], dip=1.0) == [[1, 0]]  # between two ticks
    standing = run.tracker.standing("1")
    assert (standing.certified, standing.floor_voltage) == (False, pytest.approx(46.53, abs=0.01))
    assert "the voltage at 1 falls below 46.54 V" in standing.reason
    for without_agent, counts in ((40, 1), (20, 0)):  # only a DGU that went down starts afresh
        run.tracker.review(grid, {})
        assert run.ticks([without_agent]) == [[1]]
        run.tracker.review(grid, having(USUAL))
        assert run.ticks([30]) == [[counts]]


def test_a_floor_counts_sooner_if_the_climb_is_set_back_where_the_power_has_set_in():
    run = Tracked(island(power(250)), having(USUAL))  # its v_min is 33.6 V
    assert run.ticks([30], [20], [40], [39.1]) == [[0, 0, 0, 0]]
    assert run.ticks([38.9], [45], [47]) == [[1, 1, 0]]


def test_a_buss_floor_counts_once_all_its_dgus_have():
    run = Tracked(island(Load(), Load(), bus=power(150, 10)), having(NEVER_LINK, NEVER_LINK))
    assert run.ticks([30, 48, 40], [30, 48, 48], [39, 48, 40]) == [[0, 1, 0]] * 2
    assert run.ticks([30, 48, 48], [39, 48, 48], stale=[(1, 0)]) == [[1, 1]] * 2
    uncertified_times = run.tracker.uncertified_times
    assert {topic: spell.ticks["2"] for topic, spell in uncertified_times.items()} == {
        "floor": 2,
        "held": 1,
    }
    assert uncertified_times["floor"].longest.text.endswith(
        "where the guarantee for its constant power ends"
    )


def test_a_dgus_floor_does_not_wait_for_its_neighbours():
    run = Tracked(island(power(480), Load(), bus=Load()), having(USUAL, USUAL))
    assert run.tracker.standing("1").floor_voltage == pytest.approx(45.73, abs=0.01)
    assert run.ticks([0, 48, 40], [0, 40, 40]) == [[0, 1]] * 2


OUTSIDE = {
    "a load at a bus": {
        "bus": [{"id": "b", "c": 5e-3, "load": {"p": 1500}}],
        "line": [line(1, 2), line(2, 3), line(3, "b")],
    },
    "a load at a DGU": {"dgu": [dgu(1), dgu(2), dgu(3, load={"p": 1500})]},
    "gains for resistive lines": {
        "dgu": [dgu(1), dgu(2), dgu(3, gains=[-0.01, -0.04, 20], max_age=0.008)]
    },
    "the user's controller": {"dgu": [dgu(1), dgu(2), dgu(3, controller="droop")]},
    "a link that is too slow": {"dgu": [dgu(1), dgu(2), dgu(3, link={"delay": 0.02})]},
    "a source that is too low, where passivity does not hold": {
        "dgu": [dgu(1, load={"p": 100}), dgu(2), dgu(3, vdc=48.2)]
    },
    "a killed agent": {"event": [{"at": 0.5, "do": "kill", "dgu": 3}]},
}


@pytest.mark.parametrize("case", OUTSIDE)
@pytest.mark.slow
def test_the_terminal_status_the_report_and_check_give_the_same_answer(tmp_path, capsys, case):
    values = trio(**OUTSIDE[case], duration=1)
    pair, console = Pair(values), Console()
    pair.run(1)
    for entry in (*pair.entries, progress(pair.plant)):
        if entry.shown:
            console(entry)
    report = simulate(tmp_path, values).report()
    foreseen = check(load_scenario(write(tmp_path / "s.toml", values))).topologies[-1].islands[0]
    assert (foreseen.certified, bool(foreseen.reason)) == (False, True)
    for name in "123":
        for answer in (pair.status(name), report["dgus"][name]):
            assert (answer["certified"], answer["reason"]) == (False, foreseen.reason)
        assert report["dgus"][name]["uncertified_time"] >= 0.5
    sentence = f"the island of DGU 1 to 3 is uncertified, as {foreseen.reason}\n"
    assert capsys.readouterr().err.count(sentence) == 1
    assert any(foreseen.reason in warning for warning in report["warnings"])


def test_a_step_within_the_rating_is_uncertified_only_while_the_voltage_is_below_its_floor(
    tmp_path,
):
    step = {"at": 1, "do": "load", "dgu": 1, "load": {"p": 240}}
    run = simulate(tmp_path, trio(dgu=[dgu(1, load={"p": 50})], line=[], event=[step]))
    facts, fine = run.report()["dgus"]["1"], run.arrays("0.1 ms")
    below = fine["t"][(fine["V"][:, 0] < 48 * (240 / RATING) ** 0.5) & (fine["t"] > 1)]
    ticks = len(set((below / 0.004 + 1e-9).astype(int)))
    assert 0 < facts["uncertified_time"] == pytest.approx(ticks * 0.004, abs=0.0041)
    assert (facts["certified"], facts["power_margin"]) == (True, pytest.approx(RATING - 240))


def test_a_plug_without_a_common_test_is_denied_and_if_forced_uncertifies_both(tmp_path):
    gains = {"gains": [-0.01, -0.04, 20], "max_age": 0.008}
    values = trio(dgu=[dgu(1, **gains), dgu(2, plugged=False)], line=[line(1, 2, 0.2, l=1e-4)])
    plug = {"at": 1, "do": "plug", "dgu": 2}
    denied = simulate(tmp_path, {**values, "event": [plug]}, "denied").report()
    assert (denied["certified_throughout"], denied["events"]) == (True, [])
    assert "no common test" in denied["denials"][0]["reason"]
    forced = simulate(tmp_path, {**values, "event": [{**plug, "force": True}]}).report()
    assert [d["uncertified_intervals"] for d in forced["dgus"].values()] == [[[1, 2]]] * 2
