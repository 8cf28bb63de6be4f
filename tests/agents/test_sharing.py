"""Droop, peers and sharing, against a published case and against circuit theory."""

from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import trapezoid
from support import alone, dgu, event, line, load, peers, recorded, shared, simulate, trio
from support.pair import Pair

from pnpgrid import lab
from pnpgrid.bus import messages as m

# Nahata and Ferrari-Trecate's public simulations (GitHub, DecodEPFL, for arXiv 2005.00068):
# Rt, Lt, Ct, Vref, the relative rating, the load's R and I, and their final voltage.
PUBLISHED = [
    (0.2, 1.8e-3, 2.2e-3, 50.1, 1.5, 20, 3, 50.6922),
    (0.3, 2e-3, 1.9e-3, 50.5, 1.08, 20, 2.5, 50.2076),
    (0.1, 2.2e-3, 1.7e-3, 51, 1.2, 40, 2.5, 50.7351),
    (0.5, 3e-3, 2.5e-3, 51.5, 1.15, 20, 3.5, 50.1198),
    (0.4, 1.2e-3, 2e-3, 49.4, 1, 30, 2.75, 50.2490),
    (0.6, 2.5e-3, 3e-3, 50.4, 1.15, 40, 2.5, 50.8206),
]
LINES = {"12": (0.5, 210), "13": (0.7, 180), "16": (1, 180), "24": (0.4, 230)}
LINES |= {"34": (0.6, 100), "45": (0.8, 250), "56": (0.8, 200)}
FINAL = [row[-1] for row in PUBLISHED]


def published(**changes):
    units = [
        dgu(n, rt=rt, lt=lt, ct=ct, vref=vref, rating=10 * share, load={"r": r, "i": i, "p": 50})
        for n, (rt, lt, ct, vref, share, r, i, _) in enumerate(PUBLISHED, 1)
    ]
    lines = [line(*ends, r, l=l * 1e-6) for ends, (r, l) in LINES.items()]
    values = trio(dgu=units, line=lines, sharing=True, duration=55)  # its slowest mode is 0.24/s
    return {**values, "peer": peers("15", "23", "24", "35", "56"), **changes}


def final(report, key):
    return np.array([facts[key] for facts in report["dgus"].values()])


RESTARTS = [
    event(t + dt, do, dgu=n)
    for t, n in ((3, 2), (6, 5))
    for dt, do in ((0, "kill"), (t / 10, "start"))
]


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{}, {"peer_link": {"loss": 0.1}, "event": RESTARTS}])
def test_the_published_case_ends_on_its_authors_voltages(tmp_path, call, changes):
    run = simulate(tmp_path, published(**changes))
    assert final(run.report(), "final_voltage") == pytest.approx(FINAL, abs=1e-4)
    assert final(run.report(), "loading") == pytest.approx(0.48671, abs=1e-5)
    call("replay", run.folder)


def test_check_finds_those_voltages_and_the_slowest_mode_of_the_papers_grid():
    (island,) = lab.check(published()).topologies[0].islands
    assert list(island.voltages.values()) == pytest.approx(FINAL, abs=1e-4)
    assert (island.stable, island.certified, island.certified_age) == (True, False, 0)
    assert "sharing is on at DGU 1 to 6, which is outside" in island.reason
    whole = lab.check("sharing").topologies[2].islands[0]
    assert whole.sampled.growth_rate == pytest.approx(-4.4, abs=0.2)


@pytest.mark.slow
def test_the_bundled_story_is_alike_in_lockstep_and_offline_and_replays(call):
    values = lab.scenario("sharing").replace({"method": "explicit", "peer_link.jitter": "8 ms"})
    offline, lockstep = (
        lab.run(values, clock=clock, out=clock) for clock in ("offline", "lockstep")
    )
    assert np.array_equal(recorded(offline.folder), recorded(lockstep.folder), equal_nan=True)
    call("replay", lockstep.folder)
    report = lockstep.report()
    assert report["black_start"]["sharing_error"] > 1
    assert [e["sharing_error"] < 1e-3 for e in report["events"]] == [True] * 3
    assert report["agent_to_agent_messages"] == report["peer_messages"] > 30_000
    assert report["peer_messages"] == offline.report()["peer_messages"]
    assert not any("not decentralised" in text for text in report["warnings"])
    assert (report["denials"], set(final(report, "designs"))) == ([], {1})
    assert final(report, "uncertified_time") == pytest.approx(12)
    assert "The peers 2–4 end without hearing each other." in report["warnings"]
    call("report", lockstep.folder)
    assert (lockstep.folder / "report" / "sharing.svg").exists()


def test_without_declared_peers_nothing_changes(report_of):
    report = report_of(trio(rating=10))
    assert (report["agent_to_agent_messages"], report["certified_throughout"]) == (0, True)
    grid, seen = Pair(trio(rating=10, peer=peers("12"))), []
    grid.wire = lambda message: seen.append(message) or [message]
    grid.run(0.1)
    told = {(x.agent, str(x.peers)) for x in seen if isinstance(x, m.Measurement)}
    assert sorted(text for _, text in told) == ["None", "{'1': {}}", "{'2': {}}"]
    assert grid.plant.message_counts().agent_to_agent_messages == 0


def test_switching_off_fades_back_to_the_references_and_to_the_guarantee(report_of):
    report = report_of(shared(duration=7, event=[event(3, "sharing", on=False)]))
    assert report["black_start"]["sharing_error"] < 1e-4
    assert report["black_start"]["mean_voltage"] == pytest.approx(48, abs=1e-4)
    assert final(report, "final_error") == pytest.approx(0, abs=1e-5)
    assert final(report, "uncertified_time") == pytest.approx(3)


@pytest.mark.parametrize("leaving", [1, 3])
@pytest.mark.parametrize("how", ["unplug", "kill", "cut off"])
def test_the_others_go_on_sharing_with_their_balance_exact(tmp_path, leaving, how):
    gone = event(2, how, dgu=leaving)
    gone = event(2, "link", dgu=leaving, link={"loss": 1}) if how == "cut off" else gone
    report = simulate(tmp_path, shared(duration=7, event=[gone])).report()
    stay = np.arange(3) != leaving - 1
    assert np.ptp(final(report, "loading")[stay]) < 1e-4
    assert final(report, "rating")[stay] @ final(report, "offset")[stay] == pytest.approx(
        0, abs=1e-3
    )


@pytest.mark.parametrize("name", [1, 3])
def test_a_quick_restart_takes_up_where_it_was(tmp_path, name):
    events = [event(3, "kill", dgu=name), event(3.1, "start", dgu=name)]
    V = simulate(tmp_path, shared(event=events)).arrays()["V"]
    assert np.ptp(V[750:], axis=0).max() < 1e-3 < 0.05 < np.abs(V[750] - [48, 48.1, 47.9]).max()


def test_peers_in_two_islands_stop_at_the_limit_and_are_reported_so(tmp_path):
    values = shared(line=[line(1, 2, 0.2)], peer=peers("12", "23"), duration=8)
    values["dgu"][2]["load"] = {"r": 4}
    values["event"] = [event(4, "unpeer", between=[2, 3])]
    assert "in different islands, which cannot share" in lab.check(values).verdict
    assert final(simulate(tmp_path, values, "parted").report(), "offset")[2] == pytest.approx(
        0, abs=1e-6
    )
    report = simulate(tmp_path, {**values, "event": []}).report()
    assert np.abs(final(report, "offset") / final(report, "vref")).max() == pytest.approx(0.05)
    assert "The load is NOT shared" in report["verdict"]
    assert report["sharing"]["error"] == pytest.approx(np.ptp(final(report, "loading")))
    assert report["sharing"]["at_limit"] == ["3"]
    assert any("end in different islands" in text for text in report["warnings"])


def test_lines_too_long_for_the_limit_are_foreseen(report_of):
    values = shared(line=[line(1, 2, 3), line(2, 3, 3)], duration=10)
    assert "Sharing cannot equalise the loadings" in lab.check(values).verdict
    assert report_of(values)["sharing"]["at_limit"]


@pytest.mark.slow
def test_a_biased_message_in_a_cycle_cannot_wind_a_pair_up_for_ever(tmp_path):
    fault = event(0, "tamper", dgu=1, peer=2, bias={"y": 2})
    run = simulate(tmp_path, shared(peer=peers("12", "23", "31"), event=[fault], duration=30))
    frame = run.frame()
    assert np.array_equal(frame["heard_1_2_y"][10:], frame["sent_2_1_y"][9:-1] + 2)
    z = frame[["sent_1_2_z", "sent_1_3_z", "sent_2_3_z"]].abs().to_numpy()
    assert z[-1] == pytest.approx(z[-500], rel=1e-3)
    assert any("fault in what one hears" in text for text in run.report()["warnings"])


def test_a_frozen_message_keeps_its_numbers_but_not_its_age(tmp_path, call):
    events = [event(1, "tamper", dgu=1, peer=2, freeze=True), load(1.2, 2, r=3)]
    run = simulate(tmp_path, shared(event=events, duration=2, peer_link={"delay": "8 ms"}))
    late = run.frame().iloc[260:]
    assert (late["heard_1_2_y"].nunique(), set(late["age_1_2"])) == (1, {0.016})
    assert np.ptp(late["sent_2_1_y"]) > 0.1
    call("replay", run.folder)


def test_a_biased_sensor_moves_the_true_values_and_both_are_kept(tmp_path, call):
    values = alone(3, [event(1, "sensor", dgu=1, bias={"v": "0.5 V", "i": -2})], droop=0.1)
    run = simulate(tmp_path, values)
    last, V = run.frame().iloc[-1], (48 - 0.5 + 0.2) / 1.01
    assert list(last[["V_1", "sensed_1_V", "sensed_1_I"]]) == pytest.approx(
        [V, V + 0.5, V / 10 - 2]
    )
    assert lab.check(values).topologies[1].islands[0].voltages["1"] == pytest.approx(V)
    assert run.report()["outcome"] == "at rest"
    call("replay", run.folder)


LAYER = """
class Follow:
    def __init__(self, dgu, offer): self.offer, self.signals = offer, {"rating": dgu.rating}
    def shift(self, now):
        for peer in now.peers.values():
            peer.send(volts=self.offer)
        return sum(peer.values.get("volts", 0) for peer in now.peers.values() if peer.age < 0.1)
"""


def test_the_users_own_layer_shifts_the_certified_law_and_denies_no_plug(tmp_path, call):
    Path("layer.py").write_text(LAYER)
    values = shared(sharing=False, layer="layer.py:Follow", options={"offer": 0.25})
    values["dgu"][2]["plugged"] = False
    run = simulate(tmp_path, {**values, "event": [event(1, "plug", dgu=3)]})
    report = run.report()
    assert final(report, "offset") == pytest.approx([0.25, 0.5, 0.25], abs=1e-4)
    assert (report["denials"], report["dgus"]["1"]["tests"][-1]) == ([], "passivity")
    assert "own second layer, which is outside" in report["dgus"]["1"]["reason"]
    assert report["dgus"]["1"]["signals"]["rating"]["final"] == 20
    assert "taken as recorded" in call("replay", run.folder).out
    assert lab.check(values).stable is None


def test_the_built_in_sharing_is_a_layer_like_any_other(tmp_path):
    as_layer = shared(layer="pnpgrid.agents.sharing:Sharing", duration=1)
    runs = simulate(tmp_path, as_layer, "a"), simulate(tmp_path, shared(duration=1), "b")
    assert np.array_equal(*(run.arrays()["V"] for run in runs))


def test_a_message_to_a_stranger_is_not_delivered_and_draws_a_warning():
    grid = Pair(shared())
    forge = {"1": {"x": 1.0}, "2": {str(n): 0.0 for n in range(9)}}
    grid.wire = lambda x: [
        x._replace(peers=forge) if x.sender == "dgu/3" and isinstance(x, m.Command) else x
    ]
    grid.run(0.1)
    dropped = grid.plant.message_counts().dropped
    assert dropped == {"undeclared_peer": 24, "peer_message_oversized": 24}
    assert any("not its peer" in text for text in grid.texts("warning"))
    with pytest.raises(ValueError, match="at most 8 numbers"):
        lab.Peer({}).send(**forge["2"])


def test_peers_along_lines_reach_across_buses():
    lines = [line(1, "a"), line("a", "b"), line("b", 2), line(2, 3)]
    values = lab.scenario(shared(line=lines, junctions=True)).to_dict()
    assert sorted(pair["between"] for pair in values["peer"]) == [["1", "2"], ["2", "3"]]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"dgu": [dgu(1)], "line": []}, "sharing needs a rating"),
        ({"peer": peers("19")}, 'there is no DGU "9"'),
        ({"peer": peers("12", "21")}, "declared peers twice"),
        ({"peer": "all"}, 'should be "lines"'),
        ({"event": [event(1, "tamper", dgu=1, peer=3, freeze=True)]}, "are not peers"),
        (
            {"dgu": [dgu(1, controller="droop", droop=0.1, rating=1)], "line": []},
            "exclude a controller",
        ),
    ],
)
def test_a_wrong_scenario_is_refused(changes, words):
    with pytest.raises(lab.BadInputError, match=words):
        lab.scenario(shared(**changes))


@pytest.mark.parametrize("droops", [(0.05, 0.1), (0.5, 1.0)], ids=["passivity", "link test"])
@pytest.mark.parametrize("start", ["black", "equilibrium"])
def test_droop_shares_as_its_resistances_say_and_is_certified(
    tmp_path, call, request, droops, start
):
    units = [dgu(n, droop=r, load={}) for n, r in enumerate(droops, 1)]
    lines = [line(1, "b", 0.05), line(2, "b", 0.1)]
    values = trio(
        dgu=units, bus=[{"id": "b", "load": {"r": 4}}], line=lines, start=start, duration=3
    )
    run = simulate(tmp_path, values)
    report, total = run.report(), 48 / (4 + (droops[0] + 0.05) * 2 / 3)
    assert final(report, "final_current") == pytest.approx([total * 2 / 3, total / 3])
    assert final(report, "offset") == pytest.approx(-droops[0] * total * 2 / 3)
    assert (report["certified_throughout"], report["outcome"]) == (True, "at rest")
    assert report["dgus"]["1"]["covered_by"] in request.node.name
    assert (
        report["dgus"]["1"]["covered_by"] == lab.check(values).topologies[0].islands[0].covered_by
    )
    assert start == "black" or np.ptp(run.arrays()["V"], axis=0).max() < 1e-9
    call("replay", run.folder)


def test_a_constant_power_is_judged_at_the_voltage_that_droop_leaves(report_of):
    def certified(power):
        values = alone(3, load={"p": power, "i": 40}, droop=0.15, start="equilibrium")
        values["start"] = values["dgu"][0].pop("start")
        found = report_of(values, str(power))["certified_throughout"]
        assert found == lab.check(values).certified
        return found

    rating = lab.design(rt=0.2, lt=1.8e-3, ct=2.2e-3, vref=48, droop=0.15, method="explicit")
    assert (certified(0.6 * rating.constant_power), certified(0.9 * rating.constant_power)) == (
        True,
        False,
    )


def test_a_dgu_that_droop_holds_well_below_its_reference_still_plugs_in(report_of):
    values = trio(droop=0.15, event=[event(0.5, "plug", dgu=3)])
    values["dgu"][2].update(plugged=False, load={"r": 3})
    assert [(e["do"], e["at"]) for e in report_of(values)["events"]] == [("plug", 0.5)]


def test_the_charge_counter_is_exact(tmp_path):
    Path("law.py").write_text(
        "class Law:\n def __init__(self, dgu): pass\n"
        " def command(self, now):\n  self.signals = {'q': now.I_integral}\n  return 48"
    )
    run = simulate(tmp_path, alone(0.1, controller="law.py:Law"))
    fine = run.arrays("1 us")
    charge = trapezoid(fine["I"][:96_001, 0], dx=1e-6)
    assert run.arrays()["signals"][-1, 0] == pytest.approx(charge, rel=1e-7)
    assert len(lab.Sample(*range(8))) == len(lab.Nameplate(*range(8))) == 8  # as released
