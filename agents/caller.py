"""The stand-in for a controller or a layer, if a Python program steps the grid itself."""

from typing import Any

from pnpgrid.bus.errors import BadInputError

from .sample import Nameplate, Sample

NAME = "caller"  # as a scenario's `controller` or `layer`


class Caller:
    """Takes the place of a `UserClass`. It returns the volts that its owner has set."""

    name = NAME

    def __init__(self) -> None:
        self.volts = 0.0

    def build(self, _nameplate: Nameplate, _options: Any) -> None:
        """Do nothing, as there is no class to start."""

    def __call__(self, _now: Sample) -> float:
        """Return the command or the shift."""
        return self.volts

    def signals(self) -> dict[str, float]:
        """Return no signals."""
        return {}


def nobody_calls() -> BadInputError:
    """Return the error for an ordinary run of a scenario that names the caller."""
    return BadInputError(
        f'"{NAME}" stands for a Python program that stepped the grid with lab.simulate; '
        "name a class instead, or run that program again"
    )
