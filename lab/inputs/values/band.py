"""The band around the reference, within which a voltage counts as settled or in steady state."""

from .keys import Table

BAND = 0.001  # the default, as a share of the reference
_WIDEST_BAND = 0.2


def read_band(table: Table) -> float:
    """Read the key `band`, as a share of the reference. Without that key, return `BAND`."""
    band = table.quantity("band", "number") or BAND
    if band > _WIDEST_BAND:
        table.reject("band", 'must be a share of the reference up to 20 %, such as 0.005 or "0.5%"')
    return band
