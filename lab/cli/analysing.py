"""`pnpgrid report`, `export`, `replay` and `compare`."""

from argparse import ArgumentParser, Namespace
from math import inf
from pathlib import Path

from pnpgrid.bus.errors import RunError
from pnpgrid.lab.analysis.verdict import tables
from pnpgrid.lab.inputs.flags.common import add_band, add_json
from pnpgrid.lab.inputs.values.band import read_band
from pnpgrid.lab.inputs.values.keys import Flags
from pnpgrid.lab.inputs.values.problems import warn
from pnpgrid.lab.output.files import replacing
from pnpgrid.lab.output.plain_data import as_data
from pnpgrid.lab.output.progress import tracked
from pnpgrid.lab.output.shown import blocks_text

from .output import print_json, print_result

_SUFFIXES = (".csv", ".parquet", ".mat", ".cir", ".toml")
_SPICE_STEP = 1e-5  # s


def _add_folder(parser: ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="a run folder")


def report_flags(parser: ArgumentParser) -> None:
    """Declare the arguments of `pnpgrid report`."""
    _add_folder(parser)
    parser.add_argument(
        "--out",
        metavar="DIR",
        type=Path,
        help="for the page, figures and JSON (default: DIR/report; none with --json)",
    )
    add_band(parser)
    add_json(parser)


def report_command(args: Namespace) -> None:
    """Print the summary of a run, and write its page and figures."""
    from pnpgrid.lab.analysis.verdict.summary import analyse

    flags = Flags(vars(args))
    band = read_band(flags)
    flags.settle()
    stats, logs, report = analyse(args.folder, band)
    if args.json:
        print_json(as_data(report))
    else:
        print(blocks_text(tables.summary_blocks(report)))
    if args.out or not args.json:
        from pnpgrid.lab.analysis.pages.report import write_report

        page = write_report(stats, logs, report, args.out or args.folder / "report")
        if not args.json:
            print(f"\nThe report is {page}, with its figures beside it as SVG, PDF and PNG.")


def export_flags(parser: ArgumentParser) -> None:
    """Declare the arguments of `pnpgrid export`."""
    _add_folder(parser)
    parser.add_argument(
        "--out",
        metavar="FILE",
        help="ends in .csv, .parquet or .mat; .cir for ngspice; or .toml for the scenario as "
        "it ran, with the operator's actions as events",
    )
    parser.add_argument(
        "--step",
        metavar="TIME",
        help="rebuild the waveform at this step (default: each tick); "
        "for .cir, ngspice's longest step (default: 10us)",
    )
    parser.add_argument("--until", metavar="TIME", help="leave out what comes later")
    parser.add_argument("--lines", action="store_true", help="add the line currents to a table")
    parser.add_argument(
        "--timing",
        action="store_true",
        help="add to a .toml which messages were late or lost, so that an offline run repeats that",
    )


def export_command(args: Namespace) -> None:
    """Write a run as a table, a netlist or a scenario. The file's suffix decides which."""
    from pnpgrid.lab.analysis.exporting import data_files as export
    from pnpgrid.lab.analysis.exporting.spice import netlist
    from pnpgrid.lab.analysis.reading.record import Record
    from pnpgrid.lab.analysis.reading.resampling import count_samples, resample

    flags = Flags(vars(args))
    step, until = flags.quantity("step", "time"), flags.quantity("until", "time")
    out = Path(flags.get("out", required=True) or "")
    if args.out is not None and (out.suffix.lower() not in _SUFFIXES or out.is_dir()):
        flags.reject("out", f"should be a file that ends in {', '.join(_SUFFIXES)}")
    if args.timing and out.suffix.lower() != ".toml":
        flags.complain("--timing is for a scenario, so --out should end in .toml")
    flags.settle()
    record, kind = Record(args.folder), out.suffix.lower()
    if kind == ".toml":
        from pnpgrid.lab.analysis.exporting.rerun import as_it_ran

        scenario, remarks = as_it_ran(record, timing=args.timing)
        warn(remarks)
        print(f"wrote {scenario.save(out)}")
        return
    until = until or inf
    stop = int(min(until / record.period + 1e-6, record.rows - 1)) + 1
    if not record.complete:
        warn([f"the run is incomplete; it ends at {record.time(record.rows - 1):g} s"])
    with replacing(out) as path:
        if kind == ".cir":
            stop = min(max(stop, 2), record.rows)  # ngspice needs a tick to simulate
            with path.open("w", encoding="utf-8") as file:
                file.writelines(
                    f"{s}\n" for s in netlist(record, out.stem, stop, step or _SPICE_STEP)
                )
        else:
            rows = count_samples(record, step, until)
            blocks = resample(record, step, stop=stop, until=until)
            samples = tracked(blocks, rows, "exporting", lambda block: len(block.t))
            if kind == ".mat":
                export.write_mat(record, rows, samples, path)
            else:
                write = export.write_csv if kind == ".csv" else export.write_parquet
                write((export.columns(record, block, lines=args.lines) for block in samples), path)
    print(f"wrote {out}")


def replay_flags(parser: ArgumentParser) -> None:
    """Declare the arguments of `pnpgrid replay`."""
    _add_folder(parser)
    parser.add_argument(
        "--tolerance",
        help="in volts or amperes (default: 1e-9; 1e-6 for a folder of the first release)",
    )
    add_json(parser)


def replay_command(args: Namespace) -> None:
    """Compute a run again. Raise RunError at the first difference from its trace."""
    from pnpgrid.lab.analysis.reading.record import Record
    from pnpgrid.lab.analysis.replay import replay
    from pnpgrid.plant.grid.wording import list_ids

    flags = Flags(vars(args))
    tolerance = flags.quantity("tolerance", "number", zero=True)
    flags.settle()
    record = Record(args.folder, allow_edits=True)
    outcome = replay(record, tolerance)
    first = outcome.first_difference
    if args.json:
        print_json({"confirmed": first is None, "complete": record.complete, **vars(outcome)})
    elif first is None:
        print(
            f"The trace is confirmed{'' if record.complete else ', as far as it goes'}: "
            f"{outcome.ticks} ticks and {outcome.commands} commands were computed again, and the "
            f"largest difference is {outcome.largest_difference:.3g} "
            f"(the tolerance is {outcome.tolerance:g})."
        )
        if outcome.not_recomputed:
            print(
                f"The commands of DGU {list_ids(outcome.not_recomputed)} were taken as recorded, "
                "since a replay never runs a user's own controller."
            )
    if first:
        raise RunError(
            f"the replay first differs at tick {first['tick']} (t = {first['t']:g} s): "
            f"{first['quantity']} is {first['recorded']} in the trace, "
            f"and {first['replayed']} when computed again"
        )


def compare_flags(parser: ArgumentParser) -> None:
    """Declare the arguments of `pnpgrid compare`."""
    parser.add_argument(
        "folders",
        nargs="+",
        metavar="DIR",
        type=Path,
        help="run folders; the first is the baseline",
    )
    parser.add_argument(
        "--names", metavar="A,B,...", help="what to call them (default: their folders' names)"
    )
    parser.add_argument(
        "--out",
        metavar="DIR",
        type=Path,
        help="for the page (default: compare/ in the last run; none with --json)",
    )
    add_band(parser)
    add_json(parser)


def compare_command(args: Namespace) -> None:
    """Print how some runs differ, and write a page with their curves overlaid."""
    from pnpgrid.lab.analysis.comparing.compare import compare_runs

    flags = Flags(vars(args))
    band = read_band(flags)
    flags.settle()
    names = args.names.split(",") if args.names else None
    comparison = compare_runs(args.folders, names, band)
    print_result(comparison, as_json=args.json)
    if args.out or not args.json:
        page = comparison.save(args.out or args.folders[-1] / "compare")
        if not args.json:
            print(f"\nThe overlays and close-ups are in {page}.")
