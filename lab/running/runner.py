"""Running a scenario on any clock, from the first process to the finished run folder."""

from contextlib import ExitStack
from pathlib import Path

from pnpgrid.agents.control import nameplate
from pnpgrid.agents.custom import UserClass
from pnpgrid.bus.address import Address
from pnpgrid.bus.connection import Connection
from pnpgrid.bus.errors import BadInputError
from pnpgrid.bus.topics import Topics
from pnpgrid.lab.inputs.scenario.own_classes import KeptSources
from pnpgrid.lab.inputs.scenario.scenario import Scenario
from pnpgrid.lab.inputs.values.problems import Problems
from pnpgrid.lab.outside.choice import try_outside_plant
from pnpgrid.lab.storage.run_folder import create_folder, require_unused
from pnpgrid.plant.core import Pace
from pnpgrid.plant.recording.journal import Launched, Warned
from pnpgrid.plant.recording.writer import Watcher

from .children import Broker
from .hosting import host_offline
from .launcher import Launcher, Options


def reach(address: Address, grid: str) -> None:
    """Raise RunError unless the broker accepts a connection."""
    connection = Connection(address, [Topics(grid).sigma])
    connection.wait_connected()
    connection.close()


def _try_controllers(scenario: Scenario) -> None:
    """Find a mistake in a controller class before anything has been started."""
    problems, period = Problems("the scenario"), scenario.experiment.period
    for config in scenario.agents.values():
        if config.own_class:
            join = config.declaration(1.0, config.max_age or 5 * period, None)
            plate = nameplate(config.id, join, period)
            try:
                own = UserClass(config.own_class, config.own_method, lambda *_: None)
                own.build(plate, config.options)
            except BadInputError as error:
                problems.add(f'dgu "{config.id}"', str(error))
    problems.settle()


def execute(
    scenario: Scenario,
    pace: Pace,
    out: Path | None,
    watcher: Watcher = lambda _entry: None,
    options: Options = Options(),  # noqa: B008 (it is immutable)
) -> Path:
    """Run a scenario with all its agents, and return the run folder. `watcher` sees its journal."""
    require_unused(out)
    _try_controllers(scenario)
    try_outside_plant(scenario.experiment)
    name, kept = scenario.experiment.name, KeptSources(scenario.agents)
    if pace.clock == "offline":
        folder = create_folder(out, scenario, pace, None, kept)
        host_offline(scenario, kept, folder, watcher, stoppable=options.stoppable)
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
