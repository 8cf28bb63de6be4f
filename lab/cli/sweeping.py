"""`pnpgrid sweep`: runs one scenario for many values of its keys."""

import signal
from argparse import ArgumentParser, Namespace
from pathlib import Path

from pnpgrid.bus.errors import RunError
from pnpgrid.lab.inputs.flags.common import add_band, add_scenario
from pnpgrid.lab.inputs.values.keys import Flags
from pnpgrid.lab.inputs.values.problems import warn


def sweep_flags(parser: ArgumentParser) -> None:
    """Declare the flags that choose the scenario, the cases and the workers."""
    parser.epilog = (
        "Every combination is run offline, up to 100,000 runs. The same command resumes a sweep "
        "that was interrupted. Example: pnpgrid sweep paper --vary link.delay=0ms..12ms:4ms "
        "--vary seed=0..9 --out delays"
    )
    add_scenario(parser)
    parser.add_argument(
        "--vary",
        action="append",
        default=[],
        metavar="KEY=V1,V2,...",
        help="a key such as period, link.loss, dgu.3.lt or 'line.*.r', with its values or a range "
        "such as 0..29; may be repeated",
    )
    parser.add_argument(
        "--cases", metavar="FILE.csv", type=Path, help="a column for each key, a row for each case"
    )
    parser.add_argument(
        "--metrics",
        metavar="FILE.py:f",
        help="your function f(run), which returns a dict; each of its items becomes a column",
    )
    parser.add_argument("--out", metavar="DIR", type=Path, help="for results.csv and the page")
    parser.add_argument(
        "--jobs", metavar="N", help="processes on this machine (default: one a core)"
    )
    parser.add_argument(
        "--scheduler", metavar="ADDRESS", help="of a Dask cluster, such as tcp://head:8786"
    )
    parser.add_argument(
        "--keep-traces", action="store_true", help="keep each run's folder, as DIR/runs/ROW"
    )
    add_band(parser)


def sweep_command(args: Namespace) -> None:
    """Run or resume a sweep, write its table and its page, and print a summary."""
    from pnpgrid.lab.inputs.scenario.cases import from_flags
    from pnpgrid.lab.inputs.scenario.key_kinds import KeyKinds
    from pnpgrid.lab.storage.origin import read_scenario
    from pnpgrid.lab.sweeping.sweep import publish, read_settings, run_sweep, try_keys

    flags = Flags(vars(args))
    flags.get("out", required=True)
    settings = read_settings(flags)
    flags.settle()
    base = read_scenario(args.scenario)
    kinds = KeyKinds(base.written)
    cases = from_flags(args.vary, args.cases, kinds)
    warn([*base.warnings, *try_keys(base, cases)])
    how_to_resume = (
        f"the finished runs are kept in {args.out}, and the same command goes on from them"
    )
    # SIGTERM then interrupts the sweep as Ctrl-C does.
    old_handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with run_sweep(base, cases, kinds, args.out, settings) as store:
            table, page, summary = publish(store, base)
    except KeyboardInterrupt:
        raise RunError(f"interrupted; {how_to_resume}") from None
    except RunError as error:
        raise RunError(f"{error}; {how_to_resume}") from None
    finally:
        signal.signal(signal.SIGTERM, old_handler)
    print(f"{summary}\n\nThe table is {table}, and the plots are in {page}.")
