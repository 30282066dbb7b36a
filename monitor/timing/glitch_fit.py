"""Estimate the size and epoch of a glitch, from all the histories that have it."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from monitor.records.alerts import SpinUp
from monitor.records.arrays import DAY_S, Floats
from monitor.timing import aliases
from monitor.timing.histories import Histories, Tag
from monitor.timing.kalman import LEAD, SIZE
from monitor.timing.priors import RECOVERY

GAP_S = 30.0
"""TOAs that are further apart than this have a gap between them."""
LASTING_S = 3600.0
"""A glitch's size includes the parts of it that take this long to decay, or longer."""

_MOST_USED = 48
_MOST_EPOCHS = 64
# These are equally likely values of a uniform number, and of a unit Gaussian.
_UNIFORM = (np.arange(32) + 0.5) / 32
_GAUSSIAN = ndtri(_UNIFORM)
_ONE_SIGMA = (0.1587, 0.5, 0.8413)


def estimate(histories: Histories, chosen: NDArray[np.bool_], turn_s: float, sure: bool) -> SpinUp:
    """Return the size of the glitch in the chosen histories, and the mean of its epoch."""
    size, error, rivals = _size(histories, chosen, turn_s)
    used = np.flatnonzero(chosen)[:_MOST_USED]
    tags = histories.tags[used]
    means = histories.means[used]
    covs = histories.covs[used]
    weights = np.exp(tags["ln_weight"] - tags["ln_weight"][0])
    sizes = means[:, SIZE]
    errors = np.sqrt(covs[:, SIZE, SIZE])
    moments = np.array([_age_s(*each, turn_s) for each in zip(tags, means, covs, strict=True)])
    fits, ages_s, variances_s2 = moments.T
    shares = weights * fits / (weights @ fits)
    age_s = float(shares @ ages_s)
    best = tags[0]
    in_gap = best["glitch_gap_s"] > GAP_S
    in_gap &= shares[tags["glitch_toas"] == best["glitch_toas"]].sum() > 0.8
    return SpinUp(
        epoch_mjd=float(best["after_glitch_mjd"] - (age_s - best["glitch_age_s"]) / DAY_S),
        epoch_error_s=math.sqrt(shares @ (variances_s2 + (ages_s - age_s) ** 2)),
        delta_nu_over_nu=size,
        delta_nu_over_nu_error=error,
        sigma=float(weights @ (sizes / errors) / weights.sum()),
        gap_start_mjd=float(best["before_glitch_mjd"]) if in_gap else None,
        gap_end_mjd=float(best["after_glitch_mjd"]) if in_gap else None,
        clock_step_ruled_out=sure,
        aliases=rivals,
    )


def _size(
    histories: Histories, chosen: NDArray[np.bool_], turn_s: float
) -> tuple[float, float, tuple[float, ...]]:
    """Return the median size of the likeliest alias, an error that covers its rivals, and those."""
    tags = histories.tags[chosen]
    weights = np.exp(tags["ln_weight"] - tags["ln_weight"][0])
    sizes = histories.means[chosen, SIZE]
    errors = np.sqrt(histories.covs[chosen, SIZE, SIZE])
    spacing = turn_s / max(tags["glitch_age_s"][0], turn_s)
    likeliest, rivals = aliases.split(sizes, errors, weights, spacing)
    used = np.flatnonzero(likeliest)[:_MOST_USED]
    low, size, high = _quantiles(sizes[used, None] + errors[used, None] * _GAUSSIAN, weights[used])
    # What decayed before the first TOA after the glitch was never seen.
    unseen = RECOVERY * size * math.log1p(tags["glitch_gap_s"][0] / 2 / LASTING_S)
    error = math.hypot((high - low) / 2, unseen)
    return size, aliases.covering_error(size, error, rivals), rivals


def _quantiles(values: Floats, weights: Floats) -> list[float]:
    """Return the median of some values between its one-sigma bounds. Each row has one weight."""
    order = values.ravel().argsort()
    each = weights.repeat(values.shape[1])[order]
    below = (each.cumsum() - each / 2) / each.sum()
    return list(np.interp(_ONE_SIGMA, below, values.ravel()[order]).tolist())


def _age_s(tag: Tag, mean: Floats, cov: Floats, turn_s: float) -> tuple[float, float, float]:
    """Return how well a history's phase fits its gap, and its glitch's mean age and variance.

    The lead is the size times the age, modulo a turn. So a long gap may hold several epochs.
    """
    size = mean[SIZE]
    gap_s = tag["glitch_gap_s"]
    least_s = tag["glitch_age_s"]

    def error_s(age_s: Floats) -> Floats:
        lead_s2 = cov[LEAD, LEAD] + age_s * (age_s * cov[SIZE, SIZE] - 2 * cov[SIZE, LEAD])
        return np.asarray(np.sqrt(np.maximum(lead_s2, 1e-18)) / size)

    if gap_s <= GAP_S and cov[LEAD, LEAD] < turn_s**2:
        return 1.0, mean[LEAD] / size, float(error_s(mean[LEAD] / size)) ** 2
    anywhere = least_s + gap_s / 2, gap_s**2 / 12
    first, last = ((size * age_s - mean[LEAD]) / turn_s for age_s in (least_s, least_s + gap_s))
    if last - first > _MOST_EPOCHS or cov[LEAD, LEAD] >= turn_s**2:
        return 1.0, *anywhere
    centres_s = (mean[LEAD] + turn_s * np.arange(math.floor(first), math.ceil(last) + 1)) / size
    ages_s = (centres_s[:, None] + error_s(centres_s)[:, None] * _GAUSSIAN).ravel()
    ages_s = ages_s[(least_s <= ages_s) & (ages_s <= least_s + gap_s)]
    if len(ages_s) < 2:
        return 1e-3, *anywhere
    # Where the gap holds under a turn, the filter has weighed the phase already.
    return len(ages_s) / len(_GAUSSIAN) / max(last - first, 1), ages_s.mean(), ages_s.var()
