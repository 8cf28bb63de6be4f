"""The learning task that both environments offer: its observations, actions and reward."""

from collections.abc import Callable, Iterable, Mapping
from math import isnan, sqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pnpgrid.agents.sample import Sample
from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.inputs.values.keys import Arguments
from pnpgrid.lab.inputs.values.problems import show
from pnpgrid.lab.storage.origin import Origin, read_with_warnings

from .stepper import Id, Stepper, chosen_dgus

OBSERVED = 6  # numbers for each DGU; docs/learning.md lists them
BOUND = 100.0  # of each
_ERROR_UNIT = 0.05  # of the reference: the voltage error that is observed as 1
_HALF_REWARD = 0.01  # of the reference: the voltage error at which the default reward is 1/2

Samples = dict[str, Sample]
Reward = Callable[[Samples], Any]  # returns one number, or a number for each DGU's id


def closeness(now: Samples) -> dict[str, float]:
    """Return the default reward of each DGU. It is 1 at the reference, and always above 0.

    A reward below 0 would teach a learner to end its episodes early, by a trip.
    """
    return {dgu: 1 / (1 + ((x.V / x.vref - 1) / _HALF_REWARD) ** 2) for dgu, x in now.items()}


class Task:
    """A `Stepper` whose commands and samples are scaled for a learner."""

    def __init__(
        self, scenario: Origin, dgus: Iterable[Id] | None, action: str, reward: Reward | None
    ) -> None:
        arguments = Arguments(action=action)
        is_shift = arguments.choice("action", ("command", "shift"), required=True) == "shift"
        if not (reward is None or callable(reward)):
            arguments.complain("reward should be a function of the samples, or None")
        arguments.settle()
        found = read_with_warnings(scenario)
        self.dgus = chosen_dgus(found, found.agents if dgus is None else dgus)
        if not self.dgus:
            raise BadInputError("dgus names no DGU; leave it out to control all of them")
        self.stepper = Stepper(found, self.dgus, None, as_layer=is_shift)
        self.now: Samples = {}
        self._reward = reward or closeness
        self._before: Samples = {}
        configs = [found.agents[dgu] for dgu in self.dgus]
        # For each DGU: the volts for the action 0, and those that the action 1 adds.
        self._volts = [
            (0.0, c.sharing_limit * c.vref)
            if is_shift
            else (min(c.hardware.highest_command / 2, c.vref),) * 2
            for c in configs
        ]
        self._amperes = [
            c.hardware.rating or c.vref * sqrt(c.hardware.ct / c.hardware.lt) for c in configs
        ]

    def reset(self, seed: int) -> None:
        """Begin an episode."""
        self.now = self._before = self.stepper.reset(seed)

    def step(self, actions: Any) -> None:
        """Apply an action for each of `dgus`. Each is clipped to the range from -1 to 1."""
        numbers = np.asarray(actions).ravel().tolist()
        if len(numbers) != len(self.dgus) or any(map(isnan, numbers)):
            raise BadInputError(f"the action needs {len(self.dgus)} numbers, not {show(actions)}")
        volts = {
            dgu: middle + span * min(max(number, -1.0), 1.0)
            for dgu, (middle, span), number in zip(self.dgus, self._volts, numbers, strict=True)
        }
        self._before, self.now = self.now, self.stepper.step(volts)

    def observations(self) -> NDArray[np.float32]:
        """Return a row for each of `dgus`, from that DGU's own samples alone."""
        numbers: list[float] = []
        for dgu, amperes in zip(self.dgus, self._amperes, strict=True):
            now, before = self.now[dgu], self._before[dgu]
            dt, volts = now.t - before.t, _ERROR_UNIT * now.vref
            mean_V = (now.V_integral - before.V_integral) / dt if dt else now.V
            errors = (now.vref - now.V) / volts, (now.vref - mean_V) / volts
            currents = now.I / amperes, now.I_load / amperes
            numbers += (*errors, *currents, now.u / now.vref, now.soc or 0.0)
        bounded = np.minimum(np.maximum(np.array(numbers, np.float32), -BOUND), BOUND)
        return bounded.reshape(-1, OBSERVED)

    def rewards(self) -> list[float]:
        """Return the reward of each of `dgus` for the latest step."""
        result = self._reward(self.now)
        try:
            if isinstance(result, Mapping):
                return [float(result[dgu]) for dgu in self.dgus]
            return [float(result)] * len(self.dgus)
        except (KeyError, TypeError, ValueError):
            raise BadInputError(
                f"reward returned {show(result)}; it must return a number, or one for each DGU's id"
            ) from None

    @property
    def has_tripped(self) -> bool:
        """Whether any DGU of the grid has tripped, which ends the episode."""
        return bool(self.stepper.tripped)

    def info(self) -> dict[str, Any]:
        """Return what a step reports beside its observation."""
        return {"t": self.stepper.t}
