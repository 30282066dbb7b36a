"""A simulated week with a bad night in it, through the whole pipeline."""

import json
from dataclasses import replace

import numpy as np
import pytest

from monitor.daemon.folding import PeriodUpdater
from monitor.pipeline import Pipeline
from monitor.records.alerts import Level
from monitor.records.chunks import Samples
from monitor.records.findings import merge
from monitor.settings.load import load
from monitor.settings.schema import Settings
from monitor.vetoes.rules import Veto
from tests.alert.streams import seconds as row_seconds
from tests.streams import cut
from tests.timing.nights import SITE
from tests.timing.streams import Watch, timed
from tests.timing.week import CLOCKS, DATES, FAULTS, SIZE, SOURCES, Week, night_of

slow, long = pytest.mark.slow, pytest.mark.long
VELA = "pulsar.name=Vela"


def new_pipeline(*settings):
    return Pipeline(load(Settings, None, [SITE, *settings]))


def watch(chunks, *settings, pipeline=None):
    pipeline, parts = pipeline or new_pipeline(*settings), []
    updater = PeriodUpdater(pipeline)
    for chunk in chunks:
        if isinstance(chunk, Samples):
            updater.update(chunk.start)
        parts.append(pipeline.feed(chunk))
    return merge([*parts, pipeline.flush()])


def lasts(findings):
    return [*{alert.id: alert for alert in findings.alerts}.values()]


def standing(findings):
    return [alert for alert in lasts(findings) if alert.state != "retracted"]


def set_aside(findings):
    rulings = {fault.first_pulse: fault for fault in findings.faults}.values()
    return [fault for fault in rulings if fault.state == "set aside"]


def assert_one_true_glitch(findings):
    [alert] = standing(findings)
    assert alert.spin_up.delta_nu_over_nu == pytest.approx(SIZE, rel=0.1)


def cases(names, *quick):
    """Those that are much like another are left to the long tests."""
    alike = "2000", "GPS rollover", "1e-4 slow", "pulsar in the gap"
    return [
        name if name in quick else pytest.param(name, marks=long if name in alike else slow)
        for name in names
    ]


@pytest.mark.parametrize("name", cases(FAULTS, "diode", "1970", "1 ppm slow", "lost samples"))
def test_a_bad_middle_night_leaves_one_glitch_of_the_right_size(name):
    findings = watch(Week(glitch_gap=2, nights=4).chunks({2: FAULTS[name]}))
    assert_one_true_glitch(findings)
    for alert in lasts(findings)[:-1]:
        night, late_s = night_of(alert.mjd)
        assert (night, alert.level) == (3, Level.GLITCH)
        assert late_s < 600
        assert "set aside, as its spin frequency disagrees" in alert.summary
    if name in CLOCKS:
        [fault] = set_aside(findings)
        assert (night_of(fault.start_mjd + 1e-4)[0], fault.reason) == (2, Veto.WRONG_RATE)


@pytest.mark.parametrize("name", cases(FAULTS, "pulsar before", "a year ahead"))
def test_so_does_a_bad_first_night(name):
    findings = watch(Week(glitch_gap=1, nights=3).chunks({0: FAULTS[name]}))
    assert_one_true_glitch(findings)
    if name not in SOURCES:
        [fault] = set_aside(findings)
        reason = Veto.WRONG_DATE if name in DATES else Veto.WRONG_RATE
        assert (fault.first_pulse, fault.reason) == (0, reason)


@pytest.mark.parametrize("name", cases(CLOCKS))
def test_a_true_glitch_outlasts_a_bad_night_just_after_it(name):
    findings = watch(Week(glitch_gap=1, nights=5).chunks({3: FAULTS[name]}))
    assert_one_true_glitch(findings)
    assert [night_of(fault.start_mjd + 1e-4)[0] for fault in set_aside(findings)] == [3]


@slow
@pytest.mark.parametrize("days", [1, 7, 30, -365])
def test_a_date_that_is_out_by_any_number_of_days_hides_no_glitch(days):
    faults = {2: lambda week, start_s: week.vela(start_s, days=days)}
    findings = watch(Week(glitch_gap=2, nights=5).chunks(faults))
    assert_one_true_glitch(findings)
    [fault] = set_aside(findings)
    assert (round(fault.start_mjd - 57_702.7), fault.reason) == (days, Veto.WRONG_DATE)


@slow
@pytest.mark.parametrize("bad_nights", [(2, 3), range(2, 8)], ids=["a weekend", "for good"])
def test_a_fault_that_lasts_does_not_blind_it(bad_nights):
    fault = FAULTS["1 ppm slow" if len(bad_nights) == 2 else "1 ppm fast"]
    week = Week(glitch_gap=6, nights=8)
    assert_one_true_glitch(watch(week.chunks(dict.fromkeys(bad_nights, fault))))


@slow
@pytest.mark.parametrize("slowness", [2e-6, 1e-4])
def test_a_night_of_many_scans_is_set_aside_as_one(slowness):
    def scans(week, start_s):
        return [c for i in range(10) for c in week.vela(start_s + 1500 * i, 300, slow=slowness)]

    findings = watch(Week(nights=4).chunks({2: scans}))
    assert not standing(findings)
    [fault] = [each for each in findings.faults if each.state == "set aside"]
    assert (fault.end_mjd - fault.start_mjd) * 86_400 == pytest.approx(13_800, abs=10)


def test_an_alert_that_rests_on_the_first_night_alone_says_so():
    [alert] = standing(watch(Week(nights=2).chunks({0: FAULTS["1 ppm fast"]})))
    assert "rests on one visit, so a wrong clock rate or date" in alert.summary


@slow
def test_a_stop_of_months_is_no_fault():
    week = Week(glitch_gap=150)
    findings = watch(c for night in (0, 1, 120, 121, 240) for c in week.vela(week.dusk_s(night)))
    assert findings.faults == ()
    assert_one_true_glitch(findings)


@pytest.mark.parametrize(("size", "words"), [(5e-5, "too large"), (-2e-6, "is a step up")])
def test_a_step_that_cannot_be_a_glitch_is_a_timing_fault_and_no_alert(size, words):
    rows, times_s = timed(3000, seed=0)
    rows["residual_s"] -= size * np.maximum(times_s - 2000, 0)
    monitor = Watch()
    assert monitor.feed(rows) == []
    [fault] = monitor.faults
    assert (fault.state, words in fault.summary) == ("in doubt", True)
    assert row_seconds(fault.mjd) < 2300
    assert monitor.doubt == fault.summary


@pytest.mark.parametrize("size", [2e-6, -2e-6, 1e-4])
def test_a_clock_that_locks_again_within_the_visit_leaves_no_alert_standing(size):
    rows, times_s = timed(5000, seed=1)
    rows["residual_s"] -= size * np.clip(times_s - 2000, 0, 1500)
    monitor = Watch()
    alerts = monitor.feed(rows)
    assert [alert.state for alert in alerts[-1:]] == ["retracted"] * (size == 2e-6)
    fault = monitor.faults[-1]
    assert fault.state == "set aside"
    span_s = row_seconds(fault.start_mjd), row_seconds(fault.end_mjd)
    assert span_s == pytest.approx((2000, 3500), abs=100)
    assert row_seconds(fault.mjd) < 3500 + 600


@pytest.mark.parametrize("name", cases(["1 ppm slow", "1e-4 fast", "pulsar before"], "1e-4 fast"))
def test_what_is_set_aside_leaves_the_background_as_if_it_had_never_come(name):
    week, pipelines = Week(nights=4, night_s=500), (new_pipeline(), new_pipeline())
    night = 0 if name in SOURCES else 2
    watch(week.chunks({night: FAULTS[name]}), pipeline=pipelines[0])
    watch(week.chunks({} if name in SOURCES else {2: lambda *_: []}), pipeline=pipelines[1])
    with_it, without = (p.alerter._flicker.ladder.history.whole().sum(axis=0) for p in pipelines)
    assert with_it[0] == pytest.approx(without[0], abs=5e9)
    assert np.abs(with_it[1:] - without[1:]).max() <= 1


@pytest.mark.parametrize("kind", ["pulses", "samples"])
@pytest.mark.parametrize("name", SOURCES)
def test_a_labelled_source_is_never_live_once_the_settings_name_vela(kind, name):
    findings = watch(Week(kind, True, nights=1, night_s=30).chunks({0: FAULTS[name]}), VELA)
    verdicts = findings.verdicts
    others = verdicts["veto"] == (Veto.DIODE if name == "diode" else Veto.OTHER_SOURCE)
    assert verdicts["period_s"][others].sum() == pytest.approx(
        60 if name == "diode" else 600, abs=1
    )
    assert 25 < verdicts["live_ns"].sum() / 1e9 < 30
    assert findings.alerts == findings.events == findings.faults == ()


@pytest.mark.parametrize("period_s", [0.1794892, 0.1788, 0.2682, 0.447, 0.1025, 0.0057575])
def test_another_pulsar_among_unlabelled_samples_shows_no_null(period_s):
    findings = watch(Week("samples").pulsar(1000, 120, period_s))
    assert (findings.alerts, findings.events, findings.verdicts["live_ns"].sum()) == ((), (), 0)


@pytest.mark.parametrize("seed", [0, 1])
def test_nor_do_its_pulses_as_they_pass_through_the_window_in_which_vela_was(seed):
    """B0950+08 turns six times in 17 of Vela's rotations."""
    week = Week("samples", seed=seed)
    findings = watch([*week.vela(1000, 60), *week.pulsar(1080, 300, 0.25307)])
    assert findings.alerts == ()
    assert findings.verdicts["live_ns"].sum() / 1e9 < 60


@pytest.mark.parametrize("labelled", [False, True])
def test_with_no_period_set_another_pulsar_is_watched_until_vela_comes(labelled):
    week, pipeline = Week(labelled=labelled), new_pipeline()
    alone = watch(week.pulsar(1000), pipeline=pipeline)
    assert [alert.level for alert in standing(alone)] == [Level.WARNING]
    assert alone.verdicts["live_ns"].sum() / 1e9 > 590
    [retraction] = watch(week.vela(5000, 30), pipeline=pipeline).alerts
    assert (retraction.id, retraction.type) == (alone.alerts[0].id, "retraction")
    assert "another source than Vela" in retraction.summary


@slow
@pytest.mark.parametrize("name", ["1 ppm slow", "1970", "1e-4 fast"])
def test_neither_cuts_nor_restarts_change_the_rulings(name):
    whole = watch(chunks := [*Week(glitch_gap=2, nights=4).chunks({2: FAULTS[name]})])
    observer, pipeline, parts = new_pipeline().observer, new_pipeline(), []
    observed = [f for chunk in cut(chunks, [56, 5, 31]) for f in observer.feed(chunk)]
    for index, findings in enumerate([*observed, *observer.flush()]):
        parts.append(pipeline.feed_findings(findings))
        if index % 23 == 0:
            saved, pipeline = json.dumps(pipeline.checkpoint()), new_pipeline()
            pipeline.restore(json.loads(saved))
    pieces = merge([*parts, pipeline.flush()])
    assert len(whole.faults) == len(pieces.faults) > 0
    for one, other in zip(whole.faults, pieces.faults, strict=True):
        assert replace(one, start_mjd=0, end_mjd=0, mjd=0) == replace(
            other, start_mjd=0, end_mjd=0, mjd=0
        )
    assert [(a.id, a.state) for a in whole.alerts] == [(a.id, a.state) for a in pieces.alerts]
