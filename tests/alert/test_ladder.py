"""Alerts from dips at any depth, and from a broad pulse with a null. All data is simulated."""

import numpy as np
import pytest

from monitor.alert.background import Background, Conditions, empty_tally
from monitor.records.alerts import Level
from monitor.records.arrays import DAY_S
from monitor.records.dips import RARITIES, snr_range_of
from monitor.settings.alerts import BackgroundSettings
from monitor.simulator.scenario import Scenario
from monitor.simulator.telescope import observe
from tests.alert.streams import PERIOD_S
from tests.streams import findings_of, scenario
from tests.trials import Monitor, rotations_in, seconds, true_snr

HISTORY_S = 8 * 3600
long = pytest.mark.long


def each_minute(from_s, until_s):
    return [rotations_in(time_s) for time_s in range(from_s, until_s, 60)]


def dimmed_from(from_s, seed):
    rng = np.random.default_rng(seed)
    snr = true_snr(rng, HISTORY_S + 1380, 25, 0.3)
    snr[each_minute(from_s, HISTORY_S + 1380)] = 25 / 4
    return Monitor().watch(snr + rng.standard_normal(len(snr)))


def warnings(alerts):
    return [alert for alert in alerts if alert.level == Level.WARNING]


@pytest.mark.parametrize("seed", range(5))
def test_a_dimmed_pulse_each_minute_is_a_warning_unless_it_was_so_all_along(seed):
    first, *_ = warnings(dimmed_from(HISTORY_S, seed))
    assert 0 < seconds(first.mjd) - HISTORY_S < 1000
    assert "The pulse " in first.summary
    assert warnings(dimmed_from(60, seed)) == []


@long
@pytest.mark.parametrize("all_along", [False, True])
def test_so_it_is_with_flux_and_structure(all_along):
    rotations = each_minute(60 if all_along else HISTORY_S, HISTORY_S + 1380)
    events = [{"rotation": r, "kind": "faint", "flux_ratio": 0.25} for r in rotations]
    keys = {"nbin": 512, "duration_s": HISTORY_S + 1380, "modulation": 0.3, "structure": {}}
    delays_s = []
    for seed in range(5 if all_along else 40):
        made = Scenario(seed=seed, events=events, **keys)
        raised = warnings(findings_of(observe(made)).alerts)
        delays_s.append((raised[0].mjd - made.start_mjd) * DAY_S - HISTORY_S if raised else np.inf)
    print(f"\n{all_along=}: warning after {np.round(delays_s).tolist()} s")
    if all_along:
        assert np.isinf(delays_s).all()
    else:
        assert 0 < min(delays_s) < np.quantile(delays_s, 0.85) < 1000
        assert max(delays_s) < 1380


@long
@pytest.mark.parametrize("on_top", [False, True])
def test_the_figures_faint_pulses_raise_an_alert_if_they_come_on_top_of_the_usual_ones(on_top):
    """On S/N alone, after eight hours. In the figure they are all the pulses that are so faint."""
    faint = [e for e in scenario("vela-2016").events if e.rotation < 16_779]
    rotations = rotations_in(HISTORY_S) + np.array([event.rotation for event in faint])
    # The S/N at which the paper's sampler gives each log10 B.
    log10_bf = np.array([event.ln_bf for event in faint]) / np.log(10)
    snr = np.interp(log10_bf, [-0.8, 0.5, 2.9, 4.7, 11], [5, 6, 7, 8, 10])
    ahead_s = np.zeros((40, 2))
    for seed, ahead in enumerate(ahead_s):
        rng = np.random.default_rng(seed)
        pulses = true_snr(rng, HISTORY_S + 1500, 25, 0.3)
        pulses += rng.standard_normal(len(pulses))
        day = pulses[rotations_in(HISTORY_S) :]
        day[(day < snr.max()) & (not on_top)] = 25
        pulses[rotations] = snr
        for alert in reversed(Monitor().watch(pulses)):
            if alert.state == "open" and seconds(alert.mjd) > HISTORY_S:
                ahead[: alert.level] = HISTORY_S + 1500 - seconds(alert.mjd)
    watch, warning = np.mean(ahead_s > [100, 0], axis=0)
    print(
        f"\n{on_top=}: watch 100 s before the null in {watch:.0%}, warning before in {warning:.0%}"
    )
    assert (watch > 0.5) == on_top


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("snr", [13, 25, 300])
def test_a_broad_pulse_and_a_null_are_a_warning_after_twenty_minutes(snr, seed):
    null = rotations_in(1200)
    events = [{"rotation": null - 1, "kind": "broad", "snr": 1.2 * snr}]
    events += [{"rotation": null, "kind": "full_null"}]
    keys = {"nbin": 512, "duration_s": 1220, "modulation": 0.3, "structure": {}}
    made = Scenario(seed=seed, snr=snr, events=events, **keys)
    [alert] = warnings(findings_of(observe(made)).alerts)
    assert 0 < (alert.mjd - made.start_mjd) * DAY_S - 1200 < 3
    assert "right after a broad pulse" in alert.summary
    assert "independent" in alert.summary


@pytest.mark.parametrize("apart", [-1, 2, 500])
def test_a_broad_pulse_at_any_other_time_is_not(apart):
    events = [{"rotation": 3000 - apart, "kind": "broad"}, {"rotation": 3000, "kind": "full_null"}]
    assert findings_of(observe(Scenario(nbin=512, duration_s=300, events=events))).alerts == ()


def test_a_pulsar_that_often_has_broad_pulses_and_nulls_gives_no_warning_for_a_pair():
    events = [{"rotation": r, "kind": "broad"} for r in [*range(300, 13_000, 300), 13_099]]
    events += [{"rotation": r, "kind": "full_null"} for r in range(1100, 13_200, 1200)]
    findings = findings_of(observe(Scenario(nbin=512, duration_s=1200, events=events)))
    assert warnings(findings.alerts) == []


def test_dips_that_are_no_events_raise_an_alert_that_says_how_deep_they_were():
    rng = np.random.default_rng(0)
    snr = true_snr(rng, 7200, 300, 0.3)
    snr[rotations_in(7000) :: 50] = 0.35 * 300
    first, *_ = warnings(Monitor().watch(snr + rng.standard_normal(len(snr))))
    assert first.summary.startswith("The pulse dimmed to 3")
    assert first.pulses == ()


def rate_hz(rung, snr=25, **settings):
    now = Conditions(int(snr_range_of(snr)), PERIOD_S, event_rarity=1e-5)
    rate = Background(BackgroundSettings(**settings)).rate(empty_tally(), rung, now)
    return rate and rate.mean_hz


def test_a_count_of_events_says_nothing_of_shallow_dips():
    assert rate_hz(0, live_seconds=1e6) is None
    assert rate_hz(9, events=10, live_seconds=1e6) == pytest.approx(10.5e-6)


@pytest.mark.parametrize("rung", range(len(RARITIES)))
def test_no_background_is_below_the_model(rung):
    dips = [{"usual_snr": 25, "live_seconds": 1e9, "counts": [0] * 10}]
    assert rate_hz(rung, dips=dips) == pytest.approx(RARITIES[rung] / PERIOD_S)


def test_a_fainter_telescopes_history_does_not_vouch_for_a_brighter_one():
    dips = [{"usual_snr": 10, "live_seconds": 1e7, "counts": [0] * 10}]
    assert rate_hz(9, 10, dips=dips) < rate_hz(9, 150, dips=dips) / 1000
