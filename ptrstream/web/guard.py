"""Decide who may use the server. This runs before every handler, so a new route cannot forget it."""

import base64
import hmac
import re
import time
from urllib.parse import parse_qs

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from ptrstream.config.sections.web import is_loopback

_HOST = re.compile(r"(?:\[(?P<ipv6>[0-9a-f:.]+)\]|(?P<name>[\w.-]+))(?::(?P<port>[0-9]{1,5}))?", re.ASCII)
_POLICY = (
    "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; object-src 'none'; "
    "base-uri 'none'; form-action 'self'; frame-ancestors 'none'"
)
_HEADERS = {
    "Content-Security-Policy": _POLICY,
    "Cross-Origin-Resource-Policy": "same-origin",
    # With no-referrer, a browser would send our own login form with the origin "null".
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
}
_LOGIN_S = 30 * 86_400
_LOGIN_FORM = """<!doctype html>
<html lang="en"><meta charset="utf-8"><title>ptrstream</title><link rel="icon" href="data:,">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
<style>
form {{ font: 1.1rem system-ui; display: grid; gap: 1rem; max-width: 22rem; margin: 15vh auto; }}
input, button {{ font: inherit; padding: 0.7rem; }}
</style>
<form method="post"><h1>ptrstream</h1><label for="token">{}</label>
<input id="token" name="token" type="password" autocomplete="current-password" required autofocus>
<button>Log in</button></form></html>
"""


def guard(token: str | None) -> Middleware:
    """Return the middleware that refuses requests from other sites, and requests without the token.

    If `token` is None, the server answers only under a loopback name.
    """

    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        host = request.headers.get("Host", "").lower()
        named = _HOST.fullmatch(host)
        # Any site can point its own name at 127.0.0.1, but it cannot know the token.
        # Any port is accepted, because an SSH tunnel changes it.
        if not named or (token is None and not is_loopback(named["ipv6"] or named["name"])):
            raise web.HTTPForbidden(text="ask for this server as 127.0.0.1 or localhost\n")
        if _from_another_site(request, host):
            raise web.HTTPForbidden(text="requests from other sites are refused\n")
        if token is None:
            return await handler(request)
        # Cookies ignore the port, and one machine may serve several instruments.
        cookie_name = f"ptrstream{named['port'] or ''}"
        if request.path == "/" and request.method == "POST":
            return await _log_in(request, token, cookie_name)
        is_logged_in = _is_valid_cookie(request.cookies.get(cookie_name, ""), token)
        if is_logged_in or _equal_secrets(_offered_token(request), token):
            return await handler(request)
        if request.path == "/":
            return _login_form("This station's token")
        # A Basic challenge would make a browser ask in a dialog, at each poll of a page that is logged out.
        scheme = "Bearer" if request.path.startswith(("/api/", "/static/")) else "Basic"
        challenge = {"WWW-Authenticate": f'{scheme} realm="ptrstream"'}
        raise web.HTTPUnauthorized(text="needs the token, as Bearer or password\n", headers=challenge)

    return check


async def add_headers(_: web.Request, response: web.StreamResponse) -> None:
    """Add the security headers to a response."""
    response.headers.update(_HEADERS)
    response.headers.setdefault("Cache-Control", "no-store")


def _from_another_site(request: web.Request, host: str) -> bool:
    origin = request.headers.get("Origin")
    if origin is not None and origin.lower() not in (f"http://{host}", f"https://{host}"):
        return True
    # An image or a script is fetched without an Origin. A link to the page is welcome from anywhere.
    is_link = request.method == "GET" and request.path == "/"
    return request.headers.get("Sec-Fetch-Site", "none") not in ("none", "same-origin") and not is_link


async def _log_in(request: web.Request, token: str, cookie_name: str) -> web.Response:
    fields = parse_qs((await request.read()).decode("ascii", "replace"))
    if not _equal_secrets(fields.get("token", [""])[0].strip(), token):
        return _login_form("That is not the token. Try again")
    response = web.Response(status=303, headers={"Location": "./"})
    value = _login_cookie(str(int(time.time()) + _LOGIN_S), token)
    secure = request.headers.get("Origin", "").startswith("https:")
    response.set_cookie(cookie_name, value, max_age=_LOGIN_S, httponly=True, samesite="Strict", secure=secure)
    return response


def _login_form(label: str) -> web.Response:
    challenge = {"WWW-Authenticate": 'Bearer realm="ptrstream"'}
    return web.Response(
        status=401, text=_LOGIN_FORM.format(label), content_type="text/html", headers=challenge
    )


def _login_cookie(until_s: str, token: str) -> str:
    """Return a cookie that is valid until `until_s`. It is signed, not stored, so it survives a restart."""
    return f"{until_s}.{hmac.new(token.encode(), f'login until {until_s}'.encode(), 'sha256').hexdigest()}"


def _is_valid_cookie(text: str, token: str) -> bool:
    until = re.match(r"[0-9]{1,12}", text)
    return bool(
        until and int(until[0]) > time.time() and _equal_secrets(text, _login_cookie(until[0], token))
    )


def _equal_secrets(offered: str, secret: str) -> bool:
    return offered.isascii() and hmac.compare_digest(offered, secret)


def _offered_token(request: web.Request) -> str:
    """Return the bearer token of a request, or the password of its basic authentication."""
    scheme, _, value = request.headers.get("Authorization", "").partition(" ")
    try:
        if scheme.lower() == "basic":
            return base64.b64decode(value).partition(b":")[2].decode("ascii")
        return value.strip() if scheme.lower() == "bearer" else ""
    except ValueError:
        return ""
