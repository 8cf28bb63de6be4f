"""Typed results as the plain dicts and lists that JSON holds."""

from typing import Any

import msgspec


def as_data(result: object) -> dict[str, Any]:
    data: dict[str, Any] = msgspec.to_builtins(result)
    return data
