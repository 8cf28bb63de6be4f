"""Numbers as text, in the same form for the terminal and for the pages."""

from decimal import ROUND_DOWN, Context, Decimal
from math import ceil, floor

from pnpgrid.plant.grid.energy import EnergyBalance

_TOLERANCE = 1e-6  # of the last digit, so that a floating-point error is not rounded up


def rounded_down(value: float, digits: int) -> str:
    """Return the value rounded towards zero, to `digits` significant digits.

    Use this for an upper limit, so that the printed number is still within the limit.
    """
    # Twelve digits drop floating-point errors, so that 0.3 - 1e-17 does not become 0.29.
    exact = Decimal(f"{value:.12g}")
    return f"{Context(prec=digits, rounding=ROUND_DOWN).normalize(exact):f}"


def milliseconds(age: float, digits: int = 5) -> str:
    """Return a time in seconds as a number of milliseconds, rounded down and without a unit."""
    return rounded_down(age * 1e3, digits)


def watts(limit: float) -> str:
    """Return a limit of power, rounded down to four digits, such as "266.1 W"."""
    return f"{rounded_down(limit, 4)} W"


def volts(value: float) -> str:
    """Return a voltage with its unit: in V, or in mV if it is smaller than 0.1 V."""
    return f"{value:.3g} V" if abs(value) >= 0.1 else f"{value * 1e3:z.2f} mV"


def prefixed(value: float, unit: str) -> str:
    """Return a value with four digits, and with k or M before its unit, such as "1.25 kW"."""
    rounded = float(f"{round(value, 6):.4g}")
    for scale, prefix in ((1e6, "M"), (1e3, "k")):
        if abs(rounded) >= scale:
            return f"{rounded / scale:g} {prefix}{unit}"
    return f"{rounded:zg} {unit}"


def charge_words(soc: float | None) -> str:
    """Return a state of charge in percent with one decimal, or "" if there is none."""
    return "" if soc is None else f"{100 * soc:z.1f} %"


def energy_sentence(energy: EnergyBalance, seconds: float) -> str:
    """Return the energy balance of this much of a run, as an equation in words."""
    came_in = {"supplied": energy.supplied}
    if energy.generated:
        came_in["generated"] = energy.generated
    went_out = {
        "consumed": energy.consumed,
        "absorbed": energy.absorbed,
        "lost": energy.converter_losses + energy.line_losses,
        "into L and C": energy.stored,
        "residual": energy.residual,
    }
    left, right = (
        " + ".join(f"{prefixed(joules, 'J')} {name}" for name, joules in side.items())
        for side in (came_in, went_out)
    )
    return f"Energy in {seconds:.6g} s of the run's own time: {left} = {right}.".replace(
        "+ -", "- "
    )


def percent(share: float) -> str:
    """Return a fraction as a percentage of up to four digits: 0.05 gives "5 %"."""
    return f"{share * 100:.4g} %"


def loading_words(share: float | None) -> str:
    """Return a loading (current divided by rating) in whole percent, or "" if there is none.

    An overload is rounded up, so that it never reads as 100 %.
    """
    if share is None:
        return ""
    if share > 1:
        return f"{ceil(share * 100 - _TOLERANCE)} %"
    return f"{floor(share * 100 + 0.5)} %"


def spread_words(error: float) -> str:
    """Return a sharing error, which is a fraction, in percent and rounded up."""
    return "under 0.01 %" if error < 1e-4 else f"{ceil(error * 1e4 - _TOLERANCE) / 100:.2f} %"


def counted(count: int, noun: str) -> str:
    """Return the count with its noun, such as "1 run" or "2 runs"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def warning_count(count: int) -> str:
    """Return a sentence that says how many warnings there are, or "" if there are none."""
    return f"There {'are' if count > 1 else 'is'} {counted(count, 'warning')}." if count else ""


def margin_words(margin: float) -> str:
    """Return a power margin in watts as words. A negative margin is power beyond the limit."""
    return f"{watts(abs(margin))} to spare" if margin >= 0 else f"{-margin:.4g} W too much"
