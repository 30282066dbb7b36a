"""Alerts as HTTP POSTs."""

import base64
import http.client
import os
import ssl
import urllib.request
from urllib.parse import quote, unquote_to_bytes, urlsplit

from monitor import __version__
from monitor.errors import InputError
from monitor.notify.notice import Notice
from monitor.notify.transport import Transport, Undelivered, encoded, refusal

_TIMEOUT_S = 10
_CONTENT_TYPES = {"json": "application/json", "voevent": "application/xml"}


class Webhook(Transport):
    def __init__(self, url: str, format_name: str) -> None:
        try:
            parts = urlsplit(url)
            usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            usable = False
        if not usable:
            raise InputError("its URL should be like https://host/path")
        user, _, host = parts.netloc.rpartition("@")
        self._url = quote(parts._replace(netloc=host).geturl(), safe="%/:?#[]@!$&'()*+,;=")
        self._format = format_name
        self._headers = {
            "Content-Type": _CONTENT_TYPES[format_name],
            "User-Agent": f"glitch-monitor/{__version__}",
        }
        if user:
            pair = unquote_to_bytes(user if ":" in user else f"{user}:")
            self._headers["Authorization"] = f"Basic {base64.b64encode(pair).decode()}"
        # A proxy would see the whole of a plain URL, and a redirect would carry the password off
        # or turn the POST into a GET. So only https goes by a proxy, and no redirect is followed.
        proxies = {kind: at for kind, at in urllib.request.getproxies().items() if kind == "https"}
        self._opener = urllib.request.OpenerDirector()
        self._opener.add_handler(urllib.request.ProxyHandler(proxies))
        self._opener.add_handler(urllib.request.HTTPHandler())
        self._opener.add_handler(urllib.request.HTTPSHandler())

    def send(self, notice: Notice) -> None:
        headers = self._headers | {"Idempotency-Key": f"{notice['id']}.{notice['record_number']}"}
        request = urllib.request.Request(self._url, encoded(notice, self._format), headers)
        try:
            with self._opener.open(request, timeout=_TIMEOUT_S) as response:
                status = response.status
        except (OSError, http.client.HTTPException) as error:
            raise Undelivered(_explain(getattr(error, "reason", None) or error)) from None
        if not 200 <= status < 300:
            raise refusal(status)


def _explain(error: object) -> str:
    if isinstance(error, TimeoutError):
        return f"no answer in {_TIMEOUT_S} s"
    if isinstance(error, ssl.SSLCertVerificationError):
        return "the receiver's certificate is not trusted"
    if isinstance(error, ssl.SSLError):
        return "TLS failed"
    if isinstance(error, OSError) and error.errno:
        # The resolver's codes are the negative ones.
        return os.strerror(error.errno).lower() if error.errno > 0 else "its host was not found"
    return "no proper HTTP answer came"
