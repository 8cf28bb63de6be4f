"""Why a connection to the broker failed, and what to check."""

import socket
import ssl
from ipaddress import ip_address

from .address import Address

# By OpenSSL's codes for a certificate that does not verify.
_OUT_OF_DATE = (9, 10)
_OTHER_HOST = (62, 64)
_STRICT = range(78, 95)  # checks of form, which Python makes from 3.13 on


class RefusedError(ConnectionError):
    """The broker answered, and did not let us in."""


class SubscriptionError(ConnectionError):
    """The broker let us in, but said no to these topics, or hung up when we asked for them."""

    def __init__(self, topics: list[str], *, hung_up: bool = False) -> None:
        super().__init__()
        self.topics, self.hung_up = topics, hung_up


def _is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _no_login(error: RefusedError, address: Address) -> str:
    if "unavailable" in str(error).lower():
        return f"it cannot serve clients now ({error}); in a cluster, most nodes must be up"
    check = "add --username and --password-file"
    if address.username:
        secret = "its password" if address.password else "add its password (--password-file)"
        check = f'check the user name "{address.username}", and {secret}'
    return f"it refused us ({error}); {check}"


def _no_subscription(error: SubscriptionError, address: Address) -> str:
    who = f'the user "{address.username}"' if address.username else "anonymous clients"
    answer = "hung up on" if error.hung_up else "refused"
    text = (
        f"it let us in, but {answer} the subscription to {' and '.join(error.topics)}; check that "
        f"its access rules let {who} read there, and that --grid and --id are the right ones"
    )
    if any("." in topic for topic in error.topics):
        text += ". Some brokers also take no dot in a topic: choose a name without one"
    return text


def _no_listener(address: Address) -> str:
    if _is_loopback(address.host):
        return "connection refused; is it running? `pnpgrid broker` starts one"
    return (
        "connection refused; either it is not running, or it listens only to its own machine, as "
        f"most do by default: start it as `pnpgrid broker --listen 0.0.0.0 --port {address.port}`, "
        f"or give Mosquitto the line `listener {address.port}`"
    )


def _untrusted(error: ssl.SSLCertVerificationError, address: Address) -> str:
    hint = "give the authority that signed it with --ca"
    if error.verify_code in _OUT_OF_DATE:
        hint = "check this machine's date, and the certificate's"
    elif error.verify_code in _OTHER_HOST:
        hint = f"it is not for {address.host}, so use a host name that it lists"
    elif error.verify_code in _STRICT:
        hint = (
            "from 3.13 on, Python holds certificates to RFC 5280. Issue the authority's again with "
            "keyUsage=critical,keyCertSign and basicConstraints=critical,CA:true, and both with "
            "key identifiers; `pnpgrid bundle` makes such certificates"
        )
    return f"its certificate is not trusted ({error.verify_message.rstrip('.')}); {hint}"


def _hung_up(address: Address) -> str:
    hint = "it may need TLS (mqtts://)"
    if address.tls:
        need = f"not accept the client certificate {address.cert}"
        need = need if address.cert else "need a client certificate (--cert, --key)"
        hint = f"it may {need}, or have no TLS on this port"
    return f"it closed the connection; {hint}"


def explain(error: OSError, address: Address) -> str:
    """One cause must always give one text, since a client that keeps trying reports each new text.

    A broker that rejects a certificate sends an alert and hangs up, and either may be seen first.
    """
    reason = str(getattr(error, "reason", ""))
    alerted = "_ALERT_" in reason and ("CERTIFICATE" in reason or "UNKNOWN_CA" in reason)
    alerted |= reason.endswith(("_ALERT_DECRYPT_ERROR", "_ALERT_HANDSHAKE_FAILURE"))
    if isinstance(error, RefusedError):
        cause = _no_login(error, address)
    elif isinstance(error, SubscriptionError):
        cause = _no_subscription(error, address)
    elif isinstance(error, ConnectionRefusedError):
        cause = _no_listener(address)
    elif isinstance(error, socket.gaierror):
        cause = f"the name {address.host} is unknown"
    elif isinstance(error, TimeoutError):
        cause = "no MQTT answer in time; check the host, the port and any firewall"
    elif isinstance(error, ssl.SSLCertVerificationError):
        cause = _untrusted(error, address)
    elif alerted or isinstance(error, ConnectionError | ssl.SSLEOFError | ssl.SSLZeroReturnError):
        cause = _hung_up(address)
    elif isinstance(error, ssl.SSLError):
        cause = f"TLS failed ({reason}); check the port, --cert and --key"
    else:
        cause = error.strerror or str(error)
    return f"cannot reach the broker at {address.url}: {cause}"
