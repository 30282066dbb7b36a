"""Simulated flux, night after night, through the whole pipeline."""

import json
from dataclasses import replace

import numpy as np
import pytest

from monitor.ephemeris.folding import with_ephemeris
from monitor.pipeline import Pipeline
from monitor.records.findings import merge
from monitor.settings.load import load
from monitor.settings.schema import Settings
from tests.ephemeris.sky import polyco
from tests.streams import findings_of
from tests.timing.nights import (
    DAY_S,
    F0_HZ,
    F1_HZ_S,
    MJD,
    NBIN,
    PERIOD_S,
    SITE,
    Sky,
    seconds,
    to_barycentre_s,
)

DUSK_S = 60_000
AWAY_S = {"11 minutes": 660, "3 hours": 10_800, "a day": DAY_S - 1200, "10 days": 10 * DAY_S}


def glitches(findings):
    return [alert for alert in findings.alerts if alert.spin_up]


def assert_told(alerts, sky, back_s, within_s=300):
    assert {(alert.id, alert.state) for alert in alerts} == {(alerts[0].id, "open")}
    assert 0 < seconds(alerts[0].mjd) - back_s <= within_s
    last = alerts[-1].spin_up
    assert last.delta_nu_over_nu == pytest.approx(sky.size, rel=0.1)
    assert seconds(last.gap_start_mjd) < sky.glitch_s < seconds(last.gap_end_mjd)
    assert abs(seconds(last.epoch_mjd) - sky.glitch_s) < 4 * last.epoch_error_s
    assert last.clock_step_ruled_out


@pytest.mark.slow
@pytest.mark.parametrize("away_s", AWAY_S.values(), ids=AWAY_S)
def test_a_glitch_while_nobody_looked_is_told_within_five_minutes(away_s):
    sky, back_s = Sky(glitch_s=DUSK_S + 1200 + 0.4 * away_s), DUSK_S + 1200 + away_s
    assert_told(glitches(findings_of(sky.nights(DUSK_S, back_s), SITE)), sky, back_s)


@pytest.mark.long
@pytest.mark.parametrize("away_s", AWAY_S.values(), ids=AWAY_S)
def test_so_it_is_whatever_the_noise_and_the_season(away_s):
    delays_s, sizes = [], []
    for seed in range(40):
        dusk_s = DUSK_S + 9 * seed * DAY_S
        sky = Sky(glitch_s=dusk_s + 1200 + (seed + 0.5) / 40 * away_s, seed=seed)
        back_s = dusk_s + 1200 + away_s
        alerts = glitches(findings_of(sky.nights(dusk_s, back_s), SITE))
        delays_s.append(seconds(alerts[0].mjd) - back_s)
        by = ([a for a in alerts if seconds(a.mjd) - back_s <= s][-1] for s in (300, 600, 1200))
        sizes.append([alert.spin_up.delta_nu_over_nu / sky.size for alert in (alerts[0], *by)])
    close = (np.abs(np.array(sizes) - 1) < 0.1).sum(axis=0)
    print(f"\ntold after a median of {np.median(delays_s):.0f} s, and at most {max(delays_s):.0f};")
    print(f"of 40, within 10% at first and by 300, 600 and 1200 s: {close}")
    assert max(delays_s) <= 300
    assert close[-1] == 40


@pytest.mark.slow
@pytest.mark.parametrize(("snr", "within_s"), [(4, 600), (500, 300)])
def test_so_it_is_at_a_far_fainter_or_brighter_telescope(snr, within_s):
    sky = Sky(glitch_s=DUSK_S + 30_000, snr=snr)
    alerts = glitches(findings_of(sky.nights(DUSK_S, DUSK_S + DAY_S), SITE))
    assert_told(alerts, sky, DUSK_S + DAY_S, within_s)


def test_so_it_is_across_a_restart_with_another_period():
    sky, settings = Sky(glitch_s=DUSK_S + 30_000), load(Settings, None, [SITE])
    before, after = Pipeline(settings), Pipeline(settings)
    assert not merge([*map(before.feed, sky.pulses(DUSK_S, 1200)), before.flush()]).alerts
    after.restore(json.loads(json.dumps(before.snapshot())))
    chunks = sky.pulses(DUSK_S + DAY_S, 1200, PERIOD_S * (1 + 3e-5))
    assert_told(glitches(merge([*map(after.feed, chunks)])), sky, DUSK_S + DAY_S)


def test_a_glitch_just_after_a_new_ephemeris_is_told(tmp_path):
    start_s, f0_hz = 34 * DAY_S, 1 / PERIOD_S  # The day of `polyco`.
    (path := tmp_path / "p").write_text(polyco(0, 15, f0_hz) + polyco(900, 15, f0_hz + 1e-4, 0.3))
    sky, settings = Sky(glitch_s=start_s + 920), load(Settings, None, [f"pulsar.ephemeris={path}"])
    pipeline = Pipeline(settings)
    chunks = with_ephemeris(
        sky.samples(start_s, 1700), pipeline.observer.ingest, settings.pulsar, 1, None
    )
    alerts = glitches(merge([*map(pipeline.feed, chunks)]))
    assert 0 < seconds(alerts[0].mjd) - sky.glitch_s <= 300
    assert alerts[-1].spin_up.delta_nu_over_nu == pytest.approx(sky.size, rel=0.1)


@pytest.mark.parametrize("step_s", [0.013, -0.013, -1.0])
def test_a_clock_step_by_day_is_logged_and_raises_nothing(step_s):
    sky = Sky(step_at_s=DUSK_S + 2.5 * DAY_S, step_s=step_s)
    findings = findings_of(sky.nights(*DUSK_S + DAY_S * np.arange(4), length_s=600), SITE)
    assert not findings.alerts
    [step] = findings.phase_steps
    assert seconds(step.mjd) == pytest.approx(DUSK_S + 3 * DAY_S, abs=10)
    assert step.step_s == pytest.approx((step_s + PERIOD_S / 2) % PERIOD_S - PERIOD_S / 2, abs=5e-4)


def test_the_leap_second_of_2016_is_no_step_and_the_frequency_is_the_pulsars():
    nights_s = DUSK_S + DAY_S * np.arange(57751 - MJD, 57756 - MJD)
    findings = findings_of(Sky().nights(*nights_s, length_s=400), SITE)
    assert findings.alerts == findings.phase_steps == ()
    toa, end_s = findings.toas[-1], nights_s[-1] + 400
    true_hz = F0_HZ + F1_HZ_S * (end_s + to_barycentre_s(end_s))
    assert abs(toa.frequency_hz - true_hz) < 3 * toa.frequency_error_hz < 1e-8 * F0_HZ


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [[], ["pulsar.site=gbt"], [SITE, "pulsar.ra=130", "pulsar.dec=-44"]],
    ids=["none", "wrong", "wrong position"],
)
def test_no_site_or_a_wrong_one_raises_nothing(settings):
    nights_s = DUSK_S + np.array([0, 1, 2.2, 3.1, 5, 6.3]) * DAY_S
    assert not findings_of(Sky().nights(*nights_s), *settings).alerts


def test_with_no_site_a_glitch_is_still_told_after_a_pause():
    sky = Sky(glitch_s=DUSK_S + 1500)
    first, *_, last = glitches(findings_of(sky.nights(DUSK_S, DUSK_S + 1860)))
    assert 0 < seconds(first.mjd) - DUSK_S - 1860 <= 300
    size, error = last.spin_up.delta_nu_over_nu, last.spin_up.delta_nu_over_nu_error
    assert abs(size - sky.size) < 3 * error < sky.size / 3


@pytest.mark.slow
@pytest.mark.parametrize("settings", [[], [SITE]], ids=["no site", "site"])
@pytest.mark.parametrize(("length_s", "pause_s"), [(3600, 0), (900, 3 * 3600)])
def test_a_period_that_steps_is_no_glitch(settings, length_s, pause_s):
    sky, chunks, start_s, offset = Sky(), [], DUSK_S, 0
    for change in (0, 2e-6, 4e-6, 3e-6)[: 3 if length_s > 1000 else 4]:
        period_s = PERIOD_S * (1 + change)
        chunks += sky.pulses(start_s, length_s, period_s, offset)
        rows = round(length_s / period_s)
        start_s, offset = start_s + rows * period_s + pause_s, (offset + rows) * (not pause_s)
    findings = findings_of(chunks, *settings)
    assert (glitches(findings), findings.phase_steps) == ([], ())
    assert findings.toas[-1].glitch_limit < 1e-6


@pytest.mark.parametrize("fault", ["stale period", "rounded times", "times from a clock"])
def test_nor_is_a_header_that_is_a_little_off(fault):
    sky, rng = Sky(glitch_s=DUSK_S + 1500), np.random.default_rng(0)
    spoil = {
        "stale period": lambda c: replace(c, period_s=PERIOD_S * (1 + 2e-6 * (c.offset // 5000))),
        "rounded times": lambda c: replace(c, seconds=round(c.seconds, 3)),
        "times from a clock": lambda c: replace(c, seconds=c.seconds + rng.exponential(5e-3)),
    }[fault]
    alerts = glitches(findings_of(map(spoil, sky.pulses(DUSK_S, 2400)), SITE))
    assert 0 < seconds(alerts[0].mjd) - sky.glitch_s <= 300
    assert alerts[-1].spin_up.delta_nu_over_nu == pytest.approx(sky.size, rel=0.1)


@pytest.mark.parametrize("height", [4, 20])
def test_a_steady_artefact_that_is_alone_as_each_night_begins_is_not_timed(height):
    """The pulse never drifts across it, which would spoil the TOAs."""
    artefact = (height * np.exp(-(((np.arange(NBIN) - 140) / 3) ** 2))).astype("f4")
    sky, rows = Sky(glitch_s=DUSK_S + 1.5 * DAY_S), round(300 / PERIOD_S)
    chunks = []
    for dusk_s in DUSK_S + DAY_S * np.arange(3):
        chunks += replace(sky, snr=0).pulses(dusk_s, 300)
        chunks += sky.pulses(dusk_s + rows * PERIOD_S, 1100, offset=rows)
    findings = findings_of([replace(chunk, flux=chunk.flux + artefact) for chunk in chunks], SITE)
    assert_told(glitches(findings), sky, DUSK_S + 2 * DAY_S, 900)
