"""Reading a profile as a scenario does."""

from pathlib import Path

from pnpgrid.lab.inputs.scenario.scenario import from_values
from support import dgu, trio

PERIOD = 0.01


def with_profile(profile, **top):
    values = trio(dgu=[dgu(1, vref=380, vdc=800, load={}, profile=profile)], line=[])
    return from_values(values | {"period": PERIOD, "max_age": 0.05} | top)


def steps(scenario, node="1"):
    """The time and the constant power of each step of a node's load."""
    events = scenario.experiment.events
    return [(round(e.tick * PERIOD, 6), e.load.p) for e in events if e.dgu == node]


def play(text, **keys):
    """The scenario for a log whose rows are separated by " | "."""
    Path("log.csv").write_text(text.replace(" | ", "\n") + "\n", encoding="utf-8")
    return with_profile({"file": "log.csv", **keys} if keys else "log.csv")
