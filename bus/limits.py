"""Hard limits, far beyond real use. The same limits apply to files, flags and messages."""

MAX_NAME = 64  # characters in a DGU's id or a grid's name
MAX_DGUS = 20_000  # in one grid
MAX_LINES = 50_000  # in one grid
MAX_EVENTS = 100_000  # in one scenario; the rows of load profiles count too
MAX_FILE = 16 * 2**20  # bytes in a scenario, a table or a published case
MAX_LOG = 100 * 2**20  # bytes in the CSV file of a profile
MAX_FILE_ROWS = 2_000_000  # in any CSV file
MAX_UNPACKED = 64 * 2**20  # bytes in a workbook, which is a zip archive
MAX_CELLS = 5_000_000  # in a workbook's sheet
MAX_LOG_CELLS = 20_000_000  # in the rows and columns of a profile's file that are played
MAX_TICKS = 10**9  # in one run
MAX_MESSAGE = 16 * 2**10  # bytes in a message to the plant or to an agent
MAX_NUMBER = 1e18  # the magnitude of every float in a message is below this
MAX_SIGNALS = 16  # that one DGU's controller records
MAX_SIGNAL_NAME = 32  # characters in a signal's name
MAX_OCV_POINTS = 201  # in a battery's curve of open-circuit voltage
MAX_PEERS = 32  # of one DGU
MAX_PEER_VALUES = 8  # numbers in a message to a peer
MAX_PEER_NAME = 12  # characters in the name of such a number
# Bytes in a measurement or a command that carries messages between peers. The most peers, with the
# most numbers and the longest names in four-byte characters, need half of this.
MAX_WITH_PEERS = 64 * 2**10
MAX_REPORT = 8 * 2**20  # bytes in a status reply or a telemetry message

# The lowest and the highest value of each kind of quantity, in SI units. Within these ranges, no
# step of the design or of the circuit overflows.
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
    "charge": (1e-9, 1e9),  # Ah
    "energy": (1e-9, 1e12),  # Wh
}
MAX_GAIN = 1e12  # the largest magnitude of k1, k2 or k3


def in_range(value: object, kind: str) -> bool:
    """Return whether `value` is a number within `RANGES[kind]`. NaN and booleans are not."""
    low, high = RANGES[kind]
    return isinstance(value, int | float) and not isinstance(value, bool) and low <= value <= high


def is_name(text: object) -> bool:
    """Return whether `text` can name a DGU or a grid: short, printable, no space at its ends."""
    return (
        isinstance(text, str)
        and 0 < len(text) <= MAX_NAME
        and text.isprintable()
        and text == text.strip()
    )
