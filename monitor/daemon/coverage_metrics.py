"""Keep the gauges that say whether the pulsar is up, and how much it has lately been watched."""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from monitor.daemon.metrics import Metrics
from monitor.daemon.watch import Watch
from monitor.ephemeris.horizon import passes_over
from monitor.errors import InputError
from monitor.records.dates import unix_s
from monitor.records.epoch import UNIX_EPOCH
from monitor.records.timing import Frame
from monitor.store.coverage import Coverage, coverage_of
from monitor.store.reader import open_own_results

_REFRESH_S = 5.0
_LONGEST_STOP_S = 2.0


@contextmanager
def measured_coverage(watch: Watch, frame: Frame, metrics: Metrics) -> Iterator[None]:
    """Keep the gauges fresh from a thread, so that a slow disk stalls no pulse and no scrape."""
    pulsar = watch.origin.settings.pulsar
    frame = pulsar.over(frame)
    gauge = metrics.gauge
    is_up = gauge("pulsar_up", "1 while the pulsar is above the dish's elevation limit.")
    rising = gauge("next_rising_timestamp_seconds", "When it next rises above that limit.")
    span = gauge("coverage_span_seconds", "The length of the span of the coverage.")
    up = gauge("coverage_up_seconds", "The time in that span for which the pulsar was up.")
    watched = gauge("coverage_watched_seconds", "The live time in that span.")
    chance = gauge("catch_chance_ratio", "The chance of catching the next glitch live.")
    closing = threading.Event()

    def show_sky(now_mjd: float) -> None:
        site = frame.systems[0].site
        passes = passes_over(site, frame.position, pulsar.min_elevation_deg, now_mjd)
        rising_mjd = passes.next_rising(now_mjd) if passes else None
        is_up.set(passes.is_up(now_mjd) if passes else math.nan)
        rising.set(unix_s(_or_nan(rising_mjd)))

    def show_coverage(coverage: Coverage | None) -> None:
        span.set(3600 * coverage.all_hours if coverage else math.nan)
        up.set(3600 * _or_nan(coverage.up_hours) if coverage else math.nan)
        watched.set(3600 * coverage.watched_hours if coverage else math.nan)
        chance.set(_or_nan(coverage.catch_chance) if coverage else math.nan)

    def refresh() -> None:
        now_mjd = UNIX_EPOCH.after(time.time()).as_mjd()
        show_sky(now_mjd)
        coverage = None
        # While the store fails, the file at its path may be another store's.
        if not watch.recorder.trouble:
            with suppress(InputError, OSError), open_own_results(watch.recorder.folder) as results:
                coverage = coverage_of(results, pulsar, now_mjd)
        show_coverage(coverage)

    def keep_fresh() -> None:
        while not closing.wait(_REFRESH_S):
            refresh()

    refresh()
    thread = threading.Thread(target=keep_fresh, name="coverage", daemon=True)
    thread.start()
    try:
        yield
    finally:
        closing.set()
        thread.join(_LONGEST_STOP_S)


def _or_nan(value: float | None) -> float:
    return math.nan if value is None else value
