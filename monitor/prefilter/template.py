"""Build the filters that a mean profile gives: its own shape, and a bank of Gaussians."""

import math
from typing import NamedTuple

import numpy as np

from monitor.records.arrays import Float32s, Floats, Table
from monitor.records.shapelet import Prior
from monitor.settings.schema import ModelSettings

# Bins are summed into cells, but the pulse keeps this many, so that under 1% of the S/N is lost.
_CELLS_PER_FWHM = 6
_FEWEST_CELLS = 64
# The pulse is followed this far from the window's centre, as a part of the window.
_LAG_WINDOWS = 0.25
# The bound on ln B is lowered by this much, because it is made from cells and not from bins, and
# because the best fit may lie at the edge of the prior.
_FLOOR_MARGIN = 3.0
_FIT_STEPS = 8
# The noise in a template of lower S/N moves Vela's TOAs by more than about 30 microseconds.
_SMOOTH_SNR = 30.0

OFF_PULSE_SLOTS = 18
"""At most this many windows fit on the two sides of the pulse, with the shortest window allowed."""
OFF_PULSE = np.dtype([("slot", "i8"), ("rss", "f8"), ("slope", "f8"), ("outputs", "f8", (3,))])
SECTORS = 16


class Filters(NamedTuple):
    """The filters hold all that the kernels know of the pulse, and room for what they work out.

    Lengths are in cells unless they are named in bins. A filter's scale at each lag is 1 over its
    norm, once a line has been fitted out of it.
    """

    cell_bins: int
    lags: int
    """The pulse is looked for this far on either side of the window's centre."""
    prior_lags: int
    """The confirmer looks only this far."""
    ramp: Float32s
    """The ramp is a line of unit norm across the window."""
    shape: Float32s
    """The shape is the part of the template that is not 0, and begins at `shape_start`."""
    shape_start: int
    shape_scale: Float32s
    equivalent_bins: float
    """A boxcar of the template's height would need this many bins to have its power."""
    peak_per_snr: float
    """A pulse of S/N 1 has this height, in sigma of a bin."""
    middle_bins: float
    """TOAs refer to the middle of the pulse, which is this far after the window's centre."""
    gaussians: Float32s
    """The bank has a row for each width, padded so that each lag is a slice of it."""
    gaussian_scale: Float32s
    gaussian_beta: Floats
    gaussian_penalty: Floats
    """The penalty is the part of each width's ln Occam factor that is the same for all data."""
    threshold_ln_bf: float
    ln_broad_ratio: float
    # The kernels allocate nothing, so they write into the arrays below.
    cells: Float32s
    """The cells of the loaded window are a view of the middle of `padded`, whose ends are 0."""
    padded: Float32s
    by_lag: Float32s
    by_width: Float32s
    padded_gaussian: Float32s
    joined: Float32s
    """This array takes the bins of a window that lies in two rows."""
    off_pulse: Table
    sectors: Floats
    gated: bool = False


def window_bins(turn_bins: float, model: ModelSettings) -> int:
    """Return the window's length, as it is if no gate cuts it short."""
    return whole_cells(model.window_turns * turn_bins)


def whole_cells(bins: float) -> int:
    """Round a number of bins down to a whole number of cells, of any size that may be used."""
    cell = _largest_cell(bins)
    return int(bins / cell) * cell


def _largest_cell(bins: float) -> int:
    return 1 << max(0, int(math.log2(bins / _FEWEST_CELLS)))


def smooth(profile: Floats, beta_bins: float) -> Floats:
    """Convolve each row, cyclically, with exp(-(x / beta)^2) of unit area."""
    nbin = profile.shape[-1]
    damping = np.exp(-((np.pi * beta_bins * np.fft.rfftfreq(nbin)) ** 2))
    return np.fft.irfft(np.fft.rfft(profile) * damping, nbin)


def make_filters(
    profile: Floats, turn_bins: float, model: ModelSettings, broad_ratio: float
) -> Filters:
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
    padded = np.zeros(cells + 2 * lags, np.float32)
    return Filters(
        cell_bins=cell_bins,
        lags=lags,
        equivalent_bins=float(shape @ shape) * cell_bins,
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
        threshold_ln_bf=float(model.threshold_ln_bf),
        ln_broad_ratio=math.log(broad_ratio),
        cells=padded[lags:-lags],
        padded=padded,
        by_lag=np.zeros(2 * lags + 1, np.float32),
        by_width=np.zeros(len(beta), np.float32),
        padded_gaussian=np.zeros_like(padded),
        joined=np.zeros(bins, np.float32),
        off_pulse=np.zeros(OFF_PULSE_SLOTS, OFF_PULSE),
        sectors=np.zeros(SECTORS),
    )


def lost_percent(filters: Filters, uncut_bins: int) -> int:
    """Return the percentage of S/N lost in fitting a baseline to a window that a gate has cut."""
    filled = float(filters.shape.sum() ** 2 / (filters.shape @ filters.shape))
    cells = len(filters.ramp)
    uncut_cells = uncut_bins / filters.cell_bins
    if cells >= uncut_cells:
        return 0
    return round(100 * (1 - math.sqrt((1 - filled / cells) / (1 - filled / uncut_cells))))


def _tau_windows(prior: Prior) -> float:
    """Return the reach of the prior on tau, as a part of the window, without rounding errors."""
    return round((prior.tau_max_s - prior.tau_min_s) / (prior.tau_max_s + prior.tau_min_s) / 2, 12)


def middle_bin(pulse: Floats, beta_bins: float) -> float:
    """Return the centre of the Gaussian that fits best, by Gauss-Newton steps from this width.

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
    """Return whether a profile rises above its ends, as it must if filters are to be made."""
    cells = _above_baseline(profile).reshape(-1, _largest_cell(len(profile)))
    return bool(cells.sum(axis=1).max() > 0)


def likeness(profile: Floats, other: Floats, cell_bins: int) -> float:
    """Return the part of the S/N of one profile that a filter made from the other would keep."""
    a, b = (_above_baseline(p).reshape(-1, cell_bins).sum(axis=1) for p in (profile, other))
    return float(a @ b / math.sqrt((a @ a) * (b @ b)))


def roughness(profile: Floats) -> float:
    """Return the noise of a profile over its signal, or 0 if it is smooth enough for timing."""
    cells = _above_baseline(profile).reshape(-1, _largest_cell(len(profile))).sum(axis=1)
    variance = _noise_of(cells) ** 2
    share = variance / max(cells @ cells - len(cells) * variance, variance)
    return math.sqrt(share) if share > _SMOOTH_SNR**-2 else 0.0


def _noise_of(cells: Floats) -> float:
    return float(1.05 * np.median(np.abs(np.diff(cells))))


def _above_baseline(profile: Floats) -> Floats:
    """Take out the line through the window's two ends."""
    end = max(1, len(profile) // 8)
    left, right = profile[:end].mean(), profile[-end:].mean()
    along = (np.arange(len(profile)) - (end - 1) / 2) / (len(profile) - end)
    return np.asarray(profile - left - (right - left) * along)


def _scales(padded: Floats, ramp: Floats) -> Floats:
    """Return 1 over the norm of a padded filter at each lag, from the earliest to the latest."""
    flat = np.ones(len(ramp))
    energy = np.correlate(padded**2, flat) - np.correlate(padded, flat) ** 2 / len(ramp)
    energy -= np.correlate(padded, ramp) ** 2
    return np.asarray(1 / np.sqrt(np.maximum(energy[::-1], 1e-6)))
