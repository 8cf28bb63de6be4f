"""`pnpgrid run`, `pnpgrid plant` and `pnpgrid broker`."""

import os
import threading
from argparse import SUPPRESS, ArgumentParser, Namespace
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from pnpgrid.bus.broker import KINDS, LOOPBACK, claim_port
from pnpgrid.bus.errors import BadInputError, RunError
from pnpgrid.lab.inputs.flags.common import (
    add_band,
    add_broker,
    add_json,
    add_row,
    add_scenario,
    read_address,
    read_patience,
)
from pnpgrid.lab.inputs.values.band import read_band
from pnpgrid.lab.inputs.values.keys import Flags
from pnpgrid.lab.inputs.values.problems import warn
from pnpgrid.lab.output.plain_data import as_data
from pnpgrid.lab.output.shown import blocks_text

from .output import print_json

if TYPE_CHECKING:
    from pnpgrid.lab.inputs.scenario.own_classes import KeptSources
    from pnpgrid.lab.inputs.scenario.scenario import Scenario

AGENT_PATIENCE = 30.0  # s that `pnpgrid plant` waits for its first agents, without --wait
_MOST_FAILURES = 5  # that an error message lists


def _add_run_settings(parser: ArgumentParser, clocks: str) -> None:
    add_scenario(parser)
    add_row(parser)
    parser.add_argument("--clock", metavar=clocks, help="default: realtime")
    parser.add_argument("--speed", metavar="X", help="of the realtime clock; 0.1 is slow motion")
    parser.add_argument("--duration", metavar="TIME|forever", help="instead of the scenario's")
    parser.add_argument("--grid", metavar="NAME", help="instead of the scenario's name")
    parser.add_argument("--seed", metavar="N", help="instead of the scenario's")
    parser.add_argument(
        "--out", metavar="DIR", type=Path, help="a new run folder (default: under runs/)"
    )
    add_band(parser)


def _summarise_run(folder: Path, band: float, *, as_json: bool) -> None:
    """Print the summary of a finished run, and plot its voltages. Raise RunError if it failed."""
    from pnpgrid.lab.analysis.pages.figures import save_voltages
    from pnpgrid.lab.analysis.verdict.summary import analyse
    from pnpgrid.lab.analysis.verdict.tables import summary_blocks

    stats, _, report = analyse(folder, band)
    if as_json:
        print_json({**as_data(report), "folder": str(folder)})
    else:
        print(f"\n{blocks_text(summary_blocks(report))}")
    plot = save_voltages(stats, folder / "voltages.png")
    if not as_json:
        print(f"\nThe voltages are plotted in {plot}. For more: pnpgrid report {folder}")
    if report.failures:
        listed = list(report.failures[:_MOST_FAILURES])
        if len(report.failures) > _MOST_FAILURES:
            listed.append(f"and {len(report.failures) - _MOST_FAILURES} more")
        raise RunError(f"the run failed: {'; '.join(listed)}")


def run_flags(parser: ArgumentParser) -> None:
    """Declare the flags that choose the scenario, the clock, the broker and the dashboard."""
    _add_run_settings(parser, "realtime|lockstep|offline")
    parser.add_argument(
        "--private-broker", metavar="|".join(KINDS), help="default: Mosquitto if it is installed"
    )
    parser.add_argument(
        "--spread",
        action="store_true",
        help="keep no core awake for a real-time loop; saves power, costs punctuality",
    )
    parser.add_argument("--ui", action="store_true", help="serve the dashboard during the run")
    parser.add_argument("--ui-port", metavar="PORT", help="for the dashboard, on this machine only")
    add_json(parser)
    add_broker(parser, "default: start a private one")


def run_command(args: Namespace) -> None:
    """Run a scenario with its plant and all its agents, and print a summary."""
    from pnpgrid.lab.inputs.scenario.settings import read_run_settings
    from pnpgrid.lab.running.console import Console, relayed, stdout_to_stderr
    from pnpgrid.lab.running.launcher import Options
    from pnpgrid.lab.running.runner import execute
    from pnpgrid.lab.storage.origin import read_scenario

    flags = Flags(vars(args))
    kind = flags.choice("private_broker", KINDS)
    port = flags.whole("ui_port", 0, 65535)
    if port is not None and not args.ui:
        flags.complain("--ui-port needs --ui")
    if kind and args.broker:
        flags.complain("--private-broker and --broker exclude each other")
    has_own_broker = not kind and (args.broker or os.environ.get("PNPGRID_BROKER"))
    address = read_address(args, flags) if has_own_broker else None
    band = read_band(flags)
    scenario, pace = read_run_settings(lambda: read_scenario(args.scenario, args.row), flags)
    warn(scenario.warnings)
    if port:
        claim_port(LOOPBACK, port)  # fail before the run starts if the port is in use
    dashboard_flags = None
    if args.ui:
        dashboard_flags = [] if port is None else ["--port", str(port)]
    options = Options(
        address=address, broker_kind=kind, dashboard=dashboard_flags, spread=args.spread
    )
    with relayed(Console()) as watcher, stdout_to_stderr():
        folder = execute(scenario, pace, args.out, watcher, options)
    _summarise_run(folder, band, as_json=args.json)


def plant_flags(parser: ArgumentParser) -> None:
    """Declare the flags of a plant whose broker and agents are started separately."""
    _add_run_settings(parser, "realtime|lockstep")
    parser.add_argument(
        "--wait",
        metavar="TIME|forever",
        help=f"for the broker and the first agents (default: {AGENT_PATIENCE:g}s for agents only)",
    )
    # For `pnpgrid run`, which has made the folder, reads the journal, and starts and kills agents.
    parser.add_argument("--supervised", action="store_true", help=SUPPRESS)
    add_json(parser)
    add_broker(parser)


def _sources_if_readable(scenario: "Scenario") -> "KeptSources | None":
    """Return the source of the user's controllers, or None if this machine cannot read it.

    Agents that are started on other machines may have the only copy of their source.
    """
    from pnpgrid.lab.inputs.scenario.own_classes import KeptSources

    with suppress(BadInputError):
        return KeptSources(scenario.agents)
    return None


def plant_command(args: Namespace) -> None:
    """Run only the plant, and print a summary unless `pnpgrid run` supervises it."""
    from pnpgrid.lab.inputs.scenario.settings import read_run_settings
    from pnpgrid.lab.outside.choice import try_outside_plant
    from pnpgrid.lab.running.console import Console, print_as_json, relayed
    from pnpgrid.lab.running.hosting import host_plant
    from pnpgrid.lab.running.runner import reach
    from pnpgrid.lab.storage.origin import read_scenario
    from pnpgrid.lab.storage.run_folder import create_folder, require_unused
    from pnpgrid.plant.recording.journal import Launched

    flags = Flags(vars(args))
    address, patience = read_address(args, flags), read_patience(flags)
    band = read_band(flags)
    scenario, pace = read_run_settings(
        lambda: read_scenario(args.scenario, args.row), flags, ("realtime", "lockstep")
    )
    experiment, folder = scenario.experiment, args.out
    if not args.supervised:
        warn(scenario.warnings)
        require_unused(folder)
        try_outside_plant(experiment)
        if patience is None:
            reach(address, experiment.name)
        folder = create_folder(folder, scenario, pace, address.url, _sources_if_readable(scenario))
    with relayed(print_as_json if args.supervised else Console()) as watcher:
        if not args.supervised:
            where = f"is on {address.url}, recording to {folder}"
            watcher(Launched(f'the plant of grid "{experiment.name}" {where}'))
        host_plant(
            experiment,
            pace,
            address,
            folder,
            watcher,
            supervised=args.supervised,
            broker_patience=patience or 0.0,
            agent_patience=AGENT_PATIENCE if patience is None else patience,
        )
    if not args.supervised:
        _summarise_run(folder, band, as_json=args.json)


def broker_flags(parser: ArgumentParser) -> None:
    """Declare the flags that choose the kind of broker and where it listens."""
    parser.epilog = "It has no passwords. `pnpgrid bundle` configures a broker that has."
    parser.add_argument("--port", default="1883", help="0 picks a free one (default: 1883)")
    parser.add_argument(
        "--listen",
        default=LOOPBACK,
        metavar="IPV4",
        help="0.0.0.0 lets other machines in (default: this machine only)",
    )
    parser.add_argument(
        "--kind", metavar="|".join(KINDS), help="default: Mosquitto if it is installed"
    )


def broker_command(args: Namespace) -> None:
    """Run a broker without passwords until Ctrl-C. Raise RunError if it ends by itself."""
    from ipaddress import IPv4Address

    from pnpgrid.lab.running.children import Broker, stop_signals

    flags = Flags(vars(args))
    port, kind = flags.whole("port", 0, 65535), flags.choice("kind", KINDS)
    try:
        if not IPv4Address(args.listen).is_loopback:
            flags.problems.warn("", "anyone who can reach this machine can now control its grids")
    except ValueError:
        flags.reject("listen", "should be an IPv4 address of this machine, or 0.0.0.0 for all")
    flags.settle()
    stopped = threading.Event()
    with stop_signals(stopped.set), Broker(kind, args.listen, port or 0) as broker:
        warn(broker.warnings)
        print(f"{broker.kind} is listening on {broker.address.url}; Ctrl-C ends it", flush=True)
        while not stopped.is_set():
            if broker.child.wait(0.1) is not None:
                raise RunError(f"{broker.kind} has ended: {broker.child.exit_reason()}")
