"""Decides which browsers may see and operate the grid.

Any web page that the user has open can make the browser call this server. Such a call is recognised
by its Origin header, which names the foreign page. With DNS rebinding, the foreign page's name
points to this machine. The call is then recognised by its Host header.
"""

import hashlib
import hmac
import socket
from collections.abc import Iterable
from ipaddress import ip_address
from pathlib import Path
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler

_LOGIN = Path(__file__).with_name("login.html")


def _digest(token: str) -> str:
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


class Gate:
    """Checks the host name, the origin and the token of each HTTP request."""

    def __init__(self, token: str | None, names: Iterable[str], port: int) -> None:
        """Allow localhost and `names`. With a token, also allow this machine's own name."""
        self._token_digest = _digest(token) if token else None
        self._cookie_name = f"pnpgrid-{port}"  # a browser shares cookies among a host's ports
        self._names = {"localhost", *(name.lower() for name in names)}
        if token:
            own = socket.gethostname().lower()
            self._names |= {own, f"{own.partition('.')[0]}.local"}

    @web.middleware
    async def admit(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Pass an allowed request to `handler`. Refuse any other, or ask for the token."""
        host, origin = request.headers.get("Host", ""), request.headers.get("Origin")
        if not self._is_allowed_host(host):
            raise web.HTTPForbidden(
                text="This dashboard does not answer to that host name; --allow-host adds one."
            )
        own_origins = (f"http://{host.lower()}", f"https://{host.lower()}")
        if origin is not None and origin.lower() not in own_origins:
            raise web.HTTPForbidden(text="Another site's page may not use this dashboard.")
        if self._token_digest is None or request.path == "/base.css":  # the login page needs it
            return await handler(request)
        if request.path == "/" and "token" in request.query:
            return self._log_in(request.query["token"].strip())
        bearer = request.headers.get("Authorization", "").removeprefix("Bearer ")
        cookie = request.cookies.get(self._cookie_name, "")
        if self._is_token_digest(cookie) or self._is_token_digest(_digest(bearer)):
            return await handler(request)
        if request.path == "/":
            return _login_page(wrong=False)
        raise web.HTTPUnauthorized(text="This dashboard needs its token; reload the page.")

    def _is_allowed_host(self, host: str) -> bool:
        """Return whether a Host header has an allowed name or IP address.

        DNS rebinding cannot use an IP address, so any address is allowed if there is a token.
        Without a token, only loopback addresses are. The port is ignored, because a tunnel may
        change it.
        """
        try:
            name = urlsplit(f"//{host}").hostname or ""
            return (
                name in self._names
                or ip_address(name).is_loopback
                or self._token_digest is not None
            )
        except ValueError:  # an unknown name, which is no IP address either
            return False

    def _is_token_digest(self, digest: str) -> bool:
        return digest.isascii() and hmac.compare_digest(digest, self._token_digest or "")

    def _log_in(self, token: str) -> web.Response:
        """Set a cookie if the token is right, and redirect to the page.

        The redirect removes the token from the address bar, where others might see it.
        """
        digest = _digest(token)
        if not self._is_token_digest(digest):
            return _login_page(wrong=True)
        response = web.Response(status=303, headers={"Location": "./"})
        response.set_cookie(self._cookie_name, digest, httponly=True, samesite="Lax")
        return response


def _login_page(*, wrong: bool) -> web.Response:
    """Return the page that asks for the token. `wrong` shows its message about a wrong token."""
    page = _LOGIN.read_text(encoding="utf-8")
    text = page.replace(" hidden>", ">") if wrong else page
    return web.Response(status=401, text=text, content_type="text/html")
