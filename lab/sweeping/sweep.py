"""The steps of a sweep: check the input, run the cases, and write the table and the page."""

import os
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.analysis.run import Run
from pnpgrid.lab.inputs.scenario.case_files import CaseFiles
from pnpgrid.lab.inputs.scenario.cases import Cases, from_python
from pnpgrid.lab.inputs.scenario.key_kinds import KeyKinds
from pnpgrid.lab.inputs.scenario.own_classes import Sources, classes_in, with_sources
from pnpgrid.lab.inputs.scenario.scenario import Scenario, with_changes
from pnpgrid.lab.inputs.values.band import read_band
from pnpgrid.lab.inputs.values.keys import Arguments, Table
from pnpgrid.lab.inputs.values.problems import BadKeyError, pass_on
from pnpgrid.lab.inputs.values.units import Quantity
from pnpgrid.lab.output.progress import bar, say
from pnpgrid.lab.storage.origin import Origin, read_scenario
from pnpgrid.lab.storage.release import RELEASE

from .job import Result, Study, run_case
from .metrics import Metrics, read_metrics
from .row import FIGURES, METRICS_ERROR
from .store import Store
from .workers import open_workers, run_cases

MOST_JOBS = 1024
_MOST_CASES_TRIED = 50  # by try_keys, before the first run


class Settings(NamedTuple):
    """The user's options for a sweep, apart from the scenario and the cases."""

    band: float  # the settling band, as a fraction of the voltage reference
    jobs: int | None  # the number of local processes; None for one a core
    scheduler: str | None  # the address of a Dask scheduler
    executor: Any  # the user's own executor or Dask client, or None
    keep_traces: bool  # whether to keep the folder of each run
    progress: bool  # whether to show a progress bar
    metrics: Metrics | None  # the user's function for further columns


def read_settings(table: Table) -> Settings:
    """Return the settings in the flags or arguments, and note any problems in `table`."""
    chosen = [key for key in ("jobs", "scheduler", "executor") if table.get(key) is not None]
    if len(chosen) > 1:
        table.complain(f"{' and '.join(map(table.label, chosen))} exclude each other")
    if table.get("keep_traces") and not table.get("out"):
        table.complain(f"{table.label('keep_traces')} needs {table.label('out')}, to keep them in")
    metrics = None
    if table.get("metrics") is not None:
        try:
            metrics = read_metrics(table.get("metrics"))
        except BadInputError as error:
            table.complain(str(error))
    return Settings(
        band=read_band(table),
        jobs=table.whole("jobs", 1, MOST_JOBS),
        scheduler=table.get("scheduler"),
        executor=table.get("executor"),
        keep_traces=bool(table.get("keep_traces")),
        progress=table.truth("progress", default=True),
        metrics=metrics,
    )


def try_keys(base: Scenario, cases: Cases) -> list[str]:
    """Apply some cases to the scenario without running them, and return the new warnings.

    Raises BadInputError for a mistake that would spoil all runs, such as an unknown key.
    """
    if base.experiment.ticks is None and "duration" not in cases.keys:
        raise BadInputError("the runs of a sweep need an end; give the scenario a duration")
    first_cases = {}  # for each set of keys, the first case that has it
    for row in reversed(range(len(cases))):
        case = cases[row]
        first_cases[tuple(case)] = case
    warnings, errors = dict[str, None](), []
    for case in list(first_cases.values())[:_MOST_CASES_TRIED]:
        try:
            warnings |= dict.fromkeys(with_changes(base.written, case).warnings)
        except BadKeyError as error:
            errors.append(error)
        except BadInputError:
            pass  # a wrong value refuses only its own row
    # With several axes, a wrong key on one of them is repeated for each value of the others.
    if len(errors) == len(first_cases) or (errors and len(cases.axes) > 1):
        raise errors[0]
    return [text for text in warnings if text not in base.warnings]


def _readable_sources(values: Any) -> Sources:
    """Return the source files of the user's classes that `values` names.

    A class that cannot be read is left out. The runs that use that class are then refused.
    """

    def is_readable(name: str) -> bool:
        with suppress(BadInputError):
            return bool(Sources.read([name]))
        return False

    return Sources.read(filter(is_readable, dict.fromkeys(classes_in(values))))


@contextmanager
def run_sweep(
    base: Scenario, cases: Cases, kinds: KeyKinds, folder: Path, settings: Settings
) -> Iterator[Store]:
    """Make every run that `folder` lacks, and yield the complete store while it is locked.

    Afterwards, raise BadInputError if the user's metrics function failed for every run.
    """
    keys = cases.columns(kinds)
    cases = Cases(with_sources(cases.axes, beside=Path.cwd()), shown=cases)
    study = Study(
        written=base.written,
        sources=_readable_sources([base.written, cases.axes]),
        files=CaseFiles.find(base.written, cases.axes),
        keys=cases.keys,
        band=settings.band,
        keep_traces=settings.keep_traces,
        metrics=settings.metrics,
    )
    with closing(Store(folder, study, cases, keys)) as store:
        if missing := store.missing():
            _run_missing(store, study, cases, missing, settings)
        yield store
        if (errors := store.metrics_errors()) and not store.metric_names:
            raise BadInputError(
                f"no run has metrics, since {next(iter(errors.values()))}. "
                "Correct the function, and repeat the sweep"
            )


def _run_missing(
    store: Store, study: Study, cases: Cases, missing: list[int], settings: Settings
) -> None:
    """Run the rows in `missing`, and save each result as it arrives."""
    packed, done = study.packed(), len(cases) - len(missing)

    def call_of(row: int) -> Callable[[], Result]:
        tables = study.files.contents(cases[row], store.folder)
        return partial(run_case, RELEASE, packed, cases[row], tables, pool.scratch)

    has_warned = False
    with (
        open_workers(settings.executor, settings.scheduler, settings.jobs, len(missing)) as pool,
        bar(len(cases), done, None, unit="run", disable=not settings.progress) as progress,
        closing(run_cases(pool, call_of, missing)) as results,
    ):
        for row, result in results:
            store.add(row, result)
            progress.update()
            if METRICS_ERROR in result.figures and not has_warned:
                has_warned = True  # at once, so that the user need not wait for a long sweep
                say(f"warning: in row {row}, {result.figures[METRICS_ERROR]}")


class Published(NamedTuple):
    """What a finished sweep gives its user."""

    table: Path
    page: Path
    summary: str  # a few lines for the terminal


def publish(store: Store, base: Scenario) -> Published:
    """Write the table and the page into the sweep's folder."""
    from .page import write_page  # noqa: PLC0415 (matplotlib is slow to load)

    table = store.write_table()
    page, summary = write_page(store, base.experiment.name)
    return Published(table, page, summary)


def sweep(
    source: Origin,
    /,
    vary: Mapping[str, Iterable[Any]] | Iterable[Mapping[str, Any]],
    *,
    out: str | os.PathLike[str] | None = None,
    jobs: int | None = None,
    executor: Any = None,
    keep_traces: bool = False,
    band: Quantity | None = None,
    progress: bool = True,
    metrics: Callable[[Run], Mapping[str, Any]] | str | None = None,
) -> Any:
    """Run a scenario offline for each case, and return a pandas DataFrame with a row for each.

    `vary` has a list of values for each key, and every combination is run; or it lists the cases.
    The runs go to all local cores, to `jobs` of them, or to an `executor`: any of
    concurrent.futures, or a Dask client. With `out`, that folder gets results.csv and a page of
    plots, and the same call resumes a sweep that was interrupted.

    `metrics` is a function, or its name as "FILE.py:function". It gets each `Run` and returns a
    dict, and each item of that dict becomes a column.
    """
    import pandas  # noqa: PLC0415 (slow to load, and the command does not need it)

    table = Arguments(
        out=out,
        jobs=jobs,
        executor=executor,
        keep_traces=keep_traces,
        band=band,
        progress=progress,
        metrics=metrics,
    )
    settings = read_settings(table)
    table.settle()
    cases, base = from_python(vary), read_scenario(source)
    # A Scenario object gave its warnings when it was read.
    base_warnings = () if base is source else base.warnings
    pass_on([*base_warnings, *try_keys(base, cases)])
    with (
        tempfile.TemporaryDirectory() as scratch,
        run_sweep(base, cases, KeyKinds(base.written), Path(out or scratch), settings) as store,
    ):
        if out:
            publish(store, base)
        pass_on(store.warnings())
        frame = pandas.DataFrame(store.rows(), columns=store.columns)
    # A column of None alone would have the type object, so make it a column of NaN.
    empty = [name for name in (*FIGURES, *store.metric_names) if frame[name].isna().all()]
    return frame.astype(dict.fromkeys(empty, float))
