import numpy as np
import pytest
from astropy.io import fits

from monitor.errors import InputError
from monitor.formats.psrfits.fold import folding_period_s
from monitor.formats.psrfits.subints import read_subints
from monitor.formats.template import read_template
from tests.formats.backends import MHZ, NBIN, TSAMP_S, sky, table, write_fold, write_search
from tests.formats.writers import PERIOD_S, START_MJD, flux_of, offsets_of, read

ROW_S = 8 * TSAMP_S


def counts(*shape, nbits=6):
    return np.random.default_rng(0).integers(2**nbits, size=shape)


def search(tmp_path, values=None, nbits=8, **keys):
    values = counts(24, 1, 64) if values is None else values
    return read(write_search(tmp_path / "a.sf", values, nbits, nsblk=8, **keys))


def fold(tmp_path, **keys):
    return read(write_fold(tmp_path / "a.ar", counts(3 * NBIN, 1, 64) * 1.0, **keys))


@pytest.mark.parametrize(
    ("nbits", "signed"), [(1, 0), (2, 0), (4, 0), (4, 1), (8, 0), (8, 1), (16, 1), (32, 0)]
)
@pytest.mark.parametrize("npol", [1, 2])
def test_search_data_of_any_depth_is_unpacked(tmp_path, nbits, signed, npol):
    values = counts(24, npol, 64, nbits=min(nbits, 16)) - signed * 2 ** (nbits - 1)
    recording = search(tmp_path, values, nbits, cards={"SIGNINT": signed})
    np.testing.assert_array_equal(flux_of(recording), values.sum(axis=1))


@pytest.mark.parametrize(("kind", "summed"), [("AABBCRCI", 2), ("IQUV", 1)])
def test_scales_offsets_weights_and_polarisations_are_applied(tmp_path, kind, summed):
    values, (scales, offsets) = counts(3, 8, 4, 64), counts(2, 3, 1, 4, 64).astype("f4")
    weights = (counts(3, 1, 64) > 5).astype("f4")
    cards = {"POL_TYPE": kind, "ZERO_OFF": 127.5}
    columns = {"DAT_SCL": scales, "DAT_OFFS": offsets, "DAT_WTS": weights}
    flux = flux_of(search(tmp_path, values.reshape(24, 4, 64), cards=cards, **columns))
    expected = ((values - 127.5) * scales + offsets)[:, :, :summed].sum(axis=2)
    np.testing.assert_allclose(flux, np.where(weights, expected, np.nan).reshape(24, 64))


@pytest.mark.parametrize(("nbits", "npol"), [(2, 1), (2, 2), (8, 1), (8, 2)])
@pytest.mark.parametrize(("nsblk", "chunk_values"), [(2, 1 << 20), (24, 1 << 10), (600, 1 << 8)])
def test_rows_keep_their_own_scales_whether_a_chunk_holds_many_or_part_of_one(
    tmp_path, monkeypatch, nbits, npol, nsblk, chunk_values
):
    monkeypatch.setattr("monitor.formats.base.spectra.CHUNK_VALUES", chunk_values)
    values = counts(1200 // nsblk, nsblk, npol, 64, nbits=nbits)
    scales, offsets = counts(2, len(values), 1, npol, 64).astype("f4")
    columns = {"DAT_SCL": scales, "DAT_OFFS": offsets}
    path = write_search(tmp_path / "a.sf", values.reshape(-1, npol, 64), nbits, nsblk, **columns)
    expected = (values * scales + offsets).sum(axis=2).reshape(-1, 64)
    np.testing.assert_array_equal(flux_of(read(path)), expected)


def test_dropped_rows_are_a_gap_and_padding_is_not_data(tmp_path):
    recording = search(tmp_path, cards={"NSTOT": 20}, OFFS_SUB=ROW_S * np.array([0.5, 1.5, 4.501]))
    assert offsets_of(recording) == [*range(16), *range(32, 36)]


@pytest.mark.parametrize(("first", "nsuboffs"), [(100, 0), (100, 100), (0, 100)])
def test_a_later_file_may_count_on_in_either_way(tmp_path, first, nsuboffs):
    centres_s = ROW_S * (first + 0.5 + np.arange(3))
    chunk = next(search(tmp_path, cards={"NSUBOFFS": nsuboffs}, OFFS_SUB=centres_s).chunks())
    assert chunk.seconds == pytest.approx(43199.75 + 100 * ROW_S, abs=1e-9)


def test_a_dm_of_zero_is_unsaid_only_in_search_mode(tmp_path):
    assert search(tmp_path).dm is None
    assert search(tmp_path, cards={"DM": 12.5}).dm == 12.5
    assert fold(tmp_path, cards={"DM": 0}).dm == 0


def test_folded_rows_keep_their_own_times_and_a_partial_one_is_lost(tmp_path):
    centres_s = 0.25 + PERIOD_S * np.array([0.5, 1.5, 5.501])
    recording = fold(tmp_path, OFFS_SUB=centres_s, TSUBINT=PERIOD_S * np.array([0.4, 1, 1]))
    assert offsets_of(recording) == [0, 1, 5]
    assert list(recording.chunks())[-1].seconds == pytest.approx(43200 + 5.001 * PERIOD_S, abs=1e-9)
    assert np.isnan(flux_of(recording)).all(axis=(1, 2)).tolist() == [True, False, False]


def test_rows_are_put_in_time_order(tmp_path):
    flux, order = counts(9, NBIN, 1, 64) * 1.0, np.array([1, 2, 3, 7, 0, 4, 8, 5, 6])
    centres_s = 0.25 + PERIOD_S * (order + 0.5)
    recording = read(write_fold(tmp_path / "a.ar", np.vstack(flux[order]), OFFS_SUB=centres_s))
    np.testing.assert_allclose(flux_of(recording), flux[:, :, 0], atol=1e-3)
    assert recording.start_mjd == pytest.approx(START_MJD, abs=1e-11)


@pytest.mark.parametrize(("length", "lead_s"), [(0.3, 0), (0.3, -1e-6), (0.98, 0)])
def test_a_partial_first_row_may_share_the_seconds_epoch(tmp_path, length, lead_s):
    centres_s = PERIOD_S * np.array([0.5, 0.5, 1.5]) - [lead_s, 0, 0]
    recording = fold(tmp_path, OFFS_SUB=centres_s, TSUBINT=PERIOD_S * np.array([length, 1, 1]))
    np.testing.assert_allclose(flux_of(recording), counts(3, NBIN, 64)[1:], atol=1e-3)


@pytest.mark.parametrize(("write", "row_s"), [(fold, PERIOD_S), (search, ROW_S)])
def test_the_date_may_be_in_offs_sub(tmp_path, write, row_s):
    with fits.open(path := write(tmp_path).path, "update") as hdus:
        hdus[0].header.update(STT_IMJD=0, STT_SMJD=0, STT_OFFS=0)
        hdus["SUBINT"].data["OFFS_SUB"] = 86400 * START_MJD + row_s * (0.5 + np.arange(3))
    assert read(path).start_mjd == pytest.approx(START_MJD, abs=2e-11)
    assert np.all(np.diff(offsets_of(read(path))) == 1)


@pytest.mark.parametrize("step_mhz", [-2, 2])
def test_a_channel_is_moved_to_its_place_through_the_ends_of_its_rows(tmp_path, step_mhz):
    """At this DM the move is 1 to 3 bins, and some channels have their pulse at a row's end."""
    listed_mhz = MHZ + step_mhz * (np.arange(64) > 0)
    flux = sky(6, [3], 1e4, listed_mhz)[:, None]
    path = write_fold(tmp_path / "a.ar", flux, DAT_FREQ=np.tile(listed_mhz, (6, 1)))
    expected = sky(6, [3], 1e4).reshape(6, NBIN, 64)
    errors = (flux_of(read(path)) - expected)[1:-1] / expected[1, :, 0].sum()
    assert np.abs(errors.sum(axis=1)).max() < 0.12
    assert np.median(np.abs(errors).sum(axis=1)) < 0.01


@pytest.mark.parametrize("dspsr_k", [0, 1])
def test_a_new_ephemeris_may_have_mixed_dispersed_pulses(tmp_path, caplog, dspsr_k):
    commands = np.array(["UNKNOWN", "pam -E --ephver tempo2"])
    with fits.open(path := fold(tmp_path).path, "update") as hdus:
        hdus["HISTORY"] = table("HISTORY", PROC_CMD=commands, DEDISP=np.full(2, dspsr_k, "i2"))
    assert next(read(path).chunks()).band.dedispersed == dspsr_k
    assert ("`pam -E` turned" in caplog.text) != dspsr_k


def test_channels_far_from_even_are_refused(tmp_path):
    with pytest.raises(InputError, match="not evenly spaced"):
        fold(tmp_path, DAT_FREQ=np.tile(MHZ - 600 * (MHZ < 1300), (3, 1)))


def test_averaged_channels_keep_their_nominal_frequencies(tmp_path):
    band = next(fold(tmp_path, DAT_FREQ=np.tile(MHZ + np.sin(MHZ) * 2, (3, 1))).chunks()).band
    assert (band.fch1_mhz, band.foff_mhz) == (1520, -5)


def test_with_no_period_the_nearest_polyco_gives_it(tmp_path):
    polyco = table(
        "POLYCO",
        REF_MJD=START_MJD - np.array([10, 500]) / 1440,
        REF_F0=np.array([11.18, 11.0]),
        NCOEF=np.array([3, 3], "i2"),
        COEFF=np.array([[0.3, 0.06, 0.003, 9]] * 2),
    )
    recording = fold(tmp_path, PERIOD=np.zeros(3), others=[polyco])
    assert 1 / recording.period_s == pytest.approx(11.18 + 0.001 + 0.001, abs=1e-6)


@pytest.mark.parametrize(
    ("write", "keys", "cause"),
    [
        (fold, {"TSUBINT": np.full(3, 10.0)}, "sums 112 rotations.*dspsr -s"),
        (fold, {"PERIOD": np.zeros(3)}, "give --period"),
        (fold, {"OFFS_SUB": np.zeros(3)}, "not successive rotations"),
        (fold, {"cards": {"NBIN": 2**40}}, "bins"),
        (search, {"cards": {"NSBLK": 2**40}}, "DATA is not the size"),
        (search, {"cards": {"TBIN": "*"}}, "no number for TBIN"),
        (search, {"values": counts(8, 4, 64), "cards": {"POL_TYPE": "?"}}, "POL_TYPE"),
    ],
)
def test_what_cannot_be_used_is_refused_with_the_cause(tmp_path, write, keys, cause):
    with pytest.raises(InputError, match=cause):
        write(tmp_path, **keys)


def test_psrfits_that_was_cut_before_its_rows_is_not_taken_for_an_image(tmp_path):
    fits.writeto(tmp_path / "a.fits", np.zeros((9, 9)), fits.Header({"FITSTYPE": "PSRFITS"}))
    with pytest.raises(InputError, match="no SUBINT table"):
        read(tmp_path / "a.fits")


@pytest.mark.parametrize("dedispersed", [False, True])
def test_an_archive_is_a_template_and_is_dedispersed_once(tmp_path, dedispersed):
    flux = sky(4, [], 20, dm=0 if dedispersed else 67.97)[:, None]
    profile = read_template(write_fold(tmp_path / "a.ar", flux, dedispersed=dedispersed))
    assert np.flatnonzero(profile > profile.max() / 2).tolist() == [113, 114, 115, 116, 117]


def test_the_meerkat_archive_is_as_sharp_as_pypulse_makes_it(real_data):
    """PyPulse gives an area of 27.06 bins times the peak, and 54 bins above a tenth of it."""
    path = real_data / "archives/J1644-4559.ar"
    profile = read_template(path)
    profile = (profile - np.median(profile)) / (profile.max() - np.median(profile))
    assert profile.sum() == pytest.approx(27.06, rel=0.01)
    assert (profile > 0.1).sum() == 54
    # PSRCHIVE noted the width of a bin, which it had from the same predictor.
    bin_s = fits.getdata(path, "HISTORY")["TBIN"][-1]
    assert folding_period_s(read_subints(path), -0.29) == pytest.approx(1024 * bin_s, rel=1e-5)
    with pytest.raises(InputError, match=r"sums 18 rotations.*dspsr -s"):
        read(path)


def test_the_crab_search_file_decodes_as_astropy_and_the_specification_give_it(real_data):
    recording = read(real_data / "crab/parkes_4bit.sf")
    rows = fits.getdata(recording.path, "SUBINT")
    packed = rows["DATA"].reshape(2, -1)
    values = np.stack([packed >> 4, packed & 15], axis=-1).reshape(2, 2048, 4, 416) - 7.5
    scales, offsets = (rows[name].reshape(2, 1, 4, 416) for name in ("DAT_SCL", "DAT_OFFS"))
    expected = (values * scales + offsets)[:, :, :2].sum(axis=2).reshape(4096, 416)
    np.testing.assert_allclose(flux_of(recording), expected, rtol=1e-5)
    assert (recording.dm, recording.source_name) == (56.712, "J0534+2200")
