"""Typed results as the plain dicts and lists that JSON holds."""

from typing import Any

import msgspec


def as_data(result: object) -> dict[str, Any]:
    """Return a dataclass, with all that it contains, as built-in types that JSON can hold."""
    data: dict[str, Any] = msgspec.to_builtins(result)
    return data
