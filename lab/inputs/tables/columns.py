"""What the heading of a table's column means. One that could be misread is refused by name."""

import re
import unicodedata
from typing import NamedTuple

from pnpgrid.bus.hardware import HARDWARE_KEYS
from pnpgrid.lab.inputs.values.problems import show
from pnpgrid.lab.inputs.values.units import UNIT_KINDS, article, per_length, unit_scale


class Column(NamedTuple):
    key: str  # "load.r" goes into the table `load`
    kind: str  # of quantity; "id", "word" and "neutral" are none
    spellings: tuple[str, ...]  # in lower case, letters and digits only; the first is preferred

    @property
    def numeric(self) -> bool:
        return self.kind not in ("id", "word", "neutral")


class Heading(NamedTuple):
    column: Column
    unit: str
    rank: int = 0  # of its spelling


def _column(key: str, kind: str, spellings: str) -> Column:
    return Column(key, kind, tuple(spellings.split()))


_ID = _column("id", "id", "id dgu dguid busid nodeid bus busdc node index unit name")
_OTHER_SPELLINGS = {"rating": "irated imax maxi"}
_HARDWARE = [
    _column(name, key.kind, f"{name.replace('_', '')} {_OTHER_SPELLINGS.get(name, '')}")
    for name, key in HARDWARE_KEYS.items()
]
_LOAD = (
    _column("load.r", "resistance", "loadr rload load rl"),
    _column("load.i", "current", "loadi iload il"),
    _column("load.p", "power", "loadp pload pl p pdc power demand pd"),
)
# Leaving these out would change the grid, unless they say 1 or true in every row.
_NEUTRAL = (_column("scaling", "neutral", "scaling"), _column("in_service", "neutral", "inservice"))
_GENERATION = _column("generation", "power", "generation pgen gen pv pg")
VALUES = (
    _column("r", "resistance", "r resistance"),
    _column("i", "current", "i current"),
    _column("p", "power", "p power"),
)
TIME = _column("t", "time", "t time at timestamp datetime datetimeutc utc elapsed")
DATE = _column("date", "word", "date day")
SHEETS = {
    "dgu": (
        _ID,
        *_HARDWARE,
        _column("vref", "voltage", "vref"),
        _column("max_age", "time", "maxage"),
        _column("plugged", "word", "plugged"),
        _column("method", "word", "method"),
        _column("i_trip", "current", "itrip"),
        _column("droop", "resistance", "droop"),
        _column("sharing", "word", "sharing"),
        *(column._replace(spellings=column.spellings[:3]) for column in _LOAD[2:]),
        *_LOAD[:2],
        *_NEUTRAL,
    ),
    "bus": (_ID, _column("c", "capacitance", "c capacitance"), *_LOAD, _GENERATION, *_NEUTRAL),
    "line": (
        _column(
            "from",
            "id",
            "from fromdgu i frombus frombusdc fromnode bus1 node1 sending sendingbus source",
        ),
        _column(
            "to", "id", "to todgu j tobus tobusdc tonode bus2 node2 receiving receivingbus target"
        ),
        _column("r", "resistance", "r rij resistance rdc"),
        _column("l", "inductance", "l lij inductance"),
        _column("closed", "word", "closed inservice status"),
        _column("length", "length", "length len distance"),
        _column("parallel", "number", "parallel"),
        _column("rating", "current", "rating ampacity imax maxi irated"),
    ),
    "profile": (TIME, *VALUES, DATE),
}
# Columns that are not read, but without which the others would be misread; and what to do.
MISLEADING = {
    "line": dict.fromkeys(
        ("open", "normallyopen", "switch", "tie"), 'say it in a column "closed", as true or false'
    ),
    "profile": {
        **dict.fromkeys(("id", "node", "bus", "dgu", "meter"), "give each node a column or a file"),
        **dict.fromkeys(("hour", "minute"), 'put the whole time in one column, such as "t (h)"'),
    },
}
_PER_UNIT = ("busi", "fbus", "tbus", "basekv")
_UNIT = re.compile(r"(.+?)\s*(?:\((.*)\)|\[(.*)\]|(?:/|,| in )\s*(\S+))")
_FOREIGN = re.compile(r"[kmgμu]?(va|var|wh|ah|j|s)?|p\.?u\.?|%|percent|hp", re.IGNORECASE)


class HeadingError(ValueError):
    """The message completes the sentence `the column "…" `."""


def letters(text: str) -> str:
    return "".join(c for c in text.lower() if c.isalnum())


def is_per_unit(header: list[str]) -> bool:
    """Whether these are the columns of a MATPOWER matrix."""
    return any(letters(text) in _PER_UNIT for text in header)


def readings(text: str) -> list[tuple[str, str, bool]]:
    """Each way to cut a heading into a name and a unit, and whether that is surely a unit."""
    text = unicodedata.normalize("NFKC", text[:200]).replace("\n", " ").strip()
    if match := _UNIT.fullmatch(text):
        found = [(match[1], (match[2] or match[3] or match[4] or "").strip(), True)]
        if match[4] is None:
            return found
    else:
        found = [(text, "", True)]
    words = re.split(r"[ _]+", text)
    for cut in range(len(words) - 1, max(0, len(words) - 4), -1):  # as in r_ohm_per_km
        found.append(("_".join(words[:cut]), " ".join(words[cut:]), False))
    return found


def check_unit(unit: str, kind: str, *, shouted: bool = False) -> None:
    """Raise HeadingError if it is incomplete, ambiguous or not of this kind."""
    own = per_length(unit)[0] if kind in ("resistance", "inductance") else unit.replace(" ", "")
    symbol = {"resistance": "ohm", "inductance": "H", "capacitance": "F", "current": "A"}
    base = {**symbol, "power": "W", "voltage": "V", "time": "s"}.get(kind, "")
    if kind == "inductance" and own and unit_scale(own, "length"):
        raise HeadingError(
            f"has the unit {show(own)}, which is a length, or a prefix without a unit; name the "
            'column "length", or write the whole unit, such as mH'
        )
    if base and len(own) == 1 and own in "pnuUμmkKMG":
        raise HeadingError(f"has the prefix {show(own)} without a unit; write {own}{base}")
    if own == "mw" or (shouted and own in ("MA", "MV", "MOHM", "MOHMS")):
        raise HeadingError(
            f"has the unit {show(own)}, which could be m{base} (milli) or M{base} (mega); "
            "write the one that is meant" + ", in a heading that has small letters too" * shouted
        )
    if unit_scale(own, kind) is None:
        if re.fullmatch(r"p\.?u\.?", own, re.IGNORECASE):
            raise HeadingError("is in per unit, and its base is unknown; see `pnpgrid import`")
        raise HeadingError(f"has the unit {show(unit)}, which is not that of {article(kind)}")


def stated_unit(text: str, kind: str) -> str:
    """One that a title or a footnote gives for this kind of quantity, unless it is the SI unit."""
    if match := re.search(r"\bp\.u\b|\bpu\b|\bper.unit\b(?! length)", text, re.IGNORECASE):
        return match[0]
    for word in re.findall(r"(?<![\d\w])(?<!\d )[^\W\d_]{2,}(?:/k?m)?", text[:500]):
        own, metres = per_length(word)
        scale = unit_scale(own, kind) if kind not in ("time", "number", "length") else None
        if (
            scale
            and (metres or scale != (0, 1))
            and (own[0] in "kKmMμ" or own[1].isupper() or metres)
        ):
            return str(word)
    return ""


def _is_unit(text: str) -> bool:
    own = per_length(text)[0]
    return bool(_FOREIGN.fullmatch(own)) or any(unit_scale(own, kind) for kind in UNIT_KINDS)


def _candidates(name: str, unit: str, columns: tuple[Column, ...]) -> list[Heading]:
    found = [Heading(c, unit, c.spellings.index(name)) for c in columns if name in c.spellings]
    if name == "load" and unit:  # its unit says which part of the load it is
        parts = [c for c in columns if c.key.startswith("load.") and unit_scale(unit, c.kind)]
        return [Heading(parts[0], unit)] if parts else found
    return found


def guess(text: str, columns: tuple[Column, ...]) -> Heading | None:
    """Understand "Lt", "Lt (mH)", "L_t [mH]", "Lt / mH", "lt_mH" and "r_ohm_per_km".

    The unit is not checked.
    """
    for name, unit, surely in readings(text):
        for heading in _candidates(letters(name), unit, columns):
            if surely or (heading.column.numeric and _is_unit(unit)):
                return heading
    return None
