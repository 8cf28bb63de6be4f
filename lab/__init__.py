"""pnpgrid's Python API, which docs/python.md describes. Everything else in the package is private.

scenario(source)               a checked `Scenario`, from a dict, a file or a bundled name
design(...), certify(...)      one DGU's gains, and what they are certified for
check(s), linearise(s)         a scenario's stability, and its A, B, C and D
run(s, ...), load(folder)      an experiment's `Run`
compare(run, run, ...)         runs side by side
sweep(s, {key: values})        many runs, as one table
margin(s, key, low, high)      the value at which a grid turns unstable
simulate(s, own)               a `Stepper`, to step a scenario from Python
gym_env(s), parallel_env(s)    the same for Gymnasium and PettingZoo
connect(broker, ...)           operate a running `Grid`
Nameplate, Sample, Peer        what the user's own class is given
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pnpgrid.agents.sample import Nameplate, Peer, Sample
    from pnpgrid.bus.errors import BadInputError, RunError

    from .analysis.comparing.compare import Comparison
    from .analysis.run import Run, load
    from .api import check, compare, linearise, run, scenario
    from .checking.designing import Certificate, Design, certify, design
    from .checking.linearising import LinearModel
    from .checking.results import Check
    from .inputs.scenario.scenario import Scenario
    from .running.remote import Grid, connect
    from .stepping.environments import gym_env, parallel_env
    from .stepping.margin import margin
    from .stepping.stepper import Stepper, simulate
    from .sweeping.sweep import sweep

__all__ = [
    "BadInputError",
    "Certificate",
    "Check",
    "Comparison",
    "Design",
    "Grid",
    "LinearModel",
    "Nameplate",
    "Peer",
    "Run",
    "RunError",
    "Sample",
    "Scenario",
    "Stepper",
    "certify",
    "check",
    "compare",
    "connect",
    "design",
    "gym_env",
    "linearise",
    "load",
    "margin",
    "parallel_env",
    "run",
    "scenario",
    "simulate",
    "sweep",
]

# Each name is imported on its first use. An agent's process also imports this package, and must
# not load the large libraries.
_NAMES_BY_MODULE = {
    "pnpgrid.agents.sample": ("Nameplate", "Peer", "Sample"),
    "pnpgrid.bus.errors": ("BadInputError", "RunError"),
    ".analysis.comparing.compare": ("Comparison",),
    ".analysis.run": ("Run", "load"),
    ".api": ("check", "compare", "linearise", "run", "scenario"),
    ".checking.linearising": ("LinearModel",),
    ".checking.results": ("Check",),
    ".checking.designing": ("Certificate", "Design", "certify", "design"),
    ".inputs.scenario.scenario": ("Scenario",),
    ".running.remote": ("Grid", "connect"),
    ".stepping.environments": ("gym_env", "parallel_env"),
    ".stepping.margin": ("margin",),
    ".stepping.stepper": ("Stepper", "simulate"),
    ".sweeping.sweep": ("sweep",),
}

if not TYPE_CHECKING:  # with __getattr__ in sight, a type checker accepts any misspelt name

    def __getattr__(name: str) -> Any:
        for module, names in _NAMES_BY_MODULE.items():
            if name in names:
                return getattr(import_module(module, __name__), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
