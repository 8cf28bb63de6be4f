"""Writes a bundle, or adds an agent to one. Files are created or appended to, never replaced.

A bundle consists of a common section and one section for each agent. So a DGU that is added later
gets exactly what a DGU of the scenario has.
"""

import json
import os
import shutil
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from importlib.resources import files as package_files
from pathlib import Path

import yaml

from pnpgrid.agents import fmu_law
from pnpgrid.agents.config import AgentConfig
from pnpgrid.bus.errors import BadInputError, one_line
from pnpgrid.lab.inputs.scenario.own_classes import split
from pnpgrid.lab.inputs.scenario.scenario import Scenario
from pnpgrid.lab.storage.run_folder import require_unused
from pnpgrid.plant.grid.outside import FmuPlant

from . import compose, kubernetes
from .authority import Authority
from .clients import agent_client, operator_client, plant_client, plant_flags
from .containers import Container, agent_container, broker_container, plant_container
from .layout import (
    BROKER,
    MANIFEST,
    OPERATOR,
    PLANT,
    PROGRAM,
    PUBLIC,
    File,
    Files,
    Site,
    agent_folder,
    agent_user,
    inside,
    lines,
)
from .mosquitto import ACL, PASSWORDS, agent_rules, broker_files
from .needs import part_for

FORMAT = 1  # of bundle.json
AUTHORITY = "authority"  # a folder
# Files that are copied unchanged from deploy/, with their modes.
_COPIED_FILES = {
    "pi/install.sh": PROGRAM,
    "pi/pnpgrid-agent@.service": PUBLIC,
    "image/Dockerfile": PUBLIC,
}
# The key under which each of these files must list its containers by name.
_LISTS = {compose.COMPOSE: "services", kubernetes.KUSTOMIZATION: "secretGenerator"}


@dataclass
class _Section:
    """What one step adds to a bundle: new files, text for existing files, and empty folders."""

    files: Files
    appended: dict[str, str] = field(default_factory=dict)  # text to append, by the file's path
    folders: list[str] = field(default_factory=list)  # empty, for containers to write in

    def append(self, path: str, text: str) -> None:
        """Plan to append `text` to the file at `path`."""
        self.appended[path] = self.appended.get(path, "") + text

    def add_container(self, site: Site, container: Container) -> None:
        """Plan a container's entries for Compose and Kubernetes, and its output folder."""
        self.append(compose.COMPOSE, compose.service(site, container))
        self.append(kubernetes.MANIFESTS, kubernetes.deployment(site, container))
        self.append(kubernetes.KUSTOMIZATION, kubernetes.secret(container))
        if container.output:
            self.folders.append(container.output.folder)


def _common_section(site: Site, authority: Authority, scenario: Scenario) -> _Section:
    """Return all of a bundle but the agents."""
    plant, operator = plant_client(site, authority, scenario), operator_client(site, authority)
    broker = broker_files(site, authority, [plant.password_entry, operator.password_entry])
    originals = package_files("pnpgrid.deploy")
    copied = {
        name: File((originals / Path(name).name).read_bytes(), mode)
        for name, mode in _COPIED_FILES.items()
    }
    section = _Section(
        {
            ".gitignore": lines("# A bundle holds keys and passwords.", "*"),
            MANIFEST: lines(json.dumps({"format": FORMAT, **asdict(site)}, indent=2)),
            **inside(AUTHORITY, authority.files()),
            **inside(BROKER, broker),
            **inside(PLANT, plant.files),
            **inside(OPERATOR, operator.files),
            **copied,
            compose.COMPOSE: File(compose.heading(site).encode()),
            kubernetes.MANIFESTS: File(kubernetes.shared_objects(site).encode()),
            kubernetes.KUSTOMIZATION: File(kubernetes.kustomization(site).encode()),
        }
    )
    section.add_container(site, broker_container(broker))
    section.add_container(site, plant_container(site, plant.files, plant_flags(scenario)))
    return section


def _agent_section(site: Site, authority: Authority, config: AgentConfig) -> _Section:
    """Return an agent's folder, its password and rules for the broker, and its container."""
    agent = agent_client(site, authority, config)
    section = _Section(inside(agent_folder(config.id), agent.files))
    section.append(f"{BROKER}/{PASSWORDS}", f"{agent.password_entry}\n")
    section.append(f"{BROKER}/{ACL}", "\n".join(agent_rules(site.grid, config.id)) + "\n")
    section.add_container(site, agent_container(site, config.id, agent.files, part_for(config)))
    return section


def _make_folder(path: Path) -> None:
    """Create a folder and any missing parents, each open only to its owner."""
    if not path.is_dir():
        _make_folder(path.parent)
        path.mkdir(0o700)


def _empty_folder(folder: Path) -> None:
    for path in folder.iterdir():
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink()


def _write(out: Path, section: _Section) -> None:
    for name, file in section.files.items():
        path = out / name
        _make_folder(path.parent)
        # The mode is there from the start, so a secret is at no time readable by others.
        with open(path, "xb", opener=partial(os.open, mode=file.mode)) as stream:
            stream.write(file.content)
    for name in section.folders:
        _make_folder(out / name)
    for name, text in section.appended.items():
        with (out / name).open("r+b") as stream:
            size = stream.seek(0, os.SEEK_END)
            stream.seek(max(0, size - 1))
            if stream.read(1) not in (b"\n", b""):  # some editors leave the last line open
                stream.write(b"\n")
            stream.write(text.encode())


def write_bundle(out: Path, site: Site, scenario: Scenario) -> list[str]:
    """Write a new bundle into `out`, and return warnings. After a failure, no file is left."""
    require_unused(out)
    _require_deployable(scenario)
    scenario = replace(scenario, experiment=replace(scenario.experiment, name=site.grid))
    authority = Authority.create(site.project)
    sections = [_common_section(site, authority, scenario)]
    sections += [_agent_section(site, authority, config) for config in scenario.agents.values()]
    folder_claimed = False
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        _make_folder(out)
        (out / AUTHORITY).mkdir(0o700)  # of two commands that race for a folder, one fails here
        folder_claimed = True
        for section in sections:
            _write(out, section)
    except BaseException as error:
        if folder_claimed:
            _empty_folder(out)
        if isinstance(error, OSError):
            raise BadInputError(
                f"cannot write the bundle {out}: {error.strerror}; choose another --out"
            ) from None
        raise
    return _size_warnings(out, [BROKER, PLANT, *map(agent_folder, scenario.agents)])


def _require_deployable(scenario: Scenario) -> None:
    """Raise BadInputError if the scenario needs something that a bundle cannot hold."""
    outside = scenario.experiment.outside
    files = [split(config.own_class or "")[0] for config in scenario.agents.values()]
    if outside and isinstance(outside.device, FmuPlant):
        files.append(outside.device.path)
    if fmus := [Path(file).name for file in files if file.endswith(fmu_law.SUFFIX)]:
        raise BadInputError(
            f"a bundle cannot hold {fmus[0]}, as an FMU is built for one kind of machine. Bundle "
            "the scenario without it, and name the FMU on the machine that has it"
        )
    if scenario.experiment.timings:
        raise BadInputError("a bundle runs in real time, so remove the scenario's timing tables")


def _size_warnings(out: Path, folders: list[str]) -> list[str]:
    """Return a warning for each of the folders that is too large for a Kubernetes Secret."""
    warnings = []
    for name in folders:
        size = sum(file.stat().st_size for file in (out / name).iterdir())
        warnings += kubernetes.oversized(name, size)
    return warnings


def _reopen(out: Path) -> tuple[Site, Authority]:
    """Return the settings and the authority of an existing bundle, or raise BadInputError."""
    try:
        values = dict(json.loads((out / MANIFEST).read_bytes()))
        if values.pop("format") != FORMAT:
            raise ValueError(f"{MANIFEST} is in another version's format")
        site = Site(**{**values, "hosts": tuple(values["hosts"])})
        if not (site.url and site.project):  # both raise if their fields are damaged
            raise ValueError(MANIFEST)
        pems = [(out / AUTHORITY / name).read_bytes() for name in ("ca.crt", "ca.key")]
        return site, Authority.load(*pems)
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}"
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        cause = one_line(error)
    raise BadInputError(f"--add needs a whole bundle at --out, and {out} is not one ({cause})")


def _can_append(path: Path, text: str, container: str) -> bool:
    """Return whether appending `text` to the file would add the container to the file's list.

    The user may have deleted the file, or edited it so that the list no longer comes last.
    """
    try:
        before = path.read_text(encoding="utf-8")
        if path.name not in _LISTS:
            return True
        listed = yaml.safe_load(f"{before}\n{text}")[_LISTS[path.name]]
        return container in (item if isinstance(item, str) else item["name"] for item in listed)
    except (OSError, ValueError, TypeError, KeyError, yaml.YAMLError):
        return False


def add_agent(out: Path, config: AgentConfig) -> list[str]:
    """Add a DGU's folder and its rights at the broker to a bundle, and return warnings."""
    site, authority = _reopen(out)
    folder, user = out / agent_folder(config.id), agent_user(config.id)
    passwords, acl = out / BROKER / PASSWORDS, out / BROKER / ACL
    for path in (passwords, acl):
        if not os.access(path, os.R_OK | os.W_OK):
            raise BadInputError(f"--add must append to {path}, which is missing or read-only")
    known = [entry.partition(b":")[0] for entry in passwords.read_bytes().splitlines()]
    if folder.exists() or user.encode() in known:
        raise BadInputError(
            f'DGU "{config.id}" is already in {out}, and is never overwritten; for new '
            f"credentials, first delete {folder} and the line of {user} in {passwords}"
        )
    section, warnings = _agent_section(site, authority, config), []
    for name, text in list(section.appended.items()):
        path = out / name
        if path.is_file() and text.encode() in path.read_bytes():
            # The DGU was in the bundle before, and only its credentials are renewed.
            del section.appended[name]
        elif path not in (passwords, acl) and not _can_append(path, text, user):
            del section.appended[name]
            warnings.append(f"{path} is missing or rearranged, so {user} is not added to it")
    _write(out, section)
    return warnings + _size_warnings(out, [BROKER])
