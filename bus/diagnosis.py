"""Why a connection to the broker failed, and what to check."""

import socket
import ssl
from ipaddress import ip_address

from .address import Address

# OpenSSL's codes for a certificate that does not verify.
_OUT_OF_DATE = (9, 10)  # not yet valid, or expired
_OTHER_HOST = (62, 64)  # for another host name, or for another IP address
_BAD_FORM = range(78, 95)  # checks of form, which Python makes from 3.13 on


class RefusedError(ConnectionError):
    """The broker answered, and did not let us in."""


class SubscriptionError(ConnectionError):
    """The broker let us in, but refused `topics`, or hung up when we subscribed to them."""

    def __init__(self, topics: list[str], *, hung_up: bool = False) -> None:
        super().__init__()
        self.topics, self.hung_up = topics, hung_up


def _is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _explain_refused_login(error: RefusedError, address: Address) -> str:
    if "unavailable" in str(error).lower():
        return f"it cannot serve clients now ({error}); in a cluster, most nodes must be up"
    check = "add --username and --password-file"
    if address.username:
        secret = "its password" if address.password else "add its password (--password-file)"
        check = f'check the user name "{address.username}", and {secret}'
    return f"it refused us ({error}); {check}"


def _explain_refused_subscription(error: SubscriptionError, address: Address) -> str:
    who = f'the user "{address.username}"' if address.username else "anonymous clients"
    answer = "hung up on" if error.hung_up else "refused"
    text = (
        f"it let us in, but {answer} the subscription to {' and '.join(error.topics)}; check that "
        f"its access rules let {who} read there, and that --grid and --id are the right ones"
    )
    if any("." in topic for topic in error.topics):
        text += ". Some brokers also take no dot in a topic: choose a name without one"
    return text


def _explain_no_listener(address: Address) -> str:
    if _is_loopback(address.host):
        return "connection refused; is it running? `pnpgrid broker` starts one"
    return (
        "connection refused; either it is not running, or it listens only to its own machine, as "
        f"most do by default: start it as `pnpgrid broker --listen 0.0.0.0 --port {address.port}`, "
        f"or give Mosquitto the line `listener {address.port}`"
    )


def _explain_untrusted_certificate(error: ssl.SSLCertVerificationError, address: Address) -> str:
    hint = "give the authority that signed it with --ca"
    if error.verify_code in _OUT_OF_DATE:
        hint = "check this machine's date, and the certificate's"
    elif error.verify_code in _OTHER_HOST:
        hint = f"it is not for {address.host}, so use a host name that it lists"
    elif error.verify_code in _BAD_FORM:
        hint = (
            "from 3.13 on, Python holds certificates to RFC 5280. Issue the authority's again with "
            "keyUsage=critical,keyCertSign and basicConstraints=critical,CA:true, and both with "
            "key identifiers; `pnpgrid bundle` makes such certificates"
        )
    return f"its certificate is not trusted ({error.verify_message.rstrip('.')}); {hint}"


def _explain_hang_up(address: Address) -> str:
    hint = f"it may need TLS ({address.tls_scheme})"
    if address.tls:
        if address.cert:
            problem = f"not accept the client certificate {address.cert}"
        else:
            problem = "need a client certificate (--cert, --key)"
        hint = f"it may {problem}, or have no TLS on this port"
    if address.path:
        hint += f". Also check that this port takes WebSockets, at the path {address.path}"
    else:
        hint += ". If this port takes WebSockets, write ws:// or wss://"
    return f"it closed the connection; {hint}"


def _is_certificate_alert(reason: str) -> bool:
    """Return whether an OpenSSL reason is an alert by which a broker rejects our certificate."""
    if reason.endswith(("_ALERT_DECRYPT_ERROR", "_ALERT_HANDSHAKE_FAILURE")):
        return True
    return "_ALERT_" in reason and ("CERTIFICATE" in reason or "UNKNOWN_CA" in reason)


def explain(error: OSError, address: Address) -> str:
    """Return a sentence that tells the user why connecting failed, and what to check.

    One cause must always give the same text, since a client that keeps trying reports each new
    text. A broker that rejects a certificate sends an alert and hangs up, and the client may see
    either first. So those two errors share a text.
    """
    reason = str(getattr(error, "reason", ""))
    hung_up = isinstance(error, ConnectionError | ssl.SSLEOFError | ssl.SSLZeroReturnError)
    if isinstance(error, RefusedError):
        cause = _explain_refused_login(error, address)
    elif isinstance(error, SubscriptionError):
        cause = _explain_refused_subscription(error, address)
    elif isinstance(error, ConnectionRefusedError):
        cause = _explain_no_listener(address)
    elif isinstance(error, socket.gaierror):
        cause = f"the name {address.host} is unknown"
    elif isinstance(error, TimeoutError):
        cause = "no MQTT answer in time; check the host, the port and any firewall"
    elif isinstance(error, ssl.SSLCertVerificationError):
        cause = _explain_untrusted_certificate(error, address)
    elif hung_up or _is_certificate_alert(reason):
        cause = _explain_hang_up(address)
    elif isinstance(error, ssl.SSLError):
        cause = f"TLS failed ({reason}); check the port, --cert and --key"
    else:
        cause = error.strerror or str(error)
    return f"cannot reach the broker at {address.url}: {cause}"
