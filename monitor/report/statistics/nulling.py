"""Estimate the nulling fraction by Ritchings's method, which scales noise to the faintest pulses.

A null's amplitude is unit noise, so a part Phi(A) of the nulls lies under the amplitude A. If k of
n rotations do, and the model puts w ordinary pulses there,

    fraction = (k - w) / (n Phi(A) - w)

Ritchings's A is about 0. Here it rises with the S/N, so that a bright pulsar's nulls all count.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from monitor.records.arrays import Floats, Table
from monitor.records.dips import DIP_RARITY, SNR_RANGES, first_of_each_run, snr_range_of
from monitor.records.rotations import EMPTY_SNR
from monitor.report.statistics.energy import RATIO_EDGES, model_shares, ratio_at
from monitor.report.statistics.rates import TAIL

# The amplitude A is where ordinary pulses are this rare, but it is kept between 0 and EMPTY_SNR.
_WEAK_RARITY = 1e-4
# The lower limit allows for this many times the model's weak pulses, and for a heavier tail. For
# that, the dips within _BESIDE_SNR above A that the model does not explain are taken to go on
# evenly down to no flux.
_MOST_WEAK = 2.0
_BESIDE_SNR = 3.0


@dataclass(frozen=True)
class Nulling:
    rotations: int
    empty: int
    """This many rotations lie under the amplitude A."""
    runs: int
    """The empty rotations come in this many runs."""
    flux_ratio: float
    """This is the mean of A as a share of the usual pulse."""
    fraction: float
    interval: tuple[float, float]
    """This is a 95% interval. If it begins at 0, there is only an upper limit."""


def nulling_of(dips: Table, snr_ranges: Table, rotations: int) -> Nulling:
    """Estimate the nulling fraction.

    `rotations` counts the live rotations, and the empty ones that were vetoed as weak pulses.
    """
    snr = snr_ranges["usual_snr"]
    weights = snr_ranges["rotations"] * rotations / snr_ranges["rotations"].sum()
    models = list(zip(snr, snr_ranges["ln_scatter"], strict=True))
    limit = np.minimum(snr * [ratio_at(_WEAK_RARITY, *model) for model in models], EMPTY_SNR)
    dip_limit = snr * [ratio_at(DIP_RARITY, *model) for model in models]
    beside_limit = np.clip(dip_limit, limit, limit + _BESIDE_SNR)

    def ordinary_under(amplitudes: Floats) -> float:
        shares = [
            np.interp(amplitude / model[0], RATIO_EDGES[1:], model_shares(*model).cumsum())
            for amplitude, model in zip(amplitudes, models, strict=True)
        ]
        return float(weights @ shares)

    # A dip that is not live may be the only rotation in its range of S/N.
    limits = np.interp(np.arange(SNR_RANGES), snr_ranges["band"], limit)[
        snr_range_of(dips["usual_snr"])
    ]
    above = dips["flux_ratio"] * dips["usual_snr"] - limits
    run = first_of_each_run(dips)["pulse"].searchsorted(dips["pulse"][above < 0], "right")
    lengths = np.unique(run, return_counts=True)[1].astype(np.float64)

    empty = int(lengths.sum())
    weak = ordinary_under(limit)
    of_all_nulls = float(weights @ special.ndtr(limit))
    fraction = float(np.clip((empty - weak) / (of_all_nulls - weak), 0, 1))
    explained = ordinary_under(beside_limit) - weak
    explained += fraction * (weights @ special.ndtr(beside_limit) - of_all_nulls)
    unexplained = max(np.count_nonzero((above >= 0) & (above < _BESIDE_SNR)) - explained, 0)
    # An even density from no flux upwards, with unit noise, has A Phi(A) + phi(A) of it under A.
    reach = limit * special.ndtr(limit) + np.exp(-(limit**2) / 2) / np.sqrt(2 * np.pi)
    tail = unexplained / _BESIDE_SNR * np.average(reach, weights=weights)

    fewest, most = _interval_of_sum(lengths)
    low = min(max(fewest - _MOST_WEAK * weak - tail, 0) / of_all_nulls, fraction)
    interval = float(low), min(most / of_all_nulls, 1.0)
    mean_ratio = float(np.average(limit / snr, weights=weights))
    return Nulling(rotations, empty, len(lengths), mean_ratio, fraction, interval)


def _interval_of_sum(lengths: Floats) -> tuple[float, float]:
    """Return Fay and Feuer's gamma interval for the sum of the runs' lengths.

    It is the runs that come at random, and not the nulls. For runs of one rotation, this is
    Garwood's interval.
    """

    def quantile(mean: float, variance: float, share: float) -> float:
        return float(special.gammaincinv(mean**2 / variance, share) * variance / mean)

    total = lengths.sum()
    variance = (lengths**2).sum()
    longest = lengths.max(initial=1)
    low = quantile(total, variance, TAIL) if total else 0.0
    return low, quantile(total + longest, variance + longest**2, 1 - TAIL)
