"""Printing an age limit, so that it still holds as it is printed."""

from decimal import ROUND_DOWN, Context, Decimal


def milliseconds(age: float, digits: int = 5) -> str:
    """Never rounded up."""
    exact = Decimal(f"{age * 1e3:.12g}")
    return f"{Context(prec=digits, rounding=ROUND_DOWN).normalize(exact):f}"
