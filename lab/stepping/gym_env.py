"""The Gymnasium environment. Importing this module needs the extra "learn"."""

from typing import Any

import numpy as np
from gymnasium import Env
from gymnasium.spaces import Box

from .task import BOUND, OBSERVED, Task


class GridEnv(Env):  # type: ignore[misc]
    """One learner for all chosen DGUs. `stepper` is the simulation, as from `lab.simulate`."""

    def __init__(self, task: Task) -> None:
        self.dgus, self.stepper = task.dgus, task.stepper
        self.action_space = Box(-1.0, 1.0, (len(task.dgus),), np.float32)
        self.observation_space = Box(-BOUND, BOUND, (len(task.dgus) * OBSERVED,), np.float32)
        self._task = task

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        """Begin an episode. Without a seed, the next one is drawn from the environment's own."""
        super().reset(seed=seed, options=options)
        self._task.reset(int(self.np_random.integers(2**63)) if seed is None else seed)
        return self._task.observations().ravel(), self._task.info()

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Let one period pass. The reward is the mean of the DGUs' rewards."""
        task = self._task
        task.step(action)
        reward = sum(task.rewards()) / len(task.dgus)
        return task.observations().ravel(), reward, task.has_tripped, task.stepper.done, task.info()

    def close(self) -> None:
        """End the episode."""
        self.stepper.finish()
