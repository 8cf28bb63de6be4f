"""What users stored with a released version still opens, whole."""

import pytest
from support import ROOT

from pnpgrid import lab
from pnpgrid.lab.folder import FORMAT

RELEASED = ROOT / "tests" / "released"


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_a_run_folder_opens_replays_and_runs_again(call, version):
    folder = RELEASED / f"format-{version}"
    run = lab.load(folder)
    report = run.report()
    assert (report["complete"], report["logs"]["missing"], report["timing"]["ticks"]) == (
        True,
        [],
        100,
    )
    assert [event["do"] for event in report["events"]] == [
        "plug",
        "load",
        "kill",
        "start",
        "unplug",
    ]
    call("replay", folder)
    again = lab.run(folder / "scenario.toml", clock="offline", out="again")
    assert again.arrays()["V"] == pytest.approx(run.arrays()["V"], abs=1e-9)
