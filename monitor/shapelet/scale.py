"""What a value of ln B means, in S/N. Both fits are to simulated Vela, under the default model."""

import math

# The window of the paper's data, for which the thresholds on ln B are given.
_PAPER_WINDOW_BINS = 1632


def snr_with(ln_bf: float) -> float:
    """From ln B = 0.44 S/N^2 - 15. Near ln B = 1 it holds to 0.5 in S/N, from 256 bins up."""
    return math.sqrt(max(ln_bf + 15, 0) / 0.44)


def rise_of_noise(window_bins: int) -> float:
    """How much higher ln B of pure noise is, for want of bins, than in the paper's data."""
    return 1.33 * math.log(max(_PAPER_WINDOW_BINS / window_bins, 1))
