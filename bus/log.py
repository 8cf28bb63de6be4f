"""JSON-lines logs, one file a process. A log that cannot be written never stops its process."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import structlog

from .errors import BadInputError

LOG_FORMAT = 1


class _Sink:
    """Appends each line in one unbuffered write, so that `kill -9` loses none."""

    def __init__(self, path: Path | None) -> None:
        self._path = path

    def info(self, line: str) -> None:
        if self._path:
            with suppress(OSError), self._path.open("ab", buffering=0) as file:
                file.write(line.encode() + b"\n")

    warning = info


def open_log(path: Path | None, **context: Any) -> Any:
    """A structlog logger that appends to `path`, or discards everything if there is none."""
    if path:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.touch()
        except OSError as error:
            raise BadInputError(f"cannot write the log {path}: {error.strerror}") from None
    processors: list[Any] = [
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(fmt="iso", utc=True),
        structlog.processors.JSONRenderer(),
    ]
    logger = structlog.wrap_logger(_Sink(path), processors, wrapper_class=structlog.BoundLogger)
    return logger.bind(format=LOG_FORMAT, pid=os.getpid(), **context)
