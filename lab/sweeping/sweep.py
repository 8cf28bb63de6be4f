"""A sweep from its checks to its table and its page."""

import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.inputs.scenario.cases import Cases, from_python
from pnpgrid.lab.inputs.scenario.own_classes import Sources, classes_in, with_sources
from pnpgrid.lab.inputs.scenario.scenario import Scenario, with_changes
from pnpgrid.lab.inputs.values.band import read_band
from pnpgrid.lab.inputs.values.keys import Arguments, Table
from pnpgrid.lab.inputs.values.problems import BadKeyError, pass_on
from pnpgrid.lab.inputs.values.units import Quantity
from pnpgrid.lab.output.progress import bar
from pnpgrid.lab.storage.origin import Origin, read_scenario

from .job import FIGURES, Study
from .store import Store
from .workers import results, workers

MOST_JOBS = 1024
_TRIED = 50  # cases, for their keys, before anything runs


class Settings(NamedTuple):
    band: float
    jobs: int | None
    scheduler: str | None
    executor: Any
    keep_traces: bool
    progress: bool


def read_settings(table: Table) -> Settings:
    chosen = [key for key in ("jobs", "scheduler", "executor") if table.get(key) is not None]
    if len(chosen) > 1:
        table.complain(f"{' and '.join(map(table.label, chosen))} exclude each other")
    if table.get("keep_traces") and not table.get("out"):
        table.complain(f"{table.label('keep_traces')} needs {table.label('out')}, to keep them in")
    return Settings(
        read_band(table),
        table.whole("jobs", 1, MOST_JOBS),
        table.get("scheduler"),
        table.get("executor"),
        bool(table.get("keep_traces")),
        table.truth("progress", default=True),
    )


def try_keys(base: Scenario, cases: Cases) -> list[str]:
    """Raise BadInputError for what would spoil every run alike, and return any warnings."""
    if base.experiment.ticks is None and "duration" not in cases.keys:
        raise BadInputError("the runs of a sweep need an end; give the scenario a duration")
    firsts = {tuple(case): case for case in map(cases.__getitem__, reversed(range(len(cases))))}
    warnings, errors = dict[str, None](), []
    for case in list(firsts.values())[:_TRIED]:
        try:
            warnings |= dict.fromkeys(with_changes(base.written, case).warnings)
        except BadKeyError as error:
            errors.append(error)
        except BadInputError:
            pass  # a wrong value is its row's
    if len(errors) == len(firsts) or (errors and len(cases.axes) > 1):
        raise errors[0]
    return [text for text in warnings if text not in base.warnings]


def _sources(values: Any) -> Sources:
    """One that cannot be read is left to its runs, which are refused."""

    def is_readable(name: str) -> bool:
        with suppress(BadInputError):
            return bool(Sources.read([name]))
        return False

    return Sources.read(filter(is_readable, dict.fromkeys(classes_in(values))))


@contextmanager
def finished(base: Scenario, cases: Cases, folder: Path, settings: Settings) -> Iterator[Store]:
    """Make every run that the folder lacks."""
    cases = Cases(with_sources(cases.axes, beside=Path.cwd()), shown=cases)
    study = Study(
        base.written, _sources([base.written, cases.axes]), settings.band, settings.keep_traces
    )
    with closing(Store(folder, study, cases)) as store:
        if missing := store.missing():
            _make(store, study, cases, missing, settings)
        yield store


def _make(store: Store, study: Study, cases: Cases, missing: list[int], settings: Settings) -> None:
    with (
        workers(settings.executor, settings.scheduler, settings.jobs, len(missing)) as pool,
        bar(
            len(cases), len(cases) - len(missing), None, unit="run", disable=not settings.progress
        ) as shown,
        closing(results(pool, study.packed(), cases, missing)) as finishing,
    ):
        for row, result in finishing:
            store.add(row, result)
            shown.update()


def publish(store: Store, base: Scenario, cases: Cases) -> tuple[Path, Path, str]:
    """Write the table and the page, and sum the sweep up."""
    from .page import write_page  # noqa: PLC0415 (matplotlib is slow to load)

    return store.write_table(), *write_page(store, base.experiment.name, cases.keys)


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
) -> Any:
    """Run a scenario offline for each case, and return a pandas DataFrame with a row for each.

    `vary` has a list of values for each key, and every combination is run; or it lists the cases.
    The runs go to all local cores, to `jobs` of them, or to an `executor`: any of
    concurrent.futures, or a Dask client. With `out`, that folder gets results.csv and a page of
    plots, and the same call resumes a sweep that was interrupted.
    """
    import pandas  # noqa: PLC0415 (the command does without)

    table = Arguments(
        out=out, jobs=jobs, executor=executor, keep_traces=keep_traces, band=band, progress=progress
    )
    settings = read_settings(table)
    table.settle()
    cases, base = from_python(vary), read_scenario(source)
    pass_on([*(() if base is source else base.warnings), *try_keys(base, cases)])
    with (
        tempfile.TemporaryDirectory() as scratch,
        finished(base, cases, Path(out or scratch), settings) as store,
    ):
        if out:
            publish(store, base, cases)
        pass_on(store.idle_keys())
        frame = pandas.DataFrame(store.rows(), columns=store.columns)
    empty = [name for name in FIGURES if frame[name].isna().all()]
    return frame.astype(dict.fromkeys(empty, float))
