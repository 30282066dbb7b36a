"""Serve the status page's files and its JSON.

The loop's thread only puts references aside. The rest is done on the server's threads, when a
page asks, from those references and from the store.
"""

import json
import time
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from http import HTTPStatus
from importlib.resources import files
from pathlib import Path
from typing import Any

from monitor import __version__
from monitor.alert.messages import interval
from monitor.daemon.http_server import Response, Routes
from monitor.daemon.status_page.alerts import (
    describe_act,
    describe_headline,
    headline_alerts,
    latest_alerts,
)
from monitor.daemon.status_page.events import events_version, latest_events
from monitor.daemon.status_page.evidence import drawn_track, evidence_for
from monitor.daemon.status_page.history import last_hour
from monitor.daemon.status_page.json_values import number
from monitor.daemon.status_page.receipts import undelivered
from monitor.daemon.watch import Watch, Watches
from monitor.errors import InputError
from monitor.records.dates import duration, unix_s
from monitor.records.epoch import UNIX_EPOCH
from monitor.store.coverage import coverage_of
from monitor.store.reader import Results, open_own_results
from monitor.store.set_aside import describe_set_aside
from monitor.store.solutions import kept_solutions
from monitor.store.timing import cadence_of

_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
# However many pages are open, a response is worked out no more often than this.
_NOW_INTERVAL_S = 0.25
_HISTORY_INTERVAL_S = 1.0
# A glitch may stand for days, and its evidence is costly. A new record renews it at once.
_EVIDENCE_INTERVAL_S = 5.0
_MOST_FAULTS = 5
_MOST_ACTS = 20
# This is two months of TOAs, at ten hours a day.
_SPIN_TOAS = 36_000


def page_routes(watches: Watches, source: str) -> Routes:
    def from_store(read: Callable[[Results, Watch], dict[str, Any]]) -> dict[str, Any]:
        watch = watches.shown
        with open_own_results(watch.recorder.folder) as results:
            return {"is_drill": watch.origin.is_drill} | read(results, watch)

    return {
        **_static_routes(),
        "/page/now.json": _cached(lambda: _now(watches, source), _NOW_INTERVAL_S),
        "/page/history.json": _cached(lambda: from_store(_history), _HISTORY_INTERVAL_S),
        "/page/spin.json": _cached(lambda: from_store(_spin), _HISTORY_INTERVAL_S),
        "/page/evidence.json": _cached(
            lambda: from_store(_evidence),
            _EVIDENCE_INTERVAL_S,
            lambda: headline_alerts(watches.shown),
        ),
        "/page/events.json": _cached(lambda: from_store(_events), _HISTORY_INTERVAL_S),
    }


def _now(watches: Watches, source: str) -> dict[str, Any]:
    watch = watches.shown
    condition = watch.condition
    alert_status = watch.alert_status
    limit = watch.glitch_limit
    recent = watch.recent
    test = watch.self_test
    far_hz = number(alert_status.far_hz)
    headline = [describe_headline(watch, alert) for alert in headline_alerts(watch)]
    return {
        "pulsar": watch.origin.settings.pulsar.name,
        "source": source,
        "simulated": watch.origin.simulated,
        "is_drill": watch.origin.is_drill,
        "drill_is_on": bool(watches.drill),
        "real_state": watches.real.condition.state,
        "version": __version__,
        "state": condition.state,
        "reason": condition.reason,
        "is_rejecting": condition.is_rejecting,
        "rejections": condition.rejections,
        "mismatches": list(watch.mismatches.values()),
        "sensitivity": str(watch.sensitivity or ""),
        "glitch_limit": limit and {"size": limit.delta_nu_over_nu, "until_s": unix_s(limit.mjd)},
        "level": alert_status.level.label,
        "open_alerts": [alert for alert in headline if alert["state"] == "open"],
        "headline": headline,
        "undelivered": undelivered({watches.real, watch}),
        "acts": [describe_act(act) for act in reversed(watch.desk.acts[-_MOST_ACTS:])],
        "chance_interval": interval(far_hz) if far_hz is not None else None,
        "background_events": alert_status.background_events,
        "background_live": duration(alert_status.background_live_s),
        "time_scale": watch.time_scale,
        "data_time_s": unix_s(float(recent["mjd"][-1])) if len(recent) else None,
        "self_test": test and {"recovered": test.recovered},
        **watch.describe(),
    }


def _history(results: Results, watch: Watch) -> dict[str, Any]:
    return {
        "hour": last_hour(results),
        "coverage": _coverage(results, watch),
        "alerts": latest_alerts(results),
        "events_version": events_version(results),
        "blind_spacing": cadence_of(results)[1],
        "solutions": [
            {"alert": each.alert, "folder": str(each.folder), "sentences": each.sentences}
            for each in kept_solutions(results)[-1:]
        ],
        "set_aside": describe_set_aside(results.time_by_cause()),
        "faults": [fault["summary"] for fault in reversed(results.faults()[-_MOST_FAULTS:])],
    }


def _coverage(results: Results, watch: Watch) -> dict[str, Any]:
    now_mjd = UNIX_EPOCH.after(time.time()).as_mjd()
    coverage = coverage_of(results, watch.origin.settings.pulsar, now_mjd)
    rising_mjd = coverage.next_rising_mjd
    return asdict(coverage) | {"next_rising_s": rising_mjd and unix_s(rising_mjd)}


def _spin(results: Results, _: Watch) -> dict[str, Any]:
    return {"track": drawn_track(results, _SPIN_TOAS)}


def _evidence(results: Results, watch: Watch) -> dict[str, Any]:
    alerts = headline_alerts(watch)
    return {"evidence": {alert.id: evidence_for(results, alert, watch.profile) for alert in alerts}}


def _events(results: Results, watch: Watch) -> dict[str, Any]:
    return {"events": latest_events(results, watch.profile), "version": events_version(results)}


def _static_routes() -> Routes:
    routes = {}
    for file in (files(__package__) / "static").iterdir():
        if content_type := _TYPES.get(Path(file.name).suffix):
            path = "/" if file.name == "index.html" else f"/page/{file.name}"
            routes[path] = partial(Response, file.read_bytes(), f"{content_type}; charset=utf-8")
    return routes


def _cached(
    answer: Callable[[], dict[str, Any]], interval_s: float, subject: Callable[[], object] = tuple
) -> Callable[[], Response]:
    """Return a route that keeps its response for an interval, or until its subject changes.

    It needs no lock, as the server calls a route from one thread at a time.
    """
    response = Response(b"")
    stale_at_s = 0.0
    last_subject: object = None

    def route() -> Response:
        nonlocal response, stale_at_s, last_subject
        if (new_subject := subject()) != last_subject or time.monotonic() >= stale_at_s:
            last_subject = new_subject
            try:
                body = json.dumps(answer(), separators=(",", ":"), allow_nan=False)
                response = Response(body.encode(), "application/json")
            except InputError:
                status = HTTPStatus.SERVICE_UNAVAILABLE
                response = Response(b"the store cannot be read\n", status=status)
            stale_at_s = time.monotonic() + interval_s
        return response

    return route
