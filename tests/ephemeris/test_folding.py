import json

import numpy as np
import pytest

from monitor.ephemeris.folding import with_ephemeris
from monitor.errors import InputError
from monitor.pipeline import Pipeline
from monitor.records.alerts import Level
from monitor.records.findings import merge
from monitor.settings.load import load
from monitor.settings.schema import Settings
from tests.ephemeris.sky import F0_HZ, MJD, TSAMP_S, flux_of, observe, polyco
from tests.formats.writers import write_tim
from tests.streams import counted, cut


@pytest.fixture
def fold(tmp_path):
    def run(text, chunks, *overrides, barycentric=None):
        (path := tmp_path / "polyco.dat").write_text(text)
        settings = load(Settings, None, [f"pulsar.ephemeris={path}", *overrides])
        pipeline = Pipeline(settings)
        steered = with_ephemeris(
            chunks, pipeline.observer.ingest, settings.pulsar, 1000, barycentric
        )
        return merge([*map(pipeline.feed, steered), pipeline.flush()])

    return run


def glitches(findings):
    return [alert for alert in findings.alerts if alert.level == Level.GLITCH]


def test_a_bend_between_segments_is_no_glitch(fold):
    slower_hz = 5e-6 * F0_HZ
    text = polyco(0, 5) + polyco(300, 5, F0_HZ - slower_hz, phase=-150 * slower_hz)
    findings = fold(text, observe(0, 480))
    assert findings.toas[-1].frequency_hz == pytest.approx(F0_HZ, rel=3e-7)
    assert not findings.alerts


@pytest.mark.parametrize("step_turns", [0.01, 0.05, 0.3, 0.5])
def test_a_step_between_segments_is_no_null_and_later_nulls_are_seen(fold, step_turns):
    text = polyco(0, 1) + polyco(60, 1, phase=step_turns)
    findings = fold(text, observe(30, 60, nulls=[200, 600]))
    assert np.allclose(counted(findings), [200, 600], atol=1)


def test_smooth_joins_lose_nothing_and_no_result_depends_on_the_cuts(fold):
    text = polyco(0, 1) + polyco(60, 1, phase=7) + polyco(130, 1)
    chunks = list(observe(50, 90, nulls=[111]))
    whole, pieces = fold(text, chunks), fold(text, cut(chunks, [1777, 31, 9000]))
    for name in whole.verdicts.dtype.names:
        np.testing.assert_array_equal(whole.verdicts[name], pieces.verdicts[name])
    assert len(counted(whole)) == 1
    changes = whole.verdicts["mjd"][1:][np.diff(whole.verdicts["segment"]) != 0]
    assert np.allclose((changes - MJD) * 86400, [120, 130], atol=0.2)


def test_past_its_end_watching_goes_on_and_a_glitch_is_still_found(fold, caplog, monkeypatch):
    monkeypatch.setattr(
        "logging.Logger.callHandlers", lambda _, record: caplog.handler.emit(record)
    )

    def turns(seconds):
        return F0_HZ * (seconds + 3e-6 * np.maximum(seconds - 400, 0))

    alerts = glitches(fold(polyco(0, 2), observe(0, 550, turns)))
    assert (alerts[0].spin_up.epoch_mjd - MJD) * 86400 == pytest.approx(400, abs=30)
    assert "does not cover the data from MJD 57734.00140" in caplog.text


def test_barycentric_and_topocentric_are_never_mixed(fold):
    with pytest.raises(InputError, match="times are barycentric"):
        fold(polyco(0, 1), observe(0, 1), barycentric=True)
    with pytest.raises(InputError, match="header says it is not"):
        fold(polyco(0, 1, site="@"), observe(0, 1), "pulsar.site=barycentre", barycentric=False)
    assert len(fold(polyco(0, 1, site="@"), observe(1, 9), barycentric=True).verdicts) == 99


def test_fit_folds_by_the_ephemeris_and_replay_says_if_it_misses_the_data(cli, tmp_path):
    flux = flux_of(observe(0, 5, lambda seconds: 10 * seconds, nulls=[30]))
    series = write_tim(tmp_path / "a.tim", flux, tstart=float(MJD), tsamp=TSAMP_S)
    (path := tmp_path / "p").write_text(polyco(0, 1, 10, phase=-30 * F0_HZ))
    setting = "--set", f"pulsar.ephemeris={path}"
    fits = map(json.loads, cli("fit", series, "--json", *setting).stdout.splitlines())
    assert [fit["pulse"] for fit in fits if fit["ln_bf"] < 1] == [30]
    elsewhen = "--start-mjd", 58000, "--out", tmp_path / "out"
    assert (
        "covers none of the data" in cli("replay", series, *setting, *elsewhen, fails=True).stderr
    )
