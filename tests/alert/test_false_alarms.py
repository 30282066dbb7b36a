"""Count the flicker alerts that simulated quiet data raises. Run with -s for the figures.

The long tests hold the default settings to their claims. That alone has little power, because days
of data raise few alerts, and the alerter raises only a tenth to a third of what it may. So each
test that CI runs is arranged to raise about 50 alerts or more, and holds them to their usual count.
"""

import numpy as np
import pytest
from scipy.stats import poisson

from monitor.records.alerts import Level
from monitor.records.arrays import DAY_S
from tests import trials
from tests.alert.streams import (
    YEAR_S,
    alerter,
    only_nulls,
)

SEED = 0
# The claims are those of a watch, of a warning, and of the rarest figure that an alert quotes.
CLAIMS_A_YEAR = np.array([365.25, 365.25 / 30, 1])
RATES_A_DAY = [12 / 365.25, 1 / 20, 1 / 7, 1, 1.5, 10, 100]
# These settings allow hundreds of alerts a day. The alerter's times are shortened to match, so that
# one alert does not hide the next, and one long burst does not make many.
LENIENT = {
    "watch_far_hz": 1 / 200,
    "warning_far_hz": 1 / 500,
    "quiet_s": 10,
    "longest_burst_s": 120,
    "background": {"delay_s": 600},
}
LENIENT_CLAIMS_A_DAY = DAY_S * np.array([LENIENT["watch_far_hz"], LENIENT["warning_far_hz"]])
long = pytest.mark.long


def is_within(count, claimed):
    """Some rates are exactly as claimed, so allow for the Poisson scatter of the count."""
    return count <= claimed or poisson.sf(count - 1, claimed) > 1e-3


def assert_usual(counts, usual, claimed):
    """Assert that each count is within its claim, and within a factor of 2 of its usual value.

    A usual value is the mean over several other values of SEED. Measure it again if the alerter is
    changed on purpose. The lower limit keeps the test from losing its power if alerts grow rarer.

    For a Poisson count, a right alerter fails with a chance under 1 in 10,000. One with 3 times the
    usual rate passes with a chance under 1 in 10,000, and 3 times the claimed rate is higher still.
    Counts of dips scatter up to 2.5 times more widely, which raises both chances to about 1 in 100.
    """
    print(f"\n{counts} alerts, where {usual} are usual and {np.round(claimed)} are allowed")
    for count, mean, claim in zip(counts, usual, claimed, strict=True):
        least = mean / 2
        most = min(2 * mean, claim)
        assert poisson.cdf(least, mean) + poisson.sf(most, mean) < 1e-4, "a right one may fail"
        assert poisson.cdf(most, 3 * mean) < 1e-4, "3 times the rate may pass"
        assert least < count <= most


def background(rate_a_day, known):
    events = 10**6
    return {"events": events, "live_seconds": events * DAY_S / rate_a_day} if known else {}


def count_by_level(alerts):
    counts = [len({a.id for a in alerts if a.level >= at}) for at in (Level.WATCH, Level.WARNING)]
    return [*counts, len({a.id for a in alerts if "rarer than once a year" in a.summary})]


def alerts_of_events(rate_a_day, known, monitors, years_each=1, **settings):
    """Count the alerts of new monitors. A short life is the hardest case for one that learns."""
    rng = np.random.default_rng(SEED)
    counts = np.zeros(3, int)
    for _ in range(monitors):
        events = rng.poisson(rate_a_day * 365.25 * years_each)
        times_s = np.sort(rng.uniform(0, years_each * YEAR_S, events))
        monitor = alerter(background=background(rate_a_day, known), **settings)
        counts += count_by_level(monitor.feed(only_nulls(times_s)))
    return counts


def alerts_of_dips(tail, days, seed, **settings):
    """Count the alerts of a new monitor. The S/N is 18 and 36 on alternate days."""
    rng = np.random.default_rng(seed)
    monitor = trials.Monitor(*(f"alerts.{name}={value}" for name, value in settings.items()))
    alerts = []
    for day in range(days):
        snr = trials.true_snr(rng, DAY_S, 18 * 2 ** ((day + seed) % 2), 0.3, tail, True)
        alerts += monitor.watch(snr + rng.standard_normal(len(snr)))
    assert monitor.live_s > 0.99 * days * DAY_S
    return count_by_level(alerts)


@pytest.mark.slow
def test_a_new_monitor_with_default_settings_raises_its_usual_share_of_false_alarms():
    years = 50
    counts = alerts_of_events(1.5, known=False, monitors=years)
    assert_usual(counts[:2], [1667, 80], CLAIMS_A_YEAR[:2] * years)


@pytest.mark.slow
def test_rarer_than_once_a_year_is_said_as_seldom_as_usual():
    # Every event would be a watch, and to word them all would treble the time.
    no_watches = {"watch_far_hz": 1 / (30 * DAY_S)}
    counts = alerts_of_events(0.1, known=True, monitors=9, years_each=100, **no_watches)
    assert_usual(counts[2:], [72], CLAIMS_A_YEAR[2:] * 900)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tail", "usual"), [("lognormal", [136, 57]), ("gamma", [207, 94]), ("heavy", [252, 108])]
)
def test_dips_with_any_tail_raise_their_usual_share_of_false_alarms(tail, usual):
    days = 2
    *counts, rarest = alerts_of_dips(tail, days, 2 * SEED, **LENIENT)
    assert_usual(counts, usual, LENIENT_CLAIMS_A_DAY * days)
    assert is_within(rarest, days / 365.25)


@long
@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("rate_a_day", RATES_A_DAY)
def test_no_level_fires_more_often_than_it_claims_in_many_years(rate_a_day, known):
    years = min(300, round(300 / rate_a_day))
    counts = alerts_of_events(rate_a_day, known, years)
    print(f"\n{rate_a_day:.3g} a day, {known=}: {(counts / years).round(2)} a year, over {years}")
    assert counts[0] > 0
    assert all(map(is_within, counts, CLAIMS_A_YEAR * years))


@long
@pytest.mark.parametrize("tail", ["lognormal", "gamma", "heavy"])
def test_nor_do_dips_with_any_tail_while_the_brightness_changes(tail):
    counts = np.sum([alerts_of_dips(tail, 73, seed) for seed in range(5)], axis=0)
    print(f"\n{tail}: {counts} in a year")
    assert all(map(is_within, counts, CLAIMS_A_YEAR))
