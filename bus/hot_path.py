"""Hot path: a quicker way to build the messages of every tick.

Calling a NamedTuple's class with keywords builds a dict of them first. Calling its `__new__`
directly does not, and gives the same tuple in less than half the time. A tick builds three such
tuples for each DGU. `layouts.py` likewise speeds up their packing.
"""

from types import MethodType
from typing import Any, TypeVar, cast

_Class = TypeVar("_Class", bound=type[tuple[Any, ...]])


def quick_constructor(kind: _Class) -> _Class:
    """Return a function that takes the same arguments as this NamedTuple class, and builds one."""
    return cast("_Class", MethodType(kind.__new__, kind))
