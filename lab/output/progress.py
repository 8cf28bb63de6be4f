"""Progress bars on standard error, for work that takes long."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

SHOWN = ContextVar("SHOWN", default=False)  # set by the command line, not by the Python API
PATIENCE = 2.0  # s before a bar appears

_Item = TypeVar("_Item")


def bar(total: int, done: int, label: str | None, **look: Any) -> Any:
    """Return a tqdm bar on standard error, with `done` of `total` steps complete.

    `look` holds further arguments for tqdm. Into a file or a pipe, the bar is written only every 10
    s.
    """
    from tqdm import tqdm  # noqa: PLC0415 (most commands end before they need it)

    interactive = sys.stderr.isatty() or "ipykernel" in sys.modules
    timing: dict[str, Any] = {
        "mininterval": 0.2 if interactive else 10,
        "maxinterval": 60,
        "smoothing": 0.05,
    }
    return tqdm(total=total, initial=done, desc=label, **timing | look)


def say(text: str) -> None:
    """Print a line on standard error at once, above any bar."""
    from tqdm import tqdm  # noqa: PLC0415

    tqdm.write(text, file=sys.stderr)


def tracked(
    items: Iterable[_Item], total: int, label: str, size: Callable[[_Item], int] = lambda _item: 1
) -> Iterator[_Item]:
    """Yield the items, and show a bar if SHOWN is set and the loop lasts longer than PATIENCE.

    `size` gives an item's share of the work. The sizes of all items add up to `total`.
    """
    show_at = time.monotonic() + PATIENCE
    done = 0
    shown = None  # the bar, once it has appeared
    try:
        for item in items:
            yield item
            done += size(item)
            if shown is not None:
                shown.update(size(item))
            elif SHOWN.get() and done < total and time.monotonic() > show_at:
                layout = "{desc}: {percentage:3.0f} %|{bar}| {remaining} left"
                shown = bar(total, done, label, bar_format=layout, leave=False)
    finally:
        if shown is not None:
            shown.close()
