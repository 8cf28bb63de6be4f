"""The command line.

The module of a command NAME has two functions. `NAME_flags(parser)` declares the flags.
`NAME_command(args)` runs the command, and may return an exit status.

Only the chosen command's module is imported, and that module imports large libraries only when it
runs. So an agent starts fast, and needs few dependencies.
"""

import argparse
import os
import sys
from collections.abc import Sequence
from contextvars import copy_context
from importlib import import_module

from pnpgrid.bus.errors import BadInputError, RunError
from pnpgrid.lab.inputs.flags.parser import Parser
from pnpgrid.lab.output import progress

# Exit statuses, besides 0 for success.
FAILED = 1  # the run failed, or the request was denied
BAD_INPUT = 2
CRASHED = 70  # a fault in pnpgrid itself, after which a restart may help

# For each command: its module in this package, and its summary for the help.
COMMANDS = {
    "run": ("running", "run a scenario: broker, plant and one process for each agent"),
    "broker": ("running", "start an MQTT broker"),
    "plant": ("running", "run only the plant, for agents that are started elsewhere"),
    "agent": ("agent", "control one DGU"),
    "status": ("operating", "show a running grid"),
    "plug": ("operating", "plug a DGU into a running grid"),
    "unplug": ("operating", "unplug a DGU; it goes on feeding its own load"),
    "set": ("operating", "change a load, a reference, a link, a line or an agent"),
    "stop": ("operating", "end a running experiment"),
    "dashboard": ("dashboard", "serve the live dashboard of a running grid"),
    "watch": ("watching", "show the packets of a simulator or a rig, and send nothing"),
    "bundle": ("deploying", "write all that Raspberry Pis or containers need for a scenario"),
    "design": ("designing", "design one DGU's controller"),
    "certify": ("designing", "say what a set of gains is certified for"),
    "check": ("studying", "analyse the stability and delay margin of a scenario's grids"),
    "margin": ("studying", "find the value of a key at which a scenario's grid turns unstable"),
    "sweep": ("sweeping", "run a scenario for many values of its keys, into one table"),
    "reproduce": ("studying", "compute the paper's results afresh, beside the printed ones"),
    "generate": ("generating", "write the scenario of a ring, star, mesh or random grid"),
    "import": ("generating", "turn a MATPOWER case or a pandapower network into a scenario"),
    "report": ("analysing", "analyse a run folder: a page with figures, or JSON"),
    "export": ("analysing", "write a run as CSV, Parquet, MATLAB data or a SPICE netlist"),
    "replay": ("analysing", "compute a run again, and confirm its trace"),
    "compare": ("analysing", "overlay runs, and list how they and their scenarios differ"),
}


def _overview() -> argparse.ArgumentParser:
    """Return the parser that handles --help, --version and an unknown command."""
    from pnpgrid.lab.storage.release import RELEASE

    parser = argparse.ArgumentParser(
        prog="pnpgrid",
        description="A test bed for decentralised plug-and-play control of DC microgrids.",
        epilog="Start with `pnpgrid run`. Exit status: 0 done, 1 failed or denied, 2 bad input, "
        f"{CRASHED} crashed.",
    )
    parser.add_argument("--version", action="version", version=RELEASE)
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, (_, summary) in COMMANDS.items():
        commands.add_parser(name, help=summary)
    return parser


def _explain_unknown(name: str, parser: Parser, unknown: Sequence[str]) -> str:
    """Return the message for arguments that a command does not know, with similar flags."""
    from pnpgrid.lab.inputs.values.problems import show, suggestion

    known = [word.strip("[]") for word in parser.format_usage().split() if "--" in word]
    hints = [
        f"{show(word)} is not a flag of {name}; {suggestion(word.partition('=')[0], known)}"
        for word in unknown
        if word.startswith("--")
    ]
    return "\n  ".join(hints) or f"{name} does not expect {show(unknown[0])}"


def _dispatch(arguments: Sequence[str]) -> int:
    """Run the command that the first argument names, and return its exit status."""
    if not arguments or arguments[0] not in COMMANDS:
        _overview().parse_args(arguments or ["--help"])
        return BAD_INPUT
    name = arguments[0]
    module_name, summary = COMMANDS[name]
    module = import_module(f".{module_name}", __name__)
    parser = Parser(
        prog=f"pnpgrid {name}",
        description=f"{summary[0].upper()}{summary[1:]}.",
        allow_abbrev=False,
    )
    getattr(module, f"{name}_flags")(parser)
    args, unknown = parser.read(arguments[1:])
    if unknown:
        raise BadInputError(_explain_unknown(name, parser, unknown))
    return int(getattr(module, f"{name}_command")(args) or 0)


def _with_progress(arguments: Sequence[str]) -> int:
    progress.SHOWN.set(True)
    return _dispatch(arguments)


def _installation_advice(error: BaseException, arguments: Sequence[str]) -> str:
    """Return how to install the dependency whose absence caused the error, or else ""."""
    for cause in (error, error.__context__):
        if isinstance(cause, ModuleNotFoundError) and cause.name:
            from pnpgrid.lab.requirements import how_to_add

            return how_to_add(cause.name, for_agent=arguments[0] in ("agent", "design"))
    return ""


def _report_crash(error: Exception, arguments: Sequence[str]) -> int:
    """Print an unexpected error, and return the exit status."""
    if advice := _installation_advice(error, arguments):
        print(f"pnpgrid: {advice}", file=sys.stderr)
        return BAD_INPUT
    if isinstance(error, MemoryError):
        print("pnpgrid: this needs more memory than the machine gives", file=sys.stderr)
    else:
        sys.excepthook(type(error), error, error.__traceback__)
    return CRASHED


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the `pnpgrid` command, print any error, and return the exit status."""
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(
            variable, "1"
        )  # the matrices are small, and idle threads waste a core
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    arguments = sys.argv[1:] if arguments is None else arguments
    try:
        status = copy_context().run(_with_progress, arguments)
        sys.stdout.flush()
    except (BadInputError, RunError) as error:
        advice = _installation_advice(error, arguments)
        message = f"{error}; {advice}" if advice else str(error)
        print(f"pnpgrid: {message}", file=sys.stderr)
        return BAD_INPUT if isinstance(error, BadInputError) else FAILED
    except KeyboardInterrupt:
        print("pnpgrid: interrupted", file=sys.stderr)
        return FAILED
    except BrokenPipeError:  # as with `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        print(f"pnpgrid: {place}{error.strerror or error}", file=sys.stderr)
        # An agent reports every expected failure as another error, so here a restart may help.
        return CRASHED if arguments[0] == "agent" else FAILED
    except Exception as error:
        return _report_crash(error, arguments)
    return status
