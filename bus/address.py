"""Where a broker is, and how to prove who we are."""

import os
import ssl
from dataclasses import dataclass, field, replace
from urllib.parse import urlsplit

from .errors import BadInputError

DEFAULT_URL = "mqtt://127.0.0.1:1883"
_PORTS = {"mqtt": 1883, "mqtts": 8883}
_LONGEST = 4096  # characters in a user name or a password


@dataclass(frozen=True)
class Address:
    host: str
    port: int
    tls: bool = False
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    ca: str | None = None
    cert: str | None = None
    key: str | None = None
    others: tuple[tuple[str, int], ...] = ()  # the hosts and ports of a cluster's other nodes

    @property
    def url(self) -> str:
        scheme = "mqtts" if self.tls else "mqtt"
        return ",".join(
            f"{scheme}://{f'[{host}]' if ':' in host else host}:{port}"
            for host, port in ((self.host, self.port), *self.others)
        )

    def nodes(self) -> list["Address"]:
        """An address for each node, in the order in which they are tried."""
        places = (self.host, self.port), *self.others
        return [replace(self, host=host, port=port, others=()) for host, port in places]

    def tls_context(self) -> ssl.SSLContext | None:
        if not self.tls:
            return None
        context = ssl.create_default_context(cafile=self.ca)
        if self.cert:
            context.load_cert_chain(self.cert, self.key, password="")  # never prompt
        return context

    def environment(self) -> dict[str, str]:
        """The variables that give a child process this address, with no secret in its arguments."""
        values = {
            "BROKER": self.url,
            "USERNAME": self.username,
            "PASSWORD": self.password,
            "PASSWORD_FILE": None,
            "CA": self.ca,
            "CERT": self.cert,
            "KEY": self.key,
        }
        return {f"PNPGRID_{name}": value or "" for name, value in values.items()}


def _setting(value: str | None, name: str) -> str | None:
    return value or os.environ.get(f"PNPGRID_{name}") or None


def _split(url: str) -> tuple[str, int, bool]:
    try:
        parts = urlsplit(url if "://" in url else f"mqtt://{url}")
        port = _PORTS[parts.scheme] if parts.port is None else parts.port
        if parts.scheme in _PORTS and parts.hostname and port and parts.path in ("", "/"):
            parts.hostname.encode("idna")
            if " " not in parts.hostname and not parts.hostname.isdigit():  # such as a lone port
                return parts.hostname, port, parts.scheme == "mqtts"
    except (ValueError, KeyError):
        pass
    raise BadInputError(
        f"--broker {url!r} is not a broker's address; write mqtt://HOST:PORT, or mqtts:// for TLS"
    )


def _split_all(urls: str) -> tuple[list[tuple[str, int]], bool]:
    if "@" in urls:  # and so the URL is not repeated in the message
        raise BadInputError(
            "--broker must not hold a user name or password, since a URL gets logged; "
            "use --username with --password-file or PNPGRID_PASSWORD"
        )
    nodes = [_split(url.strip()) for url in urls.split(",")]
    if len({tls for _, _, tls in nodes}) > 1:
        raise BadInputError(
            "--broker mixes addresses with and without TLS; start every one with mqtts://, or none"
        )
    return list(dict.fromkeys((host, port) for host, port, _ in nodes)), nodes[0][2]


def _read_password(path: str) -> str:
    try:
        with open(path, encoding="utf-8-sig") as file:
            return file.readline(_LONGEST + 1).rstrip("\r\n")
    except OSError as error:
        raise BadInputError(f"--password-file {path}: {error.strerror}") from None
    except UnicodeError:
        raise BadInputError(f"--password-file {path} is not UTF-8 text") from None


def _check_files(address: Address, files: dict[str, str | None]) -> None:
    """Load the TLS files now, and say which one is at fault."""
    for flag, path in files.items():
        try:
            if path:
                open(path, "rb").close()
        except OSError as error:
            raise BadInputError(f"--{flag} {path}: {error.strerror}") from None
    try:
        replace(address, cert=None).tls_context()
    except OSError:
        raise BadInputError(f"--ca {address.ca} holds no certificate in PEM form") from None
    try:
        address.tls_context()
    except OSError as error:
        if not address.key:
            problem = "must hold a certificate and its unencrypted key in PEM form; or add --key"
        elif getattr(error, "reason", None) in ("KEY_VALUES_MISMATCH", "NO_CERTIFICATE_ASSIGNED"):
            problem = f"does not belong to --key {address.key}"
        else:
            problem = f"and --key {address.key} must be in PEM form, with the key unencrypted"
        raise BadInputError(f"--cert {address.cert} {problem}") from None


def resolve(
    broker: str | None = None,
    *,
    username: str | None = None,
    password_file: str | None = None,
    ca: str | None = None,
    cert: str | None = None,
    key: str | None = None,
) -> Address:
    """Build an address. What is not given comes from PNPGRID_BROKER, PNPGRID_USERNAME and so on."""
    (first, *others), tls = _split_all(_setting(broker, "BROKER") or DEFAULT_URL)
    password_file = _setting(password_file, "PASSWORD_FILE")
    password = _read_password(password_file) if password_file else _setting(None, "PASSWORD")
    files = {"ca": _setting(ca, "CA"), "cert": _setting(cert, "CERT"), "key": _setting(key, "KEY")}
    username = _setting(username, "USERNAME")
    address = Address(
        *first, tls, username, password, files["ca"], files["cert"], files["key"], tuple(others)
    )
    if password and not address.username:
        raise BadInputError("a password needs a user name; add --username or PNPGRID_USERNAME")
    if address.key and not address.cert:
        raise BadInputError("--key needs its certificate; add --cert")
    given = ", ".join(f"--{flag} {path}" for flag, path in files.items() if path)
    if given and not tls:
        raise BadInputError(f"{given}: TLS files need a broker address that starts with mqtts://")
    for name, text in (("user name", address.username), ("password", password)):
        if text and (len(text) > _LONGEST or any("\ud800" <= c <= "\udfff" for c in text)):
            raise BadInputError(f"the {name} must be UTF-8 text of at most {_LONGEST} characters")
    _check_files(address, files)
    return address
