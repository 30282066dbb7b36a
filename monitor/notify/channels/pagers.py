"""Open, update and close incidents at four pagers, which Apprise alone cannot do."""

import copy
import time
from http import HTTPStatus
from typing import Any
from urllib.parse import quote

from apprise import NotifyType
from apprise.plugins import url_to_dict
from apprise.plugins.opsgenie import OPSGENIE_API_LOOKUP
from apprise.plugins.pagerduty import PAGERDUTY_API_LOOKUP
from apprise.plugins.pushover import PUSHOVER_SEND_TO_ALL, PushoverPriority

from monitor.notify.channels.apprise import AppriseService, digest_of, service_of
from monitor.notify.channels.pager import Page, Pager, without_blanks
from monitor.notify.channels.transport import Transport, Undelivered, too_slow
from monitor.records.alerts import Level
from monitor.store.rows import Delivery

# A PagerDuty service that goes by severity wakes someone for `error` and `critical` alone.
_PAGERDUTY_SEVERITIES = {Level.WATCH: "warning", Level.WARNING: "error", Level.GLITCH: "critical"}
_PAGERDUTY_LONGEST_SUMMARY = 1024

_OPSGENIE_PRIORITIES = {
    Level.NONE: "P5",
    Level.WATCH: "P3",
    Level.WARNING: "P2",
    Level.GLITCH: "P1",
}
_OPSGENIE_LONGEST_MESSAGE = 130
_OPSGENIE_FIRST_POLL_S = 0.2

_SPLUNK_LONGEST_NAME = 255

_PUSHOVER_CANCEL_URL = "https://api.pushover.net/1/receipts/cancel_by_tag/{}.json"
# Pushover stops after 50 repeats, so these last nearly as long as it allows.
_PUSHOVER_RETRY_S = 120
_PUSHOVER_EXPIRE_S = 6000
_PUSHOVER_LONGEST_TITLE = 250
_PUSHOVER_LONGEST_MESSAGE = 1024


class PagerDuty(Pager):
    """This pager keeps incidents at PagerDuty, through its Events API v2."""

    def _send_page(self, page: Page, delivery: Delivery) -> None:
        service = self._service
        links = filter(None, [service.click, page.notice.get("status_page")])
        summary = f"{page.title}. {page.notice['additional_info']}"
        severity = (service.severity or _PAGERDUTY_SEVERITIES[page.level]) if page.level else "info"
        payload = {
            "summary": summary[:_PAGERDUTY_LONGEST_SUMMARY],
            "severity": severity,
            "source": self._options.get("source") or page.notice.get("mission", "glitch-monitor"),
            "component": self._options.get("component") or page.notice["pulsar"],
            "group": service.group,
            "class": service.class_id,
            "custom_details": {"message": page.body} | service.details,
        }
        event = {
            "routing_key": service.integration_key,
            "dedup_key": page.key,
            "payload": without_blanks(payload),
            "client": "glitch-monitor",
            "links": [{"href": link} for link in links],
        }
        url = PAGERDUTY_API_LOOKUP[service.region_name]
        if page.needs_incident:
            self._request("POST", url, json=event | {"event_action": "trigger"})
        if page.step == "close":
            self._request("POST", url, json=event | {"event_action": "resolve"})


class Opsgenie(Pager):
    """This pager keeps incidents at Opsgenie, which calls them alerts, through its Alert API v2."""

    def _send_page(self, page: Page, delivery: Delivery) -> None:
        author = without_blanks({"source": "glitch-monitor", "user": self._service.user})
        note = author | {"note": page.body}
        message = {"message": page.title[:_OPSGENIE_LONGEST_MESSAGE]}
        priority = {"priority": self._priority(page.level)}
        # Creating an alert that is open only adds to its count, and is needed in case someone has
        # closed ours by hand.
        if page.needs_incident and not self._do("POST", "", self._alert(page) | author | message):
            raise Undelivered("Opsgenie did not create the alert")

        def act(method: str, action: str, content: dict[str, Any]) -> bool:
            path = f"/{quote(page.key, safe='')}/{action}?identifierType=alias"
            return self._do(method, path, content)

        if page.step == "close":
            act("POST", "close", note)  # A failure means that the alert is closed already.
        elif not (page.is_first and page.step == "raise"):
            is_updated = act("POST", "notes", note)
            if page.step != "update":
                is_updated |= act("PUT", "message", message)
                act("PUT", "priority", priority)
            if not is_updated:
                raise Undelivered("Opsgenie did not update the alert")
            if page.step == "raise":
                # This fails if nobody has acknowledged the alert, which does no harm.
                act("POST", "unacknowledge", author)

    def _alert(self, page: Page) -> dict[str, Any]:
        fields = {
            "alias": page.key,
            "description": page.body,
            "priority": self._priority(page.level),
            "responders": self._service.targets,
            "entity": self._service.entity,
            "details": self._service.details,
            "tags": self._options.get("tags"),
        }
        return without_blanks(fields)

    def _priority(self, level: Level) -> str:
        given = self._options.get("priority")
        if not (given and level):
            return _OPSGENIE_PRIORITIES[level]
        # Apprise counts its words up from `low`, and Opsgenie's highest priority is P1.
        number = self._service.priority
        return f"P{6 - number if given.isalpha() else number}"

    def _do(self, method: str, path: str, content: dict[str, Any]) -> bool:
        """Make a request, which Opsgenie only queues, and poll to return whether it worked."""
        url = OPSGENIE_API_LOOKUP[self._service.region_name]
        login = {"Authorization": f"GenieKey {self._service.apikey}"}
        queued = self._request(method, url + path, headers=login, json=content).json()
        status_url = f"{url}/requests/{quote(queued['requestId'], safe='')}"
        expected = HTTPStatus.NOT_FOUND, HTTPStatus.FORBIDDEN
        until_s = time.monotonic() + self._limit_s
        rest_s = _OPSGENIE_FIRST_POLL_S
        while time.monotonic() < until_s:
            status = self._request("GET", status_url, headers=login, expected=expected)
            if status.status_code == HTTPStatus.FORBIDDEN:
                return True  # A key with no right to read can learn no more.
            if status.ok:
                return bool(status.json()["data"]["success"])
            time.sleep(rest_s)
            rest_s *= 1.5
        raise too_slow(self._limit_s)


class SplunkOnCall(Pager):
    """This pager keeps incidents at Splunk On-Call, once VictorOps, through its REST endpoint."""

    def _send_page(self, page: Page, delivery: Delivery) -> None:
        service = self._service
        alert = {
            "entity_id": page.key,
            "message_type": self._message_type(page),
            "entity_display_name": page.title[:_SPLUNK_LONGEST_NAME],
            "state_message": page.body,
            "monitoring_tool": "glitch-monitor",
        }
        url = service.notify_url.format(apikey=service.apikey, routing_key=service.routing_key)
        if self._request("POST", url, json=alert).json().get("result") != "success":
            raise Undelivered("Splunk On-Call did not take it")

    def _message_type(self, page: Page) -> str:
        """Return a page's message type. The timeline shows all, so late news needs no incident."""
        if page.step == "close":
            return "INFO" if page.is_first else "RECOVERY"
        if self._service.action in ("info", "warning", "critical"):
            return str(self._service.action.upper())
        urgency = NotifyType.WARNING if page.level == Level.WATCH else NotifyType.FAILURE
        return str(self._service.mapping[urgency])


class Pushover(Pager):
    """This pager uses Pushover, which repeats an emergency until acknowledged or cancelled."""

    def _send_page(self, page: Page, delivery: Delivery) -> None:
        failures = []
        for form in self._forms(page):
            recipient = digest_of(("account" if "device" in form else "group", form["user"]))
            if recipient in delivery.reached:
                continue
            try:
                self._send_form(page, form, digest_of((page.key, recipient)))
                delivery.reached |= {recipient}
            except Undelivered as failure:
                failures.append(failure)
        if failures and delivery.reached:
            raise Undelivered(f"for some recipients, {failures[0]}")
        if failures:
            raise failures[0]

    def _send_form(self, page: Page, form: dict[str, Any], tag: str) -> None:
        """Send to one recipient. Each has its own tag, so a retry for one silences no other."""
        if page.step in ("lower", "close") and not page.is_first:
            self._request("POST", _PUSHOVER_CANCEL_URL.format(tag), data={"token": form["token"]})
        if form.get("device") == PUSHOVER_SEND_TO_ALL:
            del form["device"]
        tags = {"tags": tag} if "retry" in form else {}
        self._request("POST", self._service.notify_url, data=form | tags)

    def _forms(self, page: Page) -> list[dict[str, Any]]:
        """Return the form for each recipient. Apprise fills them in, and encrypts them if asked."""
        service = copy.copy(self._service)
        if page.step != "raise":
            service.priority = min(service.priority, PushoverPriority.NORMAL)
        elif "priority" not in self._options and page.level > Level.WATCH:
            service.priority = PushoverPriority.EMERGENCY
            service.interval = self._options.get("interval", _PUSHOVER_RETRY_S)
            service.expire = self._options.get("expire", _PUSHOVER_EXPIRE_S)
        # A long message loses its last lines, and with them the page's address.
        service.supplemental_url = service.supplemental_url or page.notice.get("status_page")
        forms: list[dict[str, Any]] = []
        service._send = forms.append
        service.send(page.body[:_PUSHOVER_LONGEST_MESSAGE], page.title[:_PUSHOVER_LONGEST_TITLE])
        if not forms:
            raise Undelivered("its URL names no device or group that Pushover could have")
        return forms


_PAGERS = {
    "NotifyPagerDuty": PagerDuty,
    "NotifyOpsgenie": Opsgenie,
    "NotifySplunk": SplunkOnCall,
    "NotifyPushover": Pushover,
}


def transport_for(url: str, limit_s: float) -> Transport:
    """Return the pager that an Apprise URL names, or else Apprise's own service."""
    service = service_of(url)
    if pager := _PAGERS.get(type(service).__name__):
        return pager(service, url_to_dict(url), limit_s)  # type: ignore[abstract, no-untyped-call]
    return AppriseService(url, limit_s)
