"""Measured false-alarm rates and delays, on simulated data. Run with -s for the figures."""

import numpy as np
import pytest
from scipy.special import pdtrc

from monitor.records.alerts import Level
from monitor.records.arrays import DAY_S
from tests import trials
from tests.alert.streams import (
    YEAR_S,
    alerter,
    only_nulls,
)

# Of watch, of warning, and of the rarest figure that an alert quotes.
CLAIMS_A_YEAR = np.array([365.25, 365.25 / 30, 1])
RATES_A_DAY = [12 / 365.25, 1 / 20, 1 / 7, 1, 1.5, 10, 100]
long = pytest.mark.long


def is_within(count, claimed):
    """Some rates are exactly as claimed, so allow for the Poisson scatter of the count."""
    return count <= claimed or pdtrc(count - 1, claimed) > 1e-3


def background(rate_a_day, known):
    events = 10**6
    return {"events": events, "live_seconds": events * DAY_S / rate_a_day} if known else {}


def years_of_events(rate_a_day, years):
    rng = np.random.default_rng(0)
    for _ in range(years):
        yield np.sort(rng.uniform(0, YEAR_S, rng.poisson(rate_a_day * 365.25)))


def count_by_level(alerts):
    counts = [len({a.id for a in alerts if a.level >= at}) for at in (Level.WATCH, Level.WARNING)]
    return [*counts, len({a.id for a in alerts if "rarer than once a year" in a.summary})]


def alerts_a_year(rate_a_day, known, years):
    """Each year has a new monitor, which is the hardest case for one that learns."""
    counts = np.zeros(3)
    for times_s in years_of_events(rate_a_day, years):
        alerts = alerter(background=background(rate_a_day, known)).feed(only_nulls(times_s))
        counts += count_by_level(alerts)
    return counts / years


@pytest.mark.slow
@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize(("rate_a_day", "years"), [(12 / 365.25, 100), (1.5, 10), (100, 1)])
def test_neither_level_fires_more_often_than_it_claims(rate_a_day, years, known):
    rates = alerts_a_year(rate_a_day, known, years)
    assert rates[0] > 0
    assert all(map(is_within, rates * years, CLAIMS_A_YEAR * years))


@long
@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("rate_a_day", RATES_A_DAY)
def test_nor_does_it_in_many_years(rate_a_day, known):
    years = min(300, round(300 / rate_a_day))
    rates = alerts_a_year(rate_a_day, known, years)
    print(f"\n{rate_a_day:.3g} a day, {known=}: {rates.round(2)} a year, over {years} years")
    assert all(map(is_within, rates * years, CLAIMS_A_YEAR * years))


@pytest.mark.slow
@pytest.mark.parametrize(("days", "seeds"), [(2, 1), pytest.param(73, 5, marks=long)])
@pytest.mark.parametrize("tail", ["lognormal", "gamma", "heavy"])
def test_nor_do_dips_with_any_tail_while_the_brightness_changes(tail, days, seeds):
    """Each seed has a new monitor with default settings. S/N is 18 and 36 on alternate days."""
    counts, events = np.zeros(3), 0
    for seed in range(seeds):
        rng, monitor, alerts = np.random.default_rng(seed), trials.Monitor(), []
        for day in range(days):
            snr = trials.true_snr(rng, DAY_S, 18 * 2 ** ((day + seed) % 2), 0.3, tail, True)
            alerts += monitor.watch(snr + rng.standard_normal(len(snr)))
        counts += count_by_level(alerts)
        events += monitor.events
        assert monitor.live_s > 0.99 * days * DAY_S
    print(f"\n{tail}: {counts} in {days * seeds} days, with {events} events")
    assert all(map(is_within, counts, CLAIMS_A_YEAR * days * seeds / 365.25))
