"""Numbers in words, for the terminal and the pages alike."""

from decimal import ROUND_DOWN, Context, Decimal
from math import ceil, floor


def rounded_down(value: float, digits: int) -> str:
    """For a limit, which must still hold as it is printed."""
    exact = Decimal(f"{value:.12g}")
    return f"{Context(prec=digits, rounding=ROUND_DOWN).normalize(exact):f}"


def milliseconds(age: float, digits: int = 5) -> str:
    return rounded_down(age * 1e3, digits)


def watts(limit: float) -> str:
    return f"{rounded_down(limit, 4)} W"


def volts(value: float) -> str:
    return f"{value:.3g} V" if abs(value) >= 0.1 else f"{value * 1e3:z.2f} mV"


def percent(share: float) -> str:
    return f"{share * 100:.4g} %"


def loading_words(share: float | None) -> str:
    """An overload is rounded up, so that it never reads as 100 %."""
    if share is None:
        return ""
    return f"{ceil(share * 100 - 1e-6) if share > 1 else floor(share * 100 + 0.5)} %"


def spread_words(error: float) -> str:
    """A sharing error, rounded up."""
    return "under 0.01 %" if error < 1e-4 else f"{ceil(error * 1e4 - 1e-6) / 100:.2f} %"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def warning_count(count: int) -> str:
    return f"There {'are' if count > 1 else 'is'} {counted(count, 'warning')}." if count else ""


def margin_words(margin: float) -> str:
    return f"{watts(margin)} to spare" if margin > 0 else f"{-margin:.4g} W too much"
