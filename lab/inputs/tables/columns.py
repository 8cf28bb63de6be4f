"""The columns that a table of DGUs, buses, lines or a profile may have, and their spellings."""

from typing import NamedTuple

from pnpgrid.bus.hardware import HARDWARE_KEYS

_MAIN_SPELLINGS = 3  # so many of a column's first spellings are its main ones


class Column(NamedTuple):
    """A column that pnpgrid understands."""

    key: str  # the scenario's key that it fills; "load.r" is the key r of the table `load`
    kind: str  # a kind of quantity, or else "id", "word" or "neutral"
    spellings: tuple[str, ...]  # in lower case, letters and digits only; the preferred one first

    @property
    def numeric(self) -> bool:
        """Whether the cells hold quantities."""
        return self.kind not in ("id", "word", "neutral")

    @property
    def shown_name(self) -> str:
        """The heading that messages suggest for this column, such as "load_r"."""
        return self.key.replace(".", "_")

    @property
    def main_spellings(self) -> tuple[str, ...]:
        """The first few spellings. Later ones, such as "p" for "load.p", are less specific."""
        return self.spellings[:_MAIN_SPELLINGS]


def _column(key: str, kind: str, spellings: str) -> Column:
    return Column(key, kind, tuple(spellings.split()))


ID = _column("id", "id", "id dgu dguid busid nodeid bus busdc node index unit name")
_OTHER_SPELLINGS = {"rating": "irated imax maxi"}
_HARDWARE = [
    _column(name, key.kind, f"{name.replace('_', '')} {_OTHER_SPELLINGS.get(name, '')}")
    for name, key in HARDWARE_KEYS.items()
]
_LOAD_R = _column("load.r", "resistance", "loadr rload load rl")
_LOAD_I = _column("load.i", "current", "loadi iload il")
_LOAD_P = _column("load.p", "power", "loadp pload pl p pdc power demand pd")
# A neutral column is accepted only if it says 1 or true in every row. Any other value would change
# the grid, so the column cannot simply be ignored.
_NEUTRAL = (_column("scaling", "neutral", "scaling"), _column("in_service", "neutral", "inservice"))

# The headings of a profile's time, or of its parts.
TIME_COLUMNS = (
    _column("t", "time", "t time at timestamp datetime datetimeutc utc elapsed"),
    _column("date", "word", "date"),
    *(_column(part, "word", part) for part in ("year", "month", "day", "hour", "minute", "second")),
)
PROFILE_LOADS = (
    _column("r", "resistance", "r resistance"),
    _column("i", "current", "i current"),
    _column("p", "power", "p power"),
)

# The columns of each subject, which is what a table lists.
COLUMNS = {
    "dgu": (
        ID,
        *_HARDWARE,
        _column("vref", "voltage", "vref"),
        _column("max_age", "time", "maxage"),
        _column("plugged", "word", "plugged"),
        _column("method", "word", "method"),
        _column("i_trip", "current", "itrip"),
        _column("droop", "resistance", "droop"),
        _column("sharing", "word", "sharing"),
        _column("sharing_limit", "number", "sharinglimit"),
        _column("converter", "word", "converter"),
        _column("max_duty", "number", "maxduty"),
        _column("inner_loop", "frequency", "innerloop"),
        _column("i_limit", "current", "ilimit"),
        _column("battery.capacity", "charge", "batterycapacity capacity"),
        _column("battery.soc", "number", "batterysoc soc"),
        _column("battery.ocv", "voltage", "batteryocv ocv"),
        _column("battery.chemistry", "word", "batterychemistry chemistry"),
        _column("battery.cells", "number", "batterycells cells"),
        _column("battery.r", "resistance", "batteryr"),
        _column("battery.soc_min", "number", "batterysocmin socmin"),
        _column("battery.soc_max", "number", "batterysocmax socmax"),
        _column("battery.soc_droop", "voltage", "batterysocdroop socdroop"),
        _column("battery.speed", "number", "batteryspeed"),
        _column("pv.power", "power", "pvpower"),
        # Here a heading such as "P" could be the DGU's own power, so it is not taken for a load.
        _LOAD_P._replace(spellings=_LOAD_P.main_spellings),
        _LOAD_R,
        _LOAD_I,
        *_NEUTRAL,
    ),
    "bus": (
        ID,
        _column("c", "capacitance", "c capacitance"),
        _LOAD_R,
        _LOAD_I,
        _LOAD_P,
        _column("generation", "power", "generation pgen gen pv pg"),
        *_NEUTRAL,
    ),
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
    "profile": PROFILE_LOADS,
}

# Headings that are refused, each with advice. pnpgrid does not read these columns, and it would
# misread the table if it ignored them.
REFUSED_HEADINGS = {
    "line": dict.fromkeys(
        ("open", "normallyopen", "switch", "tie"), 'say it in a column "closed", as true or false'
    ),
    "profile": dict.fromkeys(("hour", "minute"), "name the columns of the time with the key time"),
}
