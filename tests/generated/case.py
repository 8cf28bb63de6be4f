"""What a rule is given: one scenario, with its run and its report."""

import io
import warnings
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from pnpgrid import lab
from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.lab.cli import main


@dataclass
class Case:
    """The run and the report are made when a rule first asks for them. Rules change neither."""

    seed: int
    values: dict
    folder: Path  # temporary, and this case's own

    @cached_property
    def run(self):
        return self.run_another(self.values, "run")

    @cached_property
    def report(self):
        return self.run.report()

    def run_another(self, scenario, name):
        """Run a scenario offline, into a new folder of this name."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # many scenarios are unwise on purpose
            run = lab.run(scenario, clock="offline", out=self.folder / name)
        end = Record(run.folder).end
        if end and end.reason.startswith("it was stopped"):
            raise KeyboardInterrupt  # `lab.run` takes Ctrl-C for itself, and ends only that run
        return run


def command(*arguments):
    """Run a pnpgrid command in this process, assert that it succeeds, and return its output."""
    output, errors = io.StringIO(), io.StringIO()
    with redirect_stdout(output), redirect_stderr(errors):
        status = main([str(argument) for argument in arguments])
    assert status == 0, f"`pnpgrid {arguments[0]}` exits with {status}: {errors.getvalue().strip()}"
    return output.getvalue()
