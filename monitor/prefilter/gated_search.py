"""Find the pulse in gated rows, which it may nearly fill, and choose a window that fits."""

import math
from typing import NamedTuple

import numpy as np

from monitor.prefilter.noise import FEWEST_FLANK_BINS, flanks_of
from monitor.prefilter.search import (
    SIGMA_PER_MAD,
    SIGNIFICANCE,
    Detection,
    Peak,
    cells_of,
    detection_of,
    likeliest_peak,
    rows_with_pulse,
    summit,
    trimmed_mean,
    usable_rows,
    varies,
)
from monitor.prefilter.template import middle_bin, smooth, whole_cells
from monitor.records.arrays import Float32s, Floats
from monitor.vetoes.rules import Veto

# A filter that is wider than this part of a row is wider than any pulse with noise beside it.
_WIDEST_ROWS = 0.2
# In a window of fewer bins, little is left once a pulse and a line have been fitted.
_FEWEST_WINDOW_BINS = 10
# This part of the way from the pulse to the nearer end of the gate is left for it to drift in.
_SLACK = 1 / 8
# The pulse ends where it falls by less than both this part of the noise of a bin, to whose variance
# it then adds nothing that matters, and this part of its own height.
_END_SIGMA = 0.5
_END_HEIGHT = 0.05
# Flux over this part of the peak's height is no wing or baseline, so no window may end in it.
_CUT_HEIGHT = 0.25
# At least this part of a template is baseline.
_BASELINE_QUANTILE = 0.1
# A pulse whose area over its height is this part of a rotation fills most of the usual window.
_FILLED = 0.12
# Such a wide pulse needs only this many cells, and reaches this sigma in cells of its own width.
_COARSE_CELLS = 128
_HINT_SIGMA = 3.5


class GatedPulse(NamedTuple):
    """A gated pulse is placed in bins of its row."""

    centre: int
    first: int
    stop: int
    """Outside `first` and `stop` there is only noise."""
    profile: Floats
    """The profile is the mean row over its baseline, in units of the pulse's height."""
    varies: bool
    flux: Floats
    """These are the usable rows in which the pulse shows."""


def locate(rows: Float32s, widest_bins: int) -> GatedPulse | None:
    """Find the pulse in the mean of `rows`. It reaches no further than `widest_bins` do."""
    rows = usable_rows(rows)
    if len(rows) < 4:
        return None
    flux, cells, cell_bins = cells_of(rows)
    peak = likeliest_peak(cells, _strongest_peak)
    if peak is None:
        return None
    flux = flux[rows_with_pulse(cells, peak)]
    profile = trimmed_mean(flux)
    beta_bins = peak.beta * cell_bins
    near = round((peak.place + 0.5) * cell_bins)
    centre = summit(_mirrored(profile), near, beta_bins)
    centre = min(centre, 2 * len(profile) - 1 - centre)

    level, noise = _quietest(flux, profile, centre, widest_bins)
    profile = smooth(_mirrored(profile - level), beta_bins / 4)[: len(profile)]
    if not (height := profile[centre]) > 0:
        return None
    error = noise / math.sqrt(len(flux) * max(1, beta_bins / 2))
    early, late = (
        _reach(side[: widest_bins // 2 + 1], math.ceil(2 * beta_bins), noise, error)
        for side in (profile[centre::-1], profile[centre:])
    )
    first, stop = centre - early, centre + late + 1
    return GatedPulse(centre, first, stop, profile / height, varies(cells, *peak), flux)


def _quietest(flux: Floats, profile: Floats, centre: int, bins: int) -> tuple[float, float]:
    """Return the level and scatter of the lowest stretch within a window's length of the pulse."""
    length = min(max(FEWEST_FLANK_BINS, min(len(profile), bins) // 8), len(profile))
    low = max(0, centre - max(bins, length))
    near = profile[low : centre + max(bins, length)]
    first = low + np.convolve(near, np.ones(length), "valid").argmin()
    quiet = slice(first, first + length)
    return float(profile[quiet].mean()), float(np.median(flux[:, quiet].std(axis=1, ddof=1)))


def _reach(side: Floats, width: int, noise: float, error: float) -> int:
    """Return how far the pulse goes in a mean profile that starts at its peak and has this error.

    The baseline may not be level, so each bin is compared with the `width` that lie beyond it.
    """
    sums = np.cumsum(side)
    place = np.arange(len(side) - 1)
    last = np.minimum(place + width, len(side) - 1)
    fall = np.append(side[:-1] - (sums[last] - sums[place]) / (last - place), 0)
    on = (fall > 2 * _END_SIGMA * noise) | (side > max(_CUT_HEIGHT * side[0], SIGNIFICANCE * error))
    outermost = int(np.flatnonzero(on).max(initial=0))
    end = max(min(_END_SIGMA * noise, _END_HEIGHT * side[0]), 2 * error)
    return outermost + int(np.argmax(np.append(fall[outermost + 1 :], 0) <= end))


def find_in_gate(
    rows: Float32s, widest_bins: int, turn_bins: float, template: Floats | None, kept_bins: int
) -> Detection | Veto | None:
    """Return the pulse in the longest window that fits, or why this gate cannot measure it.

    A window of `kept_bins` is kept if it still fits about as well, so that its template can stay.
    """
    pulse = locate(rows, widest_bins)
    if pulse is None:
        return None
    nbin = rows.shape[1]
    centre = pulse.centre
    room = 2 * min(centre, nbin - 1 - centre)
    bins = min(widest_bins, whole_cells(max((1 - _SLACK) * room, 1)))
    if (1 - 2 * _SLACK) * bins <= kept_bins <= (1 - _SLACK / 2) * room:
        bins = kept_bins
    start = centre - bins // 2
    # Faint wings and bright pulses go further, so the flanks leave half of the spare bins free.
    early_guard, late_guard = (
        min(max(beside - FEWEST_FLANK_BINS, 0), pulse.stop - pulse.first) // 2
        for beside in (pulse.first, nbin - pulse.stop)
    )
    first, early, late, stop = flanks_of(
        nbin, pulse.first - early_guard, pulse.stop + late_guard, bins
    )
    if early - first + stop - late < FEWEST_FLANK_BINS:
        return Veto.NO_NOISE
    ends = pulse.profile[[start, start + bins - 1]]
    if bins < widest_bins and (bins < _FEWEST_WINDOW_BINS or ends.max() > _CUT_HEIGHT):
        return Veto.GATE_EDGE

    flanks = np.r_[first:early, late:stop]
    mean = trimmed_mean(pulse.flux)
    # One flank alone cannot give the slope under the pulse.
    degree = int(min(early - first, stop - late) >= FEWEST_FLANK_BINS // 2)
    mean -= np.polynomial.Polynomial.fit(flanks, mean[flanks], degree)(np.arange(nbin))
    height = float(np.ptp(mean))
    span = (early - start, late - start)
    if template is not None:
        mean, start = _matching_part(template, mean[start : start + bins], nbin, turn_bins)
    beta_bins = math.sqrt(2 / math.pi) * float(np.sum(pulse.profile[early:late] ** 2))
    profile = mean[start : start + bins]
    off_pulse = pulse.flux[:, flanks]
    return detection_of(centre, profile, off_pulse, height, pulse.varies)._replace(
        span=span, middle_bins=middle_bin(mean, beta_bins) + 0.5 - start - bins // 2
    )


def fills_rows(rows: Float32s) -> bool:
    """Return whether the pulse is so wide that rows taken for whole rotations may be gated."""
    with np.errstate(all="ignore"):
        # The question is asked for as long as no pulse shows, so noise is turned away quickly.
        steps = np.diff(_coarse(rows, round(1 / _FILLED)).astype(np.float64))
        if np.all(steps.mean(axis=0) ** 2 * len(rows) < _HINT_SIGMA**2 * steps.var(axis=0)):
            return False
        cells = _coarse(rows, _COARSE_CELLS)
        pulse = locate(cells, 2 * cells.shape[1])
    if pulse is None or not 0 < pulse.centre < (count := cells.shape[1]) - 1:
        return False
    width = float(pulse.profile[pulse.first : pulse.stop].sum())
    if width < _FILLED * count:
        return False
    # A pulse that drifts through the row has a wide mean too, but its peak moves across that.
    parts = np.array_split(pulse.flux, min(4, len(pulse.flux)))
    means = _mirrored(np.array([part.mean(axis=0) for part in parts]))
    return bool(np.ptp(smooth(means, width / 2)[:, :count].argmax(axis=1)) < width / 2)


def _coarse(rows: Float32s, most_cells: int) -> Float32s:
    cell_bins = math.ceil(rows.shape[1] / most_cells)
    cells = rows[:, : rows.shape[1] // cell_bins * cell_bins].reshape(len(rows), -1, cell_bins)
    return np.asarray(cells.mean(axis=2))


def _mirrored(profile: Floats) -> Floats:
    """Follow each row by its reverse, so that cyclic filters see no step at its ends."""
    return np.concatenate([profile, profile[..., ::-1]], axis=-1)


def _strongest_peak(cells: Floats) -> Peak | None:
    """Return the best significant peak. No phase may be quiet, so the rows give its error."""
    profile = trimmed_mean(cells)
    count = cells.shape[1]
    both = _mirrored(np.vstack([profile, cells - profile]))
    best = None
    best_snr = 0.0
    for beta in np.geomspace(1, _WIDEST_ROWS * count, 7):
        filtered = (smooth(both, beta) - smooth(both, 4 * beta))[:, :count]
        place = int(filtered[0].argmax())
        error = SIGMA_PER_MAD * np.median(np.abs(filtered[1:])) / math.sqrt(len(cells) - 1)
        snr = filtered[0, place] * math.sqrt(beta)
        if filtered[0, place] > SIGNIFICANCE * error and snr > best_snr:
            best = Peak(place, float(beta))
            best_snr = snr
    return best


def _matching_part(
    template: Floats, profile: Floats, nbin: int, turn_bins: float
) -> tuple[Floats, int]:
    """Return the template about its peak, in the data's bins, and where it best matches `profile`.

    The template may span a rotation or only the gate, and whichever fits better is taken.
    """
    bins = len(profile)
    flat = np.ones(len(profile))
    tried = []
    for length in (turn_bins, nbin):
        step = len(template) / length
        given = smooth(template, step / 2) if step > 1 else template
        places = given.argmax() + step * np.arange(-bins, bins)
        about = np.interp(places, np.arange(len(given)), given, period=len(given))
        about -= np.quantile(about, _BASELINE_QUANTILE)
        energy = np.correlate(about**2, flat) - np.correlate(about, flat) ** 2 / bins
        match = np.correlate(about, profile - profile.mean())
        match /= np.sqrt(np.maximum(energy, 1e-6 * energy.max()))
        tried.append((match.max(), about, int(match.argmax())))
    return max(tried, key=lambda each: each[0])[1:]
