"""Lists of ids in sentences."""

import re
from collections.abc import Iterable


def list_ids(ids: Iterable[str], most: int = 12) -> str:
    names = list(ids)
    if len(names) > 2 and names == [str(n + 1) for n in range(len(names))]:
        return f"1 to {len(names)}"
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" * (len(names) > most))


def likewise(others: Iterable[str], word: str = "") -> str:
    """The end of a sentence about the worst case, which names the other ones."""
    names = list_ids(others, 5)
    return f" (likewise {word}{' ' * bool(word)}{names})" * bool(names)


def without_numbers(text: str) -> str:
    """What alike sentences have in common."""
    return re.sub(r"\S*\d\S*", "", text)
