"""The Compose file. The services come last in the file, so that more can be appended."""

from textwrap import indent
from typing import Any

from .containers import PLANT_GRACE, SETTINGS, Container, to_yaml
from .layout import BROKER, Site, bracketed

COMPOSE = "compose.yaml"


def heading(site: Site) -> str:
    """Return the start of the Compose file, up to the key under which the services follow."""
    return (
        "# docker compose up --detach\n"
        "# Each container reads its own folder as `user`, who must own this bundle.\n"
        f"{to_yaml({'name': site.project})}services:\n"
    )


def service(site: Site, container: Container) -> str:
    """Return a container's entry under `services`, indented and ready to append."""
    volumes = [f"./{container.folder}:{SETTINGS}:ro"]
    if container.output:
        volumes.append(f"./{container.output.folder}:{container.output.path}")
    keys: dict[str, Any] = {
        "image": site.image_for(container.part),
        "entrypoint": container.command[:1],
        "command": container.command[1:],
        "working_dir": container.workdir,
        "user": site.owner,
        "volumes": volumes,
        "tmpfs": ["/tmp"],
        "read_only": True,
        "cap_drop": ["ALL"],
        "security_opt": ["no-new-privileges:true"],
        "init": True,
    }
    if keys["image"] != site.image:  # a missing small image is built from the full image
        keys["build"] = {"context": "image", "args": {"PART": container.part, "ORIGIN": site.image}}
    if container.role == "broker":
        keys["ports"] = [f"{bracketed(site.listen)}:{site.port}:{site.port}"]
    else:
        keys["depends_on"] = [BROKER]
    if container.role == "plant":  # not restarted, so that `pnpgrid stop` ends the experiment
        keys["stop_grace_period"] = f"{PLANT_GRACE}s"
    else:
        keys["restart"] = "unless-stopped"
    return indent(to_yaml({container.name: keys}), "  ")
