"""Find the pulse, at any phase, in a few dozen rotations, and tell it from an artefact."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor.prefilter.template import smooth
from monitor.records.arrays import Float32s, Floats

_MOST_CELLS = 1024
_WIDEST_TURNS = 0.06
# A peak must be this many sigma high. Noise alone reaches about 4, at its best phase and width.
SIGNIFICANCE = 7.0
SIGMA_PER_MAD = 1.4826
# A pulsar's height scatters by more than this many times what noise would give. The height of an
# artefact, which the backend puts at one phase, does not.
_PULSAR_SCATTER = 2.0

_LEAST_LIKE_PART = 0.7
# Rows count as empty under this part of the others' height, if the pattern repeats this often.
_EMPTY_PART = 0.2
_FEWEST_REPEATS = 6


class Detection(NamedTuple):
    """A detection describes a pulse that was found, and the noise beside it."""

    centre_bin: float
    profile: Floats
    """The profile is the mean flux of the window about the pulse."""
    noise: float
    """The noise is the standard deviation of one bin."""
    spike_sigma: float
    """No bin of this noise strays so many sigma, even if its tails are heavy."""
    flat_bins: int
    """Noise never gives so many bins in a row one value, however coarsely it is quantised."""
    varies: bool
    """The pulse's height changes from one rotation to the next, as a pulsar's does."""
    span: tuple[int, int] = (0, 0)
    """In a gated row, the pulse fills this range of bins, counted from the window's start."""
    middle_bins: float = 0.0
    """A gate's `Filters.middle_bins` is fitted to the whole row, since a short window biases it."""


class Peak(NamedTuple):
    """A peak has a place and a width, both in cells."""

    place: int
    beta: float


def find_pulse(rows: Float32s, window_bins: int, template: Floats | None) -> Detection | None:
    """Look for a pulse in the mean of `rows`. A `template` gives its shape, but not its phase."""
    rows = usable_rows(rows)
    if len(rows) < 4:
        return None
    nbin = rows.shape[1]
    flux, cells, cell_bins = cells_of(rows)
    peak = likeliest_peak(cells, _strongest_peak)
    if peak is None or _is_of_slower_source(cells, peak):
        return None

    profile = trimmed_mean(flux[rows_with_pulse(cells, peak)])
    beta_bins = peak.beta * cell_bins
    centre = summit(profile, round((peak.place + 0.5) * cell_bins), beta_bins)
    if template is not None:
        phase = (np.arange(nbin) + 0.5) / nbin
        given = smooth(template, len(template) / nbin / 2) if len(template) > nbin else template
        given = np.interp(phase, (np.arange(len(given)) + 0.5) / len(given), given, period=1)
        match = np.fft.irfft(np.fft.rfft(profile) * np.fft.rfft(given).conj(), nbin)
        profile = np.roll(given, int(match.argmax()))
        centre = summit(profile, int(smooth(profile, beta_bins).argmax()), beta_bins)

    around = np.arange(window_bins) - window_bins // 2
    off_pulse = flux.take(centre + window_bins + around, axis=1, mode="wrap")
    window = profile.take(centre + around, mode="wrap")
    return detection_of(centre, window, off_pulse, float(np.ptp(profile)), varies(cells, *peak))


def _is_of_slower_source(cells: Floats, peak: Peak) -> bool:
    """Return whether the peak shows only in every n-th row, so that the rest seem null.

    Such a peak is another pulsar, whose period is close to n times the folding period.
    """
    middle = cells.shape[1] // 2
    # The rows are cut again about the peak, which may lie across the end of one.
    centred = np.roll(cells.ravel(), middle - peak.place).reshape(cells.shape)
    heights = _heights(centred, middle, peak.beta)[:, 0]
    for step in range(2, len(heights) // _FEWEST_REPEATS + 1):
        *others, own = sorted(np.mean(heights[first::step] ** 2) for first in range(step))
        if max(others) < _EMPTY_PART**2 * own:
            return True
    return False


def detection_of(
    centre: int, profile: Floats, off_pulse: Floats, height: float, varying: bool
) -> Detection:
    off_pulse = off_pulse - np.median(off_pulse, axis=1, keepdims=True)
    noise = max(float(np.median(off_pulse.std(axis=1))), 1e-4 * height)
    repeats = float(np.median(np.mean(np.diff(off_pulse) == 0, axis=1)))
    return Detection(
        centre_bin=float(centre),
        profile=profile,
        noise=noise,
        spike_sigma=max(8.0, 2 * float(np.median(np.abs(off_pulse).max(axis=1))) / noise),
        # The commonest value repeats more often than the average one does, by up to 1.5 times.
        flat_bins=math.ceil(
            math.log(1e-7 / len(profile)) / math.log(min(0.99, 1.5 * repeats + 0.01))
        ),
        varies=varying,
    )


def usable_rows(rows: Float32s) -> Float32s:
    """Return the rows that are finite and not constant."""
    rows = _without_dead_bins(rows)
    rows = rows[np.isfinite(rows).all(axis=1)]
    return np.asarray(rows[rows.max(axis=1) > rows.min(axis=1)])


def cells_of(rows: Float32s) -> tuple[Floats, Floats, int]:
    """Return the rows less their means, in bins and in cells, and the number of bins in a cell."""
    nbin = rows.shape[1]
    cell_bins = math.ceil(nbin / _MOST_CELLS)
    level = rows.mean(axis=1, dtype=np.float64, keepdims=True)
    cells = rows[:, : nbin - nbin % cell_bins].reshape(len(rows), -1, cell_bins)
    return rows - level, cells.mean(axis=2, dtype=np.float64) - level, cell_bins


def rows_with_pulse(cells: Floats, peak: Peak) -> NDArray[np.bool_]:
    """Flag every row, or only the brighter ones if the pulse is mostly absent, as at its rising."""
    heights = _heights(cells, *peak)[:, 0]
    return np.asarray((heights >= heights.mean()) | (np.median(heights) >= 0.4 * heights.mean()))


def _without_dead_bins(rows: Float32s) -> Float32s:
    """Fill a few bins that are NaN in most rotations, as a backend's last may be, from others."""
    dead = np.isfinite(rows).mean(axis=0) < 0.5
    if not 0 < dead.mean() < 0.1:
        return rows
    rows = rows.copy()
    rows[:, dead] = np.median(rows[:, ~dead], axis=1, keepdims=True)
    return rows


def varies(rows: Floats | Float32s, centre: float, beta: float) -> bool:
    """Return whether a peak, whose centre and width are in bins, varies as a pulsar does."""
    heights = _heights(rows, centre, beta)
    own, *elsewhere = np.median(np.abs(heights - np.median(heights, axis=0)), axis=0)
    return bool(own > _PULSAR_SCATTER * np.median(elsewhere))


def _heights(rows: Floats | Float32s, centre: float, beta: float) -> Floats:
    """Return a Gaussian filter's output for each row, at the centre and at four other phases."""
    around = np.arange(-math.ceil(3 * beta), math.ceil(3 * beta) + 1)
    weights = np.exp(-((around / beta) ** 2))
    places = np.rint(centre + rows.shape[1] * np.array([0, 0.25, 0.4, 0.6, 0.75])).astype(int)
    flux = rows.take(places[:, None] + around, axis=1, mode="wrap")
    return np.asarray(np.nan_to_num(flux, posinf=0, neginf=0) @ (weights - weights.mean()))


def likeliest_peak(cells: Floats, strongest: Callable[[Floats], Peak | None]) -> Peak | None:
    """Return the strongest peak, or the next if the strongest looks like an artefact.

    An artefact is steady, and either is a single hot cell or stands beside a peak that varies.
    """
    peak = strongest(cells)
    if peak is None or varies(cells, *peak):
        return peak
    rest = cells.copy()
    reach = math.ceil(3 * peak.beta)
    level = np.median(cells, axis=1, keepdims=True)
    rest[:, (peak.place + np.arange(-reach, reach + 1)) % cells.shape[1]] = level
    left, own, right = (cells - level).mean(axis=0).take(peak.place + np.arange(-1, 2), mode="wrap")
    other = strongest(rest)
    return other if other and (max(left, right) < 0.05 * own or varies(cells, *other)) else peak


def trimmed_mean(rows: Floats) -> Floats:
    """Return the mean of each column without its extremes, which may be interference."""
    trim = len(rows) // 12
    return np.asarray(np.sort(rows, axis=0)[trim : len(rows) - trim].mean(axis=0))


def _strongest_peak(cells: Floats) -> Peak | None:
    """Return the best significant peak in the mean of the rows."""
    profile = trimmed_mean(cells)
    best = None
    best_snr = 0.0
    for beta in np.geomspace(1, _WIDEST_TURNS * len(profile), 7):
        # A difference of Gaussians ignores a wandering baseline.
        filtered = smooth(profile, beta) - smooth(profile, 4 * beta)
        place = int(filtered.argmax())
        scatter = SIGMA_PER_MAD * np.median(np.abs(filtered - np.median(filtered)))
        snr = filtered[place] * math.sqrt(beta)
        if filtered[place] > SIGNIFICANCE * scatter and snr > best_snr:
            best = (place, float(beta))
            best_snr = snr
    if best is None:
        return None
    # At the greater widths `scatter` rests on few numbers; the single rotations give many more.
    impulse = np.eye(1, len(profile), best[0])[0]
    weights = smooth(impulse, best[1]) - smooth(impulse, 4 * best[1])
    shifts = np.linspace(0.2, 0.8, 7) * len(profile)
    elsewhere = (cells - profile) @ np.array([np.roll(weights, int(shift)) for shift in shifts]).T
    error = SIGMA_PER_MAD * np.median(np.abs(elsewhere)) / math.sqrt(len(cells))
    return Peak(*best) if profile @ weights > SIGNIFICANCE * error else None


def summit(profile: Floats, near_bin: int, beta_bins: float) -> int:
    """Return the highest bin of the lightly smoothed profile, within beta of `near_bin`."""
    reach = math.ceil(beta_bins)
    bins = np.arange(near_bin - reach, near_bin + reach + 1) % len(profile)
    return int(bins[smooth(profile, beta_bins / 3)[bins].argmax()])


def surroundings(rows: Float32s, centre_bin: float, window_bins: int) -> Floats:
    """Return the mean rotation less its level, with 0 in the pulse's window."""
    with np.errstate(all="ignore"):
        mean = rows.mean(axis=0).astype(np.float64)
    blank = ~np.isfinite(mean)
    blank[(round(centre_bin) + np.arange(window_bins) - window_bins // 2) % len(mean)] = True
    return np.where(blank, 0.0, mean - (0 if blank.all() else mean[~blank].mean()))


def has_peak(profile: Floats, beta_bins: float) -> bool:
    """Return whether anything of about this width stands out of a profile."""
    width = max(1, round(2 * beta_bins))
    sums = profile[: len(profile) // width * width].reshape(-1, width).sum(axis=1)
    sums -= np.median(sums)
    return bool(sums.max() > SIGNIFICANCE * SIGMA_PER_MAD * np.median(np.abs(sums)))


def was_among(detection: Detection, earlier: Floats) -> bool:
    """Return whether a detection stood, about as high, in the pulse's earlier surroundings."""
    bins = len(detection.profile)
    there = earlier.take(int(detection.centre_bin) + np.arange(bins) - bins // 2, mode="wrap")
    shape = detection.profile - detection.profile.mean()
    return bool(shape @ there > _LEAST_LIKE_PART * shape @ shape)
