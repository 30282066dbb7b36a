"""Alerts for people, by Apprise: chat, mail, pagers."""

import logging
import os
import re

import apprise

from monitor.errors import InputError
from monitor.notify.notice import Notice, body_of, title_of
from monitor.notify.transport import Transport, Undelivered, refusal


class AppriseService(Transport):
    """One URL each: with several, a retry for one of them would page the others again."""

    def __init__(self, url: str) -> None:
        _keep_urls_private()
        asset = apprise.AppriseAsset(app_id="glitch-monitor", http_redirects=False)
        try:
            service = apprise.Apprise.instantiate(url, asset)
        except Exception:  # A parser's own error would quote the URL.
            service = None
        if service is None:
            raise InputError("Apprise does not accept its URL, or lacks a package for that service")
        self._apprise = apprise.Apprise(asset=asset)
        self._apprise.add(service)

    def send(self, notice: Notice) -> None:
        result = self._apprise.notify(
            body_of(notice), title_of(notice), _urgency(notice), apprise.NotifyFormat.TEXT
        )
        if not result:
            said = " ".join(entry.message for entry in result.logs())
            status = re.search(r"error=(\d{3})\b", said)
            if status:
                raise refusal(int(status[1]))
            raise Undelivered("the service was not reached, or refused it")


def _urgency(notice: Notice) -> apprise.NotifyType:
    if notice["state"] != "open":
        return apprise.NotifyType.INFO
    return apprise.NotifyType.WARNING if notice["level"] == "watch" else apprise.NotifyType.FAILURE


def _keep_urls_private() -> None:
    """Out of the log, and away from a proxy, which would see the whole of a plain http URL."""
    for library in ("apprise", "urllib3"):
        logging.getLogger(library).propagate = False
    for name in ("http_proxy", "all_proxy", "HTTP_PROXY", "ALL_PROXY"):
        os.environ.pop(name, None)
