"""Send alerts as HTTP POSTs."""

import logging
import ssl
from contextlib import closing
from pathlib import Path
from urllib.parse import unquote_to_bytes, urlsplit

import requests
import requests.adapters

from monitor.errors import InputError
from monitor.notify.channels.http import USER_AGENT, exchange
from monitor.notify.channels.transport import Encoder, Transport
from monitor.store.rows import Delivery

_CONTENT_TYPES = {"json": "application/json", "voevent": "application/xml"}


class Webhook(Transport):
    def __init__(self, url: str, format_name: str, encode: Encoder, limit_s: float) -> None:
        logging.getLogger("urllib3").propagate = False  # urllib3 would log the URL.
        try:
            parts = urlsplit(url)
            usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
            user, _, host = parts.netloc.rpartition("@")
            self._url = parts._replace(netloc=host).geturl()
            requests.Request("POST", self._url).prepare()
        except ValueError:
            usable = False
        if not usable:
            raise InputError("its URL should be like https://host/path")
        name, _, password = map(unquote_to_bytes, user.partition(":"))
        self._login = requests.auth.HTTPBasicAuth(name, password) if user else None
        self._encode = encode
        self._limit_s = limit_s
        self._headers = USER_AGENT | {"Content-Type": _CONTENT_TYPES[format_name]}
        # A proxy would see the whole of a plain URL.
        proxies = requests.utils.get_environ_proxies(self._url)
        self._proxies = {kind: at for kind, at in proxies.items() if kind == "https"}

    def send(self, delivery: Delivery) -> None:
        _, name, record_number = delivery.key
        headers = self._headers | {"Idempotency-Key": f"{name}.{record_number}"}
        body = self._encode(delivery.notice)
        request = requests.Request("POST", self._url, headers, data=body, auth=self._login)
        exchange(lambda: self._post(request.prepare()), self._limit_s)

    def _post(self, request: requests.PreparedRequest) -> requests.Response:
        """Send a request through a bare adapter, which reads no body and follows no redirect.

        A redirect would carry the password off, or turn the POST into a GET.
        """
        with closing(requests.adapters.HTTPAdapter()) as adapter:
            response = adapter.send(
                request,
                stream=True,
                timeout=self._limit_s,
                verify=_trusted(),
                proxies=self._proxies,
            )
            response.close()
        return response


def _trusted() -> str | bool:
    """Return the path of the system's certificate authorities, or else True for certifi's.

    An observatory keeps its own authority among the system's.
    """
    paths = ssl.get_default_verify_paths()
    filled = paths.capath and any(Path(paths.capath).iterdir())
    return paths.cafile or (paths.capath if filled else None) or True
