"""Work out the distribution of flux ratios, as it was measured and as the model has it."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from monitor.confirm.rarity import amplitude_at
from monitor.records.arrays import Floats, Integers, Table
from monitor.records.rotations import Status
from monitor.store.reader import Results
from monitor.vetoes.rules import Veto

RATIO_STEP = 0.002
RATIO_EDGES = RATIO_STEP * np.arange(-500, 5001)
"""These edges bound the bins of flux ratio. The end bins also hold all that lies beyond them."""
RATIOS = RATIO_EDGES[:-1] + RATIO_STEP / 2
# With this many degrees of freedom, the scatter is in effect known exactly.
_KNOWN = 1e6


@dataclass(frozen=True)
class Energies:
    """This counts the pulses in each bin of flux ratio, among the rotations still stored."""

    counts: Integers
    model: Floats

    @property
    def pulses(self) -> int:
        return int(self.counts.sum())


def energies_of(results: Results, snr_ranges: Table) -> Energies | None:
    """Return the histogram of flux ratios, or None if no stored rotation has a depth.

    `snr_ranges` must cover just the rotations that are still stored.
    """
    counts = np.zeros(len(RATIOS), np.int64)
    for batch in results.pulses():
        sound = (batch["veto"] == Veto.NONE) | (batch["veto"] == Veto.WEAK_PULSE)
        # The matched filter misses most of a broad pulse's energy.
        counted = sound & np.isfinite(batch["rarity"]) & (batch["status"] != Status.BROAD)
        bins = (batch["flux_ratio"][counted] - RATIO_EDGES[0]) / RATIO_STEP
        counts += np.bincount(bins.clip(0, len(RATIOS) - 1).astype(int), minlength=len(RATIOS))
    if not (counts.any() and len(snr_ranges)):
        return None
    shares = [
        model_shares(snr_range["usual_snr"], snr_range["ln_scatter"]) for snr_range in snr_ranges
    ]
    return Energies(
        counts, counts.sum() * np.average(shares, axis=0, weights=snr_ranges["rotations"])
    )


def model_shares(usual_snr: float, ln_scatter: float) -> Floats:
    """Return the model's share of pulses in each bin of flux ratio.

    The model's ratio is exp(ln_scatter a) + b / usual_snr, with a and b standard normal.
    """
    below = special.ndtr(np.log(np.maximum(RATIO_EDGES[1:-1], 1e-300)) / ln_scatter)
    noiseless = np.diff(below, prepend=0, append=1)
    noise_bins = 1 / usual_snr / RATIO_STEP
    return np.asarray(ndimage.gaussian_filter1d(noiseless, noise_bins, truncate=7))


def ratio_at(rarity: float, usual_snr: float, ln_scatter: float) -> float:
    """Return the flux ratio with this rarity, or 0 if even no flux at all is commoner."""
    depth = -float(special.ndtri(rarity))
    return amplitude_at(depth, float(usual_snr), float(ln_scatter), _KNOWN) / float(usual_snr)
