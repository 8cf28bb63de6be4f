"""What a scenario's agents will run, and how the plant will judge them, known before a run."""

from typing import NamedTuple

from pnpgrid.agents.config import AgentConfig, Gains, default_max_age
from pnpgrid.agents.design import design_agent
from pnpgrid.agents.examination import examine
from pnpgrid.agents.probe import choose_max_age
from pnpgrid.bus import messages as m
from pnpgrid.bus.errors import RunError
from pnpgrid.bus.messages import PASSIVITY
from pnpgrid.lab.inputs.scenario.scenario import Scenario
from pnpgrid.plant.grid.certificate import Certificate, Unexamined, judge
from pnpgrid.plant.grid.parts import Dgu

MOST_DESIGNS = 250  # if a scenario has more different LMIs, those known to be passive are skipped


class PlannedAgent(NamedTuple):
    """An agent as it will be once it has joined."""

    config: AgentConfig
    max_age: float  # s: its age limit for commands
    gains: Gains | None  # None for the user's class, and for a design that was skipped
    certificate: Certificate
    join: m.Join  # its declaration to the plant, as far as that is known beforehand


class AgentPlanner:
    """Designs the gains of a scenario's agents, and judges them as the plant will."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        lmis = {
            (config.filter, config.max_age, config.recipe)
            for config in scenario.agents.values()
            if config.needs_solver
        }
        self._too_many_lmis = len(lmis) > MOST_DESIGNS

    def agent(self, dgu: Dgu) -> PlannedAgent:
        """Return the agent that would start on this DGU. Raises RunError if its design fails."""
        config, sigma = self._scenario.agents[dgu.id], self._scenario.experiment.sigma
        max_age, gains = self._max_age(config, dgu), config.gains
        if not (gains or config.controller):
            if self._skips_design(config):
                return PlannedAgent(
                    config=config,
                    max_age=max_age,
                    gains=None,
                    certificate=Unexamined("", tests=frozenset({PASSIVITY}), max_age=max_age),
                    join=config.declaration(sigma, max_age, None),
                )
            gains = self._design(config, max_age)
        join = config.declaration(sigma, max_age, gains)._replace(vref=dgu.vref)
        certificate = judge(join, dgu, sigma, examine)
        return PlannedAgent(config, max_age, gains, certificate, join)

    def _max_age(self, config: AgentConfig, dgu: Dgu) -> float:
        """Return the age limit. An agent that measures it is assumed to see no broker delay."""
        experiment = self._scenario.experiment
        if not config.measure_age:
            return config.max_age or default_max_age(experiment.period)
        announcement = m.Sigma(
            sender="",
            plant="",
            sigma=experiment.sigma,
            period=experiment.period,
            clock="offline",
            speed=1,
            echo=0,
            link_delay=dgu.link.longest_delay if dgu.link else 0.0,
        )
        return choose_max_age(announcement, 0)

    def _skips_design(self, config: AgentConfig) -> bool:
        """Tell whether there are too many LMIs, and this one's result is known to be passive."""
        known_to_be_passive = (
            not config.hardware.boost
            and config.recipe.link_constraints
            and not config.compensator
            and config.droop < config.filter.rt
        )
        return self._too_many_lmis and config.recipe.method == "lmi" and known_to_be_passive

    def _design(self, config: AgentConfig, max_age: float) -> Gains:
        try:
            return design_agent(config, self._scenario.experiment.sigma, max_age).gains
        except RunError as error:
            raise RunError(f"DGU {config.id}: {error}") from None
