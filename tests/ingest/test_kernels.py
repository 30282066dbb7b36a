"""Each kernel of the dedisperser beside plain NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from monitor.ingest.filterbank.bandpass import level_blocks, new_bandpass
from monitor.ingest.filterbank.delays import Plan
from monitor.ingest.filterbank.medians import column_medians, median
from monitor.ingest.filterbank.shift_and_add import add_shifted, room_to_transpose
from monitor.ingest.filterbank.statistics import measure_slots
from monitor.ingest.filterbank.transpose import transpose
from monitor.records.chunks import Band
from monitor.records.raw_spectra import Bits, Scaled, Scaling, as_scaled
from monitor.settings.band import BandSettings
from tests.formats.backends import DM, NBIN, PERIOD_S, sky, through_receiver, with_interference
from tests.ingest import plain_bandpass

seeds = st.integers(0, 2**32)
forms = st.tuples(
    st.sampled_from([("u1", 1), ("u1", 2), ("u1", 4), ("u1", 8), ("i1", 8), ("f4", 32)]),
    st.booleans(),
    st.integers(2, 300),
)


def spectra_of(form, count, rng):
    """Their rows are padded to whole words, and the scaling changes twice."""
    (dtype, nbits), high_first, nchan = form
    words = -(-nchan * nbits // 32)
    values = rng.integers(256, size=(count, 4 * words), dtype="u1").view(dtype)
    if nbits == 32:
        values[:] = rng.normal(1000, 3, values.shape)
    edges = np.array([0, *np.sort(rng.choice(count - 1, 2, replace=False)) + 1, count])
    scaling = Scaling(edges, *rng.uniform(0.5, 2, (2, 3, nchan)).astype("f4"))
    return Scaled(values, Bits(nbits, high_first and nbits < 8), scaling)


@settings(max_examples=60)
@given(forms, seeds)
def test_slots_have_the_mean_and_the_deviation_of_the_flux(form, seed):
    spectra, edges = spectra_of(form, 900, np.random.default_rng(seed)), np.array([0, 20, 41, 900])
    slots = np.split(np.asarray(spectra, float), edges[1:-1])
    mean, deviation = measure_slots(spectra, edges)
    np.testing.assert_allclose(mean, [each.mean(axis=0) for each in slots], 1e-6, 1e-5)
    np.testing.assert_allclose(deviation, [each.std(axis=0, ddof=1) for each in slots], 1e-4)


@pytest.mark.parametrize("value", [np.uint8(255), np.int8(-128), np.float32(0.1)])
def test_the_longest_slots_neither_overflow_nor_lose_their_flatness(value):
    values = np.full((100_003, 4), value)
    values[::2, 1] = 0
    mean, deviation = measure_slots(as_scaled(values), np.array([0, len(values)]))
    np.testing.assert_allclose(mean[0], values.mean(axis=0, dtype=float), 1e-6)
    assert deviation[0].tolist() == [0, pytest.approx(abs(float(value)) / 2, rel=1e-4), 0, 0]


@settings(max_examples=60)
@given(forms, seeds, st.sampled_from([1, 30, 2000]), st.sampled_from([50, 700, 8300]))
def test_the_sum_along_the_sweep_is_the_plain_one(form, seed, sweep, count):
    rng, nchan = np.random.default_rng(seed), form[2]
    spectra, spans = spectra_of(form, count, rng), np.array([3, 20, count - 2])
    shifts, levellings = rng.integers(sweep, size=nchan), rng.random((2, 3, nchan), np.float32)
    spectra.scaling.scales[1, 0] = levellings[:, 0, 1] = 0
    flux = np.asarray(spectra, float)
    spectra.scaling.offsets[:, 1] = np.nan
    if form[0][0] == "f4":
        spectra.values[:, 1] = np.nan

    sums = np.zeros(count - 5 + sweep, np.float32)
    stored = spectra.values, spectra.bits, spectra.scaling
    add_shifted(*stored, spans, shifts, levellings, room_to_transpose(), sums)
    weight, level, carried = levellings.repeat(np.diff(spans), axis=0).swapaxes(0, 1)
    terms, places = weight * (flux[3:-2] - level) + carried, np.arange(count - 5)[:, None] + shifts
    expected = np.bincount(places.ravel(), terms.ravel(), len(sums))
    np.testing.assert_allclose(sums, expected, atol=1e-5 * np.abs(expected).max())


@given(st.integers(1, 50), st.integers(1, 50), st.integers(0, 5))
def test_a_transposition_moves_its_own_words_and_no_others(rows, count, first):
    source = np.arange(1, 1 + rows * 60, dtype=np.uint32).reshape(rows, 60)
    target, expected = np.zeros((2, 55, 55), np.uint32)
    expected[:count, :rows] = source[:, first : first + count].T
    transpose(source, first, count, target)
    np.testing.assert_array_equal(target, expected)


@settings(max_examples=200)
@given(seeds, st.integers(1, 140), st.sampled_from([1e-30, 0.3, 50, 1e30]), st.booleans())
def test_medians_are_numpys(seed, count, scale, tied):
    rng = np.random.default_rng(seed)
    values, used = rng.normal(0.5, 2, (count, 19)), rng.random(count) < 0.8
    values, used[0] = ((values.round() if tied else values) * scale).astype("f4"), True
    expected = np.median(values[used], axis=0)
    np.testing.assert_array_equal(column_medians(values, used), expected)
    for column, middle in zip(values.T.copy(), expected, strict=True):
        for least in (-np.inf, 0.0, 0.5 * scale):
            assert median(column, used, least) == pytest.approx(max(middle, least), 1e-6, 0)


@pytest.mark.parametrize("strength", [0, 2, 60])
@pytest.mark.parametrize("seed", range(3))
def test_the_bandpass_is_levelled_and_masked_as_in_plain_numpy(seed, strength):
    rng = np.random.default_rng(seed)
    flux = sky(240, [], strength * rng.exponential(size=64), seed=seed)
    flux = through_receiver(with_interference(flux))
    for _ in range(
        30
    ):  # Dropouts, NaN, bursts, steps and changes of gain, in some channels or all.
        first, length, low = rng.integers([len(flux), 3000, 64])
        part = flux[first : first + length // rng.choice([1, 100]), low : low + rng.choice([1, 9])]
        part = flux[first : first + length] if rng.random() < 0.2 else part
        part[:] = part * rng.choice([0, np.nan, 1, 1, 0.3, 4]) + rng.choice([0, 0, 2, 300])
    plan = Plan(Band(64, 1520.0, -5.0), DM, PERIOD_S, NBIN, BandSettings(mask=[3]))
    band, samples = new_bandpass(plan), np.diff(plan.edges)
    twin = plain_bandpass.Bandpass(plan.allowed, plan.automatic, plan.slots, plan.lag_slots)

    masked = 0
    for block in flux.reshape(-1, plan.edges[-1], 64):
        slots = measure_slots(as_scaled(block), plan.edges)
        whole, lost = rng.random(64) < rng.choice([1, 1, 1, 0.7, 0.1]), np.empty(64, bool)
        level_blocks(band, slots, whole, lost, levellings := np.empty((1, 3, 64), np.float32))
        mean, deviation = np.array(slots, float)
        expected, blank = twin.update(plain_bandpass.Slots(mean, deviation**2, samples), whole)
        np.testing.assert_array_equal(lost, blank | (expected is None))
        if expected:
            np.testing.assert_allclose(levellings[0], expected, 1e-5, 1e-6)
            masked += np.count_nonzero(expected.weight == 0)
    assert masked > 100
