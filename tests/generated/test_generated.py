"""The rules on a few seeds. `python -m generated FIRST LAST`, run in tests/, searches more."""

import pytest

from .case import Case
from .rules import ALL_RULES, usual_rules
from .scenarios import generate

# In 954 the limit of PV falls fast. In 1919 a plug-in replaces a line that was overloaded.
QUICK_SEEDS = *range(40, 64), 954, 1919


@pytest.mark.parametrize("seed", QUICK_SEEDS)
def test_a_generated_scenario_breaks_no_rule(seed, tmp_path):
    case = Case(seed, generate(seed), tmp_path)
    for name in usual_rules(case):
        ALL_RULES[name](case)
