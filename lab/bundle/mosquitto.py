"""The broker's folder: Mosquitto's configuration, password file and access control list (ACL).

A client needs a certificate from the bundle's authority to connect. Its password then proves which
user it is, and the ACL lists all that this user may do. Mosquitto grants any subscription, but
delivers only what the ACL lets the subscriber read. It silently drops a message that the ACL does
not let the sender write.
"""

import hashlib
import os
from base64 import b64encode

from pnpgrid.bus.broker import APPARMOR_HINT
from pnpgrid.bus.limits import MAX_REPORT
from pnpgrid.bus.topics import NUDGE, Topics

from .authority import Authority
from .layout import BROKER, OPERATOR, PLANT, RUN, SECRET, Files, Site, agent_user, lines, script

ACL = "acl"
PASSWORDS = "passwords"
CONTAINER_CONFIG = "container.conf"

_ROUNDS = 101  # Mosquitto's own default; the passwords are random, and far too long to guess
_APPARMOR_ADVICE = (
    'profile="${APPARMOR_PROFILES:-/etc/apparmor.d}"',
    'if [ -f "$profile/mosquitto" ] && ! grep -qsF "$here/" "$profile/local/mosquitto"; then',
    "    cat >&2 <<END",
    f"If Mosquitto cannot open its files: {APPARMOR_HINT}. Add the line",
    '    "$here/**" r,',
    "to $profile/local/mosquitto, and run: sudo apparmor_parser -r $profile/mosquitto",
    "END",
    "fi",
)


def password_entry(user: str, password: str) -> str:
    """Return a line of the password file: PBKDF2 with SHA-512, as `mosquitto_passwd` writes it."""
    salt = os.urandom(12)
    digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _ROUNDS)
    return f"{user}:$7${_ROUNDS}${b64encode(salt).decode()}${b64encode(digest).decode()}"


def _rules(user: str, read: list[str], write: list[str]) -> list[str]:
    reads = [f"topic read {topic}" for topic in read]
    writes = [f"topic write {topic}" for topic in write]
    return ["", f"user {user}", *reads, *writes]


def agent_rules(grid: str, dgu: str) -> list[str]:
    """Return the ACL's lines for an agent: it may use its own topics, and read sigma."""
    topics = Topics(grid)
    return _rules(agent_user(dgu), read=[topics.sigma, topics.down(dgu)], write=[topics.up(dgu)])


def _config(port: int, listen: str, *more: str) -> list[str]:
    """Return the lines of a Mosquitto configuration. `more` holds additional settings."""
    return [
        "# The paths are relative, so start Mosquitto in this folder.",
        *more,
        "allow_anonymous false",
        f"password_file {PASSWORDS}",
        f"acl_file {ACL}",
        "set_tcp_nodelay true",
        f"max_packet_size {MAX_REPORT}",
        "",
        f"listener {port} {listen}",
        "cafile ca.crt",
        "certfile tls.crt",
        "keyfile tls.key",
        "require_certificate true",
    ]


def broker_files(site: Site, authority: Authority, passwords: list[str]) -> Files:
    """Return the files of the broker's folder. `passwords` holds the password file's lines.

    The ACL has the rules of the plant and the operator. The agents' rules are appended later.
    """
    topics = Topics(site.grid)
    replies = topics.replies + "+"
    rules = [
        "# Whatever is not listed is forbidden. Names in topics are percent-encoded.",
        *_rules(PLANT, read=[topics.everything], write=[topics.everything, NUDGE]),
        *_rules(
            OPERATOR, read=[topics.sigma, topics.telemetry, replies], write=[topics.request, NUDGE]
        ),
    ]
    # Started by root, Mosquitto would become another user before it reads root's files.
    user = ["user root"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    hosts = dict.fromkeys([*site.hosts, BROKER, "localhost", "127.0.0.1", "::1"])
    return {
        **authority.issue(BROKER, hosts),
        ACL: lines(*rules, mode=SECRET),
        PASSWORDS: lines(*passwords, mode=SECRET),
        "mosquitto.conf": lines(*_config(site.port, site.listen, *user)),
        CONTAINER_CONFIG: lines(
            "# Only for a container, where Compose or Kubernetes decides who reaches the port.",
            *_config(site.port, "0.0.0.0"),
        ),
        RUN: script(
            "Runs the broker. SIGHUP makes it read the passwords and the ACL again.",
            'cd "$here"',
            'PATH="$PATH:/usr/sbin:/usr/local/sbin"',
            *_APPARMOR_ADVICE,
            'exec mosquitto -c mosquitto.conf "$@"',
        ),
    }
