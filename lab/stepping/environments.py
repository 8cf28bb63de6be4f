"""`lab.gym_env` and `lab.parallel_env`. Their libraries are optional, and are imported on use."""

from collections.abc import Iterable
from typing import Any

from pnpgrid.lab.requirements import import_extra
from pnpgrid.lab.storage.origin import Origin

from .stepper import Id
from .task import Reward, Task


def gym_env(
    scenario: Origin = "paper",
    dgus: Iterable[Id] | None = None,
    action: str = "command",
    reward: Reward | None = None,
) -> Any:
    """Return a Gymnasium environment in which one learner controls these DGUs, by default all.

    `action` is "command", or "shift" for a bounded shift of the reference of the paper's law.
    `reward` takes every DGU's `Sample` by its id. docs/learning.md has the spaces.
    """
    import_extra("gymnasium", "learn")
    from .gym_env import GridEnv  # noqa: PLC0415

    return GridEnv(Task(scenario, dgus, action, reward))


def parallel_env(
    scenario: Origin = "paper",
    dgus: Iterable[Id] | None = None,
    action: str = "command",
    reward: Reward | None = None,
) -> Any:
    """Return a PettingZoo environment with a learner for each DGU. See `gym_env`."""
    import_extra("pettingzoo", "learn")
    from .parallel_env import ParallelGridEnv  # noqa: PLC0415

    return ParallelGridEnv(Task(scenario, dgus, action, reward))
