"""What a scenario's agents will run, and how the plant will judge them, known before a run."""

from collections.abc import Sequence
from typing import NamedTuple

from ...agents.certificate import LINK_TEST, PASSIVITY, passive_age
from ...agents.config import AgentConfig, Filter, Gains, Recipe, default_max_age
from ...agents.design import design
from ...agents.link_test import largest_age, passes_link_test
from ...agents.probe import choose_max_age
from ...bus import messages as m
from ...bus.errors import RunError
from ...plant.grid.certificate import Certificate, judge
from ...plant.grid.parts import Dgu
from ..inputs.scenario import Scenario
from ..running.hosting import examine

MOST_DESIGNS = 250  # different LMIs that are solved for one scenario


class PlannedAgent(NamedTuple):
    config: AgentConfig
    max_age: float
    gains: Gains | None  # None for the user's class, and for a design that was left out
    certificate: Certificate


class AgentPlanner:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._designs: dict[tuple[Filter, float, Recipe], Gains] = {}
        problems = {
            (c.filter, c.max_age, c.recipe)
            for c in scenario.agents.values()
            if c.recipe.method == "lmi" and not (c.gains or c.controller)
        }
        self._too_many = len(problems) > MOST_DESIGNS

    def agent(self, dgu: Dgu) -> PlannedAgent:
        """The agent that starts on this DGU now. Raises RunError if its design fails."""
        c, e = self._scenario.agents[dgu.id], self._scenario.experiment
        max_age = c.max_age or default_max_age(e.period)
        if c.measure_age:  # what it finds on a broker without delay
            delay = dgu.link.longest_delay if dgu.link else 0.0
            max_age = choose_max_age(m.Sigma("", "", e.sigma, e.period, "offline", 1, 0, delay), 0)
        gains = c.gains
        if not (gains or c.controller):
            by_construction = c.recipe.link_constraints and not c.compensator
            if self._too_many and c.recipe.method == "lmi" and by_construction:
                return PlannedAgent(c, max_age, None, Certificate(frozenset({PASSIVITY}), ""))
            gains = self._design(c, max_age)
        join = m.Join(
            *("", "", "", *c.filter, dgu.vref, c.vdc, c.sigma or e.sigma, max_age),
            gains=list(gains) if gains else None,
            compensator=c.compensator,
        )
        return PlannedAgent(c, max_age, gains, judge(join, dgu, e.sigma, examine))

    def _design(self, config: AgentConfig, max_age: float) -> Gains:
        key = config.filter, max_age, config.recipe
        if key not in self._designs:
            sigma = self._scenario.experiment.sigma
            try:
                self._designs[key] = design(config.filter, sigma, max_age, config.recipe).gains
            except RunError as error:
                raise RunError(f"DGU {config.id}: {error}") from None
        return self._designs[key]


def common_ages(agents: Sequence[PlannedAgent]) -> dict[str, float]:
    """For each test, the largest command age at which all of these agents pass it."""
    if any(a.config.controller or a.config.compensator for a in agents):
        return {PASSIVITY: 0.0, LINK_TEST: 0.0}
    passive = min(passive_age(a.config.filter, a.gains) if a.gains else a.max_age for a in agents)
    link: float | None = None
    for filt, gains in dict.fromkeys((a.config.filter, a.gains) for a in agents):
        if gains is None or link == 0:
            link = 0.0
        elif link is None or not passes_link_test(filt, gains, link):
            link = largest_age(filt, gains)
    return {PASSIVITY: passive, LINK_TEST: link or 0.0}
