"""Turn a notice into a page, as every pager needs. Apprise only reads each pager's URL."""

import threading
from abc import abstractmethod
from collections.abc import Container
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import requests

from monitor.notify.channels.http import USER_AGENT, exchange
from monitor.notify.channels.transport import Transport
from monitor.notify.incidents import Incident
from monitor.notify.notice import Notice, level_of
from monitor.notify.text import inert, words_of
from monitor.records.alerts import Level
from monitor.store.rows import Delivery


@dataclass(frozen=True)
class Page:
    """A page is one message of an incident, in the form that every pager needs."""

    notice: Notice
    key: str
    title: str
    body: str
    level: Level
    """This is the incident's level, which is NONE once it closes."""
    step: str
    is_first: bool

    @property
    def needs_incident(self) -> bool:
        """Return whether an incident must be opened for this page to be read.

        A pager drops the close of an incident that is not open.
        """
        return self.step != "close" or self.is_first or self.notice["state"] == "retracted"


class Pager(Transport):
    """A pager is a service that holds an incident open until it is sent a close."""

    keeps_incidents = True

    def __init__(self, service: Any, options: dict[str, Any], limit_s: float) -> None:
        """Keep Apprise's object for the URL, and the options that the URL itself gives."""
        self._service = service
        self._options = options
        self._limit_s = limit_s
        self._changes: dict[str, Incident] = {}
        """This holds the last change of level that the pager has received, by incident key."""
        self._lock = threading.Lock()

    @abstractmethod
    def _send_page(self, page: Page, delivery: Delivery) -> None:
        """Make the service's requests for one message, or raise Undelivered."""

    def send(self, delivery: Delivery) -> None:
        is_sent = False
        try:
            self._send_page(self._page_of(delivery.notice), delivery)
            is_sent = True
        finally:
            if is_sent or delivery.reached:
                self.recall(delivery.notice)

    def recall(self, notice: Notice) -> None:
        incident: Incident = notice["incident"]
        with self._lock:
            last = self._changes.get(incident["key"], incident)
            if incident["step"] != "update" and incident["number"] >= last["number"]:
                self._changes[incident["key"]] = incident

    def _page_of(self, notice: Notice) -> Page:
        incident: Incident = notice["incident"]
        last = self._changes.get(incident["key"], incident)
        is_outdated = incident["number"] < last["number"]
        title, body = words_of(inert(notice), is_outdated)
        # A fixed key would join tests to real incidents, so a key in the URL is only a prefix.
        given = (self._options.get(name) or "" for name in ("dedup", "alias", "entity_id"))
        prefix = "".join(given).strip("/ ")[:128]
        key = f"{prefix}-{incident['key']}" if prefix else incident["key"]
        is_first = incident["number"] == 1
        page = Page(notice, key, title, body, level_of(incident), incident["step"], is_first)
        if is_outdated:
            page = replace(page, level=level_of(last), step="update", is_first=False)
        if notice["alert_tense"] == "archival":
            page = replace(page, level=min(page.level, Level.WATCH))
        return page

    def _request(
        self,
        method: str,
        url: str,
        *,
        headers: dict[str, str] | None = None,
        expected: Container[int] = (),
        **content: Any,
    ) -> requests.Response:
        request = partial(
            requests.request,
            method,
            url,
            headers=USER_AGENT | (headers or {}),
            timeout=self._limit_s,
            verify=self._service.verify_certificate,
            allow_redirects=False,
            **content,
        )
        return exchange(request, self._limit_s, expected)


def without_blanks(fields: dict[str, Any]) -> dict[str, Any]:
    """Leave out the fields that have no value, since no service documents a null."""
    return {name: value for name, value in fields.items() if value}
