"""Where a broker is, and the credentials with which a client logs in."""

import os
import ssl
from dataclasses import dataclass, field, replace
from typing import NamedTuple
from urllib.parse import quote, urlsplit

from .errors import BadInputError

DEFAULT_URL = "mqtt://127.0.0.1:1883"
_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
_DEFAULT_PATH = "/mqtt"  # of a WebSocket
_MAX_CREDENTIAL = 4096  # characters in a user name or a password


@dataclass(frozen=True)
class Address:
    """A broker, or the nodes of a cluster, with credentials. `resolve` builds a checked address."""

    host: str
    port: int
    tls: bool = False
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    ca: str | None = None  # the file of the authority that signed the broker's certificate
    cert: str | None = None  # the file of the client's certificate
    key: str | None = None  # the file of the client's private key, unless `cert` holds it
    others: tuple[tuple[str, int], ...] = ()  # the hosts and ports of a cluster's other nodes
    path: str | None = None  # of the WebSocket that carries MQTT; None for plain TCP

    @property
    def tls_scheme(self) -> str:
        """Return how this address would begin with TLS."""
        return "wss://" if self.path else "mqtts://"

    @property
    def url(self) -> str:
        """Return the URLs of all nodes, joined by commas as `--broker` takes them."""
        scheme = "ws" if self.path else "mqtt"
        if self.tls:
            scheme += "s"
        urls = []
        for host, port in ((self.host, self.port), *self.others):
            url_host = f"[{host}]" if ":" in host else host  # an IPv6 address needs brackets
            urls.append(f"{scheme}://{url_host}:{port}{self.path or ''}")
        return ",".join(urls)

    def nodes(self) -> list["Address"]:
        """Return an address for each node, in the order in which the nodes are tried."""
        places = (self.host, self.port), *self.others
        return [replace(self, host=host, port=port, others=()) for host, port in places]

    def tls_context(self) -> ssl.SSLContext | None:
        """Load the TLS files into a context, or return None without TLS. May raise OSError."""
        if not self.tls:
            return None
        context = ssl.create_default_context(cafile=self.ca)
        if self.cert:
            context.load_cert_chain(self.cert, self.key, password="")  # never prompt
        return context

    def environment(self) -> dict[str, str]:
        """Return the environment variables that pass this address on to a child process.

        They keep the password out of the child's arguments, which other users can read.
        """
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


class _Node(NamedTuple):
    """What one URL says."""

    host: str
    port: int
    tls: bool
    path: str | None


def _setting(value: str | None, name: str) -> str | None:
    """Return `value`, or else the variable PNPGRID_<name>. Empty text counts as not given."""
    return value or os.environ.get(f"PNPGRID_{name}") or None


def _parse_url(url: str) -> _Node:
    """Return the node that a URL names, or raise BadInputError. The scheme may be left out."""
    try:
        parts = urlsplit(url if "://" in url else f"mqtt://{url}")
        port = _DEFAULT_PORTS[parts.scheme] if parts.port is None else parts.port
        path = None
        if parts.scheme in ("ws", "wss"):
            path = quote(parts.path or _DEFAULT_PATH, safe="/%")
            if parts.query:
                path += f"?{quote(parts.query, safe='=&%/+:')}"
        is_path_valid = path or parts.path in ("", "/")
        if parts.scheme in _DEFAULT_PORTS and parts.hostname and port and is_path_valid:
            parts.hostname.encode("idna")  # raises a ValueError if it cannot be a host name
            # A host name of digits alone is most likely a port that was given without its host.
            if " " not in parts.hostname and not parts.hostname.isdigit():
                return _Node(parts.hostname, port, tls=parts.scheme in ("mqtts", "wss"), path=path)
    except (ValueError, KeyError):
        pass
    raise BadInputError(
        f"--broker {url!r} is not a broker's address; write mqtt://HOST:PORT, or mqtts:// for TLS. "
        "For WebSockets, write ws://HOST:PORT/PATH or wss://"
    )


def _parse_urls(urls: str) -> list[_Node]:
    """Return the nodes of URLs that are joined by commas, in order and without repeats."""
    if "@" in urls:  # checked first, since the other messages would repeat the password
        raise BadInputError(
            "--broker must not hold a user name or password, since a URL gets logged; "
            "use --username with --password-file or PNPGRID_PASSWORD"
        )
    nodes = [_parse_url(url.strip()) for url in urls.split(",")]
    if len({node.tls for node in nodes}) > 1:
        raise BadInputError(
            "--broker mixes addresses with and without TLS; start every one with mqtts://, or none"
        )
    if len({node.path for node in nodes}) > 1:
        raise BadInputError("--broker's addresses must all have the same scheme and the same path")
    return list(dict.fromkeys(nodes))


def _read_password(path: str) -> str:
    """Return the first line of a password file, or raise BadInputError."""
    try:
        with open(path, encoding="utf-8-sig") as file:
            return file.readline(_MAX_CREDENTIAL + 1).rstrip("\r\n")
    except OSError as error:
        raise BadInputError(f"--password-file {path}: {error.strerror}") from None
    except UnicodeError:
        raise BadInputError(f"--password-file {path} is not UTF-8 text") from None


def _check_tls_files(address: Address, files: dict[str, str | None]) -> None:
    """Load the TLS files, and raise a BadInputError that names the file at fault, if any."""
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


def _has_surrogates(text: str) -> bool:
    """Return whether text has the code points that Python uses for bytes that are not UTF-8."""
    return any("\ud800" <= char <= "\udfff" for char in text)


def resolve(
    broker: str | None = None,
    *,
    username: str | None = None,
    password_file: str | None = None,
    ca: str | None = None,
    cert: str | None = None,
    key: str | None = None,
) -> Address:
    """Return the address that the flags describe, or raise BadInputError.

    What is not given comes from the variables PNPGRID_BROKER, PNPGRID_USERNAME and so on. The
    password and the TLS files are read here, but the broker is not contacted.
    """
    first, *others = _parse_urls(_setting(broker, "BROKER") or DEFAULT_URL)
    password_file = _setting(password_file, "PASSWORD_FILE")
    password = _read_password(password_file) if password_file else _setting(None, "PASSWORD")
    files = {"ca": _setting(ca, "CA"), "cert": _setting(cert, "CERT"), "key": _setting(key, "KEY")}
    address = Address(
        host=first.host,
        port=first.port,
        tls=first.tls,
        username=_setting(username, "USERNAME"),
        password=password,
        ca=files["ca"],
        cert=files["cert"],
        key=files["key"],
        others=tuple((node.host, node.port) for node in others),
        path=first.path,
    )
    if password and not address.username:
        raise BadInputError("a password needs a user name; add --username or PNPGRID_USERNAME")
    if address.key and not address.cert:
        raise BadInputError("--key needs its certificate; add --cert")
    given = ", ".join(f"--{flag} {path}" for flag, path in files.items() if path)
    if given and not address.tls:
        raise BadInputError(
            f"{given}: TLS files need a broker address that starts with {address.tls_scheme}"
        )
    for name, text in (("user name", address.username), ("password", password)):
        if text and (len(text) > _MAX_CREDENTIAL or _has_surrogates(text)):
            raise BadInputError(
                f"the {name} must be UTF-8 text of at most {_MAX_CREDENTIAL} characters"
            )
    _check_tls_files(address, files)
    return address
