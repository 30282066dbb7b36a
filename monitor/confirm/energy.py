"""Learn the running median of the ordinary pulses, and their log-normal scatter.

The scatter is fitted to the faint side alone, so bright pulses do not widen it.
"""

import math
from typing import TypeAlias

import numpy as np

from monitor.confirm.rarity import depth_sigma
from monitor.jit import inlined, kernel
from monitor.records.arrays import Floats
from monitor.records.rotations import EMPTY_SNR, SEEN_SNR

MEDIAN_PULSES = 47
"""So many pulses are four seconds of Vela, so their median follows scintillation."""
# The median's own noise would make every dip seem commoner. So it is smoothed over this many
# pulses, but never by more than this many of its standard errors.
_SMOOTHING_PULSES = 128
_SMOOTHING_SIGMA = 2.0
# A steady source falls so far under the smoothed median for 5% of the time.
_FALLING_SIGMA = 1.5
# While a source brightens the median lags, few pulses seem faint, and the scatter would shrink. So
# it is learned about the depths' own median, which moves by this much with each pulse. Its wander
# adds to the depths' variance.
_CENTRE_STEP_SIGMA = 0.015
_CENTRED_RMS = math.sqrt(1 + _CENTRE_STEP_SIGMA * math.sqrt(2 * math.pi) / 2)
# A few dozen pulses give the scatter to 20%, so only a scatter that is this much wider is taken for
# another source's.
_OTHER_SCATTER = 1.6

# So many pulses are twelve minutes of Vela, and give the scatter to 1%.
_MEMORY = 8192
# The scatter starts from a guess that weighs as a few pulses.
_GUESSED_SCATTER = 0.25
_GUESS_WEIGHT = 8.0
_LEAST_SCATTER = 0.02
# The squared depth of the faint half is clipped at 4. For normal deviates its mean is then
# _CLIPPED_MEAN, and falls by _CLIPPED_SLOPE for each unit of ln of the assumed variance.
_CLIP = 4.0
_CLIPPED_MEAN = 0.4603
_CLIPPED_SLOPE = 0.3693
# The estimate is as uncertain as an unclipped one from this share of the pulses.
_EFFICIENCY = 0.33
# A pulsar's nulls must not become its ordinary pulses, so a pulse this deep is not learned from;
# nor is an empty rotation that ordinary pulses would give under once in 1000.
_OUTLIER_SIGMA = 4.0
_EMPTY_SIGMA = 3.1
# A median under this is noise.
_LEAST_MEDIAN = 0.5

ENERGY = np.dtype(
    [
        ("recent", "f8", (MEDIAN_PULSES,)),  # This ring holds the latest amplitudes.
        ("ordered", "f8", (MEDIAN_PULSES,)),  # This holds the same amplitudes, sorted.
        ("learned", "i8"),
        ("median_snr", "f8"),  # This median is smoothed.
        ("typical_snr", "f8"),  # This is the mean of the median, over the whole memory.
        ("centre_sigma", "f8"),  # This is the median of the latest depths.
        ("ln_scatter", "f8"),
        ("weight", "f8"),  # So many noiseless pulses would give the scatter as precisely.
    ]
)
Energy: TypeAlias = np.void
"""This record of dtype ENERGY holds what has been learned of the ordinary pulses."""


@inlined
def median_of(energy: Energy) -> float:
    return float(energy["median_snr"])


@inlined
def degrees_of(energy: Energy) -> float:
    """Return the degrees of freedom with which the scatter is known."""
    return float(_EFFICIENCY * energy["weight"])


@inlined
def _error_of_median(energy: Energy) -> float:
    spread = math.sqrt((energy["ordered"][MEDIAN_PULSES // 2] * energy["ln_scatter"]) ** 2 + 1)
    return spread * math.sqrt(math.pi / 2 / MEDIAN_PULSES)


@inlined
def is_falling(energy: Energy) -> bool:
    fall = median_of(energy) - energy["ordered"][MEDIAN_PULSES // 2]
    return bool(fall > _FALLING_SIGMA * _error_of_median(energy))


@inlined
def is_outlier(amplitude: float, depth: float) -> bool:
    return depth > (_EMPTY_SIGMA if amplitude < EMPTY_SNR else _OUTLIER_SIGMA)


@inlined
def assume(energy: Energy, median: float, ln_scatter: float, pulses: int) -> None:
    """Go on as if so many pulses had given this median and scatter."""
    for i in range(MEDIAN_PULSES):
        # The amplitudes alternate about the median, so that it moves as it would with real ones.
        rank = (i + 1) // 2 * (1 if i % 2 else -1)
        amplitude = median * math.exp(2.5 * ln_scatter * rank / MEDIAN_PULSES)
        energy["recent"][MEDIAN_PULSES - 1 - i] = energy["ordered"][MEDIAN_PULSES // 2 + rank] = (
            amplitude
        )
    energy["learned"] = MEDIAN_PULSES
    energy["centre_sigma"] = 0
    energy["median_snr"] = energy["typical_snr"] = max(median, _LEAST_MEDIAN)
    energy["ln_scatter"] = max(ln_scatter, _LEAST_SCATTER)
    energy["weight"] = _GUESS_WEIGHT + pulses * _share(median, energy["ln_scatter"]) ** 2


@kernel
def begin(energy: Energy, amplitudes: Floats) -> None:
    """Learn the median from the first few dozen amplitudes after the pulse has been found.

    The scatter that was learned before still holds, unless these vary far more, as a pulsar does
    after an artefact was followed.
    """
    scatter = energy["ln_scatter"]
    weight = energy["weight"]
    learned = energy["learned"]
    typical_snr = energy["typical_snr"]
    _fit(energy, amplitudes)
    if learned and energy["ln_scatter"] < _OTHER_SCATTER * scatter:
        energy["ln_scatter"] = scatter
        energy["weight"] = weight
        energy["typical_snr"] = typical_snr
        energy["learned"] = learned - learned % MEDIAN_PULSES


@kernel
def _fit(energy: Energy, amplitudes: Floats) -> None:
    """Fit the median and the scatter. Half may be nulls, so begin with the pulses that are seen."""
    kept = np.sort(amplitudes)
    median = _middle(kept[np.searchsorted(kept, min(SEEN_SNR, kept[-1])) :])
    ordered = kept
    variance = _GUESSED_SCATTER**2
    for _ in range(20):
        first = 0
        total = 0.0
        for amplitude in ordered:
            depth = depth_sigma(amplitude, median, math.sqrt(variance))
            if is_outlier(amplitude, depth):
                first += 1
            else:
                total += _pull_on_variance(depth)
        kept = ordered[min(first, len(ordered) - 1) :]
        share = _share(median, math.sqrt(variance))
        pull = share * total + _GUESS_WEIGHT * math.log(_GUESSED_SCATTER**2 / variance)
        variance *= math.exp(min(pull / (_GUESS_WEIGHT + len(kept) * share**2), 1.0))
        median = _middle(kept)
    assume(energy, median, math.sqrt(variance), len(kept))


@inlined
def _middle(ordered: Floats) -> float:
    return float(max(ordered[len(ordered) // 2], _LEAST_MEDIAN))


@inlined
def learn_median(energy: Energy, amplitude: float) -> None:
    recent = energy["recent"]
    ordered = energy["ordered"]
    slot = energy["learned"] % MEDIAN_PULSES
    oldest = recent[slot]
    recent[slot] = amplitude
    # Take the oldest out and put the new one in, with no branch to mispredict.
    earlier = -math.inf
    for i in range(MEDIAN_PULSES - 1):
        kept = ordered[i] if ordered[i] < oldest else ordered[i + 1]
        ordered[i] = min(max(amplitude, earlier), kept)
        earlier = kept
    ordered[MEDIAN_PULSES - 1] = max(amplitude, earlier)
    energy["learned"] += 1
    latest = ordered[MEDIAN_PULSES // 2]
    smooth = median_of(energy)
    smooth += (latest - smooth) / min(energy["learned"] - MEDIAN_PULSES + 8, _SMOOTHING_PULSES)
    leeway = _SMOOTHING_SIGMA * _error_of_median(energy)
    energy["median_snr"] = max(min(smooth, latest + leeway), latest - leeway, _LEAST_MEDIAN)
    energy["typical_snr"] += (median_of(energy) - energy["typical_snr"]) / min(
        energy["learned"], _MEMORY
    )


@inlined
def learn_scatter(energy: Energy, depth: float) -> None:
    """Take one step of stochastic approximation, towards depths that are standard normal."""
    depth = (depth - energy["centre_sigma"]) / _CENTRED_RMS
    energy["centre_sigma"] += math.copysign(_CENTRE_STEP_SIGMA, depth)
    share = _share(median_of(energy), energy["ln_scatter"])
    energy["weight"] += share**2 * (1 - energy["weight"] / _MEMORY)
    growth = 1 + 0.5 * share * _pull_on_variance(depth) / energy["weight"]
    energy["ln_scatter"] = max(energy["ln_scatter"] * growth, _LEAST_SCATTER)


@inlined
def _pull_on_variance(depth: float) -> float:
    """Return by how much a pulse of this depth would raise ln of the variance."""
    return (min(max(depth, 0.0) ** 2, _CLIP) - _CLIPPED_MEAN) / _CLIPPED_SLOPE


@inlined
def _share(median: float, ln_scatter: float) -> float:
    """Return the part of the amplitudes' variance that is the pulsar's, and not the noise's."""
    return 1 - 1 / (1 + (median * ln_scatter) ** 2)
