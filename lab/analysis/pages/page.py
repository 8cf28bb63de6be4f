"""Self-contained HTML pages of text, tables and figures."""

import base64
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from pnpgrid.bus.errors import BadInputError

from .plotting import save

MOST_ROWS = 1000  # of a table, after its header
MOST_DETAILS = 30  # items in the list under a verdict


class Page:
    """An HTML page in `folder`. Add its parts from top to bottom, and then call `write`.

    Add figures inside `plotting.style()`. All text is escaped.
    """

    def __init__(self, title: str, folder: Path) -> None:
        self._title = title
        self._folder = folder
        self._parts: list[dict[str, Any]] = []
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise BadInputError(
                f"cannot write to {folder}: {error.strerror}; choose an --out"
            ) from None

    def verdict(self, text: str, *, good: bool | None, details: Sequence[str] = ()) -> None:
        """Add a box with `text` and a list of `details`.

        The box is green if `good` is True, amber if it is False, and grey if it is None.
        """
        if len(details) > MOST_DETAILS:
            more = f"and {len(details) - MOST_DETAILS} more, which the JSON beside this page lists"
            details = [*details[:MOST_DETAILS], more]
        self._parts.append({"kind": "verdict", "text": text, "good": good, "details": details})

    def heading(self, text: str) -> None:
        """Begin a new section with this heading."""
        self._parts.append({"kind": "heading", "text": text})

    def text(self, text: str) -> None:
        """Add a paragraph."""
        self._parts.append({"kind": "text", "text": text})

    def table(self, rows: Sequence[Sequence[str]], *, folded: str = "") -> None:
        """Add a table whose first row is the header.

        If `folded` is given, the page shows only that text until the reader clicks on it.
        """
        self._parts.append({"kind": "table", "rows": rows[: MOST_ROWS + 1], "folded": folded})
        if len(rows) > MOST_ROWS + 1:
            self.text(f"Only {MOST_ROWS} of {len(rows) - 1} rows are shown.")

    def figure(self, figure: Figure, name: str, caption: str) -> None:
        """Embed a figure, and save it beside the page as `name` in every format."""
        data = base64.b64encode(save(figure, self._folder / name).read_bytes()).decode()
        self._parts.append({"kind": "figure", "data": data, "name": name, "text": caption})

    def write(self, name: str) -> Path:
        """Write the page to the file `name` in its folder, and return the file's path."""
        source = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
        template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
        path = self._folder / name
        path.write_text(template.render(title=self._title, parts=self._parts), encoding="utf-8")
        return path
