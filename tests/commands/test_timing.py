"""Glitches and TOAs through the commands, on real arrival times and on simulated nights."""

import io
import math
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import monitor
from tests.formats.writers import write_npy
from tests.processes import wait_for
from tests.timing.nights import DAY_S, F0_HZ, F1_HZ_S, MJD, PAR, PERIOD_S, SITE, Sky, seconds

DUSK_S = 60_000
GLITCH_2016_MJD = 57734.4849906
FIT_BY_PINT = """
import sys
from astropy.utils import iers
iers.conf.auto_download = False
from pint.fitter import WLSFitter
from pint.models import get_model
from pint.observatory import get_observatory
from pint.observatory.topo_obs import TopoObs
from pint.toa import get_TOAs

# Its own entry names a clock file that it would download.
place = get_observatory("pks").earth_location_itrf()
TopoObs("parkes", location=place, aliases=["pks"], apply_gps2utc=False, overwrite=True)
toas = get_TOAs(sys.argv[1], ephem="builtin", include_bipm=False)
fitter = WLSFitter(toas, get_model(sys.argv[2]))
fitter.fit_toas(maxiter=3)
f0, f1 = fitter.model.F0, fitter.model.F1
print(f0.value, f0.uncertainty_value, f1.value, f1.uncertainty_value, fitter.resids.reduced_chi2)
"""


def lives(folder):
    """The first record of each glitch, and the last."""
    alerts = monitor.load_table(folder, "alerts").query("level == 'glitch'").groupby("id")
    return [(records.iloc[0], records.iloc[-1]) for _, records in alerts]


def record(folder, sky, *days, length_s=1200):
    folder.mkdir()
    for day in days:
        flux = np.concatenate([c.flux for c in sky.pulses(DUSK_S + day * DAY_S, length_s)])
        write_npy(folder / f"{day}.npy", flux, MJD + day + DUSK_S / DAY_S, PERIOD_S)
    return sorted(folder.glob("*.npy"))


def test_six_years_of_real_toas_give_velas_two_glitches_and_no_other(cli, real_data, tmp_path):
    model = f"pulsar.ephemeris={real_data / 'timing/vela-2014.par'}"
    done = cli("replay", real_data / "timing/vela-utmost.tim", "--set", model, "--out", tmp_path)
    assert done.stdout.endswith("--table alerts\n")
    truths = [(GLITCH_2016_MJD, 57734.7, 1.43e-6), (58515.5929, 58543, 2.5e-6)]
    for (first, last), (epoch_mjd, by_mjd, size) in zip(lives(tmp_path), truths, strict=True):
        assert first.mjd < by_mjd
        assert [first.delta_nu_over_nu, last.delta_nu_over_nu] == pytest.approx([size] * 2, rel=0.1)
        assert last.gap_start_mjd < epoch_mjd < last.gap_end_mjd
        assert (last.state, last.clock_step_ruled_out) == ("ended", 1)
    assert len(monitor.load_table(tmp_path, "phase_steps")) >= 5
    assert "2 glitches in the arrival times" in cli("report", tmp_path).stdout
    page = (tmp_path / "report.html").read_text()
    assert "Spin frequency against time" in page
    assert "to 57734.5911), by" in page


@pytest.mark.slow
@pytest.mark.parametrize("mean_s", [10, 20, 30, 60])
def test_the_real_2016_glitch_is_found_in_means_of_its_residuals(real_data, tmp_path, mean_s):
    pulses = pd.read_csv(real_data / "vela-2016/residuals.csv")
    for shift in range(4):
        means = pulses.groupby((pulses.mjd * DAY_S / mean_s + shift / 4) // 1).mean()
        means.to_csv(tmp_path / "means.csv", index=False)
        monitor.replay(tmp_path / "means.csv", tmp_path / str(shift), residual_unit="ns")
        [(first, last)] = lives(tmp_path / str(shift))
        assert 0 < (first.mjd - GLITCH_2016_MJD) * DAY_S <= 400
        assert last.delta_nu_over_nu == pytest.approx(1.43e-6, rel=0.1)


@pytest.mark.slow
def test_a_survey_compares_nights_once_it_is_given_the_site(cli, tmp_path):
    record(tmp_path / "data", Sky(glitch_s=DUSK_S + 30_000), 0, 1)
    words = "survey", tmp_path / "data", "--out", tmp_path / "out", "--workers", 1
    assert "1 gap was not tested" in cli(*words).stdout
    assert "or more within an observation" in cli("report", tmp_path / "out").stdout
    assert "cannot compare" not in cli(*words, "--set", SITE).stdout
    [(first, last)] = lives(tmp_path / "out")
    assert seconds(first.mjd) - DUSK_S - DAY_S <= 300
    assert last.delta_nu_over_nu == pytest.approx(1.2e-6, rel=0.1)


@pytest.fixture(scope="module")
def exported_toas(cli, tmp_path_factory):
    folder = tmp_path_factory.mktemp("toas")
    files = record(folder / "data", Sky(), 0, 1, 2, 4, 7, length_s=600)
    cli("replay", *files, "--out", folder / "out")
    words = "export", folder / "out", "--table", "toas", "-o", folder / "vela.tim"
    assert "give --site" in cli(*words, fails=True).stderr
    cli(*words, "--site", "parkes")
    (folder / "vela.par").write_text(PAR.replace(str(F0_HZ), str(F0_HZ + 2e-7)))
    return folder


@pytest.mark.slow
def test_pint_recovers_the_simulated_spin_from_the_exported_toas(exported_toas):
    pytest.importorskip("pint")
    command = [sys.executable, "-c", FIT_BY_PINT, "vela.tim", "vela.par"]
    done = subprocess.run(command, cwd=exported_toas, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    f0_hz, f0_error_hz, f1_hz_s, f1_error_hz_s, chi2 = map(float, done.stdout.split()[-5:])
    assert abs(f0_hz - F0_HZ) < 3 * f0_error_hz < 1e-8
    assert abs(f1_hz_s - F1_HZ_S) < 3 * f1_error_hz_s
    assert 0.5 < chi2 < 2


@pytest.mark.slow
def test_the_exported_toas_can_be_replayed(cli, exported_toas, tmp_path):
    model = f"pulsar.ephemeris={exported_toas / 'vela.par'}"
    said = cli("replay", exported_toas / "vela.tim", "--set", model, "--out", tmp_path).stdout
    assert "would typically have been seen.\nAlerts: none" in said
    last = pd.read_csv(io.StringIO(cli("export", tmp_path, "--table", "toas").stdout)).iloc[-1]
    assert last.frequency_hz == pytest.approx(F0_HZ + F1_HZ_S * seconds(last.mjd), abs=1e-7)


def test_two_backends_that_take_turns_each_have_their_own_zero(exported_toas, tmp_path):
    lines = (exported_toas / "vela.tim").read_text().splitlines()
    lines[2::2] = [f"{line} -be other -to 0.031" for line in lines[2::2]]
    (tmp_path / "two.tim").write_text("\n".join(lines) + "\n")
    model = {"pulsar.ephemeris": exported_toas / "vela.par"}
    monitor.replay(tmp_path / "two.tim", tmp_path / "out", settings=model)
    assert all(monitor.load_table(tmp_path / "out", t).empty for t in ("alerts", "phase_steps"))
    last = monitor.load_table(tmp_path / "out", "toas").iloc[-1]
    assert last.frequency_hz == pytest.approx(F0_HZ + F1_HZ_S * seconds(last.mjd), abs=1e-7)


@pytest.mark.slow
def test_a_daemon_tells_a_glitch_after_a_crash_and_folds_by_its_model(daemon):
    sky = Sky(glitch_s=DUSK_S + 100 * DAY_S, size=2e-6)
    settings = SITE, f"pulsar.period={PERIOD_S * (1 + 1e-4)}", "ingest.idle_s=1"
    first = daemon(*settings)
    assert math.isnan(first.metric("glitch_limit_ratio"))
    assert first.metric("compares_nights") == 1
    for day in range(2):
        first.push(sky.samples(DUSK_S + day * DAY_S, 900))
    wait_for(lambda: first.metric("toas_total") >= 30 and first.metric("state", state="silent"))
    assert 2e-7 < first.metric("glitch_limit_ratio") < 1e-6
    assert first.metric("spin_frequency_hertz") == pytest.approx(F0_HZ, rel=1e-6)
    assert first.log.count("Folding at") == 1
    wait_for(lambda: len(monitor.load_table(first.out, "toas")) >= 30)
    first.kill()

    second = daemon(*settings)
    second.push(sky.samples(DUSK_S + 200 * DAY_S, 900))
    wait_for(lambda: second.metric("alert_level") == 3)
    second.stop()
    assert second.log.count("Folding at") == 1
    [(_, last)] = lives(second.out)
    assert last.delta_nu_over_nu == pytest.approx(sky.size, abs=3 * last.delta_nu_over_nu_error)
