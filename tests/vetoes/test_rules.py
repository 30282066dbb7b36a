from collections import Counter

import numpy as np
import pytest
from scipy.special import ndtr

from monitor.records.arrays import DAY_S
from monitor.records.chunks import Pulses
from monitor.records.rotations import Status
from monitor.settings.schema import VELA_PERIOD_S
from monitor.vetoes.neighbours import weakest_snr
from monitor.vetoes.rules import Veto
from tests.streams import QUIET_WEEK, broad, counted, findings_of, simulate

ON_PULSE = {"duration_s": 0.3, "phases": [0.47, 0.54]}


def with_fault(fault, nulls=(), *settings, **keys):
    chunks = simulate(nulls, faults=[{"start_s": 20} | fault], offset=30, duration_s=60, **keys)
    return findings_of(chunks, QUIET_WEEK, *settings)


def stack(heights, snr=25, nbin=1024):
    """Gaussian pulses of these relative heights in unit noise, and the time across a row."""
    rng = np.random.default_rng(0)
    time_ms = ((np.arange(nbin) + 0.5) / nbin - 0.5) * VELA_PERIOD_S * 1e3
    heights = snr * heights * rng.lognormal(sigma=0.2, size=len(heights))
    return np.outer(heights, gaussian(time_ms)) + rng.normal(size=(len(heights), nbin)), time_ms


def gaussian(x):
    return np.exp(-(x**2)) / np.linalg.norm(np.exp(-(x**2)))


def findings_in(flux):
    return findings_of([Pulses(57000, 0.0, 0, VELA_PERIOD_S, flux.astype(np.float32))])


def without(rotations, length=700):
    return np.where(np.isin(np.arange(length), rotations), 0.0, 1.0)


def vetoes(findings):
    return Counter(Veto(veto) for veto in findings.verdicts["veto"] if veto)


@pytest.mark.parametrize(
    ("fault", "veto"),
    [
        ({"kind": "zeroed"}, Veto.ZEROED),
        ({"kind": "zeroed"} | ON_PULSE, Veto.ZEROED),
        ({"kind": "constant"}, Veto.CONSTANT),
        ({"kind": "constant"} | ON_PULSE, Veto.CONSTANT),
        ({"kind": "nan"} | ON_PULSE, Veto.NOT_A_NUMBER),
        ({"kind": "saturated"} | ON_PULSE, Veto.SATURATED),
        ({"kind": "spikes", "strength": 200, "frequency_hz": 12, "duration_s": 4}, Veto.SPIKE),
        ({"kind": "burst", "strength": 8} | ON_PULSE, Veto.BURST),
        ({"kind": "hum", "duration_s": 1}, Veto.HUM),
        ({"kind": "baseline_step", "duration_s": 1, "phases": [0.5, 1]}, Veto.BASELINE_STEP),
        ({"kind": "gain", "duration_s": 1}, Veto.GAIN_CHANGE),
        ({"kind": "fade", "duration_s": 20, "strength": 0.85}, Veto.FADE),
        ({"kind": "off_source", "duration_s": 2}, Veto.SIGNAL_LOST),
        ({"kind": "phase_jump", "strength": 0.045}, Veto.DISPLACED),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_a_fault_is_named_and_is_no_event_and_a_later_null_still_is(fault, veto):
    findings = with_fault(fault, [600])
    assert (counted(findings), broad(findings)) == ([600], [])
    assert veto in vetoes(findings)
    assert {alert.pulses for alert in findings.alerts} == {(600,)}
    verdicts = findings.verdicts
    assert not verdicts["live_ns"][verdicts["status"] == Status.VETOED].any()


@pytest.mark.parametrize("snr", [25, 150])
@pytest.mark.parametrize(("beta_ms", "late_ms"), [(5.2, -2), (5.2, 3), (4, 2), (8, 0)])
def test_a_broad_pulse_is_no_fault_however_bright_and_the_null_after_it_counts(
    snr, beta_ms, late_ms
):
    flux, time_ms = stack(without([299, 300]), snr)
    flux[299] += 2.5 * snr * gaussian((time_ms - late_ms) / beta_ms)
    findings = findings_in(flux)
    assert (broad(findings), counted(findings)) == ([299], [300])


@pytest.mark.parametrize("apart_ms", [-6, 7.5])
def test_a_second_component_at_the_edge_of_the_window_is_no_step(apart_ms):
    flux, time_ms = stack(heights := without([300]), snr=100)
    heights = 70 * heights * np.random.default_rng(1).lognormal(sigma=0.2, size=len(heights))
    findings = findings_in(flux + np.outer(heights, gaussian(time_ms - apart_ms)))
    assert counted(findings) == [300]
    assert vetoes(findings).total() < 0.005 * len(flux)


@pytest.mark.parametrize("height", [3, 20])
def test_a_step_or_one_rotation_of_hum_is_no_broad_pulse(height):
    flux, time_ms = stack(without([], 1400))
    for i, start_ms in enumerate(np.linspace(-8, 8, 32)):
        flux[100 + 40 * i] += height * (time_ms > start_ms)
        flux[120 + 40 * i] += height * np.cos(2 * np.pi * (time_ms - start_ms) / 20)
    findings = findings_in(flux)
    assert (broad(findings), counted(findings)) == ([], [])


@pytest.mark.parametrize(("snr", "rotations"), [(25, 12), (60, 12), (200, 5), (200, 25)])
def test_the_bottom_of_a_brief_fade_is_no_event(snr, rotations):
    fade = 1 - np.exp(-(((np.arange(700) - 300) / rotations) ** 2))
    findings = findings_in(stack(fade * without([600]), snr)[0])
    assert counted(findings) == [600]
    assert findings.verdicts["veto"][300] == Veto.FADE


def test_a_signal_that_falters_as_it_returns_is_still_lost():
    heights = without([*range(200, 230), *range(232, 244), 600])
    assert counted(findings_in(stack(heights)[0])) == [600]


def test_a_gap_that_was_filled_with_a_line_is_no_event():
    flux, _ = stack(without([600]))
    flux[300, 480:550] = np.linspace(flux[300, 480], flux[300, 550], 70)
    findings = findings_in(flux)
    assert counted(findings) == [600]
    assert findings.verdicts["veto"][300] == Veto.CONSTANT


def test_interference_that_fills_a_null_is_not_live_time():
    fault = {"kind": "burst", "start_s": 300 * VELA_PERIOD_S, "strength": 6} | ON_PULSE
    verdicts = with_fault(fault, [301]).verdicts
    [verdict] = verdicts[verdicts["pulse"] == 301]
    assert (verdict["status"], verdict["live_ns"]) == (Status.VETOED, 0)


def test_a_vetoed_candidate_stays_on_record_with_its_neighbours():
    [event, *_] = with_fault({"kind": "zeroed", "duration_s": 0.2}).events
    assert (event.veto.reason, len(event.flux)) == ("zeroed data", 5)
    assert event.flux[0].all()
    assert not event.flux[2].all()


@pytest.mark.parametrize(("length", "found"), [(20, 20), (21, 0)])
def test_a_run_longer_than_the_setting_is_lost_signal(length, found):
    findings = findings_of(simulate(range(200, 200 + length), lost_fraction=0))
    assert len(counted(findings)) == found
    assert (Veto.SIGNAL_LOST in vetoes(findings)) == (not found)
    assert (findings.verdicts["decided_mjd"] - findings.verdicts["mjd"]).max() * DAY_S < 3


def test_nulls_close_together_do_not_veto_each_other():
    nulls = [200, 202, 203, 204, 206, 207, 209, 212]
    assert counted(findings_of(simulate(nulls))) == nulls


def test_an_alert_is_retracted_when_the_signal_is_lost_just_after():
    findings = with_fault({"kind": "off_source", "duration_s": 10}, [180])
    assert [(veto.pulse, veto.veto) for veto in findings.late_vetoes] == [(180, Veto.SIGNAL_LOST)]
    assert [alert.type for alert in findings.alerts] == ["initial", "retraction"]


def test_a_long_time_off_source_costs_no_fits():
    findings = findings_of(
        simulate(duration_s=900, faults=[{"kind": "off_source", "start_s": 10, "duration_s": 880}])
    )
    assert vetoes(findings)[Veto.SIGNAL_LOST] > 9700
    assert np.isfinite(findings.verdicts["ln_bf"]).sum() < 5


@pytest.mark.parametrize("snr", [3, 5, 8])
def test_a_faint_source_raises_nothing_and_is_called_too_faint(snr):
    findings = findings_of(simulate([300], snr=snr, duration_s=120), QUIET_WEEK)
    assert (counted(findings), findings.alerts) == ([], ())
    assert vetoes(findings)[Veto.TOO_FAINT] > 0.9 * len(findings.verdicts)
    assert len(findings.events) < 80


def test_the_usual_weak_pulses_of_a_dim_source_are_no_events_but_its_nulls_are():
    findings = findings_of(simulate([500, 1500], snr=13, duration_s=300))
    assert counted(findings) == [500, 1500]
    assert Veto.WEAK_PULSE in vetoes(findings)


def test_the_weakest_ordinary_pulse_is_as_rare_as_it_is_said_to_be():
    rng = np.random.default_rng(0)
    snr = 15 * rng.lognormal(sigma=0.25, size=2_000_000) + rng.normal(size=2_000_000)
    assert np.mean(snr < weakest_snr(15.0, 0.25, 3.0)) == pytest.approx(1.35e-3, rel=0.3)


@pytest.mark.long
@pytest.mark.parametrize("snr", [25, 50])
@pytest.mark.parametrize("scatter", [0.2, 0.25, 0.3, 0.35])
def test_nulls_count_at_any_scatter_and_quasi_nulls_where_they_stand_out(snr, scatter):
    nulls, quasi_nulls = range(1000, 41_000, 400), range(1100, 41_000, 200)
    events = [{"rotation": rotation, "kind": "quasi_null"} for rotation in quasi_nulls]
    events += [{"rotation": rotation, "kind": "full_null"} for rotation in nulls]
    keys = {"nbin": 2048, "duration_s": 3700, "lost_fraction": 0, "events": events}
    findings = findings_of(simulate(snr=snr, modulation=scatter, **keys))
    found = set(counted(findings))
    faint = {event.pulse for event in findings.events} & {*quasi_nulls}
    visible = np.mean([test.visible_flux_fraction for test in findings.self_tests])
    print(f"\nS/N {snr}, scatter {scatter}: an event below {visible:.0%}; found", end=" ")
    print(f"{len(found & {*nulls})} nulls and {len(found & faint) / len(faint):.0%} of the rest")
    assert found <= {*nulls, *quasi_nulls}
    assert len(found & {*nulls}) >= 0.9 * len(nulls)
    # The stated limit is true: S/N 4 measures about 4.2, give or take 1.
    limit_snr = visible * snr * np.exp(scatter**2 / 2)  # The usual flux is the mean.
    assert len(found & faint) / len(faint) == pytest.approx(ndtr(limit_snr - 4.2), abs=0.12)


def test_self_tests_are_recovered_and_touch_nothing_else():
    chunks = simulate([300], duration_s=120)
    tested, plain = (findings_of(chunks, f"confirm.self_test_s={s}") for s in (2, 0))
    assert len(tested.self_tests) > 50
    assert all(test.recovered for test in tested.self_tests)
    assert np.median([t.visible_flux_fraction for t in tested.self_tests]) == pytest.approx(
        0.24, abs=0.03
    )
    assert (plain.self_tests, counted(tested)) == ((), [300])
    for name in plain.verdicts.dtype.names:
        np.testing.assert_array_equal(tested.verdicts[name], plain.verdicts[name])


def test_a_self_test_fails_where_the_settings_would_miss_a_null():
    findings = findings_of(simulate(), "confirm.self_test_s=5", "model.threshold_ln_bf=-30")
    assert {test.recovered for test in findings.self_tests} == {False}


def test_with_a_setting_every_pulse_has_its_bayes_factor():
    verdicts = findings_of(simulate([30], duration_s=6), "confirm.every_pulse=true").verdicts
    assert verdicts["pulse"][~(verdicts["ln_bf"] > 1)].tolist() == [30]
