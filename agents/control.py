"""One DGU's whole controller, built from its `Join`. Agents and replays both use this module."""

from math import isfinite
from typing import Any

from pnpgrid.bus.hardware import Hardware
from pnpgrid.bus.limits import MAX_SIGNALS
from pnpgrid.bus.messages import Join

from .caller import Caller
from .config import Gains
from .custom import UserClass, WrongResultError
from .law import PaperLaw
from .sample import Nameplate, Sample
from .shaping import Compensator, Prefilter
from .sharing import Sharing

SHIFT = "shift"  # the name of the signal in which a second layer's shift is recorded

# (u, v, signals): the command in V, the integrator's state in V·s if the law is the paper's, and
# the signals to record, if any. It is built at every tick, where a NamedTuple would be slower.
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
    vars(plate).update(values)  # the tuple always has eight fields; the others become attributes
    return plate


class UserControl:
    """A controller that runs the user's class instead of the paper's law."""

    def __init__(self, controller: UserClass | Caller) -> None:
        self._controller = controller

    def step(self, now: Sample) -> Output:
        """Call the user's `command`, and return (u, None, signals). It may raise any exception."""
        u = self._controller(now)
        return u, None, self._controller.signals() or None


class PaperControl:
    """A controller that runs the paper's law, under a second layer if there is one.

    The second layer is the user's `layer` if that is given. Otherwise it is the built-in sharing,
    if the DGU has declared that it can share.
    """

    def __init__(
        self, plate: Nameplate, declared: Join, layer: UserClass | Caller | None = None
    ) -> None:
        filt = plate.filter
        gains = Gains(*(declared.gains or ()))
        prefilter = compensator = None
        if declared.prefilter:
            prefilter = Prefilter(filt, gains, declared.prefilter)
        if declared.compensator:
            compensator = Compensator(filt, gains, declared.compensator)
        self._law = PaperLaw(
            *(gains, plate.u_max, declared.droop, prefilter, compensator),
            revision=declared.law_revision,
            current_ratio=plate.current_ratio,
        )
        self._balancing = plate.battery if plate.battery and plate.battery.soc_droop else None
        self._last_soc: float | None = None
        self._layer = layer
        self._sharing = None
        if declared.sharing_gain and not layer:
            self._sharing = Sharing(plate, declared.sharing_gain, declared.sharing_limit)
        # Once switched on, the sharing keeps running, so that its shift can fade out afterwards.
        self._sharing_was_on = False

    def step(self, now: Sample) -> Output:
        """Run the second layer and then the law, and return (u, v, signals).

        Raises WrongResultError if u is not finite. The user's layer may raise any exception.
        """
        shift, signals = 0.0, None
        if isinstance(self._layer, Caller):  # a learner's run is not recorded, so it has no signals
            shift = self._layer.volts
        elif self._layer:
            shift = self._layer(now)
            signals = self._layer.signals(MAX_SIGNALS - 1) | {SHIFT: shift}
        elif self._sharing and (self._sharing_was_on or now.sharing):
            self._sharing_was_on = True
            shift = self._sharing.shift(now)
            signals = {SHIFT: shift}
        if self._balancing and now.soc is not None:
            shift += self._balancing.shift(self._mean_soc_ahead(now.soc))
        u = self._law.command(now, shift)
        if not isfinite(u):
            raise WrongResultError(f"law gave {u}")
        return u, self._law.v, signals

    def _mean_soc_ahead(self, soc: float) -> float:
        """Estimate the mean state of charge until the next sample.

        A shift holds for that long. If it lagged, soc_droop would act as a negative resistance.
        """
        last, self._last_soc = self._last_soc, soc
        return soc if last is None else soc + (soc - last) / 2
