"""Running a scenario on any clock, from the first process to the finished run folder."""

import warnings
from contextlib import ExitStack
from pathlib import Path

from ...agents.custom import Nameplate, UserClass
from ...bus.address import Address, resolve
from ...bus.connection import Connection
from ...bus.errors import BadInputError
from ...bus.topics import Topics
from ...plant.core import Pace
from ...plant.recording.journal import Launched, Warned
from ...plant.recording.writer import Watcher
from ..analysis.run import Run
from ..folder import create_folder, require_unused
from ..inputs.fields import Problems, Table
from ..inputs.scenario import Scenario
from ..inputs.settings import read_run_settings
from ..sources import KeptSources
from .children import Broker
from .hosting import host_offline
from .launcher import Launcher, Options


def reach(address: Address, grid: str) -> None:
    """Raise RunError unless the broker lets us in."""
    connection = Connection(address, [Topics(grid).sigma])
    connection.wait_connected()
    connection.close()


def _try_controllers(scenario: Scenario) -> None:
    """Find a mistake in a controller class before anything has been started."""
    problems, period = Problems("the scenario"), scenario.experiment.period
    for c in scenario.agents.values():
        if c.controller:
            plate = Nameplate(c.id, *c.filter, c.vref, c.vdc, period, c.max_age or 5 * period)
            try:
                UserClass(c.controller, "command", lambda *_: None).build(plate, c.options)
            except BadInputError as error:
                problems.add(f'dgu "{c.id}"', str(error))
    problems.settle()


def execute(
    scenario: Scenario,
    pace: Pace,
    out: Path | None,
    watcher: Watcher = lambda _entry: None,
    options: Options = Options(),  # noqa: B008 (it is immutable)
) -> Path:
    """Return the run folder."""
    require_unused(out)
    _try_controllers(scenario)
    name, kept = scenario.experiment.name, KeptSources(scenario.agents)
    if pace.clock == "offline":
        folder = create_folder(out, scenario, pace, None, kept)
        host_offline(scenario, kept, folder, watcher)
        return folder
    with ExitStack() as stack:
        broker: Address | Broker
        if options.address:
            broker, address, kind = options.address, options.address, "the broker"
            reach(address, name)
        else:
            broker = stack.enter_context(Broker(options.broker_kind))
            address, kind = broker.address, f"a private {broker.kind} broker"
            for text in broker.warnings:
                watcher(Warned(text))
        folder = create_folder(out, scenario, pace, address.url, kept)
        text = (
            f'starting grid "{name}" and its {len(scenario.agents)} agents on {kind} at '
            f"{address.url}, recording to {folder}"
        )
        watcher(Launched(text))
        Launcher(scenario, kept, broker, folder, watcher).run(pace, options)
    return folder


def run(
    scenario: str | Path = "paper",
    *,
    clock: str = "realtime",
    speed: float | None = None,
    broker: str | None = None,
    out: str | Path | None = None,
    duration: float | str | None = None,
    seed: int | None = None,
) -> Run:
    """Do what `pnpgrid run` does, quietly, and return the recorded run.

    Raises BadInputError for a wrong scenario or argument, and RunError if the run cannot be made.
    A run that tripped or was stopped early is returned: see its `report()`.
    """
    values = {"clock": clock, "speed": speed, "broker": broker, "duration": duration, "seed": seed}
    chosen, pace = read_run_settings(scenario, Table(values, "", Problems("the call")))
    for text in chosen.warnings:
        warnings.warn(text, stacklevel=2)
    address = resolve(broker) if broker else None
    return Run(execute(chosen, pace, Path(out) if out else None, options=Options(address)))
