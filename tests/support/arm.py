"""Debian's Python for an ARM machine, unpacked from its packages and run under QEMU."""

import os
import subprocess
from importlib.util import find_spec
from pathlib import Path

from support import ROOT

EMULATORS = {"arm64": "qemu-aarch64-static", "armhf": "qemu-arm-static"}
_PACKAGES = ("python3-minimal", "libpython3-stdlib", "python3-msgpack")
_PURE = ("paho", "structlog", "typing_extensions")  # the same on every machine


def _unpack(architecture, root):
    """apt works on lists of its own here, so the machine's are left alone."""
    apt = root.with_name(f"apt-{architecture}")
    for folder in ("lists/partial", "archives/partial"):
        (apt / folder).mkdir(parents=True, exist_ok=True)
    (apt / "status").touch()
    settings = {
        "APT::Architecture": architecture,
        "APT::Architectures": architecture,
        "Dir::State": apt,
        "Dir::State::status": apt / "status",
        "Dir::Cache": apt,
        "Debug::NoLocking": "true",
    }
    get = ["apt-get", "-qq", *(f"-o{key}={value}" for key, value in settings.items())]
    subprocess.run([*get, "update"], check=False)  # a source of the machine's may be out of reach
    subprocess.run([*get, "install", "-dy", "--no-install-recommends", *_PACKAGES], check=True)
    for package in (apt / "archives").glob("*.deb"):
        subprocess.run(["dpkg-deb", "--extract", package, root], check=True)
    for link in (path for path in root.rglob("*") if path.is_symlink()):
        if (target := link.readlink()).is_absolute():
            link.unlink()
            link.symlink_to(root / target.relative_to("/"))


def arm_python(architecture, folder):
    """The command and the environment of a Python that has an agent's needs, and no more."""
    _unpack(architecture, root := folder / architecture)
    (package := folder / "modules" / "pnpgrid").mkdir(parents=True)
    for part in ("agents", "bus", "lab"):
        (package / part).symlink_to(ROOT / part)
    for name in _PURE:
        spec = find_spec(name)
        source = Path(next(iter(spec.submodule_search_locations or [spec.origin])))
        (package.parent / source.name).symlink_to(source)
    environment = {
        **os.environ,
        "PYTHONHOME": str(root / "usr"),
        "PYTHONPATH": f"{package.parent}:{root}/usr/lib/python3/dist-packages",
        "PYTHONPYCACHEPREFIX": str(folder / "compiled"),
    }
    return [EMULATORS[architecture], "-L", root, root / "usr/bin/python3", "-S"], environment
