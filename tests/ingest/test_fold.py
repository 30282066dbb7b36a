import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from monitor.errors import Rejected
from monitor.ingest.stage import Ingest
from monitor.records.chunks import Samples
from monitor.settings.schema import IngestSettings, PulsarSettings
from tests.streams import cut

TSAMP_S = 1e-3


def folded(chunks, samples_per_turn, max_bins=8192):
    ingest = Ingest(
        PulsarSettings(period=samples_per_turn * TSAMP_S), IngestSettings(max_bins=max_bins)
    )
    blocks = [block for chunk in chunks for block in ingest.feed(chunk)]
    pulses = [block.first_pulse + i for block in blocks for i in range(len(block.flux))]
    return pulses, np.concatenate([block.flux for block in blocks])


def series(count, first=0):
    flux = np.random.default_rng(0).normal(3, size=first + count).astype(np.float32)[first:]
    return Samples(57000, first * TSAMP_S, first, TSAMP_S, flux)


@given(
    st.floats(64, 400), st.sampled_from([64, 100, 8192]), st.lists(st.integers(1, 900), min_size=1)
)
def test_folding_conserves_flux_across_any_message_boundaries(samples_per_turn, max_bins, lengths):
    chunk = series(2000)
    pulses, flux = folded(cut([chunk], lengths), samples_per_turn, max_bins)
    np.testing.assert_array_equal(flux, folded([chunk], samples_per_turn, max_bins)[1])
    assert pulses == list(range(int(2000.0001 / samples_per_turn)))

    # The twin: differences of the running sum, interpolated at the edges of the bins.
    width = samples_per_turn / flux.shape[1]
    running = np.concatenate([[0], np.cumsum(chunk.flux, dtype=float)])
    twin = np.diff(np.interp(np.arange(flux.size + 1) * width, np.arange(2001), running)) / width
    np.testing.assert_allclose(flux.ravel(), twin, atol=1e-3)
    assert flux.sum(dtype=float) * width == pytest.approx(twin.sum() * width, rel=1e-6)


def test_a_whole_number_of_samples_is_folded_untouched():
    chunk = series(1280)
    np.testing.assert_array_equal(folded([chunk], 128)[1], chunk.flux.reshape(10, 128))


def test_every_rotation_that_a_gap_touches_is_left_out():
    assert folded([series(250), series(600, first=410)], 100.5)[0] == [0, 1, 5, 6, 7, 8, 9]


def test_the_noise_is_the_same_all_along_a_rotation():
    flux = folded([series(400_000)], 1000.01)[1]
    by_window = [part.std() for part in np.array_split(flux, 5, axis=1)]
    assert np.ptp(by_window) < 0.02 * np.mean(by_window)


def test_too_few_samples_in_a_rotation_are_refused():
    with pytest.raises(Rejected, match="only 20 samples"):
        folded([series(100)], 20)
