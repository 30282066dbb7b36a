"""`fit FILE -p FILE_PULSE` fits an event's own rotation. All the data here is simulated."""

import gzip
import json
import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import monitor
from tests.ephemeris.sky import polyco
from tests.formats.backends import (
    MHZ,
    NBIN,
    TSAMP_S,
    digitise,
    sky,
    write_filterbank,
    write_fold,
)
from tests.formats.writers import PERIOD_S, START_MJD, flux_frame, write_npy, write_tim
from tests.processes import in_process

ROTATIONS, NULLS, PHASE = 330, [70, 110, 170, 220, 290], 0.45


@cache
def dispersed():
    return sky(ROTATIONS, NULLS)


@cache
def aligned():
    return sky(ROTATIONS, NULLS, dm=0)


def series():
    return aligned().mean(axis=1)


def mjd_at(turns):
    return START_MJD + turns * PERIOD_S / 86400


def ln_bf_of(path, pulse, *flags):
    """None if the file has no such pulse."""
    status, said, _ = in_process("fit", path, "-p", pulse, "--json", *flags)
    return None if status else json.loads(said)["ln_bf"]


def traced(paths, out, *flags, nulls=NULLS):
    """Replay them, and check that `fit` finds each null, and a pulse either side of it."""
    status, _, warned = in_process("replay", *paths, "--out", out, *flags)
    assert not status
    assert "--toa-prior-time" not in warned
    events = monitor.load_table(out, "events").query("veto == ''")
    assert len(events) == len(nulls)
    for event in events.itertuples():
        before, own, after = (
            ln_bf_of(event.file, event.file_pulse + n, *flags) for n in (-1, 0, 1)
        )
        assert own < 1
        assert all(ln_bf > 10 for ln_bf in (before, after) if ln_bf is not None)
    return [(Path(event.file).name, event.file_pulse) for event in events.itertuples()]


def cut_up(folder, flux, cuts_turns, write, suffix):
    """Each cut is where one file ends and where the next begins."""
    edges = [0, *(round(turns * NBIN) for cut in cuts_turns for turns in cut), len(flux)]
    return [
        write(folder / f"part{n}{suffix}", flux[first:stop], mjd_at(first / NBIN))
        for n, (first, stop) in enumerate(zip(edges[::2], edges[1::2], strict=True), 9)
    ]


def stack(path, flux, mjd):
    return write_npy(path, flux.reshape(-1, NBIN), mjd)


def time_series(path, flux, mjd):
    return write_tim(path, flux, tstart=mjd, tsamp=TSAMP_S)


def filterbank(path, flux, mjd):
    return write_filterbank(path, digitise(flux, 8), 8, tstart=mjd)


def test_stacks_that_follow_overlap_and_leave_a_gap(tmp_path):
    paths = cut_up(tmp_path, series(), [(110, 110), (180, 150), (240, 260)], stack, ".npy")
    assert traced(paths, tmp_path / "out") == [
        ("part9.npy", 70),
        ("part10.npy", 0),
        ("part10.npy", 60),
        ("part11.npy", 70),
        ("part12.npy", 30),
    ]


@pytest.mark.parametrize("late_bins", [-2, 0, 2])
def test_stacks_whose_pulse_lies_across_the_end_of_a_row(tmp_path, late_bins):
    flux = series()[round(PHASE * NBIN) - late_bins :][: (ROTATIONS - 1) * NBIN]
    paths = cut_up(tmp_path, flux, [(110, 110), (220, 220)], stack, ".npy")
    traced(paths, tmp_path / "out")


def test_files_with_no_time(tmp_path):
    for n, part in enumerate(np.split(series().reshape(-1, NBIN), [100, 200])):
        np.save(tmp_path / f"{n}.npy", part)
    paths, expected = sorted(tmp_path.glob("*.npy")), [(0, 70), (1, 10), (1, 70), (2, 20), (2, 90)]
    for out, flags in (("undated", ()), ("dated", ("--start-mjd", 57000))):
        assert traced(paths, tmp_path / out, *flags) == [(f"{n}.npy", p) for n, p in expected]


def test_a_tables_own_numbers_which_are_negative_and_do_not_jump(tmp_path):
    rows = series().reshape(-1, NBIN)
    for name, kept in (("a.h5", np.r_[:40, 45:150]), ("b.h5", np.r_[150:190, 193:ROTATIONS])):
        flux_frame(rows[kept], kept, first_number=-100).to_hdf(tmp_path / name, key="df")
    expected = [("a.h5", -35), ("a.h5", 5), ("b.h5", -80), ("b.h5", -33), ("b.h5", 37)]
    assert traced(sorted(tmp_path.glob("*.h5")), tmp_path / "out") == expected


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["one channel", "dedispersed", "dispersed"])
def test_one_file_for_each_pulse(tmp_path, kind):
    flux = {"one channel": series()[:, None], "dedispersed": aligned(), "dispersed": dispersed()}
    flux = flux[kind]
    for n in range(40, 125):
        path, rows = tmp_path / f"pulse_{n}.ar", flux[n * NBIN :][:NBIN, None]
        centre_s = np.array([0.25 + (n + 0.5) * PERIOD_S])
        write_fold(path, rows, MHZ[: flux.shape[1]], kind == "dedispersed", OFFS_SUB=centre_s)
    found = traced(sorted(tmp_path.glob("*.ar")), tmp_path / "out", nulls=NULLS[:2])
    assert found == [("pulse_70.ar", 0), ("pulse_110.ar", 0)]
    assert ln_bf_of(tmp_path / "pulse_69.ar", 0) > 10
    assert ln_bf_of(tmp_path / "pulse_69.ar", 1) is None


# The files part within the rotation of a null: before its pulse, in the very middle, and after.
@pytest.mark.slow
@pytest.mark.parametrize("phase", [0.2, 0.42, PHASE, 0.47, 0.8])
@pytest.mark.parametrize("write", [time_series, filterbank])
@pytest.mark.parametrize("folding", ["period", "ephemeris"])
def test_samples_that_are_folded_at_another_phase_in_each_file(tmp_path, phase, write, folding):
    flags = []
    if folding == "ephemeris":
        (tmp_path / "polyco.dat").write_text(polyco(43140, 5, 1 / PERIOD_S))
        flags = ["--set", f"pulsar.ephemeris={tmp_path / 'polyco.dat'}"]
    cuts = [(110 + phase,) * 2, (220 + phase, 190.7), (250.1, 270 + phase)]
    flux = dispersed() if write is filterbank else series()
    traced(cut_up(tmp_path, flux, cuts, write, ".fil"), tmp_path / "out", *flags)


def test_a_pulse_whose_sweep_ends_in_another_folder_has_a_file_and_no_number(tmp_path):
    first, second = cut_up(tmp_path, dispersed(), [(110.7, 110.7)], filterbank, ".fil")
    (tmp_path / "later").mkdir()
    monitor.replay([first, second.rename(tmp_path / "later/b.fil")], tmp_path / "out")
    events = monitor.load_table(tmp_path / "out", "events")
    assert events.file_pulse.isna().tolist() == [False, True, False, False, False]
    assert events.file[1] == str(first)
    assert not in_process("export", tmp_path / "out", "--table", "events", "-o", tmp_path / "e.h5")[
        0
    ]
    assert pd.read_hdf(tmp_path / "e.h5").file_pulse.fillna(-1).tolist()[:2] == [70, -1]


@pytest.mark.slow
def test_a_survey_names_the_file_wherever_it_has_moved_and_from_any_folder(tmp_path, cli, exported):
    def surveyed():
        said = cli("survey", "data", "--out", "out", "--workers", 1, cwd=tmp_path).stdout
        event = exported(tmp_path / "out", "events")[-1]
        fitted = cli("fit", event["file"], "-p", event["file_pulse"], "--json", cwd="/").stdout
        assert json.loads(fitted)["ln_bf"] < 1
        return said

    (data := tmp_path / "data").mkdir()
    first, second = cut_up(data, series(), [(150.3, 150.3)], time_series, ".tim")
    assert "(data/part10.tim -p 140)" in surveyed()
    second = second.rename(data / "the end.tim")
    assert "0 new of 1" in (said := surveyed())
    assert "('data/the end.tim' -p 140)" in said
    cli("report", tmp_path / "out")
    assert f"fit &#39;{second}&#39; -p 140" in (tmp_path / "out/report.html").read_text()

    for old, new in ((first, data / "spare"), (second, first), (data / "spare", second)):
        old.rename(new)
    assert "(data/part9.tim -p 140)" in surveyed()


def test_a_scenario_has_no_file_to_fit(tmp_path):
    (tmp_path / "a.yaml").write_text("nbin: 256\nevents: [{rotation: 100, kind: full_null}]")
    assert " -p " not in in_process("replay", tmp_path / "a.yaml", "--out", tmp_path)[1]
    events = monitor.load_table(tmp_path, "events")
    assert (events.file.tolist(), events.file_pulse.isna().tolist()) == ([""], [True])


def test_a_name_that_is_not_utf_8_is_stored_with_escapes(tmp_path):
    np.save(path := tmp_path / os.fsdecode(b"v\xe9la.npy"), series().reshape(-1, NBIN))
    monitor.replay(path, tmp_path / "out")
    assert set(monitor.load_table(tmp_path / "out", "events").file) == {rf"{tmp_path}/v\xe9la.npy"}


def test_compressed_time_series_with_no_header_and_no_time(tmp_path):
    def write(path, flux, mjd):
        path.write_bytes(gzip.compress(flux.astype("<f4").tobytes()))
        return path

    paths = cut_up(tmp_path, series(), [(110.47, 110.47), (220.2, 220.2)], write, ".f32.gz")
    found = traced(paths, tmp_path / "out", "--tsamp", TSAMP_S)
    assert [found[n] for n in (0, 1, 4)] == [
        ("part9.f32.gz", 70),
        ("part9.f32.gz", 110),
        ("part11.f32.gz", 70),
    ]


def test_real_nulls_are_fitted_after_a_survey(real_data, tmp_path, cli):
    cli("survey", real_data / "J1453-6413", "--out", tmp_path)
    events = monitor.load_table(tmp_path, "events").query("veto == ''")
    last = events[events.file.str.endswith("PT0284_0611.asc")].iloc[-1]
    assert (last.file_pulse, last.pulse > 10**7) == (223, True)
    assert [ln_bf_of(last.file, 223 + n) < 1 for n in (-1, 0, 1)] == [False, True, False]
