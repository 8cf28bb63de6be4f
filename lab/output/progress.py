"""A progress bar for whatever turns out to take long. Only the commands show one."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

SHOWN = ContextVar("SHOWN", default=False)
PATIENCE = 2.0  # s before a bar appears

_Item = TypeVar("_Item")


def bar(total: int, done: int, label: str | None, **look: Any) -> Any:
    """On standard error. Into a file or a pipe it writes only now and then."""
    from tqdm import tqdm  # noqa: PLC0415 (most commands end before they need it)

    live = sys.stderr.isatty() or "ipykernel" in sys.modules
    every: dict[str, Any] = {
        "mininterval": 0.2 if live else 10,
        "maxinterval": 60,
        "smoothing": 0.05,
    }
    return tqdm(total=total, initial=done, desc=label, **every | look)


def tracked(
    items: Iterable[_Item], total: int, label: str, size: Callable[[_Item], int] = lambda _item: 1
) -> Iterator[_Item]:
    """The same items. The sum of their sizes is `total`."""
    due, done, shown = time.monotonic() + PATIENCE, 0, None
    try:
        for item in items:
            yield item
            done += size(item)
            if shown is not None:
                shown.update(size(item))
            elif SHOWN.get() and done < total and time.monotonic() > due:
                shape = "{desc}: {percentage:3.0f} %|{bar}| {remaining} left"
                shown = bar(total, done, label, bar_format=shape, leave=False)
    finally:
        if shown is not None:
            shown.close()
