"""Hot path: a quicker way to build the named tuples of every tick.

`from_fields(Kind, values)` takes all fields in their order, and checks nothing. It takes a fifth of
the time of `Kind(field=value, ...)`. A tick builds three such tuples for each DGU: a `Measurement`,
a `Sample` and a `Command`. With keywords, an offline tick takes a third longer.

Use it nowhere else. `layouts.py` speeds up the packing of the messages.
"""

from collections.abc import Callable
from typing import Any, TypeVar

_Kind = TypeVar("_Kind", bound=tuple[Any, ...])

from_fields: Callable[[type[_Kind], tuple[Any, ...]], _Kind] = tuple.__new__
