"""One DGU's whole controller, put together from its declaration. Agents and replays both use it."""

from math import isfinite
from typing import Any

from pnpgrid.bus.hardware import Hardware
from pnpgrid.bus.limits import MAX_SIGNALS
from pnpgrid.bus.messages import Join

from .config import Filter, Gains
from .custom import UserClass, WrongResultError
from .law import PaperLaw
from .sample import Nameplate, Sample
from .shaping import Compensator, Prefilter
from .sharing import Sharing

SHIFT = "shift"  # the signal in which a second layer's shift is recorded

# The command, the integrator if it is the paper's, and the signals to record.
Output = tuple[float, float | None, dict[str, float] | None]


def nameplate(dgu: str, declared: Join, period: float) -> Nameplate:
    """Return what a controller class is told of its DGU: all of the hardware, by name."""
    values: dict[str, Any] = vars(Hardware.of(declared)) | {
        "id": dgu,
        "vref": declared.vref,
        "period": period,
        "max_age": declared.max_age,
    }
    plate = Nameplate(**{name: values.pop(name) for name in Nameplate._fields})
    vars(plate).update(values)  # the tuple has eight fields for good; the others are attributes
    return plate


class OwnControl:
    """The user's class, instead of the paper's law."""

    def __init__(self, own: UserClass) -> None:
        self._own = own

    def step(self, now: Sample) -> Output:
        return self._own(now), None, self._own.signals() or None


class PaperControl:
    """The paper's law, under the user's own `layer`, or else under the built-in sharing."""

    def __init__(self, plate: Nameplate, declared: Join, layer: UserClass | None = None) -> None:
        j, filt, gains = declared, Filter.of(Hardware.of(declared)), Gains(*declared.gains or ())
        self._law = PaperLaw(
            gains,
            j.vdc,
            j.droop,
            Prefilter(filt, gains, j.prefilter) if j.prefilter else None,
            Compensator(filt, gains, j.compensator) if j.compensator else None,
        )
        self._layer = layer
        self._sharing = Sharing(plate, j.sharing_gain) if j.sharing_gain and not layer else None
        self._shared = False  # ever

    def step(self, now: Sample) -> Output:
        shift, signals = 0.0, None
        if self._layer:
            shift = self._layer(now)
            signals = self._layer.signals(MAX_SIGNALS - 1) | {SHIFT: shift}
        elif self._sharing and (self._shared or now.sharing):
            self._shared, shift = True, self._sharing.shift(now)
            signals = {SHIFT: shift}
        if not isfinite(u := self._law.command(now, shift)):
            raise WrongResultError(f"law gave {u}")
        return u, self._law.v, signals
