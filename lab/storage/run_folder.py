"""Making a run folder, and reading its run.json. docs/analysis.md describes what is in it."""

import json
import platform
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache
from itertools import count
from pathlib import Path
from typing import Any, Literal, get_args

import msgspec

from pnpgrid.bus.errors import BadInputError
from pnpgrid.bus.limits import in_range
from pnpgrid.bus.topics import encode_name
from pnpgrid.lab.inputs.scenario.own_classes import KeptSources, renamed
from pnpgrid.lab.inputs.scenario.resolved import resolved_text
from pnpgrid.lab.inputs.scenario.scenario import Scenario
from pnpgrid.lab.inputs.values.problems import Problems, show
from pnpgrid.lab.inputs.values.text import fingerprint, read_text
from pnpgrid.plant.core import Pace
from pnpgrid.plant.recording.reader import damaged
from pnpgrid.plant.recording.writer import LOGS

from .release import SOURCE, versions

FORMAT = 1
MANIFEST = "run.json"
SCENARIO = "scenario.toml"
_PACKAGES = ("numpy", "scipy", "cvxpy", "scs", "clarabel", "paho-mqtt", "msgpack")
_LONGEST_NAME = 100  # characters of a user's name within a file's name

# What is known between the ticks of a trace. With "emulator", the analysis simulates each tick
# again. With "ticks", it has the samples alone. See lab/analysis/reading/waveforms.py.
WaveformSource = Literal["emulator", "ticks"]


class _Manifest(msgspec.Struct):
    """The keys of run.json on which the analysis relies. The file has more."""

    clock: str
    speed: float
    scenario_sha256: str
    versions: dict[str, Any]
    rounding: list[Any] = []
    waveforms: str = "emulator"  # older folders lack the key


def file_name(name: str) -> str:
    """Turn a user's name into a part of a file's name that is safe, short and still unique."""
    encoded = encode_name(name)
    return encoded if len(encoded) <= _LONGEST_NAME else f"{encoded[:80]}-{fingerprint(name)[:12]}"


def agent_log(folder: Path, dgu: str) -> Path:
    """Return the path of the log that a DGU's agent writes in a run folder."""
    return folder / LOGS / f"agent-{file_name(dgu)}.jsonl"


@cache
def _versions() -> dict[str, str | None]:
    return versions(_PACKAGES)


def require_unused(out: Path | None) -> None:
    """Raise BadInputError if `out` exists and is not an empty folder."""
    if out and out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise BadInputError(f"{out} already exists, and is never overwritten; choose another --out")


def _make_dated_folder(parent: Path, name: str) -> Path:
    """Make a folder that is named after a run and the time, and numbered if that is taken."""
    parent.mkdir(parents=True, exist_ok=True)
    stem = f"{file_name(name).lstrip('.-')}-{datetime.now().astimezone():%Y%m%d-%H%M%S}"
    for attempt in count(1):
        folder = parent / (stem if attempt == 1 else f"{stem}-{attempt}")
        try:
            folder.mkdir()
            break
        except FileExistsError:
            continue
    return folder


def create_folder(
    out: Path | None,
    scenario: Scenario,
    pace: Pace,
    broker: str | None,
    kept: KeptSources | None = None,
    *,
    waveforms: WaveformSource | None = None,
) -> Path:
    """Make `out`, or else a new folder under runs/, with all that is known before the run.

    `kept` has the source of the user's own classes, which is copied into the folder. `waveforms`
    says what the analysis may assume between the ticks; by default that follows from the plant.
    """
    manifest = {
        "format": FORMAT,
        "name": scenario.experiment.name,
        "started": datetime.now(UTC).isoformat(timespec="seconds"),
        **pace._asdict(),
        "broker": broker,
        "seed": scenario.experiment.seed,
        "versions": _versions(),
        "source": SOURCE,
        "platform": platform.platform(),
        "rounding": scenario.rounding,
        "shortcuts": True,  # a replay must round as the run did
        "waveforms": waveforms or ("ticks" if scenario.experiment.outside else "emulator"),
    }
    try:
        require_unused(out)
        folder = out or _make_dated_folder(Path("runs"), scenario.experiment.name)
        (folder / LOGS).mkdir(parents=True)  # of two runs that race for a folder, one fails here
        copies = kept.write(folder) if kept else {}
        agents = {dgu: renamed(config, copies) for dgu, config in scenario.agents.items()}
        text = resolved_text(replace(scenario, agents=agents))
        manifest["scenario_sha256"] = fingerprint(text)
        (folder / SCENARIO).write_text(text, encoding="utf-8")
        (folder / MANIFEST).write_text(json.dumps(manifest, indent=2) + "\n", encoding="utf-8")
    except OSError as error:
        raise BadInputError(
            f"cannot make the run folder {out or 'under runs/'}: {error.strerror}; "
            "choose another --out"
        ) from None
    return folder


def read_manifest(folder: Path) -> dict[str, Any]:
    """Return the content of a folder's run.json, which always has the key "waveforms".

    Raises BadInputError if the file is missing or damaged, or if it needs a newer pnpgrid.
    """
    path = folder / MANIFEST
    if not path.is_file():
        problem = f"it has no {MANIFEST}" if folder.is_dir() else "there is no such folder"
        raise BadInputError(f"{folder} is not a run folder: {problem}")
    try:
        manifest: dict[str, Any] = json.loads(read_text(path, Problems("")))
        if manifest["format"] > FORMAT:  # checked first, since a newer format may have other keys
            raise BadInputError(
                f"{folder} is in format {manifest['format']}, which is newer than this "
                f"pnpgrid's ({FORMAT}); upgrade pnpgrid to read it"
            )
        known = msgspec.convert(manifest, _Manifest)
    except BadInputError:
        raise
    except (msgspec.ValidationError, ValueError, TypeError, LookupError, RecursionError):
        raise damaged(path, "it is not the JSON that pnpgrid wrote") from None
    if not in_range(known.speed, "number"):
        raise damaged(path, f"no run has a speed of {known.speed:g}")
    waveforms = known.waveforms
    if waveforms not in get_args(WaveformSource):
        raise BadInputError(
            f"{folder} takes its waveforms from {show(waveforms)}, a source that this pnpgrid "
            "does not know; upgrade pnpgrid to read it"
        )
    return {**manifest, "waveforms": waveforms}
