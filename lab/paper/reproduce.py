"""`pnpgrid reproduce`: the paper's results computed afresh, as one page and as JSON."""

import json
from collections.abc import Callable
from datetime import datetime
from pathlib import Path

from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.analysis.pages.page import Page
from pnpgrid.lab.analysis.pages.plotting import style
from pnpgrid.lab.storage import release
from pnpgrid.lab.storage.run_folder import require_unused

from . import appendix_a, appendix_b1, appendix_b2, beyond_delay, section_4
from .common import Study
from .printed import CREDIT

FORMAT = 1  # the version of results.json
_PACKAGES = ("numpy", "scipy", "cvxpy", "scs", "clarabel")


def _make_folder(out: Path | None) -> Path:
    """Create the output folder, which must be new or empty. By default it is under runs/."""
    folder = out or Path("runs") / f"reproduce-{datetime.now().astimezone():%Y%m%d-%H%M%S-%f}"
    try:
        require_unused(folder)
        # If two processes want the same folder at the same time, the second fails here.
        (folder / "scenarios").mkdir(parents=True)
    except OSError as error:
        raise BadInputError(
            f"cannot make the folder {folder}: {error.strerror}; choose another --out"
        ) from None
    return folder


def reproduce(out: Path | None, say: Callable[[str], None]) -> tuple[Path, list[Study]]:
    """Run all studies and write their results into the folder `out`.

    Return the path of the page, and the studies. `say` is called with a line of progress before
    each study. Raises BadInputError if the folder is in use or cannot be made.
    """
    folder = _make_folder(out)
    studies: dict[str, tuple[str, Callable[[], Study]]] = {
        "section_4": ("section 4, nine runs", lambda: section_4.study(folder / "scenarios")),
        "appendix_a": ("appendix A", lambda: appendix_a.study(folder / "scenarios")),
        "appendix_b1": ("appendix B.1", appendix_b1.study),
        "appendix_b2": ("appendix B.2", appendix_b2.study),
        "delay": ("stability against delay", beyond_delay.study),
    }
    parts = {}
    for number, (key, (title, study)) in enumerate(studies.items(), 1):
        say(f"{number} of {len(studies)}: {title}")
        parts[key] = study()
    findings = [" ".join([part.question, *part.findings]) for part in parts.values()]
    versions = release.versions(_PACKAGES)
    results = {
        "format": FORMAT,
        "versions": versions,
        "source": release.SOURCE,
        "findings": findings,
    }
    numbers = {key: part.numbers for key, part in parts.items()}
    text = json.dumps(results | numbers, indent=2, allow_nan=False)
    (folder / "results.json").write_text(text + "\n", encoding="utf-8")
    with style():
        page = Page("The paper's results, computed afresh", folder)
        page.text(
            f"Printed values are from {CREDIT}. The laboratory gains are from its authors' public "
            "simulations (GitHub, DecodEPFL). The link design is pnpgrid's default: the repaired "
            "LMI, constrained to bear commands up to 20 ms old. The numbers are in results.json, "
            "and each run's scenario is in scenarios/."
        )
        page.heading("Findings")
        for part in parts.values():
            page.verdict(part.question, good=None, details=part.findings)
        for part in parts.values():
            part.show(page)
        page.heading("Versions")
        page.text(", ".join(f"{name} {number}" for name, number in versions.items()))
        return page.write("index.html"), list(parts.values())
