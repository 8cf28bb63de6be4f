"""The band within which a voltage counts as settled, or as at rest."""

from .keys import Table

BAND = 0.001  # of the reference, unless the user chooses another
_WIDEST = 0.2


def read_band(table: Table) -> float:
    band = table.quantity("band", "number") or BAND
    if band > _WIDEST:
        table.reject("band", 'is a share of the reference up to 20 %, such as 0.005 or "0.5%"')
    return band
