"""The files of a capture, as the monitor, astropy and PSRCHIVE read them."""

import os
import re
import resource
import shutil

import numpy as np
import pytest

from monitor.capture.rows import averaged
from monitor.formats import open_recording
from monitor.formats.settings import read_options
from monitor.records.arrays import DAY_S
from monitor.records.sites import BARYCENTRE, site_named
from monitor.records.timing import Frame, System
from monitor.settings.schema import VELA_PERIOD_S, Settings
from tests.capture.blocks import MJD, Rig, block_at, starts_s

PRODUCTS = {1: [10], 2: [8, 2], 4: [10, 6, -4, 2]}


@pytest.fixture
def rig(tmp_path):
    made = Rig(tmp_path / "out", "capture.after_s=3000")
    made.hear("warning", 0)
    return made


def read(path):
    recording = open_recording(path, read_options(Settings()))
    chunks = list(recording.chunks())
    starts = [
        (each.mjd - MJD) * DAY_S + each.seconds + each.period_s * np.arange(len(each.flux))
        for each in chunks
    ]
    return recording, np.concatenate(starts), np.concatenate([each.flux for each in chunks])


@pytest.mark.parametrize("npol", [1, 2, 4])
def test_flux_and_uneven_times_come_back_across_a_gap_and_midnight(rig, npol):
    blocks = [block_at(start_s, 5, npol) for start_s in (850, 855.0004, 862.001)]
    for block in blocks:
        block.flux[:] += 1000
        rig.add(block)
    [path] = rig.captured()
    recording, read_s, flux = read(path)
    sent_s = (np.concatenate([block.mjd for block in blocks]) - MJD) * DAY_S
    np.testing.assert_allclose(read_s, sent_s, atol=2e-6, rtol=0)
    np.testing.assert_allclose(flux, np.concatenate([b.flux for b in blocks]), atol=4e-4, rtol=0)
    if npol == 4:
        stokes = np.concatenate([chunk.stokes for chunk in recording.chunks()], axis=1)
        sent = np.concatenate([block.stokes for block in blocks], axis=1)
        np.testing.assert_allclose(stokes, sent, atol=4e-4, rtol=0)


@pytest.mark.parametrize("site", [site_named("parkes"), site_named("-30 20 100"), BARYCENTRE])
def test_the_header_gives_the_site_the_position_and_the_gate(rig, site):
    frame = Frame(systems=(System(site),), position=(10.5, -0.25))
    rig.add(block_at(0, 5, tsamp_s=7e-4), frame)
    recording = read(*rig.captured())[0]
    assert recording.frame.systems[0].site.code == site.code
    assert recording.frame.systems[0].site.itrf_m == pytest.approx(site.itrf_m)
    assert recording.frame.position == pytest.approx(frame.position)
    assert (recording.tsamp_s, recording.dm) == pytest.approx((7e-4, 67.97))


def test_a_stream_with_no_date_is_read_back_even_after_days(tmp_path):
    rig, start_s = Rig(tmp_path), (2.5 - MJD) * DAY_S
    rig.add(block_at(start_s, 5))
    rig.hear("warning", start_s)
    recording, _, flux = read(*rig.captured())
    assert (recording.start_mjd, len(flux)) == (None, 5)


def test_a_rotation_with_a_hole_in_its_flux_is_lost_and_no_null(rig):
    block = block_at(0, 5, npol=4)
    block.flux[1, 120:140] = np.nan
    block.flux[2] = 7
    block.stokes[0, 3] = np.inf
    rig.add(block)
    flux = read(*rig.captured())[2]
    assert np.isnan(flux[1]).all()
    np.testing.assert_allclose(flux[[0, 2, 3, 4]], block.flux[[0, 2, 3, 4]], atol=2e-4)
    assert np.isnan(block.flux[1, 120]), "the pipeline's own array must not change"


@pytest.mark.parametrize(("given", "nbin"), [(256, 64), (1397, 349), (131, 65)])
def test_averaged_bins_are_the_means_over_equal_parts(given, nbin):
    products = np.random.default_rng(1).normal(100, 1, (3, 2, given)).astype(np.float32)
    parts = np.repeat(products, nbin, axis=2).reshape(3, 2, nbin, given)
    np.testing.assert_allclose(averaged(products, nbin), parts.mean(3, np.float64), rtol=1e-6)


@pytest.fixture
def interrupted(rig, tmp_path, monkeypatch):
    """Copies of a file of five rows, from before and after each change to its header."""
    rig.feed(0, 5)
    copies, pwrite = [], os.pwrite

    def copy():
        copies.append(shutil.copy(*rig.captured(), tmp_path / f"{len(copies)}.ar"))

    monkeypatch.setattr(os, "pwrite", lambda *words: (copy(), pwrite(*words), copy()))
    rig.feed(5, 45)
    return copies


@pytest.mark.filterwarnings("ignore:Unexpected extra padding")
def test_a_file_is_whole_at_each_step_of_a_write(interrupted):
    assert [len(starts_s([path])) for path in interrupted] == [5, 5, 5, 45]
    assert [len(read(path)[2]) for path in interrupted] == [5, 5, 5, 45]


def test_psrchive_reads_a_file_at_each_step_of_a_write(interrupted, program):
    said = program("psrstat", "-Qq", "-c", "nsubint", *interrupted)
    assert said.split() == ["5", "5", "5", "45"]


def test_a_write_that_is_refused_leaves_the_file_as_it_was(rig):
    rig.feed(0, 5)
    [path] = rig.captured()
    before = path.read_bytes()
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) + 100, usual[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            rig.feed(5, 45)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert path.read_bytes() == before
    rig.feed(45, 50)
    assert rig.seconds() == [*range(5), *range(45, 50)]


@pytest.mark.parametrize(("npol", "state"), [(1, "Intensity"), (2, "PPQQ"), (4, "Stokes")])
def test_psrchive_gives_the_times_and_the_stokes_parameters(rig, program, tmp_path, npol, state):
    blocks = [block_at(start_s, 4, npol, period_s=VELA_PERIOD_S) for start_s in (863.8, 950)]
    for block in blocks:
        rig.add(block)
    program("psradd", "-o", joined := tmp_path / "joined.ar", *rig.captured())
    for path, block in zip(rig.captured(), blocks, strict=True):
        said = program("psrstat", "-Qq", "-c", "state,dmc,rmc,int:mjd", path)
        assert said.split()[:3] == [state, "1", "1"]
        centres_mjd = np.float64(re.findall(r"5773\d\.\d+", said))
        np.testing.assert_allclose((centres_mjd - block.mjd) * DAY_S, VELA_PERIOD_S / 2, atol=1e-5)
    for path, rows in ((rig.captured()[0], 4), (joined, 8)):
        table = np.loadtxt(program("pdv", "-t", path).splitlines()[1:])
        on_pulse = table[table[:, 2] == 130, 3:]
        np.testing.assert_allclose(on_pulse, [PRODUCTS[npol]] * rows, atol=0.06)
