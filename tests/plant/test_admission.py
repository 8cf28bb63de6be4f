"""Who may plug in, and what the operator is told."""

from dataclasses import replace

import pytest
from support import LABORATORY_GAINS, dgu, line, trio
from support.pair import Pair

from pnpgrid.agents.config import Gains
from pnpgrid.bus.hardware import Hardware


def outsider(**changes):
    """A grid whose DGU 3 is unplugged, and whose agent has these settings."""
    values = trio()
    values["dgu"][2] = dgu(3, plugged=False)
    pair = Pair(values, start=False)
    for name, config in pair.scenario.agents.items():
        pair.start_agent(replace(config, **changes) if name == "3" else config)
    return pair


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"sigma": 5.0}, "another sigma"),
        ({"gains": Gains(2.0, 0.0, 1.0)}, "the paper's condition"),
        ({"gains": Gains(*LABORATORY_GAINS[0])}, "its limit is 20 ms"),
        ({"gains": Gains(0.0, -0.108, 60.0)}, "its limit is 20 ms"),
        ({"controller": "droop"}, "own controller"),
        ({"compensator": 0.05}, "compensator"),
        ({"hardware": Hardware(0.2, 1.4e-3, 2.2e-3, 100)}, "beyond the tolerance of 20%"),
    ],
)
def test_plug_in_is_denied_with_the_reason_and_force_is_recorded(changes, reason):
    pair = outsider(**changes)
    pair.run(0.02)
    reply = pair.ask("plug", dgu="3")
    assert reply.outcome == "denied"
    assert reason in reply.text
    assert pair.texts("denied") == [reply.text]
    assert (pair.status("3")["plugged"], pair.status("3")["certified"]) == (False, False)

    assert pair.ask("plug", dgu="3", force=True).outcome == "done"
    assert pair.status("3")["plugged"]
    assert "by force" in pair.texts("event")[0]
    assert reason in pair.texts("event")[0]


def test_fixed_gains_are_admitted_on_evidence():
    pair = outsider(gains=Gains(0.0, -0.054, 30.0))
    pair.run(1)
    assert pair.ask("plug", dgu="3").outcome == "done"


def test_a_nameplate_within_tolerance_is_reported_and_still_certified():
    pair = outsider(hardware=Hardware(0.2, 2.0e-3, 2.2e-3, 100))
    assert pair.status("3")["certified"]
    assert "lt = 0.002 where the plant has 0.0018" in pair.texts("warning")[0]


def test_joining_unlike_references_draws_a_warning():
    pair = outsider(vref=24.0)
    pair.run(1)
    pair.ask("plug", dgu="3")
    assert "will drive 80 A" in pair.texts("warning")[-1]


def test_the_breaker_waits_for_the_voltage():
    pair = outsider()
    pair.run(0.004)
    assert pair.ask("plug", ticket="once", dgu="3").outcome == "pending"
    assert pair.status("3")["breaker_waiting"]
    pair.run(1)
    (closed,) = [entry.tick for entry in pair.entries if entry.kind == "event"]
    error = abs(pair.column("V", 2) - 48)
    assert error[closed] <= 0.96 < error[:closed].min()
    assert pair.ask("plug", ticket="once", dgu="3").outcome == "done"


def test_a_waiting_breaker_gives_up_or_is_cancelled():
    pair = outsider(hardware=Hardware(0.2, 1.8e-3, 2.2e-3, 30.0))
    pair.run(0.004)
    pair.ask("plug", dgu="3")
    pair.ask("unplug", dgu="3")
    pair.ask("plug", dgu="3")
    pair.run(30.1)
    first, second = pair.texts("denied")
    assert "unplugged while its breaker waited" in first
    assert "30 s in vain" in second


def test_a_dgu_without_an_agent_is_denied():
    pair = outsider()
    pair.run(1)
    pair.ask("kill", dgu="3")
    assert "no agent" in pair.ask("plug", dgu="3").text


def test_requests_are_safe_to_repeat():
    pair = Pair(trio())
    pair.run(1)
    pair.ask("unplug", ticket="first", dgu="3")
    assert "already so" in pair.ask("unplug", dgu="3").text
    for _ in range(2):
        pair.ask("plug", dgu="3", lines=[{"between": ["3", "1"], "r": 0.4}])
        pair.run(0.5)
    assert pair.ask("unplug", ticket="first", dgu="3").outcome == "done"  # a late copy of the first
    assert pair.status("3")["plugged"]
    assert pair.texts("event") == ["unplug DGU 3", "plug DGU 3"]
    assert len(pair.plant.grid.network.lines) == 3


def test_each_island_carries_on_when_the_grid_splits():
    pair = Pair(trio())
    pair.run(1)
    pair.ask("unplug", dgu="2")
    pair.run(2)
    for name, vref, r in (("1", 48, 10), ("2", 48.1, 6), ("3", 47.9, 10)):
        assert (pair.status(name)["V"], pair.status(name)["I"]) == pytest.approx((vref, vref / r))


@pytest.mark.parametrize(
    ("do", "args", "words"),
    [
        ("plug", {"dgu": "7"}, 'no DGU "7" (the DGUs are 1 to 3)'),
        ("plug", {"dgu": "3", "lines": [{"between": ["3", "9"], "r": 1}]}, 'no DGU "9"'),
        ("plug", {"dgu": "3", "lines": [{"between": ["3", "3"], "r": 1}]}, "to another DGU"),
        ("plug", {"dgu": "3", "lines": 5}, "wrong shape"),
        ("load", {"dgu": "1", "load": {"r": float("nan")}}, "r must be a resistance"),
        ("load", {"dgu": "1"}, "load is missing"),
        ("vref", {"dgu": "1", "vref": 120}, "cannot reach 120 V"),
        ("link", {"dgu": "1", "link": {"loss": 5}}, "share from 0 to 1"),
        ("open", {"between": ["1", "3"]}, "no line between"),
        ("trip", {"dgu": "1"}, "requests are"),
    ],
)
def test_an_impossible_request_changes_nothing(do, args, words):
    pair = Pair(trio())
    pair.run(0.02)
    reply = pair.ask(do, **args)
    assert (reply.outcome, pair.plant.grid.network) == (
        "invalid",
        pair.scenario.experiment.network,
    )
    assert words in reply.text


def test_a_load_that_would_cost_the_grid_its_clock_is_denied():
    pair = Pair(trio())
    pair.run(0.004)
    assert "keep to the clock" in pair.ask("load", dgu="1", load={"p": 1e5}).text
    assert pair.ask("load", dgu="1", load={"p": 5e3}).outcome == "done"


def test_an_age_limit_under_two_periods_is_refused():
    pair = outsider(max_age=0.006)
    assert "use --max-age 8ms or more" in pair.agents[2].ending


def test_a_tripped_dgu_is_off_until_a_new_agent_starts_it():
    pair = outsider(gains=Gains(0.0, 0.0, 2000.0))
    pair.run(3)
    assert (pair.status("3")["state"], pair.status("3")["u"]) == ("tripped", 0)
    assert pair.agents[2].ending.startswith("tripped")
    pair.start_agent(pair.scenario.agents["3"])
    pair.run(1)
    assert pair.ask("plug", dgu="3").outcome == "done"


def test_what_lies_outside_the_guarantee_is_recorded_once():
    units = [dgu(1, load={"r": 10, "p": 500}), dgu(2, load={"r": 10, "p": 490})]
    pair = Pair(trio(dgu=units, line=[line(1, 2)]))
    pair.run(0.004)
    pair.ask("load", dgu="1", load={"r": 10, "p": 510})
    (warning,) = pair.texts("warning")
    assert warning.startswith("the island of DGU 1, 2 is uncertified, as the constant power at 1,")
    assert "likewise" not in warning


def test_a_constant_power_is_judged_at_the_voltage_to_which_its_bus_sags():
    bus = {"id": "b", "c": 1e-3, "load": {"r": 10, "p": 560}}  # certified at 48 V, but not at 39 V
    pair = Pair(trio(dgu=[dgu(1)], bus=[bus], line=[line(1, "b", 0.5)]))
    pair.run(0.004)
    assert "constant power at b" in pair.texts("warning")[0]
