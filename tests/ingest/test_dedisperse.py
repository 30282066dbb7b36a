import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from monitor.errors import InputError, Rejected
from monitor.ingest.fold import SteadySpin
from monitor.ingest.stage import Ingest
from monitor.records.chunks import Band, Pulses, Samples, part_of
from monitor.records.epoch import Epoch
from monitor.records.raw_spectra import Bits, Scaled, scaling_of
from monitor.settings.load import load
from monitor.settings.schema import Settings
from tests.formats.backends import (
    BAD_CHANNEL,
    NBIN,
    NULLS,
    PERIOD_S,
    TSAMP_S,
    delays_s,
    digitise,
    pack,
    sky,
    through_receiver,
    with_interference,
)
from tests.streams import counted, cut, findings_of

BAND = Band(64, 1520.0, -5.0)
NO_AUTO = "ingest.channels.auto_mask=false"


def samples(flux, first=0, stop=None):
    return Samples(57734, first * TSAMP_S, first, TSAMP_S, flux[first:stop], BAND)


def pulses(flux, first=0, stop=None, late_s=0.0):
    rows = flux.reshape(-1, NBIN, 64)[first:stop]
    return Pulses(57734, first * PERIOD_S + late_s, first, PERIOD_S, rows, BAND)


def new_ingest(*overrides):
    given = load(Settings, None, overrides)
    return Ingest(given.pulsar, given.ingest)


def rotations_of(chunks, *overrides):
    """The number, the time and the flux of each."""
    ingest = new_ingest(*overrides)
    blocks = [*(block for chunk in chunks for block in ingest.feed(chunk)), *ingest.flush()]
    numbers = [block.first_pulse + row for block in blocks for row in range(len(block.flux))]
    return numbers, *(
        np.concatenate([getattr(b, part) for b in blocks]) for part in ("mjd", "flux")
    )


def flux_of(flux, *overrides):
    return rotations_of([samples(flux)], *overrides)[2]


def snr_of(rotations):
    """Of the mean pulse's peak, against the noise of one bin."""
    baseline = rotations[:, 160:]
    return (rotations[:, 114:117].mean() - baseline.mean()) / baseline.std()


@cache
def quiet():
    return sky()


def test_the_pulse_is_as_strong_as_if_it_had_never_been_dispersed_or_amplified():
    ideal = sky(dm=0).mean(axis=1).reshape(-1, NBIN)
    assert snr_of(flux_of(through_receiver(quiet()))) == pytest.approx(snr_of(ideal), rel=0.02)


@cache
def troubled(folded):
    """With interference, a dropout, NaN, a change of gain, a gap and, if folded, a late clock."""
    flux = through_receiver(with_interference(sky(40, [20])))
    flux[2000:2300], flux[4000:4100, 5], flux[6000:, 20:24] = 0, np.nan, flux[6000:, 20:24] * 3
    if folded:
        chunks = [pulses(flux, 0, 13), pulses(flux, 13, 27, 1e-4), pulses(flux, 29, None, 2e-4)]
    else:
        chunks = [samples(flux, 0, 7000), samples(flux, 7003)]
    return chunks, rotations_of(chunks)


@settings(max_examples=30)
@given(st.booleans(), st.lists(st.integers(0, 3000), min_size=1, max_size=5))
def test_the_result_is_exactly_the_same_however_the_stream_is_cut(folded, lengths):
    chunks, whole = troubled(folded)
    lengths = [1 + length % 9 for length in lengths] if folded else [1, 200, *filter(None, lengths)]
    for part, expected in zip(rotations_of(cut(chunks, lengths)), whole, strict=True):
        np.testing.assert_array_equal(part, expected)


def test_bytes_give_exactly_what_their_floats_give_on_the_wire():
    values = digitise(with_interference(quiet()), 8)
    narrow, wide = values.astype(np.uint8), values.astype(np.float32)
    mixed = rotations_of([samples(narrow, 0, 5000), samples(wide, 5000)])[2]
    np.testing.assert_array_equal(flux_of(narrow), flux_of(wide))
    np.testing.assert_array_equal(mixed, flux_of(wide))


@cache
def stored(nbits, nchan=64):
    """With a scale that changes every 700 samples, but for once, and a channel that is zapped."""
    values = digitise(with_interference(sky(40, [20])), nbits)[:, :nchan]
    rows = np.frombuffer(pack(values, nbits, high_first=True), np.uint8).reshape(len(values), -1)
    edges, rng = np.append(range(0, len(values), 700), len(values)), np.random.default_rng(5)
    scales, offsets = rng.normal([[[3]], [[9]]], 0.01, (2, len(edges) - 1, nchan)).astype("f4")
    offsets[9, 30], scales[4], offsets[4] = np.nan, scales[3], offsets[3]
    flux = Scaled(rows.copy(), Bits(nbits, high_first=True), scaling_of(edges, scales, offsets))
    return replace(samples(flux), band=replace(BAND, nchan=nchan))


@settings(max_examples=30)
@given(
    st.sampled_from([(1, 64), (2, 64), (2, 60), (4, 62), (8, 64), (8, 61)]), st.integers(1, 5000)
)
def test_stored_values_give_what_their_flux_gives_however_they_are_cut(form, length):
    chunk = stored(*form)
    numbers, _, flux = rotations_of([chunk])
    np.testing.assert_array_equal(rotations_of(cut([chunk], [length, 333]))[2], flux)

    floats = replace(chunk, flux=np.asarray(chunk.flux))
    for chunks in ([floats], [part_of(chunk, 0, length), part_of(floats, length)]):
        same_numbers, _, nearly = rotations_of(chunks)
        assert same_numbers == numbers
        assert np.abs(nearly - flux).max() < 1e-3 * flux.std()


@settings(max_examples=30)
@given(st.integers(NBIN * 2, NBIN * 12), st.integers(1, NBIN * 12))
def test_a_gap_costs_only_the_rotations_that_it_touches_through_the_sweep(first, length):
    flux, sweep = quiet()[: 30 * NBIN], round(delays_s().max() / TSAMP_S)
    numbers = rotations_of([samples(flux, 0, first), samples(flux, first + length)])[0]
    touched = range((first - sweep) // NBIN, (first + length - 1) // NBIN + 1)
    assert numbers == [number for number in range(29) if number not in touched]


def test_a_pause_in_the_stream_loses_nothing():
    ingest, flux = new_ingest(), quiet()[: 30 * NBIN]
    steps = [ingest.feed(samples(flux, 0, 2700)), ingest.flush()]
    steps += [ingest.feed(samples(flux, 2700)), ingest.flush()]
    assert sum(len(block.flux) for step in steps for block in step) == 29
    assert ingest.lost == 0


def test_interference_is_masked_automatically_or_by_list():
    clean, flux = snr_of(flux_of(quiet())), with_interference(quiet())
    assert snr_of(flux_of(flux)) > 0.98 * clean
    assert snr_of(flux_of(flux, NO_AUTO)) < 0.5 * clean
    by_number = flux_of(flux, NO_AUTO, f"ingest.channels.mask=[{BAD_CHANNEL}, 20-21]")
    by_mhz = flux_of(flux, NO_AUTO, "ingest.channels.mask_mhz=[[1464, 1466], [1420, 1415]]")
    np.testing.assert_array_equal(by_number, by_mhz)
    assert snr_of(by_number) > 0.96 * clean


def test_a_burst_in_one_channel_does_not_hide_a_null():
    flux = quiet().copy()
    peak = round((NULLS[0] + 0.45) * NBIN + delays_s()[40] / TSAMP_S)
    flux[peak - 3 : peak + 3, 40] += 100
    assert counted(findings_of([samples(flux)])) == NULLS


@pytest.mark.parametrize(
    "strength",
    [0, 1000, 300 * np.random.default_rng(3).exponential(size=64), 100 * (np.arange(64) // 3 == 9)],
    ids=["absent", "bright", "scintillating", "in three channels"],
)
def test_a_pulsar_neither_masks_itself_nor_is_levelled_away(strength):
    flux = sky(80, [30, 31, 32, 50], strength)
    rotations = flux_of(flux)
    np.testing.assert_array_equal(rotations, flux_of(flux, NO_AUTO))
    ideal = sky(80, [30, 31, 32, 50], strength, dm=0).mean(axis=1).reshape(-1, NBIN)[:-1]
    assert snr_of(rotations) == pytest.approx(snr_of(ideal), rel=0.06, abs=0.2)


def test_nor_does_one_with_an_interpulse_or_one_that_saturates_its_bits():
    strength = 300 * np.random.default_rng(3).exponential(size=64) ** 3
    flux = sky(40, [], strength) + np.roll(sky(40, [], strength / 2, seed=1), NBIN // 2, axis=0)
    np.testing.assert_array_equal(flux_of(flux), flux_of(flux, NO_AUTO))
    wide = sum(np.roll(sky(40, [], 100, seed=n), 10 * n, axis=0) for n in range(4))
    assert len(flux_of(digitise(wide, 1).astype(np.uint8))) == 39


def _fault(flux, kind, span):
    part, rng = flux[span], np.random.default_rng(4)
    match kind:
        case "gain falls":
            part *= 0.2
        case "gain rises":
            part *= 5
        case "half of the gains fall":
            part[:, :32] *= 0.2
        case "noise rises":
            part += through_receiver(6 * rng.standard_normal(part.shape) - 8)
        case "most channels are zeroed":
            part[:, 4:] = 0
        case "the pulsar's channels are zeroed":
            part[:, :8] = 0
        case "the pulsar's channels are NaN":
            part[:, :8] = np.nan
        case "the pulsar's channels are jammed":
            part[:, :8] += 300 * rng.standard_normal((len(part), 8))
        case "all sticks high":
            part[:] = 255


@pytest.mark.parametrize(
    "kind",
    [
        "gain falls",
        "gain rises",
        "half of the gains fall",
        "noise rises",
        "most channels are zeroed",
        "the pulsar's channels are zeroed",
        "the pulsar's channels are NaN",
        "the pulsar's channels are jammed",
        "all sticks high",
    ],
)
def test_no_change_of_gain_or_mask_passes_for_a_null(kind):
    steady = through_receiver(sky(190, [60], 16 * (np.arange(64) < 8)))
    for first, stop in [(100, 104), (101.3, 101.9), (102.7, 109.2), (105.5, 190)]:
        flux = steady.copy()
        _fault(flux, kind, slice(int(first * NBIN), int(stop * NBIN)))
        # Not even for the time until hindsight could veto it.
        events = findings_of([samples(flux)]).events
        assert [event.pulse for event in events if event.counts] == [60], (first, stop)


def test_a_drifting_level_is_passed_on_without_steps():
    drift = np.linspace(0, 40, len(quiet()), dtype=np.float32)[:, None]
    added = (flux_of(quiet() + drift) - flux_of(quiet())).ravel()
    assert added[-1] - added[0] == pytest.approx(40, rel=0.08)
    assert np.abs(np.diff(added)).max() < 0.05


def test_another_band_dm_or_ephemeris_starts_another_segment():
    ingest, flux, steps = new_ingest(), quiet(), []
    steps.append([*ingest.feed(samples(flux, 0, 3000))])
    ingest.fold_with(SteadySpin(Epoch(57734, 0.01), PERIOD_S))
    steps.append([*ingest.feed(samples(flux, 3000, 6000)), *ingest.flush()])
    other = Band(64, 1521.0, -5.0)
    steps.append([*ingest.feed(replace(samples(flux, 6000, 9000), band=other))])
    snapshot, ingest = json.loads(json.dumps(ingest.snapshot())), new_ingest("pulsar.dm=60")
    ingest.restore(snapshot)
    steps.append([*ingest.feed(replace(samples(flux, 9000, 12000), band=other))])
    segments = [{block.segment for block in step} for step in steps]
    assert all(len(each) == 1 for each in segments)
    assert len(set.union(*segments)) == 4


@pytest.mark.parametrize(
    ("band", "setting", "cause"),
    [
        (BAND, "ingest.channels.mask=[60-64]", "no 64"),
        (BAND, "ingest.channels.mask_mhz=[[1000, 2000]]", "all of its channels"),
        (Band(64, 1.52, -0.005), NO_AUTO, "in MHz"),
    ],
)
def test_what_cannot_be_dedispersed_is_rejected_with_nothing_changed(band, setting, cause):
    ingest = new_ingest(setting)
    with pytest.raises(Rejected, match=cause):
        list(ingest.feed(replace(samples(quiet()), band=band)))
    assert ingest.snapshot() == new_ingest().snapshot()


@pytest.mark.parametrize("entry", ["9-3", "-1", "1.5", "L-band"])
def test_a_mask_that_names_no_channel_is_refused(entry):
    with pytest.raises(InputError, match="like 7 or 100-120"):
        new_ingest(f"ingest.channels.mask=[{entry}]")
