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
from monitor.alert.wording import duration, interval
from monitor.daemon.loop import Loop
from monitor.daemon.page.events import describe_alert, events_version, latest_alerts, latest_events
from monitor.daemon.page.history import last_hour
from monitor.daemon.page.series import number, numbers, unix_s
from monitor.daemon.page.waterfall import Waterfall
from monitor.daemon.web import Response, Routes
from monitor.errors import InputError
from monitor.pipeline import Pipeline
from monitor.records.arrays import Table
from monitor.records.findings import Findings, SelfTest
from monitor.store.reader import open_results
from monitor.store.spin import track_of
from monitor.store.writer import Run

_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
# However many pages are open, an answer is worked out no more often than this.
_NOW_INTERVAL_S, _HISTORY_INTERVAL_S = 0.25, 1.0
# Of two months, at ten hours a day.
_SPIN_POINTS, _SPIN_TOAS = 600, 36_000


class StatusPage:
    def __init__(self, run: Run, folder: Path, pipeline: Pipeline) -> None:
        self._run, self._folder, self._pipeline = run, folder, pipeline
        self._waterfall = Waterfall()
        pipeline.observer.tap = self._waterfall.add
        self._profile = pipeline.observer.prefilter.profile
        self._verdicts: Table | None = None
        self._self_test: SelfTest | None = None

    def hear(self, findings: Findings) -> None:
        self._profile = self._pipeline.observer.prefilter.profile
        if len(findings.verdicts):
            self._verdicts = findings.verdicts
        if findings.self_tests:
            self._self_test = findings.self_tests[-1]

    def routes(self, loop: Loop) -> Routes:
        return {
            **_static_routes(),
            "/page/now.json": _rationed(partial(self._now, loop), _NOW_INTERVAL_S),
            "/page/history.json": _rationed(self._history, _HISTORY_INTERVAL_S),
            "/page/spin.json": _rationed(self._spin, _HISTORY_INTERVAL_S),
            "/page/events.json": _rationed(self._events, _HISTORY_INTERVAL_S),
        }

    def _now(self, loop: Loop) -> dict[str, Any]:
        condition, outlook, limit = loop.condition, loop.outlook, loop.glitch_limit
        verdicts, test = self._verdicts, self._self_test
        far_hz = number(outlook.far_hz)
        alerts = sorted(outlook.open_alerts, key=lambda alert: -alert.level)
        return {
            "pulsar": self._run.settings.pulsar.name,
            "source": self._run.source,
            "simulated": self._run.simulated or loop.simulated,
            "version": __version__,
            "state": condition.state,
            "reason": condition.reason,
            "sensitivity": str(loop.sensitivity or ""),
            "glitch_limit": limit
            and {"size": limit.delta_nu_over_nu, "until_s": unix_s(limit.mjd)},
            "compares_nights": self._pipeline.compares_nights,
            "level": outlook.level.label,
            "open_alerts": [describe_alert(alert) for alert in alerts],
            "chance_interval": interval(far_hz) if far_hz is not None else None,
            "background_events": outlook.background_events,
            "background_live": duration(outlook.background_live_s),
            "data_time_s": None if verdicts is None else unix_s(float(verdicts["mjd"][-1])),
            "self_test": test
            and {"recovered": test.recovered, "visible": number(test.visible_flux_fraction)},
            "waterfall": self._waterfall.picture(self._profile),
        }

    def _history(self) -> dict[str, Any]:
        with open_results(self._folder) as results:
            return {
                "hour": last_hour(results),
                "alerts": latest_alerts(results),
                "events_version": events_version(results),
            }

    def _spin(self) -> dict[str, Any]:
        with open_results(self._folder) as results:
            track = track_of(results, _SPIN_POINTS, _SPIN_TOAS)
        return {
            "track": track
            and {
                "mjd": numbers(track.mjd, 6),
                "change_ppm": numbers(track.delta_nu_over_nu * 1e6, 6),
                "latest_hz": track.latest_hz,
                "derivative_hz_s": track.derivative_hz_s,
                "where": track.where,
            }
        }

    def _events(self) -> dict[str, Any]:
        with open_results(self._folder) as results:
            events = latest_events(results, self._profile)
            return {"events": events, "version": events_version(results)}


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
