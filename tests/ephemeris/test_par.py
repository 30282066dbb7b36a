import sys

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from monitor.ephemeris.folding import with_ephemeris
from monitor.ephemeris.par import predict
from monitor.ephemeris.read import read_ephemeris
from monitor.errors import InputError
from monitor.pipeline import Pipeline
from monitor.records.epoch import Epoch
from monitor.records.findings import merge
from monitor.records.rotations import Status
from monitor.settings.load import load
from monitor.settings.schema import Settings
from tests.ephemeris.sky import F0_HZ, MJD, PAR, TSAMP_S, observe
from tests.formats.writers import write_tim

pytest.importorskip("pint")
NOON = Epoch(MJD, 43200.0)
MOUNT_PLEASANT = -42.8036, 147.4405, 65


def on_path(folder, name, code, monkeypatch):
    (folder / name).write_text(code)
    monkeypatch.setattr(sys, "path", [str(folder), *sys.path])


@pytest.fixture
def offline(tmp_path, monkeypatch):
    """PINT's process has an empty cache, and ends at its first look-up or connection."""
    monkeypatch.setenv("HOME", str(tmp_path))
    events = ("socket.connect", "socket.getaddrinfo", "socket.gethostbyname")
    code = f"import os, sys\nsys.addaudithook(lambda event, _: event in {events} and os._exit(9))"
    on_path(tmp_path, "sitecustomize.py", code, monkeypatch)


@pytest.mark.slow
def test_a_par_file_gives_the_phases_of_the_polyco_that_tempo_made_of_it(real_data, offline):
    start = Epoch(55299, 5500.0)
    ours, tempos = (
        read_ephemeris(real_data / "ephemerides" / name, "Parkes", start).spin
        for name in ("vela.par", "vela.polyco")
    )
    apart_s = np.subtract(*(s.starts_s(s.turn_at(start), 78_000, start) for s in (ours, tempos)))
    assert np.ptp(apart_s) < 1e-6


@pytest.mark.long
def test_a_tempo2_par_file_with_glitches_works_in_years_to_come(real_data, offline):
    time = Epoch(70_000, 0.0)
    spin = read_ephemeris(real_data / "ephemerides/vela-utmost.par", "hobart", time).spin
    assert len(spin.breaks) == 2
    assert spin.covers(time.after(86400))
    # From F0, F1 and the glitches, by hand; the Earth's orbit makes up the tolerance.
    assert spin.period_s == pytest.approx(0.089525, abs=5e-6)


@pytest.mark.long
def test_tcb_is_converted_where_it_is_stated_or_is_tempo2s_default(offline):
    tdb_hz, *tcb_hz = (
        1 / predict(PAR + units, "barycentre", NOON).period_s
        for units in ("", "UNITS TCB", "EPHVER 5")
    )
    assert np.array(tcb_hz) / tdb_hz - 1 == pytest.approx(1.5505e-8, rel=0.01)


@pytest.mark.long
def test_segments_are_alike_whenever_they_are_made_and_an_unknown_site_is_named(offline):
    early, late = (predict(PAR, "parkes", NOON.after(-before_s)) for before_s in (90_000, 0))
    turn = early.turn_at(NOON)
    assert early.identity == late.identity
    assert np.allclose(*(s.starts_s(turn, 99_999, NOON) for s in (early, late)), 0, atol=1e-9)
    with pytest.raises(InputError, match="PINT knows no site 'atlantis'"):
        predict(PAR, "atlantis", NOON)


def test_what_is_lacking_is_named(tmp_path, monkeypatch):
    with pytest.raises(InputError, match=r"set pulsar\.site"):
        predict(PAR, "", NOON)
    with pytest.raises(InputError, match="it has no PEPOCH"):
        predict(PAR.partition("PEPOCH")[0], "parkes", NOON)
    on_path(tmp_path, "pint.py", "raise ImportError", monkeypatch)
    with pytest.raises(InputError, match=r"install glitch-monitor\[pint\]"):
        predict(PAR, "parkes", NOON)


def topocentric_turns(glitch_s):
    """The phase at the telescope by astropy alone, for twelve hours of the day."""
    from astropy.coordinates import EarthLocation, SkyCoord
    from astropy.time import Time
    from astropy.utils import data, iers

    latitude, longitude, height_m = MOUNT_PLEASANT
    seconds = np.arange(0, 43_201, 300.0)
    with iers.conf.set_temp("auto_download", False), data.conf.set_temp("allow_internet", False):
        place = EarthLocation.from_geodetic(longitude, latitude, height_m)
        utc = Time(MJD, seconds / 86400, format="mjd", location=place)
        arrival = utc.tdb + utc.light_travel_time(SkyCoord("08h35m20.6s -45d10m35s"))
        since_s = (arrival - Time(MJD, format="mjd", scale="tdb")).sec
    smooth = CubicSpline(seconds, F0_HZ * since_s - 1.56e-11 * since_s**2 / 2)
    return lambda times_s: smooth(times_s) + F0_HZ * 1.43e-6 * np.maximum(times_s - glitch_s, 0)


@pytest.mark.slow
def test_a_par_file_folds_topocentric_vela_in_step_for_twelve_hours(tmp_path, offline):
    """The Earth's turning alone would move the pulse by milliseconds between these visits."""
    (par := tmp_path / "vela.par").write_text(PAR)
    site = " ".join(map(str, MOUNT_PLEASANT))
    settings = load(Settings, None, [f"pulsar.ephemeris={par}", f"pulsar.site={site}"])
    turns = topocentric_turns(np.inf)
    # Each visit has two chunks, because ingest does not believe a lone chunk's jump in time.
    visits = (chunk for hour in (0, 4, 8, 11.9) for chunk in observe(hour * 3600, 20, turns))
    pipeline = Pipeline(settings)
    chunks = with_ephemeris(visits, pipeline.observer.ingest, settings.pulsar, 43_200, False)
    findings = merge([*map(pipeline.feed, chunks), pipeline.flush()])
    assert np.count_nonzero(findings.verdicts["status"] == Status.PULSE) > 0.95 * 4 * 20 * F0_HZ
    # Every rotation must start at the same phase of the true pulsar.
    phases = turns((findings.verdicts["mjd"] - MJD) * 86400)
    drifts_s = ((phases - phases[0] + 0.5) % 1 - 0.5) / F0_HZ
    assert np.ptp(drifts_s) < 1e-5
    assert not findings.alerts


@pytest.mark.long
@pytest.mark.parametrize(("hours", "glitch_s"), [(6, np.inf), (1.5, 4000)])
def test_topocentric_vela_raises_a_glitch_only_if_it_has_one(
    hours, glitch_s, cli, exported, tmp_path
):
    (par := tmp_path / "vela.par").write_text(PAR)
    series = write_tim(tmp_path / "a.tim", np.zeros(1), "<u1", tstart=float(MJD), tsamp=TSAMP_S)
    with series.open("r+b") as file:
        file.seek(-1, 2)
        for chunk in observe(0, hours * 3600, topocentric_turns(glitch_s)):
            file.write((64 + 8 * chunk.flux).clip(0, 255).astype(np.uint8).tobytes())
    site = " ".join(map(str, MOUNT_PLEASANT))
    settings = "--set", f"pulsar.ephemeris={par}", "--set", f"pulsar.site={site}"
    cli("replay", series, "--out", tmp_path / "out", *settings)
    alerts, pulses = (exported(tmp_path / "out", table) for table in ("alerts", "pulses"))
    assert sum(row["status"] == "pulse" for row in pulses) > 0.999 * hours * 3600 * F0_HZ
    if glitch_s == np.inf:
        residuals_s = np.array([float(row["residual_s"] or "nan") for row in pulses])
        assert np.ptp([np.nanmean(hour) for hour in np.array_split(residuals_s, 6)]) < 1e-5
        assert not alerts
    else:
        assert {alert["level"] for alert in alerts} == {"glitch"}
        assert 0 < (float(alerts[0]["mjd"]) - MJD) * 86400 - glitch_s < 200
        assert float(alerts[-1]["delta_nu_over_nu"]) == pytest.approx(1.43e-6, rel=0.05)
