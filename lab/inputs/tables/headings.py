"""Understanding one heading, such as "Lt (mH)": which column it names, and in which unit."""

import re
import unicodedata
from typing import NamedTuple

from pnpgrid.lab.inputs.values.problems import show
from pnpgrid.lab.inputs.values.units import (
    KINDS_WITH_SMALL_PREFIXES,
    SI_SCALE,
    UNIT_KINDS,
    per_length,
    unit_scale,
    with_article,
)

from .columns import Column

_MAX_HEADING = 200  # characters that are looked at
_MAX_NOTES = 500  # characters of a table's notes that are searched for a unit
_MAX_UNIT_WORDS = 3  # as in r_ohm_per_km

_NAME_AND_UNIT = re.compile(
    r"(?P<name>.+?)\s*"
    r"(?:\((?P<round>.*)\)|\[(?P<square>.*)\]|(?:/|,| in )\s*(?P<unbracketed>\S+))"
)
# Units that no column has, such as kVA, kWh and p.u. They are recognised in order to be refused.
_FOREIGN_UNIT = re.compile(r"[kmgμu]?(va|var|wh|ah|j|s)?|p\.?u\.?|%|percent|hp", re.IGNORECASE)
_PER_UNIT_IN_NOTE = re.compile(r"\bp\.u\b|\bpu\b|\bper.unit\b(?! length)", re.IGNORECASE)
# Two or more letters, perhaps with "/m" or "/km". A unit after a number, as in "5 kW", is skipped.
_WORD_IN_NOTE = re.compile(r"(?<![\d\w])(?<!\d )[^\W\d_]{2,}(?:/k?m)?")
_SYMBOLS = {
    "resistance": "ohm",
    "inductance": "H",
    "capacitance": "F",
    "current": "A",
    "power": "W",
    "voltage": "V",
    "time": "s",
    "energy": "Wh",
}


class Heading(NamedTuple):
    """The meaning of a heading."""

    column: Column
    unit: str  # as it is written; "" if the heading has none
    rank: int = 0  # the index of its spelling in `column.spellings`; a lower rank is preferred


class NameAndUnit(NamedTuple):
    """One way to split the text of a heading."""

    name: str
    unit: str  # "" if there is none
    is_certain: bool  # False if `unit` is only the last words, which may be part of the name


class HeadingError(ValueError):
    """A heading could be misread. The message completes the sentence 'the column "..." ...'."""


def spelling_of(text: str) -> str:
    """Return the letters and digits of a text in lower case, as `Column.spellings` has them."""
    return "".join(filter(str.isalnum, text[:_MAX_HEADING].lower()))


def possible_splits(text: str) -> list[NameAndUnit]:
    """Return each way to split a heading into a name and a unit. The first is the likeliest."""
    text = unicodedata.normalize("NFKC", text[:_MAX_HEADING]).replace("\n", " ").strip()
    if match := _NAME_AND_UNIT.fullmatch(text):
        unit = match["round"] or match["square"] or match["unbracketed"] or ""
        splits = [NameAndUnit(match["name"], unit.strip(), is_certain=True)]
        if match["unbracketed"] is None:
            return splits
    else:
        splits = [NameAndUnit(text, "", is_certain=True)]
    words = re.split(r"[ _]+", text)
    for unit_words in range(1, min(_MAX_UNIT_WORDS, len(words) - 1) + 1):
        name, unit = "_".join(words[:-unit_words]), " ".join(words[-unit_words:])
        splits.append(NameAndUnit(name, unit, is_certain=False))
    return splits


def read_heading(text: str, columns: tuple[Column, ...]) -> Heading | None:
    """Return the meaning of a heading, or None if it names none of these columns.

    "Lt", "Lt (mH)", "L_t [mH]", "Lt / mH", "lt_mH" and "r_ohm_per_km" are all understood. Use
    `check_unit` to see whether the unit suits the column.
    """
    for split in possible_splits(text):
        for heading in _candidates(spelling_of(split.name), split.unit, columns):
            if split.is_certain or (heading.column.numeric and is_unit(split.unit)):
                return heading
    return None


def in_small_letters(unit: str, kind: str) -> str:
    """Return a heading's unit such as "MH" as "mH", if its kind has no large prefix."""
    if kind not in KINDS_WITH_SMALL_PREFIXES or len(unit) < 2 or not unit.isupper():
        return unit
    return unit.lower() if kind == "time" else unit[0].lower() + unit[1:]


def _candidates(spelling: str, unit: str, columns: tuple[Column, ...]) -> list[Heading]:
    if spelling == "load" and unit:  # the unit says which part of the load is meant
        for column in columns:
            if column.key.startswith("load.") and unit_scale(unit, column.kind):
                return [Heading(column, unit)]
    return [
        Heading(column, in_small_letters(unit, column.kind), rank=column.spellings.index(spelling))
        for column in columns
        if spelling in column.spellings
    ]


def is_unit(text: str) -> bool:
    """Return whether a text is a unit of any kind, such as "mH", "ohm/km" or "kVA"."""
    unit = per_length(text).unit
    return bool(_FOREIGN_UNIT.fullmatch(unit)) or any(unit_scale(unit, kind) for kind in UNIT_KINDS)


def check_unit(written: str, kind: str, *, all_capitals: bool = False) -> None:
    """Raise HeadingError if a heading's unit is incomplete, ambiguous or not of this kind.

    `all_capitals` says that the heading has no small letter. Its M could then be milli or mega.
    """
    if kind in ("resistance", "inductance"):
        unit = per_length(written).unit
    else:
        unit = written.replace(" ", "")
    symbol = _SYMBOLS.get(kind, "")
    if kind == "inductance" and unit and unit_scale(unit, "length"):
        raise HeadingError(
            f"has the unit {show(unit)}, which is a length, or a prefix without a unit; name the "
            'column "length", or write the whole unit, such as mH'
        )
    if symbol and len(unit) == 1 and unit in "pnuUμmkKMG":
        raise HeadingError(f"has the prefix {show(unit)} without a unit; write {unit}{symbol}")
    if unit in ("mw", "mwh") or (all_capitals and unit in ("MA", "MV", "MOHM", "MOHMS")):
        where = ", in a heading that has small letters too" if all_capitals else ""
        raise HeadingError(
            f"has the unit {show(unit)}, which could be m{symbol} (milli) or M{symbol} (mega); "
            f"write the one that is meant{where}"
        )
    if unit_scale(unit, kind) is None:
        if re.fullmatch(r"p\.?u\.?", unit, re.IGNORECASE):
            raise HeadingError("is in per unit, and its base is unknown; see `pnpgrid import`")
        raise HeadingError(
            f"has the unit {show(written)}, which is not that of {with_article(kind)}"
        )


def unit_in_notes(notes: str, kind: str) -> str:
    """Return a unit other than SI that a title or footnote gives for this kind, or else ""."""
    if match := _PER_UNIT_IN_NOTE.search(notes):
        return match[0]
    if kind in ("time", "number", "length"):
        return ""
    for word in _WORD_IN_NOTE.findall(notes[:_MAX_NOTES]):
        unit, metres = per_length(word)
        scale = unit_scale(unit, kind)
        if scale is None:
            continue
        # Ordinary words can look like a unit with a rare prefix. So "pF" counts, but "pf" does not.
        if metres or (scale != SI_SCALE and (unit[0] in "kKmMμ" or unit[1].isupper())):
            return str(word)
    return ""
