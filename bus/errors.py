"""The errors with which a command ends. Each carries a message for the user."""

_MAX_DESCRIPTION = 300  # characters


class BadInputError(ValueError):
    """A file, flag or argument is wrong, and nothing was done (exit status 2)."""


class RunError(RuntimeError):
    """The input was fine, but the run failed or the request was denied (exit status 1)."""


class DiskError(RunError):
    """A run could not be recorded, through no fault of its scenario."""


def one_line(error: BaseException) -> str:
    """Describe any exception in text that is short and safe for a message or a terminal."""
    text = f"{type(error).__name__}: {error}"
    return "".join(char if char.isprintable() else " " for char in text)[:_MAX_DESCRIPTION]
