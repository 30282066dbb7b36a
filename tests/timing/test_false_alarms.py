"""Measured false-alarm rates and delays, on simulated data. Run with -s for the figures."""

import math

import numpy as np
import pytest

from monitor.records.arrays import DAY_S
from monitor.simulator.jitter import jitter
from tests.alert.streams import PERIOD_S, YEAR_S, rotations, seconds
from tests.timing.streams import AT_BARYCENTRE, Watch, doppler_s, glitched, nightly, pulls, timed

long = pytest.mark.long


def begun(alerts):
    return [alert for alert in alerts if alert.type == "initial"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("years", "toas", "noise"),
    [
        (1, 20, 1),
        (3, 1, 1),
        *(pytest.param(20, *case, marks=long) for case in ((20, 1), (20, 5), (3, 1), (1, 1))),
    ],
)
def test_timing_noise_and_monthly_clock_steps_raise_under_one_glitch_a_year(years, toas, noise):
    watch = Watch(AT_BARYCENTRE)
    alerts = watch.feed(nightly(years, toas, seed=0, noise=noise))
    retracted = sum(alert.state == "retracted" for alert in alerts)
    print(
        f"\n{toas} TOAs a night, noise times {noise}: {len(begun(alerts))} false glitches in "
        f"{years} years, {retracted} retracted; {len(watch.steps)} of {12 * years} steps logged"
    )
    assert len(begun(alerts)) <= years
    assert 6 * years < len(watch.steps) < 14 * years


@pytest.mark.slow
@pytest.mark.parametrize(("years", "toas"), [(0.5, 20), pytest.param(10, 20, marks=long)])
def test_the_model_carries_on_through_glitches_and_their_recovery(years, toas):
    rng = np.random.default_rng(1)
    epochs_s = np.arange(30 * DAY_S, years * YEAR_S - 10 * DAY_S, 70.3 * DAY_S)
    sizes = 10 ** rng.uniform(-6.3, -5.3, len(epochs_s))
    rows = nightly(years, toas, seed=1, glitches=[*zip(epochs_s, sizes, strict=True)])
    lasts = [*{alert.id: alert for alert in Watch(AT_BARYCENTRE).feed(rows)}.values()]
    assert [last.state for last in lasts] == ["ended"] * len(sizes)
    for last, epoch_s, size in zip(lasts, epochs_s, sizes, strict=True):
        assert last.spin_up.delta_nu_over_nu == pytest.approx(size, rel=0.1)
        assert seconds(last.spin_up.epoch_mjd) == pytest.approx(epoch_s, abs=3 * DAY_S)


@long
@pytest.mark.parametrize(("far_hz", "years"), [(1e-5, 0.05), (1e-6, 0.25), (1 / YEAR_S, 1)])
def test_jitter_raises_a_glitch_less_often_than_claimed(far_hz, years):
    watch, rng, size, count = Watch(glitch_far_hz=far_hz), np.random.default_rng(1), 2**16, 0
    for block in range(math.ceil(years * YEAR_S / PERIOD_S / size)):
        rows = rotations(block * size + np.arange(size))
        rows["residual_s"] = jitter(size, rng)
        count += len(begun(watch.feed(rows)))
        watch.toas.clear()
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
        alerts = Watch().feed(rows[(times_s < 7200) | (times_s > 7200 + gap_s)])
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
        if alerts := Watch().feed(rows):
            lives.append((round((alerts[-1].mjd - alerts[0].mjd) * DAY_S), alerts[-1].state))
            assert not any(alert.spin_up.clock_step_ruled_out for alert in alerts[:-1])
    print(f"\n{step_ms} ms early: {len(lives)} of 200 last for {[life[0] for life in lives]} s")
    assert len(lives) <= (40 if step_ms < 0.3 else 1)
    assert all(state == "retracted" for _, state in lives)
