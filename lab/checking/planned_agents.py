"""What a scenario's agents will run, and how the plant will judge them, known before a run."""

from typing import NamedTuple

from pnpgrid.agents.certificate import examine
from pnpgrid.agents.config import AgentConfig, Gains, default_max_age
from pnpgrid.agents.design import design
from pnpgrid.agents.probe import choose_max_age
from pnpgrid.bus import messages as m
from pnpgrid.bus.errors import RunError
from pnpgrid.bus.messages import PASSIVITY
from pnpgrid.lab.inputs.scenario.scenario import Scenario
from pnpgrid.plant.grid.certificate import Certificate, Unexamined, judge
from pnpgrid.plant.grid.parts import Dgu

MOST_DESIGNS = 250  # different LMIs that are solved for one scenario


class PlannedAgent(NamedTuple):
    config: AgentConfig
    max_age: float
    gains: Gains | None  # None for the user's class, and for a design that was left out
    certificate: Certificate
    join: m.Join  # as far as it is known beforehand


class AgentPlanner:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        problems = {
            (c.filter, c.max_age, c.recipe) for c in scenario.agents.values() if c.needs_solver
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
            by_construction = (
                c.recipe.link_constraints and not c.compensator and c.droop < c.filter.rt
            )
            if self._too_many and c.recipe.method == "lmi" and by_construction:
                passive = Unexamined("", frozenset({PASSIVITY}), max_age)
                return PlannedAgent(
                    c, max_age, None, passive, c.declaration(e.sigma, max_age, None)
                )
            gains = self._design(c, max_age)
        join = c.declaration(e.sigma, max_age, gains)._replace(vref=dgu.vref)
        return PlannedAgent(c, max_age, gains, judge(join, dgu, e.sigma, examine), join)

    def _design(self, config: AgentConfig, max_age: float) -> Gains:
        vref = config.vref if config.recipe.constant_power else 0.0
        sigma = self._scenario.experiment.sigma
        try:
            return design(config.filter, sigma, max_age, config.recipe, vref, config.droop).gains
        except RunError as error:
            raise RunError(f"DGU {config.id}: {error}") from None
