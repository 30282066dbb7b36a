from collections import Counter

import numpy as np
import pytest

from monitor.records.arrays import DAY_S
from monitor.records.chunks import Pulses
from monitor.records.rotations import Status
from monitor.settings.schema import VELA_PERIOD_S
from monitor.vetoes.rules import Veto
from tests.streams import QUIET_WEEK, broad, counted, findings_of, gated, simulate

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


@pytest.mark.parametrize(("nbin", "turns"), [(64, 1), (128, 1), (8192, 1), (1024, 0.3)])
def test_no_rule_vetoes_a_plain_null(nbin, turns):
    nulls = list(range(100, 3100, 30))
    chunks = simulate(nulls, nbin=nbin, snr=40, duration_s=280, lost_fraction=0)
    verdicts = findings_of(chunks if turns == 1 else gated(chunks, turns)).verdicts
    assert not verdicts["veto"][nulls].any()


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
    learned = findings.verdicts[48:]
    assert (learned["decided_mjd"] - learned["mjd"]).max() * DAY_S < 3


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


@pytest.mark.parametrize("snr", [3, 4, 5])
def test_a_faint_source_raises_nothing_and_is_called_too_faint(snr):
    findings = findings_of(simulate([300], snr=snr, duration_s=120), QUIET_WEEK)
    assert (counted(findings), findings.alerts) == ([], ())
    assert vetoes(findings)[Veto.TOO_FAINT] > 0.9 * len(findings.verdicts)
    assert len(findings.events) < 80


def test_where_empty_rotations_are_no_surprise_a_null_is_a_dip_and_no_event():
    findings = findings_of(simulate([1500], snr=8, modulation=0.25, duration_s=300))
    [null] = findings.verdicts[findings.verdicts["pulse"] == 1500]
    assert (counted(findings), null["veto"]) == ([], Veto.WEAK_PULSE)
    assert null["rarity"] < 3e-3
    assert np.mean(findings.verdicts["live_ns"] > 0) > 0.95


def test_a_source_whose_pulses_often_vanish_is_blind_however_bright():
    findings = findings_of(simulate(snr=60, modulation=2, duration_s=120), QUIET_WEEK)
    assert (counted(findings), findings.alerts) == ([], ())
    assert vetoes(findings)[Veto.TOO_VARIABLE] > 0.7 * len(findings.verdicts)


@pytest.mark.parametrize("snr", [13, 25, 300])
@pytest.mark.parametrize(
    "shape",
    [
        lambda t: 4 * gaussian((t + 0.34) / 0.3),
        lambda t: 3 * gaussian((t + 2.2) / 0.06) + gaussian(t),
        lambda t: 1.2 * gaussian(t + 1.5),
        lambda t: 1.5 * gaussian(t / 2),
        lambda t: gaussian(t - 1.5) + gaussian(t + 1.5),
    ],
    ids=["bright and narrow", "giant micropulse", "early", "wide", "double"],
)
def test_an_odd_pulse_is_the_pulsar_and_the_null_after_it_counts(shape, snr):
    flux, time_ms = stack(without([499, 500]), snr)
    flux[499] += snr * shape(time_ms)
    findings = findings_in(flux)
    assert counted(findings) == [500]
    assert findings.verdicts["live_ns"][495:505].all()


def test_self_tests_are_recovered_and_touch_nothing_else():
    chunks = simulate([300], duration_s=120)
    tested, plain = (findings_of(chunks, f"confirm.self_test_s={s}") for s in (2, 0))
    assert len(tested.self_tests) > 50
    assert all(test.recovered for test in tested.self_tests)
    # Five sigma, with a scatter of 0.18 and S/N 23.
    assert np.median([t.visible_flux_fraction for t in tested.self_tests]) == pytest.approx(
        0.33, abs=0.03
    )
    assert (plain.self_tests, counted(tested)) == ((), [300])
    for name in plain.verdicts.dtype.names:
        np.testing.assert_array_equal(tested.verdicts[name], plain.verdicts[name])


@pytest.mark.parametrize("snr", [25, 1500])
@pytest.mark.parametrize(("ratio", "recovered"), [(0.1, True), (0.9, False)])
def test_a_self_test_dims_by_a_ratio_at_any_telescope(snr, ratio, recovered):
    settings = "confirm.self_test_s=5", f"confirm.self_test_ratio={ratio}"
    findings = findings_of(simulate(snr=snr, structure={}), *settings)
    assert {test.recovered for test in findings.self_tests} == {recovered}


def test_with_a_setting_every_pulse_has_its_bayes_factor():
    verdicts = findings_of(simulate([30], duration_s=6), "confirm.every_pulse=true").verdicts
    assert verdicts["pulse"][~(verdicts["ln_bf"] > 1)].tolist() == [30]
