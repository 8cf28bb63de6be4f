"""Starting a broker: Mosquitto where it is installed, else iotcore, which comes in a wheel."""

import logging
import os
import shutil
import socket
import sys
from pathlib import Path

from .errors import BadInputError, RunError
from .limits import MAX_REPORT

KINDS = ("mosquitto", "iotcore")
LOOPBACK = "127.0.0.1"
# A hint for the user when Mosquitto does not start.
APPARMOR_HINT = (
    "on Ubuntu, AppArmor lets Mosquitto read its configuration only under /etc/mosquitto"
)

# rumqttd, the broker in iotcore, keeps delivered messages in a log for each subscription: by
# default up to 1 GB each. A subscriber that falls further behind than the log loses messages.
# A logged message also keeps alive the whole buffer that it arrived in. So the topics with small
# or rare messages get shorter logs.
_IOTCORE_CONFIG = """
id = 0

[router]
max_connections = 10010
max_outgoing_packet_count = 200
max_segment_size = 1048576
max_segment_count = 2

[router.custom_segment."pnpgrid/+/sigma"]
max_segment_size = 4096
max_segment_count = 2

[router.custom_segment."pnpgrid/+/dgu/+/down"]
max_segment_size = 65536
max_segment_count = 2

[v4.1]
name = "v4"
listen = "{host}:{port}"
next_connection_delay_ms = 1

[v4.1.connections]
connection_timeout_ms = 60000
max_payload_size = {max_payload}
max_inflight_count = 100
dynamic_filters = true
"""


def find_mosquitto() -> str | None:
    """Return the path of the Mosquitto program, or None if it is not installed."""
    # Debian puts it in /usr/sbin, which is not on an ordinary user's PATH.
    return shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin:/usr/local/sbin")


def choose_kind(wanted: str | None) -> str:
    """Return the kind of broker to start: `wanted`, or by default Mosquitto if it is installed."""
    if wanted == "mosquitto" and not find_mosquitto():
        raise BadInputError("Mosquitto is not installed; install it, or choose iotcore")
    return wanted or ("mosquitto" if find_mosquitto() else "iotcore")


def claim_port(host: str, port: int) -> int:
    """Return `port` if it is free, or any free port if `port` is 0. Raises RunError otherwise.

    The port is not kept open, so another program can still take it.
    """
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((host, port))
        except OSError as error:
            raise RunError(
                f"cannot listen on {host} port {port}: {(error.strerror or '').lower()}; "
                "stop what is using it, or choose another port"
            ) from None
        _, free_port = probe.getsockname()
        return int(free_port)


def broker_command(kind: str, host: str, port: int, folder: Path) -> list[str]:
    """Write a configuration to `folder`, and return the command for a broker without login."""
    if kind == "iotcore":
        config = folder / "iotcore.toml"
        config.write_text(_IOTCORE_CONFIG.format(host=host, port=port, max_payload=MAX_REPORT))
        return [sys.executable, "-P", "-m", __name__, str(config)]
    settings = [
        f"listener {port} {host}",
        "allow_anonymous true",
        "set_tcp_nodelay true",
        f"max_packet_size {MAX_REPORT}",
        "log_type error",
        "log_type warning",
    ]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        settings.append("user root")  # a change of user would cancel the parent-death signal
    config = folder / "mosquitto.conf"
    config.write_text("\n".join(settings) + "\n")
    return [find_mosquitto() or "mosquitto", "-c", str(config)]


if __name__ == "__main__":
    from iotcore.iotcore import IotCoreBroker

    logging.getLogger("rumqttd").setLevel(logging.CRITICAL)  # it logs every packet as an error
    # The native class runs in this process. iotcore.Broker would start a second process.
    IotCoreBroker(config_path=sys.argv[1]).run_forever()
