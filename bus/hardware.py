"""The hardware of one DGU. The agent and the plant both describe it with `Hardware`.

The scenario's keys, the flags, the columns of a table and the dashboard's form are all made from
the fields of `Hardware`. A `Join` carries those fields under the same names.
"""

from dataclasses import MISSING, dataclass, field, fields
from typing import Any, NamedTuple, Self


class Key(NamedTuple):
    """How users give one field of `Hardware`."""

    kind: str  # the kind of quantity, as `limits.RANGES` names it
    meaning: str  # the help text of its flag
    usual: tuple[float, float] | None  # in SI units; a value outside this range draws a warning
    shared: bool  # the value may be given once, at the top of a scenario, for all DGUs
    optional: bool  # a DGU may have no value for this field


def _key(
    kind: str,
    meaning: str,
    *,
    usual: tuple[float, float] | None = None,
    shared: bool = False,
    optional: bool = False,
) -> Any:
    """Return a dataclass field that carries its `Key`. An optional field defaults to None."""
    key = Key(kind=kind, meaning=meaning, usual=usual, shared=shared, optional=optional)
    return field(default=None if optional else MISSING, metadata={"key": key})


@dataclass(frozen=True)
class Hardware:
    """A DGU's filter (Ω, H and F), its source voltage (V) and its rating (A)."""

    rt: float = _key("resistance", "the filter's resistance, such as 0.2", usual=(1e-4, 20))
    lt: float = _key("inductance", "the filter's inductance, such as 1.8mH", usual=(1e-6, 0.099))
    ct: float = _key("capacitance", "the filter's capacitance, such as 2.2mF", usual=(1e-6, 0.099))
    vdc: float = _key(
        "voltage", "the source voltage (default: twice vref)", usual=(0.5, 8e4), shared=True
    )
    rating: float | None = _key(
        "current", "the current it may carry, for sharing", shared=True, optional=True
    )

    @classmethod
    def of(cls, message: object) -> Self:
        """Return the hardware that a `Join` declares. The values are not checked."""
        return cls(**{name: getattr(message, name) for name in HARDWARE_KEYS})

    def given(self) -> dict[str, float]:
        """Return the fields by name, without the optional ones that have no value."""
        return {name: value for name, value in vars(self).items() if value is not None}


HARDWARE_KEYS: dict[str, Key] = {each.name: each.metadata["key"] for each in fields(Hardware)}
NAMEPLATE = (*HARDWARE_KEYS, "vref")  # all that must be known of a DGU to add it to a grid
