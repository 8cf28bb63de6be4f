"""Hosting a plant in this process: behind a broker, or offline together with its agents."""

import gc
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, nullcontext
from pathlib import Path

from pnpgrid.agents.core import Note
from pnpgrid.agents.examination import examine
from pnpgrid.agents.process import logging_note
from pnpgrid.bus.address import Address
from pnpgrid.bus.errors import BadInputError, DiskError, RunError
from pnpgrid.bus.log import open_log
from pnpgrid.lab.checking.model import model_result
from pnpgrid.lab.inputs.scenario.own_classes import KeptSources
from pnpgrid.lab.inputs.scenario.scenario import Scenario
from pnpgrid.lab.outside.choice import backend_for
from pnpgrid.lab.storage.run_folder import agent_log
from pnpgrid.plant.certification import Workers
from pnpgrid.plant.core import Pace, Plant
from pnpgrid.plant.grid.experiment import Experiment
from pnpgrid.plant.process import CHORES_EVERY, PlantProcess
from pnpgrid.plant.recording.writer import TraceWriter, Watcher
from pnpgrid.plant.telemetry import progress

from .children import stop_signals
from .simulation import Simulation


@contextmanager
def recording(folder: Path, period: float, watcher: Watcher, pace: Pace) -> Iterator[TraceWriter]:
    """Open a trace. Raise DiskError at the end if the recording stopped early."""
    writer = TraceWriter(folder, period, watcher, may_block=pace.clock != "realtime")
    try:
        yield writer
    finally:
        writer.close()
    if writer.failure:
        raise DiskError(f"{folder} is incomplete, as the recording stopped: {writer.failure}")


@contextmanager
def _rarer_garbage_collection(dgus: int) -> Iterator[None]:
    """A large grid's messages would set the garbage collector off many times in every tick."""
    before = gc.get_threshold()
    if before[0]:  # zero means that collection is switched off
        gc.set_threshold(max(before[0], 10 * dgus))
    try:
        yield
    finally:
        gc.set_threshold(*before)


@contextmanager
def _thread() -> Iterator[Executor]:
    """Start a thread now, before this one is tied to a core. At the end, drop waiting jobs."""
    pool = ThreadPoolExecutor(1)
    pool.submit(int).result()
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def host_plant(
    experiment: Experiment,
    pace: Pace,
    address: Address,
    folder: Path,
    watcher: Watcher,
    *,
    supervised: bool,
    broker_patience: float,
    agent_patience: float,
) -> None:
    """Run a plant behind a broker, and record into a run folder.

    It waits `broker_patience` seconds for the broker, and `agent_patience` seconds for its agents.
    """
    with recording(folder, experiment.period, watcher, pace) as writer, ExitStack() as stack:
        builder = workers = None
        if pace.clock == "realtime":
            builder, tracking, analysis = (stack.enter_context(_thread()) for _ in range(3))
            workers = Workers(tracking, analysis)
        backend = stack.enter_context(closing(backend_for(experiment, builder)))
        plant = Plant(
            experiment,
            pace,
            backend,
            writer,
            examine,
            model_result,
            supervised=supervised,
            workers=workers,
        )
        with stop_signals(plant.stop):
            PlantProcess(plant, writer, address).run(broker_patience, agent_patience)


def agent_logs(folder: Path) -> Callable[[str], Note]:
    """Return the function that opens the log of a DGU's agent in a run folder."""
    return lambda dgu: logging_note(dgu, open_log(agent_log(folder, dgu)), echo=False)


def host_offline(
    scenario: Scenario, kept: KeptSources, folder: Path, watcher: Watcher, *, stoppable: bool
) -> None:
    """Simulate a scenario into a run folder. If it is `stoppable`, Ctrl-C ends it in order."""

    def stop() -> None:
        if simulation.stopping:  # asked twice: a user's controller may be stuck in a loop
            raise KeyboardInterrupt
        simulation.stopping = True

    simulation = Simulation(scenario, log_of=agent_logs(folder), kept=kept)
    with recording(folder, scenario.experiment.period, watcher, Pace("offline")) as writer:
        failure = ""
        try:
            with (
                stop_signals(stop) if stoppable else nullcontext(),
                _rarer_garbage_collection(len(scenario.agents)),
            ):
                simulation.reset(writer)
                _step_to_the_end(simulation, writer)
        except (RunError, BadInputError) as error:
            failure = str(error)
            raise
        finally:
            simulation.finish(failure)


def _step_to_the_end(simulation: Simulation, writer: TraceWriter) -> None:
    plant = simulation.plant
    start = progress_due = time.monotonic()
    while not plant.finished:
        now = time.monotonic()
        simulation.step(wall=now - start)
        if now >= progress_due:
            progress_due = now + CHORES_EVERY
            writer.flush()
            writer.entry(progress(plant))
