"""What each container runs, for Compose and for Kubernetes alike."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import yaml

from .layout import (
    ARGUMENTS,
    BROKER,
    CREDENTIALS,
    PLANT,
    RUN,
    SCENARIO,
    Site,
    agent_folder,
    agent_user,
    label,
)
from .mosquitto import CONTAINER_CONFIG

IMAGE_USER = 10001  # as in deploy/Dockerfile
SETTINGS = "/etc/pnpgrid"  # where a container finds its own folder of the bundle
DATA = "/data"  # where a container writes
PLANT_GRACE = 60  # s in which a stopped plant may close and summarise its run


class Mount(NamedTuple):
    """A folder in which a container may write."""

    folder: str  # in the bundle
    path: str  # in the container


class Container(NamedTuple):
    """One container of a deployment: its command, its files and its image."""

    name: str
    role: str  # "broker", "plant" or "agent"
    command: list[str]
    folder: str  # the only folder of the bundle that the container can read
    files: list[str]  # the files in that folder that the container needs
    workdir: str = SETTINGS
    output: Mount | None = None
    part: str = "all"  # the part of pnpgrid that the image must hold; see requirements.PARTS


def _needed_files(files: Iterable[str]) -> list[str]:
    """Return the files without the start script, since a container has its own command."""
    return sorted(set(files) - {RUN})


def _broker_flag(site: Site) -> str:
    return f"--broker=mqtts://{BROKER}:{site.port}"


def broker_container(files: Iterable[str]) -> Container:
    """Return the container of Mosquitto. `files` names the files in the broker's folder."""
    return Container(
        name=BROKER,
        role="broker",
        command=["mosquitto", "-c", CONTAINER_CONFIG],
        folder=BROKER,
        files=_needed_files(files),
    )


def plant_container(site: Site, files: Iterable[str], flags: list[str]) -> Container:
    """Return the container of the plant, which runs until it is stopped and records to runs/."""
    command = [
        *("pnpgrid", "plant", f"{SETTINGS}/{SCENARIO}", *flags, "--duration=forever"),
        *(_broker_flag(site), f"--username={PLANT}"),
        *(f"--{flag}={SETTINGS}/{name}" for flag, name in CREDENTIALS.items()),
    ]
    return Container(
        name=PLANT,
        role="plant",
        command=command,
        folder=PLANT,
        files=_needed_files(files),
        workdir=DATA,
        output=Mount("runs", f"{DATA}/runs"),
    )


def agent_container(site: Site, dgu: str, files: Iterable[str], part: str) -> Container:
    """Return the container of one DGU's agent, which logs to its own folder under logs/."""
    log = f"--log={DATA}/logs/agent-{label(dgu)}.jsonl"
    command = ["pnpgrid", "agent", f"@{ARGUMENTS}", _broker_flag(site), log]
    return Container(
        name=agent_user(dgu),
        role="agent",
        command=command,
        folder=agent_folder(dgu),
        files=_needed_files(files),
        output=Mount(f"logs/{label(dgu)}", f"{DATA}/logs"),
        part=part,
    )


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True  # a file is written in pieces, whose anchors would clash


def to_yaml(value: Any) -> str:
    """Return the value as YAML, with its keys in their given order and without aliases."""
    return yaml.dump(value, Dumper=_Dumper, sort_keys=False)
