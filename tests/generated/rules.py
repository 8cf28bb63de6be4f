"""What must hold for every scenario. A rule takes a `Case`, and raises AssertionError if broken.

To add a rule, list it in RULES.
"""

import warnings

import numpy as np

from pnpgrid import lab

from . import recording
from .case import command
from .comparison import assert_agreement
from .variants import VARIANTS
from .verdict_rules import (
    assert_same_verdict,
    check_agrees,
    healthy_grid_stays_in_its_band,
    live_status_agrees,
    sweep_agrees,
)


def agrees_with_reference(case):
    assert_agreement(case.values, *recording.read(case.run.folder))


def replays(case):
    command("replay", case.run.folder)


def export_gives_same_run(case):
    """Offline runs are deterministic, so the two must be the same bit for bit."""
    exported = case.folder / "exported.toml"
    command("export", case.run.folder, "--out", exported, *(["--timing"] if case.seed % 2 else []))
    _assert_same_trace(case.run, case.run_another(exported, "exported"), "after an export")


def stepping_gives_same_run(case):
    with warnings.catch_warnings(action="ignore"):
        stepper = lab.simulate(case.run.folder / "scenario.toml", out=case.folder / "stepped")
    stepper.reset()
    while not stepper.done:
        stepper.step()
    _assert_same_trace(case.run, stepper.finish(), "when stepped")


def _assert_same_trace(run, other, when):
    first, again = run.arrays(), other.arrays()
    for name in ("V", "I", "u", "bus_V", "line_I"):
        assert again[name].shape == first[name].shape, (
            f"{name} has the shape {first[name].shape}, but {again[name].shape} {when}"
        )
        same = (again[name] == first[name]) | (np.isnan(again[name]) & np.isnan(first[name]))
        assert same.all(), (
            f"{when}, {name} differs from tick {np.argwhere(~same)[0, 0]} on, "
            f"by up to {np.nanmax(abs(again[name] - first[name])):.3g}"
        )


def _rule_for(make_variant):
    def variant_changes_no_verdict(case):
        if variant := make_variant(case.values):
            changed = case.run_another(variant.values, make_variant.__name__)
            assert_same_verdict(case.report, changed.report(), variant.ids)

    return variant_changes_no_verdict


RULES = {
    rule.__name__: rule
    for rule in (
        *(agrees_with_reference, replays, export_gives_same_run, stepping_gives_same_run),
        *(live_status_agrees, check_agrees, sweep_agrees, healthy_grid_stays_in_its_band),
    )
}
VARIANT_RULES = {variant.__name__: _rule_for(variant) for variant in VARIANTS}
ALL_RULES = RULES | VARIANT_RULES


def usual_rules(case):
    """Return the names of RULES and of one variant, since each variant costs a run and a report.

    The variants take turns from seed to seed. If one does not apply, the next takes its place.
    """
    turn = case.seed % len(VARIANTS)
    in_turn = VARIANTS[turn:] + VARIANTS[:turn]
    return [*RULES, next(variant.__name__ for variant in in_turn if variant(case.values))]
