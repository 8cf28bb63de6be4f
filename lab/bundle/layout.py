"""The names in a bundle. docs/deployment.md describes what is in it.

An id is any printable text, while a user name, a folder, a systemd instance, a Compose service and
a Kubernetes object each allow a different few characters. So each is named by the id's `label`,
and the id itself appears only in agent.args, in the scenario and, percent-encoded, in the ACL.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from ipaddress import ip_address
from typing import NamedTuple

from pnpgrid.lab.inputs.values.text import fingerprint

MANIFEST = "bundle.json"
PLANT = "plant"  # a folder and a user, like OPERATOR
OPERATOR = "operator"
BROKER = "broker"  # a folder, and the broker's host name among containers
ARGUMENTS = "agent.args"
SCENARIO = "scenario.toml"
RUN = "run"
# What a client's folder holds, by the flag that takes it.
CREDENTIALS = {"password-file": "password", "ca": "ca.crt", "cert": "tls.crt", "key": "tls.key"}

PUBLIC, PROGRAM, SECRET = 0o644, 0o755, 0o600

_LONGEST = 40  # leaves room for a prefix and a suffix in the 63 characters of a DNS label


class File(NamedTuple):
    content: bytes
    mode: int = PUBLIC


Files = dict[str, File]  # by path


@dataclass(frozen=True)
class Site:
    """Where a grid's broker is."""

    grid: str
    hosts: tuple[str, ...]  # the names in its certificate; clients use the first
    port: int
    listen: str
    image: str
    owner: str  # the "uid:gid" under which Compose can read the bundle
    agent_image: str | None = None  # without one, agents run `image`

    def image_for(self, part: str) -> str:
        if part == "all" or not self.agent_image:
            return self.image
        return self.agent_image + "-solver" * (part == "solver")

    @property
    def url(self) -> str:
        return f"mqtts://{bracketed(self.hosts[0])}:{self.port}"

    @property
    def exposed(self) -> bool:
        return not ip_address(self.listen).is_loopback

    @property
    def project(self) -> str:
        return f"pnpgrid-{label(self.grid)}"


def bracketed(host: str) -> str:
    return f"[{host}]" if ":" in host else host


def label(name: str) -> str:
    """The name itself if it is plain, else what is plain in it, "--" and a hash.

    No plain name holds "--", so two names never share a label, not even where case is ignored.
    """
    plain = "-".join(re.findall("[a-z0-9]+", name.lower()))
    if plain == name and len(name) <= _LONGEST:
        return name
    return f"{plain[: _LONGEST - 14].rstrip('-') or 'x'}--{fingerprint(name)[:12]}"


def agent_user(dgu: str) -> str:
    """Also the name of its container."""
    return f"dgu-{label(dgu)}"


def agent_folder(dgu: str) -> str:
    return f"agents/{label(dgu)}"


def lines(*texts: str, mode: int = PUBLIC) -> File:
    return File("".join(f"{text}\n" for text in texts).encode(), mode)


def script(purpose: str, *commands: str) -> File:
    """A shell script, in which $here is its own folder."""
    here = 'here=$(CDPATH="" cd -- "$(dirname -- "$0")" && pwd)'
    return lines("#!/bin/sh", f"# {purpose}", "set -eu", here, *commands, mode=PROGRAM)


def inside(folder: str, files: Mapping[str, File]) -> Files:
    return {f"{folder}/{name}": file for name, file in files.items()}
