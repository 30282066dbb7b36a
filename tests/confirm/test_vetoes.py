from collections import Counter

import numpy as np
import pytest

from monitor.confirm.neighbours import weakest_snr
from monitor.records.arrays import DAY_S
from monitor.records.rotations import Status, Veto
from monitor.settings.schema import VELA_PERIOD_S
from tests.streams import QUIET_WEEK, broad, counted, findings_of, simulate

ON_PULSE = {"duration_s": 0.3, "phases": [0.47, 0.54]}


def with_fault(fault, nulls=(), *settings, **keys):
    chunks = simulate(nulls, faults=[{"start_s": 20} | fault], offset=30, duration_s=60, **keys)
    return findings_of(chunks, QUIET_WEEK, *settings)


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
