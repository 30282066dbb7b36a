"""What the status page is told.

The stream's thread only puts references aside. The rest is done on the server's threads, when a
page asks, from those references and from the store.
"""

import json
import threading
import time
from collections.abc import Callable
from functools import partial
from http import HTTPStatus
from importlib.resources import files
from pathlib import Path
from typing import Any

from monitor import __version__
from monitor.alert.messages import interval
from monitor.daemon.drills import Streams
from monitor.daemon.http_server import Response, Routes
from monitor.daemon.status_page.alerts import latest_alerts, open_alerts
from monitor.daemon.status_page.events import events_version, latest_events
from monitor.daemon.status_page.history import last_hour
from monitor.daemon.status_page.json_values import number, numbers
from monitor.daemon.stream import Stream
from monitor.errors import InputError
from monitor.records.dates import duration, unix_s
from monitor.store.reader import open_own_results
from monitor.store.set_aside import describe_set_aside
from monitor.store.solutions import kept_solutions
from monitor.store.timing import cadence_of, track_of

_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
# However many pages are open, an answer is worked out no more often than this.
_NOW_INTERVAL_S, _HISTORY_INTERVAL_S = 0.25, 1.0
_MOST_FAULTS = 5
# Of two months, at ten hours a day.
_SPIN_POINTS, _SPIN_TOAS = 600, 36_000


def page_routes(streams: Streams, source: str) -> Routes:
    return {
        **_static_routes(),
        "/page/now.json": _rationed(lambda: _now(streams, source), _NOW_INTERVAL_S),
        "/page/history.json": _rationed(lambda: _history(streams.shown), _HISTORY_INTERVAL_S),
        "/page/spin.json": _rationed(lambda: _spin(streams.shown), _HISTORY_INTERVAL_S),
        "/page/events.json": _rationed(lambda: _events(streams.shown), _HISTORY_INTERVAL_S),
    }


def _now(streams: Streams, source: str) -> dict[str, Any]:
    stream = streams.shown
    condition, alert_status, limit = stream.condition, stream.alert_status, stream.glitch_limit
    recent, test, far_hz = stream.recent, stream.self_test, number(alert_status.far_hz)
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
        "mismatches": list(stream.mismatches.values()),
        "sensitivity": str(stream.sensitivity or ""),
        "glitch_limit": limit and {"size": limit.delta_nu_over_nu, "until_s": unix_s(limit.mjd)},
        "compares_nights": stream.pipeline.compares_nights,
        "level": alert_status.level.label,
        "open_alerts": open_alerts(stream, alert_status.open_alerts),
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


def _spin(stream: Stream) -> dict[str, Any]:
    with open_own_results(stream.recorder.folder) as results:
        track = track_of(results, _SPIN_POINTS, _SPIN_TOAS)
    return {
        "is_drill": stream.origin.is_drill,
        "track": track
        and {
            "mjd": numbers(track.mjd, 6),
            "change_ppm": numbers(track.delta_nu_over_nu * 1e6, 6),
            "latest_hz": track.latest_hz,
            "derivative_hz_s": track.derivative_hz_s,
            "where": track.where,
        },
    }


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


def _rationed(answer: Callable[[], dict[str, Any]], interval_s: float) -> Callable[[], Response]:
    lock, response, stale_at_s = threading.Lock(), Response(b""), 0.0

    def route() -> Response:
        nonlocal response, stale_at_s
        with lock:
            if time.monotonic() >= stale_at_s:
                try:
                    body = json.dumps(answer(), separators=(",", ":"), allow_nan=False)
                    response = Response(body.encode(), "application/json")
                except InputError:
                    status = HTTPStatus.SERVICE_UNAVAILABLE
                    response = Response(b"the store cannot be read\n", status=status)
                stale_at_s = time.monotonic() + interval_s
            return response

    return route
