"""Send alerts to people through Apprise, by chat, mail and the like."""

import hashlib
import logging
import os
import queue
import re
from collections import Counter

import apprise

from monitor.errors import InputError
from monitor.notify.channels.deadline import deadline
from monitor.notify.channels.transport import Transport, Undelivered, answered, too_slow
from monitor.notify.notice import Notice
from monitor.notify.text import inert, words_of
from monitor.store.rows import Delivery

# Apprise's own time limit is off, as it would only leave a thread behind.
_ASSET = apprise.AppriseAsset(
    app_id="glitch-monitor", http_redirects=False, async_mode=False, service_timeout=0
)


class AppriseService(Transport):
    """This transport sends to one Apprise URL, which may name several recipients.

    A recipient that has a notice is not sent it again.
    """

    def __init__(self, url: str, limit_s: float) -> None:
        self._url = url
        self._limit_s = limit_s
        self._idle: queue.SimpleQueue[apprise.NotifyBase] = queue.SimpleQueue()
        """These services are free for use.

        Each may hold a login, and serves one thread at a time.
        """
        self._idle.put(service_of(self._url))
        self._failing: frozenset[str] = frozenset()
        """These recipients come last, since one that hangs would keep the rest waiting."""
        self._newest: Counter[str] = Counter()
        """This holds the highest record number that has been tried for each alert."""

    def send(self, delivery: Delivery) -> None:
        try:
            service = self._idle.get_nowait()
        except queue.Empty:
            service = service_of(self._url)
        try:
            failure, passed_over = self._send_except(service, delivery, self._failing)
            if passed_over:
                tried = self._failing - passed_over
                failure = self._send_except(service, delivery, tried)[0] or failure
        finally:
            self._idle.put(service)
        if failure:
            raise Undelivered(f"for some recipients, {failure}") if delivery.reached else failure

    def _send_except(
        self, service: apprise.NotifyBase, delivery: Delivery, others: frozenset[str]
    ) -> tuple[Undelivered | None, set[str]]:
        """Send to all recipients but `others`. Return any failure, and who was passed over."""
        recipients = _Recipients(delivery.reached, others)
        service.is_delivered = recipients.is_skipped  # type: ignore[method-assign]
        service.mark_delivered = recipients.mark  # type: ignore[method-assign]
        sender = apprise.Apprise(asset=_ASSET)
        sender.add(service)
        with deadline(self._limit_s) as limit:
            result = sender.notify(*self._words(delivery.notice), apprise.NotifyFormat.TEXT)
        missed = {recipient for recipient, pieces in recipients.owed.items() if pieces > 0}
        delivery.reached |= recipients.owed.keys() - missed
        self._failing = self._failing.difference(recipients.owed).union(missed)
        if result:
            return None, recipients.passed_over
        status = re.search(r"error=(\d{3})\b", " ".join(entry.message for entry in result.logs()))
        why = answered(int(status[1])) if status else "the service was not reached, or refused it"
        return too_slow(self._limit_s) if limit.passed else Undelivered(why), recipients.passed_over

    def _words(self, notice: Notice) -> tuple[str, str, apprise.NotifyType]:
        name = notice["id"]
        notice = inert(notice)
        self._newest[name] = max(self._newest[name], notice["record_number"])
        is_outdated = notice["record_number"] < self._newest[name]
        title, body = words_of(notice, is_outdated)
        return body, title, apprise.NotifyType.INFO if is_outdated else _urgency(notice)


def service_of(url: str) -> apprise.NotifyBase:
    """Return Apprise's object for the service that a URL names."""
    _keep_urls_private()
    try:
        service = apprise.Apprise.instantiate(url, _ASSET)
    except Exception:  # A parser's own error would quote the URL.
        service = None
    if service is None:
        raise InputError("Apprise does not accept its URL, or lacks a package for that service")
    # The outbox tries again, and must hear of every failure.
    service.retry = 0
    service.optional = False
    return service


class _Recipients:
    """This class tracks who has each piece of a message, as Apprise asks and reports."""

    def __init__(self, reached: frozenset[str], others: frozenset[str]) -> None:
        self._reached = reached
        self._others = others
        self.owed: Counter[str] = Counter()
        self.passed_over: set[str] = set()

    def is_skipped(self, key: object, per_message: bool = False) -> bool:
        recipient = digest_of(key)
        if recipient in self._reached or (per_message and self.owed.get(recipient) == 0):
            return True
        if recipient in self._others:
            self.passed_over.add(recipient)
            return True
        # A bare object stands for a piece of the message, and not for a recipient.
        if type(key) is not object:
            self.owed[recipient] += 1
        return False

    def mark(self, key: object, per_message: bool = False) -> None:
        if (recipient := digest_of(key)) in self.owed:
            self.owed[recipient] -= 1


def digest_of(key: object) -> str:
    """Return a name for a recipient that is safe to store, as its own key may be a token."""
    return hashlib.sha256(repr(key).encode()).hexdigest()[:16]


def _urgency(notice: Notice) -> apprise.NotifyType:
    if notice["state"] != "open":
        return apprise.NotifyType.INFO
    return apprise.NotifyType.WARNING if notice["level"] == "watch" else apprise.NotifyType.FAILURE


def _keep_urls_private() -> None:
    """Keep URLs out of the log, and away from a proxy, which would see all of a plain http one."""
    for library in ("apprise", "urllib3"):
        logging.getLogger(library).propagate = False
    for name in ("http_proxy", "all_proxy", "HTTP_PROXY", "ALL_PROXY"):
        os.environ.pop(name, None)
