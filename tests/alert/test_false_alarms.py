"""Measured false-alarm rates and delays, on simulated data. Run with -s for the figures."""

import math

import numpy as np
import pytest
from scipy.special import pdtrc

from monitor.records.alerts import Level
from monitor.records.arrays import DAY_S
from monitor.simulator.jitter import jitter
from tests import trials
from tests.alert.streams import (
    PERIOD_S,
    YEAR_S,
    alerter,
    doppler_s,
    glitched,
    only_nulls,
    rotations,
    seconds,
    timed,
)
from tests.alert.test_spin_up import pulls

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


@long
@pytest.mark.parametrize(("far_hz", "years"), [(1e-5, 0.05), (1e-6, 0.25), (1 / YEAR_S, 2)])
def test_jitter_raises_a_glitch_less_often_than_claimed(far_hz, years):
    monitor, rng, size, count = alerter(glitch_far_hz=far_hz), np.random.default_rng(1), 2**16, 0
    for block in range(math.ceil(years * YEAR_S / PERIOD_S / size)):
        rows = rotations(block * size + np.arange(size))
        rows["residual_s"] = jitter(size, rng) + doppler_s(rows["pulse"] * PERIOD_S, 0)
        count += sum(alert.type == "initial" for alert in monitor.feed(rows))
    print(f"\n{count} false glitches in {years} years; {far_hz * years * YEAR_S:.1f} claimed")
    assert count < far_hz * years * YEAR_S


@long
@pytest.mark.parametrize(
    ("size", "gap_s"),
    [(3e-7, 0), (1.43e-6, 0), (3e-6, 0), (1e-5, 0), (1.43e-6, 300), (1.43e-6, 10_800)],
)
def test_glitches_are_found_and_their_errors_cover_the_truth(size, gap_s):
    delays_s, covered, epoch_s = [], [], 7200 + gap_s / 3
    for seed in range(100):
        rows, times_s = glitched(9600 + gap_s, epoch_s, size, seed)
        rows["residual_s"] += doppler_s(times_s, seed)
        alerts = alerter().feed(rows[(times_s < 7200) | (times_s > 7200 + gap_s)])
        delays_s.append(seconds(alerts[0].mjd) - 7200 - gap_s)
        covered.append([np.abs(pulls(alerts[i].spin_up, epoch_s, size)) < 2 for i in (0, -1)])
    print(
        f"\n{size=} {gap_s=}: median and 90% delay {np.percentile(delays_s, [50, 90]).round()} s;"
    )
    print(f"epoch and size within 2 sigma, first and last: {np.mean(covered, axis=0).tolist()}")
    assert min(delays_s) > 0
    assert np.mean(covered, axis=0).min() > 0.8


@long
@pytest.mark.parametrize("step_ms", [0.05, 0.07, 0.1, 0.14, 0.2, 0.3, 0.5, 2])
def test_a_small_step_seldom_passes_for_a_glitch_and_is_then_retracted(step_ms):
    lives = []
    for seed in range(200):
        rows, times_s = timed(3500, seed)
        rows["residual_s"] -= step_ms * 1e-3 * (times_s > 2000 + seed / 5)
        if alerts := alerter().feed(rows):
            lives.append((round((alerts[-1].mjd - alerts[0].mjd) * DAY_S), alerts[-1].state))
    print(f"\n{step_ms} ms early: {len(lives)} of 200 last for {[life[0] for life in lives]} s")
    assert len(lives) <= (40 if step_ms < 0.3 else 1)
    assert all(state == "retracted" for _, state in lives)
