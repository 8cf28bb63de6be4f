"""Writing a bundle, and adding an agent to one. A file is created or appended to, never replaced.

A bundle is its common part followed by each agent's part, so a DGU that is added later gets exactly
what a listed one has.
"""

import json
import os
import shutil
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from importlib.resources import files as package_files
from pathlib import Path

import yaml

from pnpgrid.agents.config import AgentConfig
from pnpgrid.bus.errors import BadInputError, one_line
from pnpgrid.lab.inputs.scenario.scenario import Scenario
from pnpgrid.lab.storage.run_folder import require_unused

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

FORMAT = 1
AUTHORITY = "authority"
_STATIC = {
    "pi/install.sh": PROGRAM,
    "pi/pnpgrid-agent@.service": PUBLIC,
    "image/Dockerfile": PUBLIC,
}
# The key under which each of these files must list its containers by name.
_LISTS = {compose.COMPOSE: "services", kubernetes.KUSTOMIZATION: "secretGenerator"}


@dataclass
class _Part:
    files: Files
    endings: dict[str, str] = field(default_factory=dict)  # to be appended, by path
    folders: list[str] = field(default_factory=list)  # empty, for containers to write in

    def append(self, path: str, text: str) -> None:
        self.endings[path] = self.endings.get(path, "") + text

    def run(self, site: Site, container: Container) -> None:
        self.append(compose.COMPOSE, compose.service(site, container))
        self.append(kubernetes.MANIFESTS, kubernetes.deployment(site, container))
        self.append(kubernetes.KUSTOMIZATION, kubernetes.secret(container))
        if container.output:
            self.folders.append(container.output[0])


def _common_part(site: Site, authority: Authority, scenario: Scenario) -> _Part:
    plant, operator = plant_client(site, authority, scenario), operator_client(site, authority)
    broker = broker_files(site, authority, [plant.entry, operator.entry])
    static = package_files("pnpgrid.deploy")
    part = _Part(
        {
            ".gitignore": lines("# A bundle holds keys and passwords.", "*"),
            MANIFEST: lines(json.dumps({"format": FORMAT, **asdict(site)}, indent=2)),
            **inside(AUTHORITY, authority.files()),
            **inside(BROKER, broker),
            **inside(PLANT, plant.files),
            **inside(OPERATOR, operator.files),
            **{p: File((static / Path(p).name).read_bytes(), mode) for p, mode in _STATIC.items()},
            compose.COMPOSE: File(compose.heading(site).encode()),
            kubernetes.MANIFESTS: File(kubernetes.shared_objects(site).encode()),
            kubernetes.KUSTOMIZATION: File(kubernetes.kustomization(site).encode()),
        }
    )
    part.run(site, broker_container(broker))
    part.run(site, plant_container(site, plant.files, plant_flags(scenario)))
    return part


def _agent_part(site: Site, authority: Authority, config: AgentConfig) -> _Part:
    agent = agent_client(site, authority, config)
    part = _Part(inside(agent_folder(config.id), agent.files))
    part.append(f"{BROKER}/{PASSWORDS}", f"{agent.entry}\n")
    part.append(f"{BROKER}/{ACL}", "\n".join(agent_rules(site.grid, config.id)) + "\n")
    part.run(site, agent_container(site, config.id, agent.files, part_for(config)))
    return part


def _make_folder(path: Path) -> None:
    if not path.is_dir():
        _make_folder(path.parent)
        path.mkdir(0o700)


def _write(out: Path, part: _Part) -> None:
    for name, file in part.files.items():
        _make_folder((path := out / name).parent)
        # The mode is there from the start, so a secret is at no time readable by others.
        with open(path, "xb", opener=partial(os.open, mode=file.mode)) as stream:
            stream.write(file.content)
    for name in part.folders:
        _make_folder(out / name)
    for name, text in part.endings.items():
        with (out / name).open("r+b") as stream:
            stream.seek(max(0, stream.seek(0, os.SEEK_END) - 1))
            unfinished = stream.read(1) not in (b"\n", b"")  # as some editors leave a file
            stream.write(b"\n" * unfinished + text.encode())


def write_bundle(out: Path, site: Site, scenario: Scenario) -> list[str]:
    """Write all of it or, on a failure, nothing. Returns warnings."""
    require_unused(out)
    scenario = replace(scenario, experiment=replace(scenario.experiment, name=site.grid))
    authority = Authority.create(site.project)
    parts = [_common_part(site, authority, scenario)]
    parts += [_agent_part(site, authority, config) for config in scenario.agents.values()]
    ours = False
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        _make_folder(out)
        (out / AUTHORITY).mkdir(0o700)  # of two commands that race for a folder, one fails here
        ours = True
        for part in parts:
            _write(out, part)
    except BaseException as error:
        for path in out.iterdir() if ours else ():
            shutil.rmtree(path) if path.is_dir() else path.unlink()
        if isinstance(error, OSError):
            raise BadInputError(
                f"cannot write the bundle {out}: {error.strerror}; choose another --out"
            ) from None
        raise
    return _oversized(out, [BROKER, PLANT, *map(agent_folder, scenario.agents)])


def _oversized(out: Path, folders: list[str]) -> list[str]:
    sizes = {name: sum(file.stat().st_size for file in (out / name).iterdir()) for name in folders}
    return [text for name, size in sizes.items() for text in kubernetes.oversized(name, size)]


def _reopen(out: Path) -> tuple[Site, Authority]:
    try:
        values = dict(json.loads((out / MANIFEST).read_bytes()))
        if values.pop("format") != FORMAT:
            raise ValueError(f"{MANIFEST} is in another version's format")
        site = Site(**{**values, "hosts": tuple(values["hosts"])})
        if not (site.url and site.project):
            raise ValueError(MANIFEST)
        pems = [(out / AUTHORITY / name).read_bytes() for name in ("ca.crt", "ca.key")]
        return site, Authority.load(*pems)
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}"
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        cause = one_line(error)
    raise BadInputError(f"--add needs a whole bundle at --out, and {out} is not one ({cause})")


def _takes(path: Path, text: str, container: str) -> bool:
    """Whether a file, as the user may have edited it, would list a container after `text`."""
    try:
        before = path.read_text(encoding="utf-8")
        if path.name not in _LISTS:
            return True
        listed = yaml.safe_load(f"{before}\n{text}")[_LISTS[path.name]]
        return container in (item if isinstance(item, str) else item["name"] for item in listed)
    except (OSError, ValueError, TypeError, KeyError, yaml.YAMLError):
        return False


def add_agent(out: Path, config: AgentConfig) -> list[str]:
    """Give one more DGU its folder and its rights. Returns warnings."""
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
    part, warnings = _agent_part(site, authority, config), []
    for name, text in list(part.endings.items()):
        path = out / name
        if path.is_file() and text.encode() in path.read_bytes():  # its credentials are renewed
            del part.endings[name]
        elif path not in (passwords, acl) and not _takes(path, text, user):
            del part.endings[name]
            warnings.append(f"{path} is missing or rearranged, so {user} is not added to it")
    _write(out, part)
    return warnings + _oversized(out, [BROKER])
