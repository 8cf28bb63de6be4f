"""The names of a bundle's files and users. docs/deployment.md describes a bundle's contents.

A DGU's id may be any printable text. But a user name, a folder, a systemd instance, a Compose
service and a Kubernetes object each allow only a few characters. So they are all named by the
`label` of the id. The id itself appears only in agent.args, in the scenario and, percent-encoded,
in the broker's access control list (ACL).
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from ipaddress import ip_address
from typing import NamedTuple

from pnpgrid.lab.inputs.values.text import fingerprint

MANIFEST = "bundle.json"
PLANT = "plant"  # the name of a folder, and of a user of the broker
OPERATOR = "operator"  # likewise
BROKER = "broker"  # a folder, and the broker's host name among containers
ARGUMENTS = "agent.args"
SCENARIO = "scenario.toml"
RUN = "run"  # the start script in each folder
# The files with a client's credentials, by the flag that takes each.
CREDENTIALS = {"password-file": "password", "ca": "ca.crt", "cert": "tls.crt", "key": "tls.key"}

PUBLIC, PROGRAM, SECRET = 0o644, 0o755, 0o600  # file modes

_LONGEST_LABEL = 40  # leaves room for a prefix and a suffix in the 63 characters of a DNS label
_HASH_LENGTH = 12


class File(NamedTuple):
    """A file that is still to be written, with its permissions."""

    content: bytes
    mode: int = PUBLIC


Files = dict[str, File]  # by path


@dataclass(frozen=True)
class Site:
    """The settings of one deployment: where its broker is, and how its containers run."""

    grid: str  # the grid's name
    hosts: tuple[str, ...]  # the names in the broker's certificate; clients use the first
    port: int
    listen: str  # the IP address on which the broker listens
    image: str  # the container image with all of pnpgrid
    owner: str  # the "uid:gid" under which Compose can read the bundle
    agent_image: str | None = None  # without one, agents run `image`

    def image_for(self, part: str) -> str:
        """Return the name of the image that holds a part of pnpgrid (see requirements.PARTS)."""
        if part == "all" or not self.agent_image:
            return self.image
        return f"{self.agent_image}-solver" if part == "solver" else self.agent_image

    @property
    def url(self) -> str:
        """Return the URL at which clients reach the broker."""
        return f"mqtts://{bracketed(self.hosts[0])}:{self.port}"

    @property
    def exposed(self) -> bool:
        """Return whether other machines can reach the broker."""
        return not ip_address(self.listen).is_loopback

    @property
    def project(self) -> str:
        """Return the name of the Compose project and of the Kubernetes namespace."""
        return f"pnpgrid-{label(self.grid)}"


def bracketed(host: str) -> str:
    """Return the host as a URL writes it, with an IPv6 address in brackets."""
    return f"[{host}]" if ":" in host else host


def label(name: str) -> str:
    """Return a form of `name` that is valid as a user name, a folder and a container's name.

    A short name of lower-case letters, digits and single hyphens is plain, and is its own label.
    Any other name gives its plain characters, then "--" and a hash. No plain name contains "--", so
    two names never share a label, even where case is ignored.
    """
    plain = "-".join(re.findall("[a-z0-9]+", name.lower()))
    if plain == name and len(name) <= _LONGEST_LABEL:
        return name
    suffix = f"--{fingerprint(name)[:_HASH_LENGTH]}"
    stem = plain[: _LONGEST_LABEL - len(suffix)].rstrip("-") or "x"
    return stem + suffix


def agent_user(dgu: str) -> str:
    """Return the user name of a DGU's agent at the broker, which also names its container."""
    return f"dgu-{label(dgu)}"


def agent_folder(dgu: str) -> str:
    """Return the folder of a DGU's agent, relative to the bundle."""
    return f"agents/{label(dgu)}"


def lines(*texts: str, mode: int = PUBLIC) -> File:
    """Return a text file with one line for each text."""
    return File("".join(f"{text}\n" for text in texts).encode(), mode)


def script(purpose: str, *commands: str) -> File:
    """Return an executable shell script, in which $here is the script's own folder."""
    here = 'here=$(CDPATH="" cd -- "$(dirname -- "$0")" && pwd)'
    return lines("#!/bin/sh", f"# {purpose}", "set -eu", here, *commands, mode=PROGRAM)


def inside(folder: str, files: Mapping[str, File]) -> Files:
    """Return the same files with their paths moved into `folder`."""
    return {f"{folder}/{name}": file for name, file in files.items()}
