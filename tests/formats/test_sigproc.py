from itertools import product

import numpy as np
import pytest

from monitor.errors import InputError
from tests.formats.backends import MHZ, NBIN, digitise, sky, write_filterbank
from tests.formats.writers import flux_of, noise, read, write_tim


@pytest.mark.parametrize(
    ("dtype", "fields"),
    [(">f4", {}), ("<u1", {}), ("<u1", {"signed": -1}), ("<i1", {"signed": 1}), ("<u2", {})],
)
def test_samples_are_decoded_by_their_width_sign_and_byte_order(tmp_path, dtype, fields):
    flux = np.arange(256) - (128 if "i" in dtype else 0)
    recording = read(write_tim(tmp_path / "a.tim", flux, dtype, **fields))
    assert np.array_equal(flux_of(recording), flux)
    assert recording.source_name == "Vela"


@pytest.mark.parametrize("key", [{}, {"signed": 1}, {"signed": -1}])
@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize(
    ("nbits", "level", "step"),
    [(4, 8, 2), (8, 128, 16), (8, 64, 8), (8, 20, 2), (8, 190, 8), (16, 2**15, 99), (16, 9e3, 900)],
)
def test_the_samples_say_whether_they_are_signed(tmp_path, nbits, level, step, signed, key):
    for strength, nchan in product([0.5, 12, 500], [1, 8]):
        flux = sky(20, [], strength, MHZ[:nchan])
        values = np.rint(level + step * flux).clip(0, 2**nbits - 1) - signed * 2 ** (nbits - 1)
        fields = key | {"data_type": 1 + (nchan == 1)}
        path = write_filterbank(tmp_path / "a", values % 2**nbits, nbits, MHZ[:8], **fields)
        # Where nothing wraps, the two readings differ by a constant.
        assert np.ptp(flux_of(read(path)).reshape(values.shape) - values) == 0


@pytest.mark.parametrize(("nbits", "signed"), [(1, False), (2, False), (2, True)])
def test_the_key_alone_does_not_make_coarse_samples_signed(tmp_path, nbits, signed):
    values = digitise(sky(20, []), nbits) - 2 * signed
    path = write_filterbank(tmp_path / "a.fil", values % 2**nbits, nbits, signed=1)
    assert np.array_equal(flux_of(read(path)), values)


def test_lost_samples_do_not_make_high_ones_signed(tmp_path):
    values = np.rint(200 + 5 * sky(20, [])) * (np.arange(20 * NBIN) % 50 > 2)[:, None]
    assert np.array_equal(flux_of(read(write_filterbank(tmp_path / "a.fil", values, 8))), values)


def test_samples_appended_after_the_header_was_written_are_read(tmp_path):
    assert flux_of(read(write_tim(tmp_path / "a.tim", noise(), nsamples=10))).size == 96


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"nchans": 16}, "band from 0 to 0 MHz"),
        ({"nchans": 1 << 20}, "1048576 channels"),
        ({"nbins": 16}, "folded"),
        ({"nbits": 3}, "3 bits"),
        ({"tsamp": 0.0}, "sampling time"),
        ({"tstart": 1e300}, "MJD"),
        ({"\1\2": 1}, "damaged"),
    ],
)
def test_a_header_that_cannot_be_followed_is_refused(tmp_path, fields, cause):
    with pytest.raises(InputError, match=cause):
        read(write_tim(tmp_path / "a.tim", noise(), **fields))


def test_the_real_time_series_is_the_tail_of_its_file(real_data):
    path = real_data / "J1807-0847/GBT_J1807-0847.tim"
    recording = read(path)
    samples = path.read_bytes().partition(b"HEADER_END")[2]
    assert np.array_equal(flux_of(recording), np.frombuffer(samples, "<f4"))
    assert recording.start_mjd == pytest.approx(59313.309838, abs=1e-6)
    assert int(recording.duration_s / 0.16371) == 131
