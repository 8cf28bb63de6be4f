"""The PettingZoo environment. Importing this module needs the extra "learn"."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from pettingzoo import ParallelEnv

from pnpgrid.bus.errors import BadInputError
from pnpgrid.plant.grid.wording import list_ids

from .task import BOUND, OBSERVED, Task

ByDgu = dict[str, Any]


class ParallelGridEnv(ParallelEnv):  # type: ignore[misc]
    """A learner for each chosen DGU. One that is unplugged stays, and feeds its own load."""

    def __init__(self, task: Task) -> None:
        self.metadata = {"name": "pnpgrid", "render_modes": []}
        self.render_mode = None
        self.stepper = task.stepper
        self.possible_agents = list(task.dgus)
        self.agents: list[str] = []
        self._task = task
        self._seeds = np.random.default_rng()
        self._actions = {dgu: Box(-1.0, 1.0, (1,), np.float32) for dgu in task.dgus}
        self._observations = {dgu: Box(-BOUND, BOUND, (OBSERVED,), np.float32) for dgu in task.dgus}

    def action_space(self, agent: str) -> Any:
        """Return one DGU's space of actions."""
        return self._actions[agent]

    def observation_space(self, agent: str) -> Any:
        """Return one DGU's space of observations."""
        return self._observations[agent]

    def reset(self, seed: int | None = None, options: Any = None) -> tuple[ByDgu, ByDgu]:
        """Begin an episode. Without a seed, the next one is drawn from the environment's own."""
        if seed is not None:
            self._seeds = np.random.default_rng(seed)
        self._task.reset(int(self._seeds.integers(2**63)) if seed is None else seed)
        self.agents = list(self.possible_agents)
        return self._by_dgu(self._task.observations()), self._infos()

    def step(self, actions: Mapping[str, Any]) -> tuple[ByDgu, ByDgu, ByDgu, ByDgu, ByDgu]:
        """Let one period pass. The episode ends for all DGUs together."""
        task = self._task
        if missing := [dgu for dgu in task.dgus if dgu not in actions]:
            raise BadInputError(f"step() needs an action for DGU {list_ids(missing)}")
        task.step(np.concatenate([np.ravel(actions[dgu]) for dgu in task.dgus]))
        terminated, truncated = task.has_tripped, task.stepper.done
        if terminated or truncated:
            self.agents = []
        return (
            self._by_dgu(task.observations()),
            self._by_dgu(task.rewards()),
            dict.fromkeys(task.dgus, terminated),
            dict.fromkeys(task.dgus, truncated),
            self._infos(),
        )

    def close(self) -> None:
        """End the episode."""
        self.stepper.finish()

    def _by_dgu(self, values: Any) -> ByDgu:
        return dict(zip(self._task.dgus, values, strict=True))

    def _infos(self) -> ByDgu:
        return {dgu: self._task.info() for dgu in self._task.dgus}
