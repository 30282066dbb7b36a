"""The distribution of flux ratios, as it was measured and as the model has it."""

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
"""Of the bins of flux ratio. The first and the last bin also hold all that lies beyond them."""
RATIOS = RATIO_EDGES[:-1] + RATIO_STEP / 2
# The degrees of freedom of a scatter that is taken as known.
_KNOWN = 1e6


@dataclass(frozen=True)
class Energies:
    """Pulses in each bin of flux ratio, among the rotations that the store still has."""

    counts: Integers
    model: Floats

    @property
    def pulses(self) -> int:
        return int(self.counts.sum())


def energies_of(results: Results, bands: Table) -> Energies | None:
    """`bands` are those of the rotations that are kept. Gives None if none has a depth."""
    counts = np.zeros(len(RATIOS), np.int64)
    for batch in results.pulses():
        sound = (batch["veto"] == Veto.NONE) | (batch["veto"] == Veto.WEAK_PULSE)
        # The matched filter misses most of a broad pulse's energy.
        judged = sound & np.isfinite(batch["rarity"]) & (batch["status"] != Status.BROAD)
        bins = (batch["flux_ratio"][judged] - RATIO_EDGES[0]) / RATIO_STEP
        counts += np.bincount(bins.clip(0, len(RATIOS) - 1).astype(int), minlength=len(RATIOS))
    if not (counts.any() and len(bands)):
        return None
    shares = [model_shares(band["usual_snr"], band["ln_scatter"]) for band in bands]
    return Energies(counts, counts.sum() * np.average(shares, axis=0, weights=bands["rotations"]))


def model_shares(usual_snr: float, ln_scatter: float) -> Floats:
    """In each bin, of exp(ln_scatter a) + b / usual_snr, with a and b standard normal."""
    below = special.ndtr(np.log(np.maximum(RATIO_EDGES[1:-1], 1e-300)) / ln_scatter)
    noiseless = np.diff(below, prepend=0, append=1)
    noise_bins = 1 / usual_snr / RATIO_STEP
    return np.asarray(ndimage.gaussian_filter1d(noiseless, noise_bins, truncate=7))


def ratio_at(rarity: float, usual_snr: float, ln_scatter: float) -> float:
    """The flux ratio that is so rare; 0 if even a rotation with no flux is commoner."""
    depth = -float(special.ndtri(rarity))
    return amplitude_at(depth, float(usual_snr), float(ln_scatter), _KNOWN) / float(usual_snr)
