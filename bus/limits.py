"""Hard limits, far beyond real use. Files, flags and messages are all held to the same ones."""

MAX_NAME = 64  # characters in a DGU's id or a grid's name
MAX_DGUS = 20_000
MAX_LINES = 50_000
MAX_EVENTS = 100_000  # the rows of load profiles count too
MAX_FILE = 16 * 2**20  # bytes in a scenario or CSV file
MAX_TICKS = 10**9
MAX_MESSAGE = 16 * 2**10  # bytes in a message to the plant or to an agent
MAX_NUMBER = 1e18  # in a message
MAX_SIGNALS = 16  # that one DGU's controller records
MAX_SIGNAL_NAME = 32  # characters
MAX_PEERS = 32  # of one DGU
MAX_PEER_VALUES = 8  # numbers in a message to a peer
MAX_PEER_NAME = 12  # characters in the name of one
MAX_REPORT = 8 * 2**20  # bytes in a status reply or a telemetry message

# SI units. Within these ranges no step of the design or of the circuit overflows.
RANGES: dict[str, tuple[float, float]] = {
    "resistance": (1e-6, 1e9),
    "inductance": (1e-12, 1e3),
    "capacitance": (1e-12, 1e4),
    "voltage": (1e-9, 1e6),
    "current": (1e-9, 1e6),
    "power": (1e-9, 1e9),
    "frequency": (1.0, 1e7),
    "time": (1e-6, 31 * 86_400.0),
    "number": (1e-9, 1e9),
    "length": (1e-3, 1e7),
}
MAX_GAIN = 1e12


def in_range(value: object, kind: str) -> bool:
    """Whether `value` is a number within the range of its kind. NaN is not."""
    low, high = RANGES[kind]
    return isinstance(value, int | float) and not isinstance(value, bool) and low <= value <= high


def is_name(text: object) -> bool:
    """Whether `text` can name a DGU or a grid: any short printable text will do."""
    return (
        isinstance(text, str)
        and 0 < len(text) <= MAX_NAME
        and text.isprintable()
        and text == text.strip()
    )
