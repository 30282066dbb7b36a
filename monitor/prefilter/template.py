"""The filters that a mean profile gives: its own shape, and a bank of Gaussians."""

import math
from typing import NamedTuple

import numpy as np

from monitor.records.arrays import Float32s, Floats
from monitor.records.shapelet import Prior
from monitor.settings.schema import ModelSettings

# Bins are summed into cells, but no further than this: the S/N lost is then under 1%.
_CELLS_PER_FWHM = 6
_FEWEST_CELLS = 64
# The pulse is followed this far from the window's centre, as a part of the window.
_LAG_WINDOWS = 0.25
# Allows for cells in place of bins, and for a best fit at the edge of the prior.
_FLOOR_MARGIN = 3.0
_FIT_STEPS = 8
# The noise in a template of lower S/N moves Vela's TOAs by more than about 30 microseconds.
_SOUND_SNR = 30.0


class Filters(NamedTuple):
    """All that the kernels need to know of the pulse. Lengths are in cells unless named in bins.

    A filter's `scale` at each lag is 1 / its norm, once a line has been fitted out of it.
    """

    cell_bins: int
    ramp: Float32s
    """A line of unit norm across the window."""
    shape: Float32s
    """The part of the template that is not 0."""
    shape_start: int
    shape_scale: Float32s
    peak_per_snr: float
    """The height, in sigma of a bin, of a pulse of S/N 1."""
    middle_bins: float
    """From the window's centre to the middle of the pulse, to which TOAs refer."""
    prior_lags: int
    """How far the confirmer looks either side of the centre."""
    gaussians: Float32s
    """Widths by cells, padded so that each lag is a slice."""
    gaussian_scale: Float32s
    gaussian_beta: Floats
    gaussian_penalty: Floats
    """The part of ln of the Occam factor of each width that does not depend on the data."""


def window_bins(turn_bins: float, model: ModelSettings) -> int:
    """The window's length, unless a gate cuts it short."""
    return whole_cells(model.window_turns * turn_bins)


def whole_cells(bins: float) -> int:
    """Rounded down so that it is a whole number of cells of any size in use."""
    cell = _largest_cell(bins)
    return int(bins / cell) * cell


def _largest_cell(bins: float) -> int:
    return 1 << max(0, int(math.log2(bins / _FEWEST_CELLS)))


def smooth(profile: Floats, beta_bins: float) -> Floats:
    """Convolve each row, cyclically, with exp(-(x / beta)^2) of unit area."""
    nbin = profile.shape[-1]
    damping = np.exp(-((np.pi * beta_bins * np.fft.rfftfreq(nbin)) ** 2))
    return np.fft.irfft(np.fft.rfft(profile) * damping, nbin)


def make_filters(profile: Floats, turn_bins: float, model: ModelSettings) -> Filters:
    """Build the filters from the mean flux of a window that is centred on the pulse."""
    bins = len(profile)
    kept = bins / window_bins(turn_bins, model)
    pulse = _above_baseline(profile)
    cell_bins = _largest_cell(bins)
    while cell_bins > 1:
        binned = pulse.reshape(-1, cell_bins).mean(axis=1)
        if np.count_nonzero(binned > binned.max() / 2) >= _CELLS_PER_FWHM:
            break
        cell_bins //= 2
    shape = pulse.reshape(-1, cell_bins).mean(axis=1)
    cells = len(shape)
    noise = _noise_of(shape)
    on = np.flatnonzero(shape >= min(max(5 * noise, 0.03 * shape.max()), shape.max()))
    wing = 1 + len(on) // 4
    start, stop = max(0, on[0] - wing), min(cells, on[-1] + 1 + wing)
    shape[:start] = shape[stop:] = 0
    shape /= shape.max()

    lags = max(2, round(_LAG_WINDOWS * cells))
    ramp = np.linspace(-1, 1, cells)
    ramp /= np.linalg.norm(ramp)
    shape_scale = _scales(np.pad(shape, lags), ramp)

    # Each Gaussian is a model that the confirmer also tries, well inside its prior.
    prior = model.prior(bins, 1 / cell_bins, turn_bins / cell_bins)
    usual = math.sqrt(2 / math.pi) * float(shape @ shape)
    widest = 0.87 * prior.beta_max_s
    # In a window that a gate cuts short, the widest are hardly to be told from the baseline.
    widest = min(widest, max(2 * widest * kept, 2 * prior.beta_min_s))
    narrowest = min(max(usual / 2, 1.15 * prior.beta_min_s, 2.0 * (cell_bins > 1)), widest)
    beta = np.geomspace(narrowest, widest, 2 + int(2 * math.log2(widest / narrowest)))
    x = np.arange(cells + 2 * lags) - lags - (cells - 1) / 2
    gaussians = np.exp(-np.minimum((x / beta[:, None]) ** 2, 40))
    scale = np.array([_scales(gaussian, ramp) for gaussian in gaussians])
    penalty = (
        _FLOOR_MARGIN
        - (model.orders - 1) * math.log(model.spike_probability)
        - math.log(1 - model.spike_probability)
        + np.log(math.sqrt(cell_bins) / scale[:, lags])
        + np.log(np.maximum(1, (prior.tau_max_s - prior.tau_min_s) / beta))
        + math.log(max(1, math.log(prior.beta_max_s / prior.beta_min_s)))
        - 1.5 * math.log(2 * math.pi)
    )
    return Filters(
        cell_bins=cell_bins,
        ramp=ramp.astype(np.float32),
        shape=shape[start:stop].astype(np.float32),
        shape_start=int(start),
        shape_scale=shape_scale.astype(np.float32),
        peak_per_snr=float(shape_scale[lags]) / math.sqrt(cell_bins),
        middle_bins=middle_bin(pulse, usual * cell_bins) + 0.5 - bins // 2,
        prior_lags=min(lags - 1, int(_tau_windows(prior) * (cells - 1))),
        gaussians=gaussians.astype(np.float32),
        gaussian_scale=scale.astype(np.float32),
        gaussian_beta=beta,
        gaussian_penalty=penalty,
    )


def lost_percent(filters: Filters, uncut_bins: int) -> int:
    """That of the S/N that the baseline takes because a gate has cut the window short."""
    filled = float(filters.shape.sum() ** 2 / (filters.shape @ filters.shape))
    cells = len(filters.ramp)
    uncut_cells = uncut_bins / filters.cell_bins
    if cells >= uncut_cells:
        return 0
    return round(100 * (1 - math.sqrt((1 - filled / cells) / (1 - filled / uncut_cells))))


def _tau_windows(prior: Prior) -> float:
    """Its reach as a part of the window, free of rounding errors."""
    return round((prior.tau_max_s - prior.tau_min_s) / (prior.tau_max_s + prior.tau_min_s) / 2, 12)


def middle_bin(pulse: Floats, beta_bins: float) -> float:
    """The centre of the Gaussian that fits best, by Gauss-Newton steps from about this width.

    Noise that shifts a template's arrival times shifts this back, so all templates of one pulse
    give nearly the same TOAs.
    """
    centre = start = float(smooth(pulse, beta_bins).argmax())
    for _ in range(_FIT_STEPS):
        x = (np.arange(len(pulse)) - centre) / beta_bins
        terms = np.exp(-np.minimum(x * x, 40)) * [np.ones(len(x)), 2 * x, 2 * x * x]
        height, later, wider = np.linalg.lstsq(terms.T, pulse)[0]
        if not height > 0:
            return start
        centre += beta_bins * min(max(later / height, -0.5), 0.5)
        beta_bins = max(beta_bins * math.exp(min(max(wider / height, -0.5), 0.5)), 0.5)
    return float(centre)


def stands_up(profile: Floats) -> bool:
    """Whether a window's profile rises above its ends, as it must if filters are to be made."""
    cells = _above_baseline(profile).reshape(-1, _largest_cell(len(profile)))
    return bool(cells.sum(axis=1).max() > 0)


def likeness(profile: Floats, other: Floats, cell_bins: int) -> float:
    """The part of the S/N of one profile that a filter made from the other would keep."""
    a, b = (_above_baseline(p).reshape(-1, cell_bins).sum(axis=1) for p in (profile, other))
    return float(a @ b / math.sqrt((a @ a) * (b @ b)))


def roughness(profile: Floats) -> float:
    """Return the noise of a profile over its signal, or 0 if it is sound enough for timing."""
    cells = _above_baseline(profile).reshape(-1, _largest_cell(len(profile))).sum(axis=1)
    variance = _noise_of(cells) ** 2
    share = variance / max(cells @ cells - len(cells) * variance, variance)
    return math.sqrt(share) if share > _SOUND_SNR**-2 else 0.0


def _noise_of(cells: Floats) -> float:
    return float(1.05 * np.median(np.abs(np.diff(cells))))


def _above_baseline(profile: Floats) -> Floats:
    """Take out the line through the window's two ends."""
    end = max(1, len(profile) // 8)
    left, right = profile[:end].mean(), profile[-end:].mean()
    along = (np.arange(len(profile)) - (end - 1) / 2) / (len(profile) - end)
    return np.asarray(profile - left - (right - left) * along)


def _scales(padded: Floats, ramp: Floats) -> Floats:
    """1 / norm of each shift of a padded filter, from the earliest lag to the latest."""
    flat = np.ones(len(ramp))
    energy = np.correlate(padded**2, flat) - np.correlate(padded, flat) ** 2 / len(ramp)
    energy -= np.correlate(padded, ramp) ** 2
    return np.asarray(1 / np.sqrt(np.maximum(energy[::-1], 1e-6)))
