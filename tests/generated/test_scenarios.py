"""The generator and the variants make valid scenarios, and leave no feature out."""

import json
import re
from copy import deepcopy

import pytest
from support import ROOT

from pnpgrid import lab
from pnpgrid.plant.grid.actions import ACTIONS

from .draws import nodes
from .scenarios import generate
from .variants import VARIANTS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def scenarios():
    return [generate(seed) for seed in range(300)]


def documented_dgu_keys():
    """Return the keys in the first column of the manual's table for [[dgu]]."""
    manual = (ROOT / "docs/scenarios.md").read_text(encoding="utf-8")
    section = manual.split("## `[[dgu]]`")[1].split("\n## ")[0]
    first_cells = re.findall(r"^\|([^|]*)\|", section, re.MULTILINE)
    return set(re.findall(r"`(\w+)`", " ".join(first_cells)))


def test_every_scenario_is_valid_plain_data(scenarios):
    for values in scenarios:
        assert json.loads(json.dumps(values)) == values
        lab.scenario(values)


def test_a_seed_always_gives_the_same_scenario(scenarios):
    assert [generate(seed) for seed in range(20)] == scenarios[:20]


def test_every_kind_of_event_is_used(scenarios):
    assert {event["do"] for values in scenarios for event in values["event"]} == set(ACTIONS) - {
        "set"
    }


def test_every_key_of_a_dgu_is_used(scenarios):
    used = {key for values in scenarios for dgu in values["dgu"] for key in dgu}
    assert used == documented_dgu_keys()


@pytest.mark.parametrize("make_variant", VARIANTS)
def test_a_variant_is_a_valid_changed_copy(scenarios, make_variant):
    made = 0
    for values in scenarios[:20]:
        before = deepcopy(values)
        variant = make_variant(values)
        assert values == before
        if variant:
            made += variant.values != values
            lab.scenario(variant.values)
            assert list(variant.ids) == [node["id"] for node in nodes(values)]
            assert set(variant.ids.values()) <= {node["id"] for node in nodes(variant.values)}
    assert made >= 5
