"""Filterbanks whose delays were taken out before they were written, as by `digifil -K`."""

import numpy as np
import pytest

from monitor import api
from monitor.formats.dedispersion_check import noting_dedispersion
from monitor.settings.schema import PulsarSettings
from tests.formats.backends import (
    FULL_NULLS,
    MHZ,
    NBIN,
    NULLS,
    TSAMP_S,
    digitise,
    replayed,
    sky,
    through_receiver,
    write_filterbank,
    write_search,
)
from tests.formats.writers import START_MJD, read

TIMES_S = np.arange(190 * NBIN)[:, None] * TSAMP_S


def is_marked(tmp_path, flux, mhz=MHZ, dm=67.97):
    recording = read(write_filterbank(tmp_path / "a.fil", through_receiver(flux), mhz=mhz))
    return next(noting_dedispersion(recording, PulsarSettings(dm=dm)).chunks()).band.dedispersed


@pytest.mark.parametrize("strength", [0.4, 3, 300])
@pytest.mark.parametrize(
    ("mhz", "dm"), [(MHZ, 67.97), (MHZ, 10), (MHZ[::-1] / 4, 67.97), (MHZ / 8 + 1200, 500)]
)
def test_the_pulse_shows_whether_the_delays_are_there(tmp_path, mhz, dm, strength):
    assert is_marked(tmp_path, sky(40, [], strength, mhz, dm=0), mhz, dm)
    assert not is_marked(tmp_path, sky(40, [], strength, mhz, dm), mhz, dm)


@pytest.mark.parametrize("strength", [0, 1])
@pytest.mark.parametrize(
    "interference",
    [
        lambda: 3 * np.sin(2 * np.pi * 50 * TIMES_S),
        lambda: 30.0 * (TIMES_S * 100 % 1 < 0.05),
        lambda: 100.0 * (np.random.default_rng(0).random(TIMES_S.shape) < 0.01),
        lambda: 5.0 * (TIMES_S * 11.123 % 1 < 0.5),
    ],
    ids=["hum", "sparks", "impulses", "noise diode"],
)
def test_undispersed_interference_is_not_taken_for_the_pulsar(tmp_path, interference, strength):
    assert not is_marked(tmp_path, sky(strength=strength) + interference())


def test_a_pulsar_that_appears_late_is_waited_for(tmp_path):
    assert is_marked(tmp_path, sky(nulls=range(150), dm=0))


def test_all_files_of_an_observation_give_the_nulls_and_one_warning(tmp_path, caplog):
    values, paths = digitise(sky(dm=0), 8), []
    for first, stop in [(0, 100), (100, 103), (103, 190)]:
        path, start_mjd = tmp_path / f"{first}.fil", START_MJD + first * NBIN * TSAMP_S / 86400
        paths += [write_filterbank(path, values[first * NBIN : stop * NBIN], 8, tstart=start_mjd)]
    assert replayed(paths) == FULL_NULLS
    assert caplog.text.count("dedispersed already") == 1


def test_the_pulses_of_a_search_file_are_read_sharp(tmp_path):
    stack = api.read_pulses(write_search(tmp_path / "a.sf", digitise(sky(dm=0), 8)[:, None]))
    assert sorted(stack.pulse[np.argsort(stack.flux[:, 113:118].sum(axis=1))[:4]]) == NULLS
