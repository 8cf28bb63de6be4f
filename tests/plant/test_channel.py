"""Which command drives a converter, and the flags of each tick."""

import pytest

from pnpgrid.bus import messages as m
from pnpgrid.plant.channel import Channel
from pnpgrid.plant.grid.converter import CommandRange
from pnpgrid.plant.grid.link import Impairment
from pnpgrid.plant.recording.trace import CERTIFIED, EXPECTED, HELD, LATE, SATURATED

ON_TIME = EXPECTED | CERTIFIED


def attached(first=0, max_age=0.03, vdc=100.0, *, certified=True):
    """The period is 10 ms, so the usual limit is three ticks."""
    channel = Channel("key", CommandRange(0.0, 100), 0.01, 0)
    join = m.Join("", "", "", 0.2, 1e-3, 1e-3, 48, vdc, 10, max_age, None)
    channel.attach(first, join, certified=certified)
    return channel


def offer(channel, tick, u=50.0, **fields):
    return channel.offer(m.Command("", "", "", tick, u, **fields), measured=tick)


def drive(channel, commands, link=None, start=0):
    """Answer each tick with a command, or with None not at all. Returns each tick's flags."""
    flags = []
    for tick, u in enumerate(commands, start):
        channel.announced_held = channel.holding
        if u is not None:
            offer(channel, tick, u)
        flags.append(channel.select(tick, link))
    return flags


def test_a_command_waits_one_tick_and_is_clipped():
    channel = attached()
    assert (drive(channel, [150.0]), channel.u) == ([CERTIFIED], 0)
    assert (drive(channel, [-5.0], start=1), channel.u) == ([ON_TIME | SATURATED], 100)
    assert (drive(channel, [9.0], start=2), channel.u, channel.source) == (
        [ON_TIME | SATURATED],
        0,
        1,
    )


def test_a_missing_command_is_late_then_held_and_control_resumes_from_a_held_measurement():
    flags = drive(channel := attached(), [50, 50, None, None, 50, 50, 50, 50])
    late, held = EXPECTED | LATE, EXPECTED | LATE | HELD
    assert flags == [
        CERTIFIED,
        ON_TIME,
        ON_TIME,
        late | CERTIFIED,
        late,
        held,
        ON_TIME | HELD,
        ON_TIME,
    ]
    assert (channel.holding, channel.source) == (False, 6)


def test_gains_without_a_certificate_are_never_flagged_as_certified():
    assert drive(attached(certified=False), [50, 50]) == [0, EXPECTED]


def test_an_agent_that_joins_later_starts_from_a_held_command():
    channel = attached(first=10)
    assert drive(channel, [50, 50, 50], start=10) == [HELD, ON_TIME | HELD, ON_TIME]
    channel.detach()
    assert drive(channel, [None] * 3, start=13) == [CERTIFIED, 0, HELD]


def test_commands_out_of_order_are_dropped_by_name():
    channel = attached()
    assert [offer(channel, tick) for tick in (0, 2, 2, 1, 3)] == [
        "",
        "",
        "duplicate",
        "reordered",
        "",
    ]
    assert channel.offer(m.Command("", "", "", 5, 1.0), measured=4) == "future"


@pytest.mark.parametrize(("selected", "taken"), [(2, True), (3, False)])
def test_a_command_is_not_taken_up_if_it_would_outlive_the_limit(selected, taken):
    channel = attached()
    offer(channel, 0, v=7.0)
    channel.select(selected, None)
    assert (channel.u == 50, channel.v == 7, channel.counts["too_old"]) == (taken, taken, not taken)


@pytest.mark.parametrize(
    ("delay", "source", "too_old"), [(0.001, 3, 0), (0.01, 3, 0), (0.011, -1, 5)]
)
def test_a_delay_is_rounded_up_to_ticks(delay, source, too_old):
    drive(channel := attached(), [50] * 6, Impairment(delay))
    assert (channel.source, channel.counts["too_old"]) == (source, too_old)


def test_loss_and_jitter_are_drawn_evenly_and_the_newest_command_wins():
    channel, lags = attached(max_age=1), []
    for tick in range(2000):
        drive(channel, [50], Impairment(jitter=0.03), tick)
        lags.append(tick - channel.source)
    assert set(lags[5:]) == {2, 3, 4}
    assert lags.count(2) / 2000 == pytest.approx(1 / 3, abs=0.03)
    drive(lossy := attached(max_age=1), [50] * 2000, Impairment(loss=0.25))
    assert lossy.counts["lost_on_link"] / 2000 == pytest.approx(0.25, abs=0.03)


def test_the_zero_of_a_black_start_is_no_saturation_but_the_agents_own_rail_is():
    flags = drive(attached(vdc=60.0), [0, 0, 0.5, 59.9, 60, 0, 0])
    assert [bool(flag & SATURATED) for flag in flags] == [False] * 5 + [True] * 2


@pytest.mark.parametrize(
    ("cycle", "swings"),
    [
        ([100, 0], 6),
        ([100, 75], 3),
        ([100, 77], 1),
        ([100, 100], 1),
        ([30, 0], 3),
        ([100] + [50] * 120, 1),
    ],
)
def test_only_wide_swings_into_a_rail_in_quick_succession_count(cycle, swings):
    channel = attached()
    drive(channel, [50] * 200 + [*cycle * 3, 50])
    assert channel.swings == swings


def test_switching_off_forgets_the_command_and_its_swings():
    drive(channel := attached(), [100, 0, 100, None])
    channel.switch_off()
    assert (channel.u, channel.swings, channel.select(4, None) & (CERTIFIED | SATURATED)) == (
        0,
        0,
        0,
    )


def test_each_gap_is_reported_once():
    channel = attached()
    for tick, missed, fresh in (
        (3, [1, 3], [[1, 3]]),
        (4, [1, 3], []),
        (7, [1, 3, 5, 7], [[5, 7]]),
    ):
        channel.holding, channel.source = False, tick - 1
        offer(channel, tick, missed=missed)
        channel.select(tick + 1, None)
        assert channel.gaps == fresh


def test_a_new_agent_starts_without_its_predecessors_swings_or_ticks():
    drive(channel := attached(), [100, 0, 100, 0, 100])
    channel.attach(5, m.Join("", "", "", 0.2, 1e-3, 1e-3, 48, 100, 10, 0.03, None), certified=True)
    assert (channel.swings, offer(channel, 4), offer(channel, 5)) == (0, "duplicate", "")


def test_a_converter_that_never_had_an_agent_is_uncertified_and_owes_nothing():
    channel = Channel("key", CommandRange(0.0, 100), 0.01, 0)
    assert drive(channel, [None] * 3) == [0, 0, HELD]


def test_swings_a_second_or_ten_age_limits_apart_still_count_together():
    for max_age, pause, swings in ((0.03, 90, 3), (0.2, 150, 3), (0.2, 210, 1)):
        drive(channel := attached(max_age=max_age), [50] * 300 + ([100] + [50] * pause) * 3)
        assert channel.swings == swings
