"""`lab.simulate`: a scenario that the user's program steps, one period at a time."""

import os
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from math import isfinite
from pathlib import Path
from typing import Any, Self

from pnpgrid.agents import caller
from pnpgrid.agents.sample import Sample, as_number
from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.analysis.run import Run
from pnpgrid.lab.inputs.scenario.events import read_action
from pnpgrid.lab.inputs.scenario.own_classes import KeptSources
from pnpgrid.lab.inputs.scenario.plain import plain
from pnpgrid.lab.inputs.scenario.resolved import resolved_values
from pnpgrid.lab.inputs.scenario.scenario import MAX_SEED, Scenario, from_values
from pnpgrid.lab.inputs.values.ids import as_name
from pnpgrid.lab.inputs.values.keys import Arguments, Table
from pnpgrid.lab.inputs.values.problems import Problems, pass_on, show
from pnpgrid.lab.running.hosting import agent_logs, recording
from pnpgrid.lab.running.simulation import Simulation
from pnpgrid.lab.storage.origin import Origin, read_with_warnings
from pnpgrid.lab.storage.run_folder import create_folder, require_unused
from pnpgrid.plant.core import Pace, Recording
from pnpgrid.plant.grid.actions import ACTIONS
from pnpgrid.plant.grid.events import Plug
from pnpgrid.plant.grid.wording import list_ids
from pnpgrid.plant.operations import Order
from pnpgrid.plant.recording.memory import NoRecording

Id = str | int
_OFFLINE = Pace("offline")
_KEYS_OF_OWN_CLASS = "controller", "layer", "options", "sharing_limit"
_KEYS_OF_LAW = "gains", "prefilter", "compensator", "droop", "constant_power"


def chosen_dgus(scenario: Scenario, names: Iterable[Id] | Id) -> list[str]:
    """Return the ids that the user names, or raise BadInputError."""
    listed = [names] if isinstance(names, str | int) else list(names)
    for name in listed:
        if as_name(name) not in scenario.agents:
            known = list_ids(scenario.agents)
            raise BadInputError(f"there is no DGU {show(name)} (the DGUs are {known})")
    return list(dict.fromkeys(as_name(name) or "" for name in listed))


def _with_caller(scenario: Scenario, own: list[str], *, as_layer: bool) -> Scenario:
    """Return the scenario in which the caller is the controller or the layer of some DGUs."""
    if not own:
        return scenario
    values = resolved_values(scenario)
    for keys in (keys for keys in values["dgu"] if keys["id"] in own):
        for key in _KEYS_OF_OWN_CLASS if as_layer else (*_KEYS_OF_OWN_CLASS, *_KEYS_OF_LAW):
            keys.pop(key, None)
        keys["layer" if as_layer else "controller"] = caller.NAME
        if "battery" in keys and not as_layer:
            keys["battery"].pop("soc_droop", None)
    events = () if as_layer else scenario.experiment.events
    if denied := [e.dgu for e in events if isinstance(e, Plug) and e.dgu in own and not e.force]:
        text = f"DGU {list_ids(denied)} has no certificate now, so its plug needs force = true"
        pass_on([text])
    return from_values(values)


class Stepper:
    """A scenario that is stepped from Python. `simulate` returns one.

    Call `reset`, then `step` until `done`, and then `finish`. The DGUs in `own` take their commands
    from `step`, and the others keep their agents.
    """

    def __init__(
        self, scenario: Scenario, own: list[str], out: Path | None, *, as_layer: bool = False
    ) -> None:
        self.scenario = _with_caller(scenario, own, as_layer=as_layer)
        self.own = own
        self._callers = {dgu: caller.Caller() for dgu in own}
        self._out = out
        self._has_begun = False
        self._kept = KeptSources(self.scenario.agents)
        self._simulation: Simulation | None = None
        self._open = ExitStack()  # the recording of the present run
        self._denials: list[str] = []

    @property
    def t(self) -> float:
        """The time of the latest samples, in seconds."""
        return self._running.plant.time

    @property
    def done(self) -> bool:
        """Whether the latest samples are the last of the scenario."""
        plant = self._running.plant
        return plant.tick == plant.experiment.ticks

    @property
    def tripped(self) -> list[str]:
        """The ids of the DGUs that the protection has tripped. They ignore their commands."""
        roster = self._running.plant.roster
        dismissed = [dgu for dgu, member in roster.members.items() if member.dismissal]
        return [dgu for dgu in dismissed if roster.state(dgu) == "tripped"]

    @property
    def _running(self) -> Simulation:
        if self._simulation is None:
            raise BadInputError("the simulation is not running; call reset() first")
        return self._simulation

    def reset(self, seed: int | None = None) -> dict[str, Sample]:
        """Go to the time 0, and return every DGU's sample by its id. No agent designs again.

        `seed` replaces the scenario's, for its noise and its lossy links.
        """
        arguments = Arguments(seed=seed)
        seed = arguments.whole("seed", 0, MAX_SEED)
        arguments.settle()
        if self._out and self._has_begun:
            raise BadInputError(f"{self._out} holds one run; call simulate() again for another")
        self.finish()
        scenario, self._has_begun = self.scenario, True
        if seed is not None:
            scenario = replace(scenario, experiment=scenario.experiment.with_seed(seed))
        simulation = Simulation(scenario, callers=self._callers)
        trace: Recording = NoRecording()
        if self._out:
            folder = create_folder(self._out, scenario, _OFFLINE, None, self._kept)
            simulation.log_of = agent_logs(folder)
            period = scenario.experiment.period
            trace = self._open.enter_context(recording(folder, period, lambda _: None, _OFFLINE))
        self._open.callback(simulation.finish)
        simulation.reset(trace)
        self._simulation = simulation
        return simulation.sample()

    def step(self, commands: Mapping[Any, float] | None = None) -> dict[str, Sample]:
        """Answer the latest samples, let one period pass, and return the new samples.

        `commands` has the volts for each DGU in `own`. As an agent's would, each acts from the next
        tick on, passes through its DGU's link, and is limited to what the converter can give.
        """
        simulation, callers = self._running, self._callers
        if self.done:
            raise BadInputError("the scenario has reached its end; call reset() or finish()")
        given = {} if commands is None else commands
        if not hasattr(given, "keys"):
            raise BadInputError(f"step() takes a dict of volts by DGU id, not {show(commands)}")
        if given.keys() != callers.keys():
            given = {as_name(dgu): volts for dgu, volts in given.items()}
            if given.keys() != callers.keys():
                wanted = f"DGU {list_ids(self.own)}" if self.own else "no DGU, as own is empty"
                raise BadInputError(f"step() takes a command for {wanted}, not {show(commands)}")
        for dgu, value in given.items():
            volts = value if type(value) is float else as_number(value)
            if volts is None or not isfinite(volts):
                raise BadInputError(f"DGU {dgu} needs a finite number of volts, not {show(value)}")
            callers[dgu].volts = volts
        simulation.answer_and_step()
        if self._denials:
            denials, self._denials = self._denials, []
            pass_on(denials)
        return simulation.sample()

    def apply(self, event: Mapping[str, Any]) -> None:
        """Do what an operator could, at the present time. `event` is as in a file, without `at`.

        A wrong event raises BadInputError. One that the plant denies gives a warning.
        """
        plant, table = self._running.plant, Table(plain(event), "", Problems("the event"))
        do = table.choice("do", list(ACTIONS), required=True)
        action = read_action(do, table) if do else None
        if do:
            table.finish()
        table.settle()
        assert action is not None
        action.apply(plant.grid.network)  # which raises an error for an unknown id

        def on_outcome(outcome: str, text: str) -> None:
            if outcome not in ("done", "pending"):
                self._denials.append(text)

        plant.operations.submit(Order(replace(action, by="operator"), on_outcome))

    def finish(self) -> Run | None:
        """End the run at the present time. Return its `Run` if `simulate` was given `out`."""
        simulation, self._simulation = self._simulation, None
        with self._open:
            if simulation:
                simulation.stopping = True
                simulation.answer_and_step()  # which records the last tick
        return Run(self._out) if simulation and self._out else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_error: object) -> None:
        self.finish()


def simulate(
    scenario: Origin = "paper",
    own: Iterable[Id] = (),
    *,
    out: str | os.PathLike[str] | None = None,
) -> Stepper:
    """Return a `Stepper` for a scenario. The DGUs in `own` take their commands from the caller.

    With `out`, one run is recorded in that new folder. Otherwise nothing is kept.
    """
    found, folder = read_with_warnings(scenario), Path(out) if out else None
    require_unused(folder)
    return Stepper(found, chosen_dgus(found, own), folder)
