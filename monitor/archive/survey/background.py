"""Use a survey's results as a monitor's background."""

import logging

from monitor.errors import InputError
from monitor.settings.schema import SAME_PERIOD, Settings
from monitor.store.counts import counts_by_snr_range
from monitor.store.reader import open_own_results
from monitor.store.schema import LIVE

log = logging.getLogger(__name__)


def with_surveyed_background(settings: Settings) -> Settings:
    """Add the counts of `alerts.background.survey`, if there is one, to those that are set."""
    background = settings.alerts.background
    if background.survey is None:
        return settings
    try:
        with open_own_results(background.survey) as results:
            events = len(results.event_runs())
            _, live_s = results.time_by_cause().get(LIVE, (0, 0))
            dips = counts_by_snr_range(results)
            periods = results.rows("SELECT min(period_s), max(period_s) FROM specimens")
            for period_s in set(next(periods).values()) - {None}:
                if abs(period_s / settings.pulsar.period - 1) > SAME_PERIOD:
                    log.warning("the surveyed background has a pulsar of period %.4g s", period_s)
    except InputError as error:
        raise InputError(f"alerts.background.survey: {error}") from error
    # Any events and live time that `dips` lacks were stored by a release that counted only events.
    counts = {
        "events": background.events + events - sum(each.events for each in dips),
        "live_seconds": background.live_seconds
        + max(live_s - sum(each.live_seconds for each in dips), 0),
        "dips": (*background.dips, *dips),
    }
    alerts = settings.alerts.model_copy(update={"background": background.model_copy(update=counts)})
    return settings.model_copy(update={"alerts": alerts})
