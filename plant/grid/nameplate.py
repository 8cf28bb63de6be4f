"""Reading the hardware that a `Join`, a request or the journal describes, in SI units."""

from collections.abc import Mapping
from typing import Any

from pnpgrid.bus.errors import BadInputError
from pnpgrid.bus.hardware import CONVERTERS, HARDWARE_KEYS, Hardware

from .keys import Fields


def read_nameplate(given: Mapping[str, Any]) -> tuple[Hardware, float]:
    """Return the hardware and the reference in volts. A wrong value raises BadInputError."""
    keys = Fields(given)
    numbers = {
        key: keys.quantity(key, about.kind, required=not about.optional, zero=about.zero)
        for key, about in HARDWARE_KEYS.items()
    }
    vref = keys.quantity("vref", "voltage", required=True) or 0.0
    if given.get("converter") not in (None, *CONVERTERS):
        keys.reject("converter", f"must be {' or '.join(CONVERTERS)}")
    try:
        hardware = Hardware.from_given({**given, **numbers})
        _check_parts(hardware, keys)
    except BadInputError:
        raise
    except (TypeError, ValueError, KeyError):
        raise BadInputError("the parts of the hardware have the wrong shape") from None
    for fault in hardware.faults(vref):
        raise BadInputError(fault)
    return hardware, vref


def _check_parts(hardware: Hardware, keys: Fields) -> None:
    """Raise BadInputError if a number of an optional part is out of its range."""
    if hardware.i_limit:
        keys.current_limit("i_limit")
    if hardware.boost:
        keys.quantity("max_duty", "number", required=True)
        keys.quantity("vout", "voltage", required=True)
    if hardware.inner_loop:
        loop = keys.nested("inner_loop", "")
        loop.quantity("a", "number", required=True)
        loop.quantity("rv", "number", signed=True)
        loop.quantity("bandwidth", "frequency")
    if hardware.pv:
        for key in vars(hardware.pv):
            keys.nested("pv", "").quantity(key, "power", required=True, zero=True)
    if battery := hardware.battery:
        values = Fields(vars(battery))
        values.quantity("capacity", "charge", required=True)
        values.quantity("speed", "number", required=True)
        values.quantity("r", "resistance", required=True, zero=True)
        values.quantity("soc_droop", "voltage", required=True, zero=True)
        for _, volts in battery.ocv:
            Fields({"ocv": volts}).quantity("ocv", "voltage", required=True)
        if fault := battery.fault():
            raise BadInputError(fault)
