"""Telling oscillation from motion and from rest, on signals whose truth is known."""

import numpy as np
import pytest

from pnpgrid.lab.analysis.measures import outcome
from pnpgrid.lab.analysis.measures.outcome import Bins

T = np.linspace(0, 2, 64 * 400, endpoint=False)
TOLERANCE = np.array([0.05])


def binned(*signals):
    parts = np.column_stack(signals).reshape(64, -1, len(signals))
    return Bins(parts.min(axis=1), parts.max(axis=1), parts.mean(axis=1), 2 / 64)


def wave(hertz, growth=0.0, size=1.0):
    """Its amplitude at the end is `size`."""
    return size * np.exp(growth * (T - 2)) * np.sin(2 * np.pi * hertz * T)


def pulse(at):
    return (at < T) * np.exp(-60 * np.abs(T - at)) * np.sin(500 * T)


SIGNALS = {
    "a limit cycle": (wave(80), True),
    "a slow one": (wave(1.6), True),
    "a small one": (wave(80, size=0.03), True),
    "one on a ramp": (wave(80) + 2 * T, True),
    "one that beats": (wave(80) + wave(84, size=0.5), True),
    "one that is reached from above": (wave(80) + wave(80, -5, 1e-3), True),
    "a growing swing": (wave(6, 2), True),
    "a growing swing that is still tiny": (wave(80, 2, 0.002), True),
    "a swing that is too small to matter": (wave(80, size=0.02), False),
    "a swing that dies away": (wave(80, -2), False),
    "one that dies slowly": (wave(80, -0.1), False),
    "a slow one that dies away": (wave(2, -0.5), False),
    "one that has stopped": (wave(80) * (T < 1.6), False),
    "two disturbances": (pulse(1.0) + pulse(1.6), False),
    "a ramp": (5 * T, False),
    "a falling ramp": (-5 * T, False),
    "an exponential": (5 * np.exp(-T / 20), False),
    "one hump": (wave(0.4), False),
    "a constant": (0 * T, False),
}


@pytest.mark.parametrize("name", SIGNALS)
def test_oscillation(name):
    signal, expected = SIGNALS[name]
    assert bool(outcome.oscillation(binned(48 + signal), TOLERANCE, noisy=False)) == expected


def test_noise_can_explain_a_tiny_swing_that_seems_to_grow():
    assert not outcome.oscillation(binned(wave(80, 2, 0.002)), TOLERANCE, noisy=True)


def test_the_swing_is_found_among_many_signals_with_its_last_extremes():
    ramps = [k * T for k in range(1, 20)]
    bins = binned(*ramps, 48 + wave(80, 1, 3), 48 + wave(80), *ramps)
    swing = outcome.oscillation(bins, np.full(40, 0.05), noisy=False)
    assert swing == pytest.approx((19, 45, 51), abs=0.05)


@pytest.mark.parametrize("tau", [0.7, 5, 30])
@pytest.mark.parametrize("sign", [1, -1])
def test_what_is_left_of_an_approach_is_found_with_or_without_its_target(tau, sign):
    signal = 10 - sign * 4 * np.exp(-T / tau)
    bins, final, target = binned(0 * T, signal), np.array([0, signal[-1]]), np.array([0.0, 10])
    left, tolerance = 4 * np.exp(-2 / tau) / 0.05, np.full(2, 0.05)
    known = outcome.distance_to_target(target, final, tolerance)
    assert known == pytest.approx([0, left], rel=1e-3)
    assert outcome.distance_by_trend(bins, tolerance, 0 * tolerance) == pytest.approx(
        [0, left], rel=0.1
    )
    drift = outcome.largest_drift(known, final, target, bins)
    assert drift == pytest.approx((1, signal[-1], 10, tau), rel=0.03)
    assert outcome.largest_drift(known, final, None, bins) == (1, signal[-1], None, None)
    assert outcome.largest_drift(known / (1.01 * left), final, target, bins) is None


def test_a_steady_drift_is_carried_on_for_twenty_spans_unless_noise_explains_it():
    bins = binned(0.01 * T)
    assert outcome.distance_by_trend(bins, TOLERANCE, 0 * TOLERANCE) == pytest.approx([0.4 / 0.05])
    assert outcome.distance_by_trend(bins, TOLERANCE, TOLERANCE) == [0]
    assert outcome.distance_by_trend(binned((T - 1.8) ** 2), TOLERANCE, 0 * TOLERANCE) == [
        0
    ]  # it has turned


def test_the_worst_outcome_is_the_first_that_applies():
    order = ["tripped", "oscillating", "collapsed", "moving", "at rest"]
    assert [outcome.worst(order[k:][::-1]) for k in range(5)] == order
