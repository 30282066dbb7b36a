"""What the status page is told.

The stream's thread only puts references aside. The rest is done on the server's threads, when a
page asks, from those references and from the store.
"""

import json
import threading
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
from monitor.daemon.drills import Streams
from monitor.daemon.http_server import Response, Routes
from monitor.daemon.status_page.alerts import (
    describe_act,
    describe_headline,
    headline_alerts,
    latest_alerts,
    latest_captures,
)
from monitor.daemon.status_page.events import events_version, latest_events
from monitor.daemon.status_page.evidence import drawn_track, evidence_for
from monitor.daemon.status_page.history import last_hour
from monitor.daemon.status_page.json_values import number
from monitor.daemon.status_page.receipts import undelivered
from monitor.daemon.stream import Stream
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
# However many pages are open, an answer is worked out no more often than this.
_NOW_INTERVAL_S, _HISTORY_INTERVAL_S = 0.25, 1.0
# A glitch may stand for days, and its evidence is costly. A new record renews it at once.
_EVIDENCE_INTERVAL_S = 5.0
_MOST_FAULTS = 5
_MOST_ACTS = 20
# Two months, at ten hours a day.
_SPIN_TOAS = 36_000


def page_routes(streams: Streams, source: str) -> Routes:
    return {
        **_static_routes(),
        "/page/now.json": _rationed(lambda: _now(streams, source), _NOW_INTERVAL_S),
        "/page/history.json": _rationed(lambda: _history(streams.shown), _HISTORY_INTERVAL_S),
        "/page/spin.json": _rationed(lambda: _spin(streams.shown), _HISTORY_INTERVAL_S),
        "/page/evidence.json": _rationed(
            lambda: _evidence(streams.shown),
            _EVIDENCE_INTERVAL_S,
            lambda: headline_alerts(streams.shown),
        ),
        "/page/events.json": _rationed(lambda: _events(streams.shown), _HISTORY_INTERVAL_S),
    }


def _now(streams: Streams, source: str) -> dict[str, Any]:
    stream = streams.shown
    condition, alert_status, limit = stream.condition, stream.alert_status, stream.glitch_limit
    recent, test, far_hz = stream.recent, stream.self_test, number(alert_status.far_hz)
    headline = [describe_headline(stream, alert) for alert in headline_alerts(stream)]
    return {
        "pulsar": stream.origin.settings.pulsar.name,
        "source": source,
        "simulated": stream.origin.simulated,
        "is_drill": stream.origin.is_drill,
        "drill_is_on": bool(streams.drill),
        "real_state": streams.real.condition.state,
        "version": __version__,
        "state": condition.state,
        "reason": condition.reason,
        "is_rejecting": condition.is_rejecting,
        "rejections": condition.rejections,
        "mismatches": list(stream.mismatches.values()),
        "sensitivity": str(stream.sensitivity or ""),
        "glitch_limit": limit and {"size": limit.delta_nu_over_nu, "until_s": unix_s(limit.mjd)},
        "compares_nights": stream.pipeline.compares_nights,
        "level": alert_status.level.label,
        "open_alerts": [alert for alert in headline if alert["state"] == "open"],
        "headline": headline,
        "undelivered": undelivered({streams.real, stream}),
        "captures": latest_captures(stream),
        "capture_notes": stream.capture.notes,
        "acts": [describe_act(act) for act in reversed(stream.acts[-_MOST_ACTS:])],
        "chance_interval": interval(far_hz) if far_hz is not None else None,
        "background_events": alert_status.background_events,
        "background_live": duration(alert_status.background_live_s),
        "time_scale": stream.time_scale,
        "data_time_s": unix_s(float(recent["mjd"][-1])) if len(recent) else None,
        "self_test": test and {"recovered": test.recovered},
        "waterfall": stream.waterfall.picture(stream.profile),
    }


def _history(stream: Stream) -> dict[str, Any]:
    with open_own_results(stream.recorder.folder) as results:
        return {
            "is_drill": stream.origin.is_drill,
            "hour": last_hour(results),
            "coverage": _coverage(results, stream),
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


def _coverage(results: Results, stream: Stream) -> dict[str, Any]:
    now_mjd = UNIX_EPOCH.after(time.time()).as_mjd()
    coverage = coverage_of(results, stream.origin.settings.pulsar, now_mjd)
    rising_mjd = coverage.next_rising_mjd
    return asdict(coverage) | {"next_rising_s": rising_mjd and unix_s(rising_mjd)}


def _spin(stream: Stream) -> dict[str, Any]:
    with open_own_results(stream.recorder.folder) as results:
        return {"is_drill": stream.origin.is_drill, "track": drawn_track(results, _SPIN_TOAS)}


def _evidence(stream: Stream) -> dict[str, Any]:
    alerts = headline_alerts(stream)
    with open_own_results(stream.recorder.folder) as results:
        evidence = {alert.id: evidence_for(results, alert, stream.profile) for alert in alerts}
    return {"is_drill": stream.origin.is_drill, "evidence": evidence}


def _events(stream: Stream) -> dict[str, Any]:
    with open_own_results(stream.recorder.folder) as results:
        return {
            "is_drill": stream.origin.is_drill,
            "events": latest_events(results, stream.profile),
            "version": events_version(results),
        }


def _static_routes() -> Routes:
    routes = {}
    for file in (files(__package__) / "static").iterdir():
        if content_type := _TYPES.get(Path(file.name).suffix):
            path = "/" if file.name == "index.html" else f"/page/{file.name}"
            routes[path] = partial(Response, file.read_bytes(), f"{content_type}; charset=utf-8")
    return routes


def _rationed(
    answer: Callable[[], dict[str, Any]], interval_s: float, subject: Callable[[], object] = tuple
) -> Callable[[], Response]:
    """Return a route that keeps its answer for an interval, or until its subject changes."""
    lock = threading.Lock()
    response = Response(b"")
    stale_at_s = 0.0
    last_subject: object = None

    def route() -> Response:
        nonlocal response, stale_at_s, last_subject
        with lock:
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
