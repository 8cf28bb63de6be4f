"""Who may see and operate the grid.

Any page that the user has open can make the browser call this server. Such a call bears that
page's Origin, or, if its name was rebound to this machine, that page's name as its Host.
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
    def __init__(self, token: str | None, names: Iterable[str], port: int) -> None:
        """Without a token, only this machine's loopback names are answered to."""
        self._key = _digest(token) if token else None
        self._cookie = f"pnpgrid-{port}"  # a browser shares cookies among a host's ports
        self._names = {"localhost", *(name.lower() for name in names)}
        if token:
            own = socket.gethostname().lower()
            self._names |= {own, f"{own.partition('.')[0]}.local"}

    @web.middleware
    async def admit(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        host, origin = request.headers.get("Host", ""), request.headers.get("Origin")
        if not self._is_ours(host):
            raise web.HTTPForbidden(
                text="This dashboard does not answer to that host name; --allow-host adds one."
            )
        if origin is not None and origin.lower() not in (
            f"{scheme}://{host.lower()}" for scheme in ("http", "https")
        ):
            raise web.HTTPForbidden(text="Another site's page may not use this dashboard.")
        if self._key is None or request.path == "/base.css":
            return await handler(request)
        if request.path == "/" and "token" in request.query:
            return self._log_in(request.query["token"].strip())
        bearer = request.headers.get("Authorization", "").removeprefix("Bearer ")
        if self._fits(request.cookies.get(self._cookie, "")) or self._fits(_digest(bearer)):
            return await handler(request)
        if request.path == "/":
            return _login_page(wrong=False)
        raise web.HTTPUnauthorized(text="This dashboard needs its token; reload the page.")

    def _is_ours(self, host: str) -> bool:
        """An address cannot be rebound, and a tunnel may change the port."""
        try:
            name = urlsplit(f"//{host}").hostname or ""
            return name in self._names or ip_address(name).is_loopback or self._key is not None
        except ValueError:
            return False

    def _fits(self, key: str) -> bool:
        return key.isascii() and hmac.compare_digest(key, self._key or "")

    def _log_in(self, token: str) -> web.Response:
        """Trade the token for a cookie, which takes it off the address bar and the projector."""
        if not self._fits(key := _digest(token)):
            return _login_page(wrong=True)
        response = web.Response(status=303, headers={"Location": "./"})
        response.set_cookie(self._cookie, key, httponly=True, samesite="Lax")
        return response


def _login_page(*, wrong: bool) -> web.Response:
    page = _LOGIN.read_text(encoding="utf-8")
    text = page.replace(" hidden>", ">") if wrong else page
    return web.Response(status=401, text=text, content_type="text/html")
