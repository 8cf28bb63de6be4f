"""The ids of DGUs and buses, and the names of grids."""

import unicodedata
from numbers import Integral

from pnpgrid.bus.limits import is_name


def as_name(value: object) -> str | None:
    """Return a value as an id or a grid's name, or None if the value cannot be one.

    Whole numbers are accepted: 3, 3.0 and "3" are the same id.
    """
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, str | Integral):
        return None
    name = unicodedata.normalize("NFC", str(value)).strip()
    return name if is_name(name) else None
