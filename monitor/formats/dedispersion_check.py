"""Notice that a recording's channels were dedispersed before it was written.

`digifil -K` and `digifits -K` take out the delays between channels, and leave no word of it in the
header. So the start of the data is folded both with the delays and without, and the sharper pulse
decides. The fold is a median over rotations, in which undispersed interference does not show.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache, partial
from itertools import islice, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.formats.recording import Origin, Recording
from monitor.ingest.filterbank.statistics import measure_slots
from monitor.logs import file_logger
from monitor.records.arrays import Floats, Integers
from monitor.records.chunks import Chunk, Samples, dispersion_delay_s
from monitor.records.raw_spectra import Scaled, as_scaled
from monitor.settings.schema import PulsarSettings

log = file_logger(__name__)

# A fold of this many rotations shows any pulsar whose single pulses can be measured, and a rough
# period does not smear it.
_ROTATIONS = 32
_FEWEST_ROTATIONS = 8
_MOST_FOLDS = 8
_MOST_BINS = 128
_FEWEST_BINS = 16
_PULSE_SNR = 8.0
# A sweep that costs less S/N than this factor hardly matters.
_SHARPER = 1.25


def noting_dedispersion(recording: Recording, pulsar: PulsarSettings) -> Recording:
    """Return the recording, with its band marked dedispersed if its pulse lacks the DM's delays."""
    # The test reads flux, so it is put off until a chunk has channels.
    undispersed = cache(partial(_is_undispersed, recording, pulsar))

    def marked(chunk: Chunk) -> Chunk:
        if isinstance(chunk, Samples) and chunk.band and undispersed():
            return replace(chunk, band=replace(chunk.band, dedispersed=True))
        return chunk

    def joined() -> Iterator[tuple[Chunk, Origin]]:
        assert recording.joined
        return ((marked(chunk), origin) for chunk, origin in recording.joined())

    return replace(
        recording,
        chunks=lambda: map(marked, recording.chunks()),
        joined=joined if recording.joined else None,
    )


def _is_undispersed(recording: Recording, pulsar: PulsarSettings) -> bool:
    stretches = islice(_stretches(recording.chunks(), pulsar), _MOST_FOLDS)
    folds = (list(map(_folded_snr, sums)) for sums in stretches)
    at_once, delayed = next((snrs for snrs in folds if max(snrs) > _PULSE_SNR), (0.0, 0.0))
    if undispersed := at_once > _SHARPER * delayed:
        log.warning(
            "%s: its pulse comes at once in all channels, without the delays of DM %g; taking it "
            "as dedispersed already, as `digifil -K` leaves it",
            *(recording.path, pulsar.dm),
        )
    return undispersed


def _stretches(chunks: Iterable[Chunk], pulsar: PulsarSettings) -> Iterator[Floats]:
    """Yield the band's sum without the delays and with them, each as rotations by bins.

    Whole turns of delay are left in, as they make no difference to a fold.
    """
    sums = np.zeros((2, 0, 0))
    stretch = 0
    first: Samples | None = None
    for chunk in chunks:
        if not isinstance(chunk, Samples) or not chunk.band or chunk.band.dedispersed:
            break
        first = first or chunk
        nbin = min(_MOST_BINS, int(pulsar.period / chunk.tsamp_s))
        delays_s = dispersion_delay_s(pulsar.dm, chunk.band.frequencies_mhz())
        lags = np.rint(delays_s / pulsar.period * nbin).astype(np.int64)
        alike = (chunk.band, chunk.tsamp_s) == (first.band, first.tsamp_s)
        if nbin < _FEWEST_BINS or not lags.any() or not alike:
            break
        size = _ROTATIONS * nbin
        sums = sums if sums.size else np.zeros((2, _ROTATIONS, nbin))
        samples = chunk.offset + np.arange(len(chunk.flux))
        bins = (samples * (chunk.tsamp_s / pulsar.period * nbin)).astype(np.int64)
        edges = np.flatnonzero(np.diff(bins // size, prepend=-1, append=-1))
        for start, stop in pairwise(edges):
            if bins[start] // size != stretch:
                yield sums
                sums = np.zeros_like(sums)
                stretch = bins[start] // size
            starts = np.flatnonzero(np.diff(bins[start:stop], prepend=-1))
            places = bins[start + starts] % size
            flux = _levelled(chunk.flux[start:stop], starts)
            sums[0].flat[places] += flux.sum(axis=1)
            earlier = (places - places % nbin)[:, None] + (places[:, None] - lags) % nbin
            sums[1] += np.bincount(earlier.ravel(), flux.ravel(), size).reshape(-1, nbin)
    yield sums


def _levelled(flux: NDArray[Any] | Scaled, starts: Integers) -> Floats:
    """Return the mean of each bin, in units of its channel's scatter."""
    bins = measure_slots(as_scaled(flux), np.append(starts, len(flux)))
    with np.errstate(all="ignore"):
        means = bins.mean.astype(np.float64)
        z: Floats = (means - means.mean(axis=0)) / means.std(axis=0)
    return np.nan_to_num(z, copy=False, posinf=0, neginf=0)


def _folded_snr(rotations: Floats) -> float:
    """Return the S/N by which the best boxcar's peak exceeds twice its trough.

    The trough counts against it because a noise diode has both.
    """
    rotations = rotations[rotations.any(axis=1)]
    if len(rotations) < _FEWEST_ROTATIONS:
        return 0.0
    rotations = rotations - np.median(rotations, axis=1, keepdims=True)
    best = 0.0
    width = 1
    while width <= rotations.shape[1] // 8:
        profile = np.median(rotations, axis=0)
        # The error of a median is 1.25 sigma / sqrt(n). Impulses widen only the upper side.
        error = 1.25 * np.quantile(rotations - profile, 0.84) / np.sqrt(len(rotations))
        sides = np.array([np.roll(profile, 2 * width), np.roll(profile, -2 * width)])
        peak = (profile - sides.max(axis=0)).max()
        trough = (sides.min(axis=0) - profile).max()
        best = max(best, (peak - 2 * max(trough, 0)) / error if error > 0 else 0.0)
        rotations = rotations + np.roll(rotations, width, axis=1)
        width *= 2
    return float(best)
