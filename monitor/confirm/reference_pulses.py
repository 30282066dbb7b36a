"""Keep a random sample of usual pulses, with their flux, to set beside the events."""

import numpy as np

from monitor.jit import lean_kernel
from monitor.records.arrays import Float32s
from monitor.records.findings import ReferencePulse
from monitor.records.rotations import Measurement

# One rotation in this many is kept; early in an observation more are, so that a short one has some.
_ONE_IN = 256
_FIRST_FEW = 16


@lean_kernel
def is_sampled(pulse: int) -> bool:
    """Return whether to keep a pulse. SplitMix64 hashes its number, so the sample is repeatable."""
    bits = np.uint64(pulse + 1) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bool(bits / 2.0**64 < max(1 / _ONE_IN, _FIRST_FEW / (pulse + _FIRST_FEW)))


def reference_pulse_of(row: Measurement, window: Float32s) -> ReferencePulse:
    """Return a pulse with its flux in half precision.

    The flux is in units of the noise, about a level of 0, so nothing that matters is lost.
    """
    noise = np.exp(float(row["ln_noise"]))
    level = np.partition(window, len(window) // 2)[len(window) // 2]
    flux = (window.astype(np.float64) - level) / noise
    noise *= (excess := max(1.0, float(np.abs(flux).max()) / 3e4))
    return ReferencePulse(
        pulse=int(row["pulse"]),
        mjd=float(row["mjd"]),
        snr=float(row["snr"]),
        residual_s=float(row["residual_s"]),
        arrival_s=float(row["arrival_bin"] * row["bin_s"]),
        period_s=float(row["period_s"]),
        bin_s=float(row["bin_s"]),
        excess_variance=float(row["excess_variance"] / noise**2),
        flux=(flux / excess).astype(np.float16),
    )
