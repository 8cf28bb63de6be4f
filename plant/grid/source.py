"""What feeds a converter. A source gives a voltage for the current that is drawn from it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from pnpgrid.bus.hardware import Hardware


class Source(ABC):
    """One kind of source. Each subclass is the only place that states its equation."""

    kind: ClassVar[str]  # its name; a certificate's test applies only to the kinds that it names
    states: ClassVar[tuple[str, ...]]  # the names of the quantities that it stores

    @abstractmethod
    def voltage(self, current: float) -> float:
        """Return the voltage at its terminals, in volts, while it gives this many amperes."""


@dataclass(frozen=True)
class IdealSource(Source):
    """A constant voltage that gives and takes any current."""

    kind = "ideal"
    states = ()
    vdc: float  # V

    def voltage(self, current: float) -> float:
        """Return Vdc, whatever the current."""
        return self.vdc


def source_of(hardware: Hardware) -> Source:
    """Return the source that a DGU's hardware describes."""
    return IdealSource(hardware.vdc)
