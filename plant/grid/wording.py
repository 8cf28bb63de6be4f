"""Small pieces of sentences that name DGUs, buses and lines."""

import re
from collections.abc import Iterable


def list_ids(ids: Iterable[str], most: int = 12) -> str:
    """Return the ids as text, such as "a, b", "1 to 6" or "a, b and 3 more".

    At most `most` ids are written out.
    """
    names = list(ids)
    if len(names) > 2 and names == [str(n + 1) for n in range(len(names))]:
        return f"1 to {len(names)}"
    shown = ", ".join(names[:most])
    return f"{shown} and {len(names) - most} more" if len(names) > most else shown


def likewise(others: Iterable[str], word: str = "") -> str:
    """Return an ending such as " (likewise at 2, 3)", or "" if there are no others.

    It follows a sentence about the worst case. `word` stands before the ids.
    """
    names = list_ids(others, 5)
    if not names:
        return ""
    return f" (likewise {word} {names})" if word else f" (likewise {names})"


def without_numbers(text: str) -> str:
    """Return the text without the words that contain a digit, to group similar sentences."""
    return re.sub(r"\S*\d\S*", "", text)
