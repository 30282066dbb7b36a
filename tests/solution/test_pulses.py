"""The single pulses about a glitch, from stores that `replay` made of simulated data."""

import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import monitor
from monitor.errors import InputError
from monitor.solution.pulses import pulses_about
from monitor.solution.rise_model import BinnedPulses, Shape
from monitor.store import schema
from monitor.store.reader import open_results
from tests.formats.writers import write_npy, write_tim
from tests.processes import in_process
from tests.solution.rises import EPOCH_MJD, SIZE, misses, quick_fit, simulated, stored_pulses
from tests.timing.nights import DAY_S, MJD, NBIN, PAR, PERIOD_S, SITE, Sky

GLITCH_S = 61_000
GLITCH_MJD = MJD + GLITCH_S / DAY_S


def replayed(folder, *settings, reach_s=600, period_s=PERIOD_S, **sky):
    """Simulated pulses at Parkes, folded at a fixed period."""
    start_s = GLITCH_S - reach_s
    chunks = Sky(GLITCH_S, SIZE, **sky).pulses(start_s, 2 * reach_s, period_s)
    flux = np.concatenate([chunk.flux for chunk in chunks])
    write_npy(folder / "pulses.npy", flux, MJD + start_s / DAY_S, period_s)
    words = [word for setting in settings for word in ("--set", setting)]
    status, _, warned = in_process("replay", folder / "pulses.npy", "--out", folder / "out", *words)
    assert status == 0, warned
    return folder / "out"


def replayed_table(folder, time_s, residual_s):
    table = pd.DataFrame({"mjd": EPOCH_MJD + time_s / DAY_S, "residual": residual_s})
    table.to_csv(folder / "residuals.csv", index=False)
    monitor.replay(folder / "residuals.csv", folder / "out", residual_unit="s")
    return folder / "out"


def step_error(pulses, epoch_mjd=GLITCH_MJD):
    """Check that the true shape gives the true size, and fits. Return the size's error."""
    binned = BinnedPulses(pulses, True)
    shape = Shape((epoch_mjd - pulses.epoch_mjd) * DAY_S, 1e-3)
    ln_likelihood, step, error = binned.step_given(shape)
    assert abs(step - SIZE) < 3 * error < 0.3 * SIZE
    assert 2 * (np.log(error) - ln_likelihood) / len(binned.time_s) == pytest.approx(1, abs=0.35)
    assert "average down" in binned.noise.describe(pulses.period_s)
    return error


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """The folding period is out by 2e-4, so the pulse crosses the end of its row."""
    return replayed(tmp_path_factory.mktemp("site"), SITE, period_s=PERIOD_S * (1 + 2e-4))


@pytest.fixture
def db(store, tmp_path):
    shutil.copytree(store, tmp_path, dirs_exist_ok=True)
    with closing(sqlite3.connect(tmp_path / schema.FILE_NAME, isolation_level=None)) as connection:
        yield connection


def test_a_site_takes_out_the_earths_motion_and_without_one_it_is_fitted(store, tmp_path):
    placed = stored_pulses(store)
    assert len(placed.time_s) > 13_000
    assert np.ptp(placed.residual_s) < 3e-3
    assert not placed.stretch.any()
    unplaced = stored_pulses(replayed(tmp_path))
    assert step_error(placed) < step_error(unplaced)
    # The allowance for slow noise hides most of the gain in so short an observation.
    white = [BinnedPulses(each, False).step_given(Shape(0, 1e-3))[2] for each in (placed, unplaced)]
    assert white[0] < 0.6 * white[1]


def test_a_site_that_has_no_code_serves_as_well(store, tmp_path):
    pulses = stored_pulses(replayed(tmp_path, "pulsar.site=-33.1 148.3 400"))
    assert step_error(pulses) < 1.3 * step_error(stored_pulses(store))


@pytest.mark.long
def test_samples_that_were_folded_by_an_ephemeris_serve_as_well(store, cli, tmp_path):
    flux = np.concatenate([c.flux for c in Sky(GLITCH_S, SIZE).samples(GLITCH_S - 600, 1200)])
    header = {"tstart": GLITCH_MJD - 600 / DAY_S, "tsamp": PERIOD_S / NBIN}
    series = write_tim(tmp_path / "samples.tim", flux, **header)
    (tmp_path / "vela.par").write_text(PAR)
    ephemeris = f"pulsar.ephemeris={tmp_path / 'vela.par'}"
    cli("replay", series, "--set", SITE, "--set", ephemeris, "--out", tmp_path / "out")
    assert step_error(stored_pulses(tmp_path / "out")) < 1.3 * step_error(stored_pulses(store))


def test_pages_and_toas_as_an_earlier_release_wrote_them_serve(db, tmp_path):
    old = schema.FORMAT_2_ROTATION
    for first, blob in db.execute("SELECT first_pulse, records FROM pages").fetchall():
        records = (
            np.frombuffer(blob, schema.UNPOLARISED_ROTATION)[list(old.names)].astype(old).tobytes()
        )
        query = "UPDATE pages SET records = ?, record_bytes = ? WHERE first_pulse = ?"
        db.execute(query, (records, old.itemsize, first))
    db.execute("UPDATE toas SET pulse = -1, ra_deg = NULL, dec_deg = NULL")
    pulses = stored_pulses(tmp_path)
    assert len(pulses.time_s) > 13_000
    step_error(pulses)


def test_pages_far_from_the_glitch_are_not_read(db, tmp_path):
    db.execute("INSERT INTO pages VALUES (1e7, 1e7, 7e4, 1e6, 'damaged', 1)")
    assert len(stored_pulses(tmp_path).time_s) > 13_000


def test_rotations_that_were_set_aside_are_left_out(db, tmp_path):
    reason = "set aside: calibration diode"
    db.execute("INSERT INTO faults VALUES (1, 0, 2000, 0, 0, 'set aside', ?, '', 0)", (reason,))
    assert stored_pulses(tmp_path).time_s[0] == pytest.approx(-420, abs=30)


def test_pruned_pulses_are_said_to_be(db, tmp_path):
    db.execute("DELETE FROM pages")
    with pytest.raises(InputError, match="have been pruned"):
        stored_pulses(tmp_path)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"gap_start_mjd": MJD}, "in a gap between observations"),
        ({"epoch_mjd": GLITCH_MJD - 570 / DAY_S}, "too few .* before the glitch"),
        ({"epoch_mjd": GLITCH_MJD + 570 / DAY_S}, "too few .* after the glitch"),
        ({"epoch_mjd": GLITCH_MJD + 1}, "too few .* before the glitch: 0 over 0 s"),
    ],
)
def test_a_glitch_that_was_not_seen_from_both_sides_is_refused(store, change, said):
    with open_results(store) as results:
        alert = results.alerts()[-1]
        with pytest.raises(InputError, match=said):
            pulses_about(results, replace(alert, spin_up=replace(alert.spin_up, **change)))


def test_means_of_pulses_are_not_taken_for_single_ones(tmp_path):
    pulses = simulated()
    means = (each[:46_000].reshape(-1, 200).mean(1) for each in (pulses.time_s, pulses.residual_s))
    with pytest.raises(InputError, match="no single pulses"):
        stored_pulses(replayed_table(tmp_path, *means))


@pytest.mark.parametrize(("at_s", "step_s"), [(-500, 0.013), (60, -0.002), (700, -4e-4)])
def test_wraps_gaps_and_clock_steps_leave_the_size_as_it_was(tmp_path, at_s, step_s):
    pulses = simulated(reach_s=1200)
    time_s = pulses.time_s + 7
    late_s = pulses.residual_s + step_s * (time_s > at_s) + 0.03 * (time_s > -850)
    seen = np.abs(time_s + 850) > 50
    folder = replayed_table(tmp_path, time_s[seen], late_s[seen] % pulses.period_s)
    found = stored_pulses(folder)
    assert len(np.unique(found.stretch)) == 3
    assert step_error(found, EPOCH_MJD) < 5e-8


@pytest.mark.long
@pytest.mark.parametrize("shape", [{"overshoot": 8, "decay_s": 20}, {"slow_down": 8, "lead_s": 20}])
def test_a_sharp_overshoot_or_slow_down_is_not_lost_as_a_clock_step(tmp_path, shape):
    pulses = simulated(**shape)
    found = stored_pulses(replayed_table(tmp_path, pulses.time_s + 7, pulses.residual_s))
    rise = quick_fit(found)
    print(np.unique(found.stretch), misses(rise), rise)
    assert (rise.log10_bf_overshoot if "overshoot" in shape else rise.log10_bf_slow_down) > 2
    assert misses(rise).max() < 3


@pytest.mark.long
@pytest.mark.parametrize("settings", [(), (SITE,)])
@pytest.mark.parametrize("snr", [5, 25, 1000])
def test_a_faint_or_a_bright_telescope_finds_the_truth_and_no_overshoot(tmp_path, snr, settings):
    folder = replayed(tmp_path, *settings, reach_s=3000, snr=snr, seed=snr)
    rise = quick_fit(stored_pulses(folder))
    print(snr, settings, misses(rise, GLITCH_MJD), rise)
    assert misses(rise, GLITCH_MJD).max() < 3
    assert max(rise.log10_bf_overshoot, rise.log10_bf_slow_down) < 1
