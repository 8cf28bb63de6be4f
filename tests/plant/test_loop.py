"""The control loop between the two cores: ages, holding, restarts and odd messages."""

from dataclasses import replace

import numpy as np
import pytest
from support import dgu, line, simulate, trio
from support.pair import Pair

from pnpgrid.bus import messages as m
from pnpgrid.plant.recording.trace import CERTIFIED, LATE
from pnpgrid.plant.telemetry import Telemeter


def alone(**changes):
    return trio(dgu=[dgu(1, **changes)], line=[])


def losing(kind, ticks):
    return lambda message: [] if isinstance(message, kind) and message.tick in ticks else [message]


def ages(pair):
    return np.arange(len(pair.rows)) + 1 - pair.column("source")


def test_a_command_takes_effect_one_tick_later_and_follows_the_law():
    pair = Pair(alone())
    pair.run(0.2)
    k1, k2, k3 = pair.status("1")["gains"]
    v = 48 * 0.004 * np.arange(50) - pair.column("V_integral")
    law = k1 * pair.column("V") + k2 * pair.column("I") + k3 * v
    assert pair.column("u")[1:] == pytest.approx(law[:-1], abs=1e-11)
    assert set(ages(pair)) == {2}


def test_the_plant_counts_late_commands_and_sends_each_ticks_extremes():
    pair = Pair(trio())
    pair.wire = losing(m.Command, {5, 6})
    telemeter = Telemeter(pair.plant)
    for _ in range(21):
        pair.run(0.004)
        telemeter.watch()
    assert pair.plant.late_fraction == pytest.approx(2 / 20)
    sent = telemeter.telemetry()
    for name in ("I", "line_I"):
        assert getattr(sent, f"{name}_max")[0] == max(
            *pair.column(name)[1:], getattr(sent, name)[0]
        )
    assert sent.I_max[0] > sent.I[0] > sent.I_min[0]
    assert (sent.u_min[0], sent.u_max[0]) == (0, pair.column("u").max())


def test_lost_measurements_lose_nothing_of_the_integral():
    pair = Pair(alone())
    pair.wire = losing(m.Measurement, {5, 6, 7})
    pair.run(0.1)
    assert pair.column("v")[-1] == pytest.approx(48 * 0.004 * 23 - pair.column("V_integral")[23])
    assert ages(pair).max() == 5
    assert (pair.column("flags").astype(int) & LATE > 0).sum() == 3
    assert (pair.column("flags").astype(int) & CERTIFIED).all()


@pytest.mark.parametrize("kind", [m.Measurement, m.Command])
def test_past_the_limit_the_command_is_held_and_control_resumes_from_it(kind):
    pair = Pair(alone())
    pair.wire = losing(kind, range(6, 60))  # early in the black start, when the error is large
    pair.run(2)
    u, source = pair.column("u"), pair.column("source")
    resumed = np.argmax(source > 5)
    assert 60 < resumed < 64
    assert set(u[6 : resumed + 1]) == {u[6]}
    assert np.abs(np.diff(u)).max() < 36.7 * 48 * 0.004 * 1.01  # no more than one tick's integral
    uncertified = np.flatnonzero(pair.column("flags").astype(int) & CERTIFIED == 0)
    assert list(uncertified) == list(range(10, resumed))
    assert pair.column("V")[-1] == pytest.approx(48, abs=1e-3)


def test_a_command_that_is_too_old_is_discarded(tmp_path):
    report = simulate(tmp_path, alone(link={"delay": "13 ms"})).report()
    assert report["dgus"]["1"]["final_voltage"] == 0
    assert report["dgus"]["1"]["uncertified_time"] == pytest.approx(2 - 4 * 0.004)
    assert report["traffic"]["dropped"]["too_old"] == 500
    assert "had not settled" in report["verdict"]


def test_delay_comes_on_top_of_the_period():
    pair = Pair(alone(link={"delay": "12 ms"}))
    pair.run(1)
    assert set(ages(pair)[4:]) == {5}
    assert (pair.column("flags").astype(int) & CERTIFIED).all()


def test_jitter_and_loss_have_the_stated_distribution():
    pair = Pair(alone(link={"loss": 0.2}, max_age=0.1))
    pair.run(8)
    assert np.mean(ages(pair) > 2) == pytest.approx(0.2, abs=0.03)
    pair = Pair(alone(link={"delay": "4 ms", "jitter": "8 ms"}))
    pair.run(2)
    assert set(ages(pair)[5:]) == {4, 5}


def test_anti_windup_leaves_saturation_at_once():
    pair = Pair(alone(vdc=50, load={"r": 1}))  # 48 V would need u = 57.6 V
    pair.run(3)
    assert pair.column("u")[-1] == 50
    pair.ask("load", dgu="1", load={"r": 10})
    pair.run(0.02)
    assert pair.column("u")[-5:].min() < 50
    pair.run(1)
    assert pair.column("V")[-1] == pytest.approx(48, abs=0.01)


@pytest.mark.parametrize("vdc", [100, 400])
def test_saturation_at_zero_is_counted_whatever_the_source(tmp_path, vdc):
    values = trio(dgu=[dgu(1, vdc=vdc), dgu(2, vdc=vdc)], line=[line(1, 2, 0.05)], duration=3)
    run = simulate(tmp_path, {**values, "event": [{"at": 1, "do": "vref", "dgu": 1, "vref": 30}]})
    at_zero = (run.arrays()["u"][2:-1, 0] == 0).sum() * 0.004
    assert 1 < run.report()["dgus"]["1"]["saturated_time"] == pytest.approx(at_zero)


def test_a_scripted_reference_beats_the_agents_own_on_the_same_tick():
    pair = Pair({**alone(), "event": [{"at": 0, "do": "vref", "dgu": 1, "vref": 47}]}, start=False)
    pair.start_agent(replace(pair.scenario.agents["1"], vref=48.5))
    pair.run(1)
    assert (pair.status("1")["vref"], pair.column("V")[-1]) == pytest.approx((47, 47), abs=1e-3)


def test_duplicated_reordered_and_future_messages_change_nothing():
    clean, noisy, history = Pair(trio()), Pair(trio()), []

    def mischief(message):
        if not isinstance(message, m.Measurement | m.Command):
            return [message]
        history.append(message)
        own = [
            old for old in history[-60:] if (old.agent, type(old)) == (message.agent, type(message))
        ]
        return [message, message, own[0], message._replace(tick=message.tick + 1000, u=0.0)]

    noisy.wire = mischief
    clean.run(0.3)
    noisy.run(0.3)
    assert np.array_equal(clean.column("V"), noisy.column("V"))
    for dropped in (noisy.plant.traffic.dropped, noisy.agents[0].dropped):
        assert min(dropped[cause] for cause in ("duplicate", "reordered", "future")) > 50


def test_an_agent_recovers_from_believing_a_forged_future():
    pair = Pair(alone())
    pair.run(1)
    agent = pair.agents[0]
    for tick in (10**6, 10**6 + 1):
        forged = m.Measurement(
            m.PLANT, pair.plant.incarnation, agent.incarnation, tick, *[0.0] * 5, True, None
        )
        agent.receive(forged, pair.now)
    pair.run(0.2)
    assert ages(pair)[-1] == 2
    assert pair.column("V")[250:] == pytest.approx(48, abs=1e-3)


@pytest.mark.parametrize(("round_trip", "speed", "advised"), [(0.13, 1, True), (0.13, 0.02, False)])
def test_max_age_auto_covers_the_measured_round_trip(round_trip, speed, advised):
    pair = Pair(alone(max_age="auto"), start=False)
    pair.wire = lambda message: []
    agent = pair.start_agent(pair.scenario.agents["1"])
    while agent.state == "seeking":
        pair.now = agent.due
        (hello,) = agent.poll(pair.now)
        answers = agent.receive(
            pair.plant.sigma._replace(echo=hello.echo, speed=speed), pair.now + round_trip
        )
    (join,) = answers
    assert round_trip * speed + 0.008 < join.max_age <= max(0.02, 2 * round_trip * speed)
    assert join.gains[2] * join.max_age < 0.8
    advice = [note for note in pair.notes if "too slow for the period" in note]
    assert bool(advice) == advised
    assert all("--speed 0.021" in note for note in advice)


def test_wifi_is_usable_with_a_measured_limit(tmp_path):
    wifi = trio(duration=20, max_age="auto", link={"delay": "50 ms", "jitter": "80 ms"})
    for facts in simulate(tmp_path, wifi).report()["dgus"].values():
        assert (facts["settled"], facts["uncertified_time"]) == (True, 0)
        assert 0.1 < facts["oldest_command"] <= facts["max_age"]


def test_an_agent_says_when_its_fixed_limit_is_too_short_for_the_link():
    pair = Pair(alone(link={"delay": "60 ms"}))
    pair.run(5)
    assert sum("--max-age auto" in note for note in pair.notes) == 1


def test_an_agents_own_reference_counts_until_the_operator_sets_one():
    pair = Pair(alone(), start=False)
    config = replace(pair.scenario.agents["1"], vref=40)
    pair.start_agent(config)
    pair.run(1)
    assert (pair.status("1")["vref"], pair.column("V")[-1]) == pytest.approx((40, 40), abs=1e-3)
    pair.ask("vref", dgu="1", vref=44)
    pair.ask("kill", dgu="1")
    pair.start_agent(config)
    pair.run(1)
    assert (pair.status("1")["vref"], pair.column("V")[-1]) == pytest.approx((44, 44), abs=1e-3)
