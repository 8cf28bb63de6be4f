"""`lab.margin`: the value of a key at which a grid turns unstable."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import ceil
from typing import Any, Self

import numpy as np

from pnpgrid.bus.errors import BadInputError, RunError
from pnpgrid.lab.checking.check import StageChecker
from pnpgrid.lab.checking.planned_agents import AgentPlanner
from pnpgrid.lab.checking.selection import StageSelection
from pnpgrid.lab.inputs.scenario.key_kinds import Column, KeyKinds
from pnpgrid.lab.inputs.scenario.resolved import resolved_values
from pnpgrid.lab.inputs.scenario.scenario import Scenario, from_values, with_changes
from pnpgrid.lab.inputs.values.keys import key_name
from pnpgrid.lab.inputs.values.problems import pass_on, show
from pnpgrid.lab.inputs.values.units import Quantity
from pnpgrid.lab.output.shown import Block, Shown
from pnpgrid.lab.storage.origin import Origin, read_with_warnings
from pnpgrid.plant.grid.events import Plug
from pnpgrid.plant.grid.findings import FAILURE, UNKNOWN, UNSTABLE
from pnpgrid.plant.grid.wording import list_ids

from .kick import try_kick

EIGENVALUES, SIMULATION = "eigenvalues", "simulation"
_SCANNED = 8  # intervals in which the first change is looked for
_TOLERANCE = 1e-3  # of the value
_MOST_HALVINGS = 30
_SPARE_TICKS = 4  # of age, beyond a link's longest delay
_METHODS = {
    EIGENVALUES: "from the eigenvalues of its linear model",
    SIMULATION: "by simulating a small kick, as it has no linear model",
}


class Margin(float):
    """The last stable value of a key, in SI units. `method` is "eigenvalues" or "simulation"."""

    method: str

    def __new__(cls, value: float, method: str = EIGENVALUES) -> Self:
        """Return the number, with the method that found it."""
        margin = super().__new__(cls, value)
        margin.method = method
        return margin


@dataclass(frozen=True, kw_only=True, repr=False)
class MarginSearch(Shown):
    """The result of `pnpgrid margin`. Values are in SI units."""

    key: str
    unit: str
    low: float
    high: float
    margin: float | None  # the last stable value; None if the grid is stable at all values tried
    stable_below: bool  # False if it is the values below the margin that are unstable
    method: str  # EIGENVALUES, or SIMULATION if any value needed that
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        """Return the data that `pnpgrid margin --json` prints."""
        return dict(vars(self))

    def _blocks(self) -> Iterator[Block]:
        def text(value: float) -> str:
            return f"{value:.4g} {self.unit}".strip()

        if self.margin is None:
            tried = f"{_SCANNED + 1} values from {text(self.low)} to {text(self.high)}"
            lines = [f"The grid is stable at each of {tried} of {self.key}."]
        else:
            side = "above" if self.stable_below else "below"
            lines = [f"The grid turns unstable {side} {self.key} = {text(self.margin)}."]
        lines.append(f"That was found {_METHODS[self.method]}.")
        yield "\n".join([*lines, *(f"warning: {warning}" for warning in self.warnings)])


class _Trials:
    """Judges a scenario at one value of a key after another."""

    def __init__(self, scenario: Scenario, key: str, unit: str) -> None:
        self.method = EIGENVALUES
        self.failures: dict[float, str] = {}  # the first other failure at each stable value
        self.unanswered: dict[float, list[str]] = {}  # the DGUs that ignored a kick, by value
        self.is_random = False  # a simulation has lost or jittered messages
        self.skipped = 0  # the most topologies that were not analysed at any value
        path = list(map(key_name, key.split(".")))
        self.is_delay = path[-2:] in (["link", "delay"], ["peer_link", "delay"])
        self.any_age = path[-2:] in (["link", "delay"], ["link", "jitter"]) and path[0] != "peer"
        self._scenario, self._key, self._unit = scenario, key, unit
        self._resolved: list[dict[str, Any]] = []  # the scenario at the first two values

    def is_stable(self, value: float) -> bool:
        """Return whether every grid that the scenario passes through is stable at this value."""
        scenario = self._scenario_at(value)
        modelled = _with_any_age(scenario) if self.any_age else scenario
        selection = StageSelection(modelled, AgentPlanner(modelled), with_voltages=False)
        self.skipped = max(self.skipped, selection.skipped)
        checker, without_model = StageChecker(), []
        for stage in selection.stages:
            topology, concerns = checker.check(stage)
            failures = [each.finding for each in concerns if each.finding.severity == FAILURE]
            if topology.stability == UNSTABLE or any(f.kind == "collapsed" for f in failures):
                return False
            if failures:
                self.failures.setdefault(value, failures[0].clause)
            if topology.stability == UNKNOWN:
                without_model.append(stage)
        for stage in without_model:
            self.method = SIMULATION
            try:
                kick = try_kick(scenario, stage, any_age=self.any_age)
            except BadInputError as error:
                raise RunError(
                    f"at {self._key} = {value:g}, no kick can be tried: {error}"
                ) from None
            if kick.grows:
                return False
            if kick.unanswered:
                self.unanswered[value] = kick.unanswered
            links = [x.link for x in stage.network.dgus] + [x.link for x in stage.network.peers]
            self.is_random |= any(link.loss or link.jitter for link in links if link)
        return True

    def _scenario_at(self, value: float) -> Scenario:
        """Return the scenario with this value. Every plug is forced, so that its grid is judged."""
        written = f"{value!r} {self._unit}" if self._unit in ("m", "Ah", "Wh") else value
        scenario = with_changes(self._scenario.written, {self._key: written})
        if len(self._resolved) < 2:
            values = resolved_values(scenario)
            if values in self._resolved:
                raise BadInputError(f"{self._key} changes nothing, as another key overrides it")
            self._resolved.append(values)
        experiment = scenario.experiment
        events = (replace(e, force=True) if isinstance(e, Plug) else e for e in experiment.events)
        return replace(scenario, experiment=replace(experiment, events=tuple(events)))


def _with_any_age(scenario: Scenario) -> Scenario:
    """Return a scenario with the same gains, in which no command on a link is too old."""
    values, planner = resolved_values(scenario), AgentPlanner(scenario)
    period = scenario.experiment.period
    for keys, dgu in zip(values["dgu"], scenario.experiment.network.dgus, strict=True):
        agent = planner.agent(dgu)
        if agent.gains:
            keys.update(gains=list(agent.gains), constant_power=None)
        delay = dgu.link.longest_delay if dgu.link else 0.0
        keys["max_age"] = max(agent.join.max_age, delay + _SPARE_TICKS * period)
    return from_values(values)


def _read_range(scenario: Scenario, key: str, ends: list[Any]) -> tuple[float, float, str]:
    """Return the lowest and the highest value in SI units, and the unit's symbol."""
    column = Column.of(ends, KeyKinds(scenario.written).of(key))
    low, high = (column.cell(end) for end in ends)
    if not all(isinstance(end, int | float) and np.isfinite(end) for end in (low, high)):
        with_changes(scenario.written, {key: 1})  # which explains an unknown key
        unit = f"in {column.unit}" if column.unit else "without a unit"
        raise BadInputError(
            f"{key} needs two numbers {unit}, not {show(ends[0])} and {show(ends[1])}"
        )
    if not low < high:
        raise BadInputError(f"the range of {key} should rise, but goes from {low:g} to {high:g}")
    return float(low), float(high), column.unit


def search_margin(scenario: Scenario, key: str, low: Quantity, high: Quantity) -> MarginSearch:
    """Find the first value from `low` to `high` at which the stability changes.

    Raises RunError if the grid is unstable at every value that is tried.
    """
    if scenario.experiment.outside or scenario.experiment.timings:
        raise BadInputError("margin needs the emulator and its links; remove plant and timing")
    low, high, unit = _read_range(scenario, key, [low, high])
    trials = _Trials(scenario, key, unit)
    stable_below, before, found = trials.is_stable(low), low, None
    space = np.geomspace if low > 0 else np.linspace
    for value in space(low, high, _SCANNED + 1)[1:].tolist():
        if trials.is_stable(value) != stable_below:
            stable, unstable = (before, value) if stable_below else (value, before)
            found = _narrow(trials, stable, unstable, scenario.experiment.period)
            break
        before = value
    if found is None and not stable_below:
        raise RunError(
            f"the grid is unstable at every {key} from {low:g} to {high:g} {unit}".strip()
        )
    warnings = []
    if trials.failures:
        value, failure = min(trials.failures.items())
        warnings.append(f"at {key} = {value:.4g} the grid is stable, but {failure}")
    if trials.unanswered:
        value, dgus = max(trials.unanswered.items())
        warnings.append(
            f"at {key} = {value:.4g} the controller of DGU {list_ids(dgus)} did not answer the "
            "kick, as with a dead band; so it was not tested, and a larger disturbance may grow"
        )
    if trials.is_random:
        warnings.append("messages are lost or jittered at random, so try other values of seed too")
    if trials.any_age:
        warnings.append("max_age is left aside here; a run holds any command that is older")
    if trials.skipped:
        warnings.append(f"{trials.skipped:,} of the scenario's topologies were not analysed")
    return MarginSearch(
        key=key,
        unit=unit,
        low=low,
        high=high,
        margin=found,
        stable_below=stable_below,
        method=trials.method,
        warnings=warnings,
    )


def _narrow(trials: _Trials, stable: float, unstable: float, period: float) -> float:
    """Halve the interval between two values, and return its stable end."""
    if trials.is_delay:  # it acts in whole ticks, rounded up
        good, bad = (ceil(delay / period - 1e-9) for delay in (stable, unstable))
        while abs(bad - good) > 1:
            middle = (good + bad) // 2
            good, bad = (middle, bad) if trials.is_stable(middle * period) else (good, middle)
        return round(good * period, 12)
    for _ in range(_MOST_HALVINGS):
        if abs(unstable - stable) <= _TOLERANCE * abs(stable):
            break
        half_way = (stable + unstable) / 2
        stable, unstable = (
            (half_way, unstable) if trials.is_stable(half_way) else (stable, half_way)
        )
    return stable


def margin(scenario: Origin, key: str, low: Quantity, high: Quantity) -> Margin | None:
    """Return the value of a key at which the grid turns unstable, or None if it stays stable.

    `key` is as in a sweep, such as "peer_link.delay". The search goes from `low` up to `high`.
    Eigenvalues decide where there is a linear model, and otherwise the growth of a small kick in
    simulation. The result's `method` says which. Raises RunError if no value is stable.
    """
    result = search_margin(read_with_warnings(scenario), key, low, high)
    pass_on(result.warnings)
    return None if result.margin is None else Margin(result.margin, result.method)
