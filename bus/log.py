"""JSON-lines logs, one file a process. A log that cannot be written never stops its process."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import structlog

from .errors import BadInputError
from .relay import CLOSE_TIMEOUT, Relay

LOG_FORMAT = 1  # the version that every line carries


class _Sink:
    """The end of a structlog logger: lines of both levels go to `write`."""

    def __init__(self, write: Callable[[str], None]) -> None:
        self.info = self.warning = write


def _appender(path: Path | None) -> Callable[[str], None]:
    """Return a function that appends a line to `path`. Raises BadInputError if it cannot be made.

    Each line is one unbuffered write, so that `kill -9` leaves no half line.
    """
    if path is None:
        return lambda _line: None
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    except OSError as error:
        raise BadInputError(f"cannot write the log {path}: {error.strerror}") from None

    def append(line: str) -> None:
        with suppress(OSError), path.open("ab", buffering=0) as file:
            file.write(line.encode() + b"\n")

    return append


def _logger(write: Callable[[str], None]) -> Any:
    """Return a structlog logger that passes each entry to `write`, as one line of JSON."""
    processors: list[Any] = [
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(fmt="iso", utc=True),
        structlog.processors.JSONRenderer(),
    ]
    logger = structlog.wrap_logger(_Sink(write), processors, wrapper_class=structlog.BoundLogger)
    return logger.bind(format=LOG_FORMAT, pid=os.getpid())


def open_log(path: Path | None) -> Any:
    """Return a structlog logger that appends to `path`. With None, it discards every entry."""
    return _logger(_appender(path))


@contextmanager
def unblocked_log(path: Path | None) -> Iterator[Any]:
    """Provide a logger as `open_log` does, but for a control loop: no call waits for the disk."""

    def report_loss(count: int) -> str:
        lines: list[str] = []
        _logger(lines.append).warning("warning", text=f"the disk stood still; {count} lines lost")
        return lines[0]

    relay = Relay(_appender(path), report_loss)
    try:
        yield _logger(relay.put)
    finally:
        relay.close(CLOSE_TIMEOUT)
