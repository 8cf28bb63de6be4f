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
DATA = "/data"
PLANT_GRACE = 60  # s in which a stopped plant may close and summarise its run


class Container(NamedTuple):
    name: str
    role: str  # "broker", "plant" or "agent"
    command: list[str]
    folder: str  # of the bundle: the only one that it sees
    files: list[str]  # those in it that it reads
    workdir: str = SETTINGS
    output: tuple[str, str] | None = None  # a folder of the bundle, and where it is mounted
    part: str = "all"  # of pnpgrid, that its image must hold


def _read(files: Iterable[str]) -> list[str]:
    return sorted(set(files) - {RUN})


def _broker_flag(site: Site) -> str:
    return f"--broker=mqtts://{BROKER}:{site.port}"


def broker_container(files: Iterable[str]) -> Container:
    return Container(BROKER, "broker", ["mosquitto", "-c", CONTAINER_CONFIG], BROKER, _read(files))


def plant_container(site: Site, files: Iterable[str], flags: list[str]) -> Container:
    command = [
        *("pnpgrid", "plant", f"{SETTINGS}/{SCENARIO}", *flags, "--duration=forever"),
        *(_broker_flag(site), f"--username={PLANT}"),
        *(f"--{flag}={SETTINGS}/{name}" for flag, name in CREDENTIALS.items()),
    ]
    return Container(PLANT, "plant", command, PLANT, _read(files), DATA, ("runs", f"{DATA}/runs"))


def agent_container(site: Site, dgu: str, files: Iterable[str], part: str) -> Container:
    log = f"--log={DATA}/logs/agent-{label(dgu)}.jsonl"
    command = ["pnpgrid", "agent", f"@{ARGUMENTS}", _broker_flag(site), log]
    output = f"logs/{label(dgu)}", f"{DATA}/logs"
    return Container(
        agent_user(dgu), "agent", command, agent_folder(dgu), _read(files), output=output, part=part
    )


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True  # two parts of one file are written at different times


def to_yaml(value: Any) -> str:
    return yaml.dump(value, Dumper=_Dumper, sort_keys=False)
