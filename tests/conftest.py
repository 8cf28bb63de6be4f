import os
import signal

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import HealthCheck, settings
from support import PNPGRID, Process, paper, simulate
from support.releases import released_code  # noqa: F401 (a fixture)

from pnpgrid.lab.cli import main
from pnpgrid.lab.running.children import Broker

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


# Children inherit a signal that is ignored, as under nohup or in a script's background job, but
# not a handler.
for number in (signal.SIGHUP, signal.SIGINT):
    if signal.getsignal(number) is signal.SIG_IGN:
        signal.signal(number, lambda *_: None)


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="a skipped test fails")


def pytest_collection_modifyitems(items):
    for item in items:
        if {"spawn", "broker"}.intersection(item.fixturenames):
            item.add_marker(pytest.mark.slow)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and item.config.getoption("--no-skips"):
        report.outcome, report.longrepr = "failed", f"no skip is allowed: {report.longrepr}"
    return report


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch):
    """Each test works in its own folder, and no broker of the developer's is ever reached."""
    monkeypatch.chdir(tmp_path)
    for name in [name for name in os.environ if name.startswith("PNPGRID_")]:
        monkeypatch.delenv(name)


@pytest.fixture
def call(capsys):
    """Run a command in this process, check its status, and return what it printed."""

    def call(*arguments, status=0):
        actual = main(list(map(str, arguments)))
        printed = capsys.readouterr()
        assert actual == status, printed.out + printed.err
        return printed

    return call


@pytest.fixture
def report_of(tmp_path):
    def report_of(values, name="run", band=None):
        return simulate(tmp_path, values, name).report(band)

    return report_of


@pytest.fixture
def spawn(tmp_path):
    """Start pnpgrid commands in the background. Any that is left at the end is killed."""
    started = []

    def spawn(*arguments, program=PNPGRID, **options):
        log = tmp_path / f"process-{len(started)}.log"
        started.append(Process([*program, *arguments], log, **options))
        return started[-1]

    yield spawn
    for process in started:
        process.kill()
        process.wait()


@pytest.fixture
def broker(request):
    """A private broker; parametrise it indirectly to choose the kind."""
    with Broker(getattr(request, "param", None)) as running:
        yield running


@pytest.fixture(scope="session")
def paper_run(tmp_path_factory):
    """The paper's experiment, offline. Tests must not change its folder."""
    return simulate(tmp_path_factory.mktemp("paper"), paper(method="lmi"))
