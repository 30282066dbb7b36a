"""Finding the pulse, at any phase, in a few dozen rotations."""

import math
from dataclasses import dataclass

import numpy as np

from monitor.prefilter.template import smooth
from monitor.records.arrays import Float32s, Floats

_MOST_CELLS = 1024
_WIDEST_TURNS = 0.06
# Noise alone reaches about 4, at the best of all phases and widths.
_SIGNIFICANCE = 7.0
_SIGMA_PER_MAD = 1.4826


@dataclass(frozen=True)
class Sighting:
    """A pulse, and what the noise beside it is like."""

    centre_bin: float
    profile: Floats
    """The mean flux of the window about it."""
    noise: float
    """The scatter of one bin."""
    spike_sigma: float
    """No bin of this noise strays so far, though its tails be heavier than a Gaussian's."""
    flat_bins: int
    """Nor do so many in a row have one value, however coarsely it is quantised."""


def find_pulse(rows: Float32s, window_bins: int, template: Floats | None) -> Sighting | None:
    """Look for a pulse in the mean of `rows`. A `template` gives its shape, but not its phase."""
    rows = rows[np.isfinite(rows).all(axis=1)]
    rows = rows[rows.max(axis=1) > rows.min(axis=1)]
    if len(rows) < 4:
        return None
    nbin = rows.shape[1]
    cell_bins = math.ceil(nbin / _MOST_CELLS)
    level = rows.mean(axis=1, dtype=np.float64, keepdims=True)
    cells = rows[:, : nbin - nbin % cell_bins].reshape(len(rows), -1, cell_bins)
    cells = cells.mean(axis=2, dtype=np.float64) - level
    peak = _strongest_peak(cells)
    if peak is None:
        return None

    flux = rows - level
    profile = _trimmed_mean(flux)
    beta_bins = peak[1] * cell_bins
    centre = _summit(profile, round((peak[0] + 0.5) * cell_bins), beta_bins)
    if template is not None:
        phase = (np.arange(nbin) + 0.5) / nbin
        given = smooth(template, len(template) / nbin / 2) if len(template) > nbin else template
        given = np.interp(phase, (np.arange(len(given)) + 0.5) / len(given), given, period=1)
        match = np.fft.irfft(np.fft.rfft(profile) * np.fft.rfft(given).conj(), nbin)
        profile = np.roll(given, int(match.argmax()))
        centre = _summit(profile, int(smooth(profile, beta_bins).argmax()), beta_bins)

    around = np.arange(window_bins) - window_bins // 2
    off_pulse = flux.take(centre + window_bins + around, axis=1, mode="wrap")
    off_pulse -= np.median(off_pulse, axis=1, keepdims=True)
    noise = max(float(np.median(off_pulse.std(axis=1))), 1e-4 * np.ptp(profile))
    repeats = float(np.median(np.mean(np.diff(off_pulse) == 0, axis=1)))
    return Sighting(
        centre_bin=float(centre),
        profile=profile.take(centre + around, mode="wrap"),
        noise=noise,
        spike_sigma=max(8.0, 2 * float(np.median(np.abs(off_pulse).max(axis=1))) / noise),
        # The commonest value repeats more often than the average one does, by up to 1.5 times.
        flat_bins=math.ceil(
            math.log(1e-7 / window_bins) / math.log(min(0.99, 1.5 * repeats + 0.01))
        ),
    )


def _trimmed_mean(rows: Floats) -> Floats:
    """The mean of each column without its extremes, which may be interference."""
    trim = len(rows) // 12
    return np.asarray(np.sort(rows, axis=0)[trim : len(rows) - trim].mean(axis=0))


def _strongest_peak(cells: Floats) -> tuple[int, float] | None:
    """The place and the beta, in cells, of the best significant peak in the mean of the rows."""
    profile = _trimmed_mean(cells)
    best, best_snr = None, 0.0
    for beta in np.geomspace(1, _WIDEST_TURNS * len(profile), 7):
        # A difference of Gaussians ignores a wandering baseline.
        filtered = smooth(profile, beta) - smooth(profile, 4 * beta)
        place = int(filtered.argmax())
        scatter = _SIGMA_PER_MAD * np.median(np.abs(filtered - np.median(filtered)))
        snr = filtered[place] * math.sqrt(beta)
        if filtered[place] > _SIGNIFICANCE * scatter and snr > best_snr:
            best, best_snr = (place, float(beta)), snr
    if best is None:
        return None
    # At the greater widths `scatter` rests on few numbers; the single rotations give many more.
    impulse = np.eye(1, len(profile), best[0])[0]
    weights = smooth(impulse, best[1]) - smooth(impulse, 4 * best[1])
    shifts = np.linspace(0.2, 0.8, 7) * len(profile)
    elsewhere = (cells - profile) @ np.array([np.roll(weights, int(shift)) for shift in shifts]).T
    error = _SIGMA_PER_MAD * np.median(np.abs(elsewhere)) / math.sqrt(len(cells))
    return best if profile @ weights > _SIGNIFICANCE * error else None


def _summit(profile: Floats, near_bin: int, beta_bins: float) -> int:
    """The highest bin of the lightly smoothed profile, within beta of `near_bin`."""
    reach = math.ceil(beta_bins)
    bins = np.arange(near_bin - reach, near_bin + reach + 1) % len(profile)
    return int(bins[smooth(profile, beta_bins / 3)[bins].argmax()])
