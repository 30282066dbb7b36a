"""What the prefilter measures in the window about one pulse, for the vetoes to judge."""

import numpy as np

WINDOW = np.dtype(
    [
        ("bins", "i8"),
        ("finite", "?"),
        ("whole", "?"),  # False if part of the pulse lies in a rotation that is missing.
        ("noisy", "?"),  # If not, here or off pulse, only the flat run is measured.
        # A run of equal values that is too long for this noise.
        ("flat", "?"),
        ("flat_is_zero", "?"),
        ("flat_is_extreme", "?"),  # It is the window's highest value, or its lowest.
        ("flat_height", "f8"),
        # The pulse. Heights and outputs are in sigma of one bin, with a line fitted out.
        ("snr", "f8"),
        ("snr_on_time", "f8"),
        ("ln_beta", "f8"),  # Its width, in the prefilter's cells.
        ("output", "f8"),  # The template's. It is the S/N unless the noise is correlated.
        ("strength", "f8"),  # The root of the chi-squared that the best filter explains.
        ("peak", "f8"),  # The height that the template has at this S/N.
        ("faint", "?"),
        ("wide", "?"),
        ("outside_prior", "?"),
        ("snr_under_hump", "f8"),  # Of the template, fitted together with a wide Gaussian.
        ("end_step", "f8"),  # Between the window's ends, over the height of its middle.
        ("central_roughness", "f8"),  # From bin to bin at the pulse's peak, over the window's.
        # The rest of the window.
        ("chi_squared", "f8"),
        ("highest", "f8"),
        ("lowest", "f8"),
        ("slope", "f8"),  # The output of a ramp of unit norm.
        ("humming_windows", "i8"),
        ("hum_is_far", "?"),  # It is not just in the two windows next to the pulse's.
        # What is usual.
        ("usual_snr", "f8"),
        ("usual_mismatch", "f8"),  # The chi-squared that the filters miss, over what they explain.
        ("usual_slope", "f8"),  # What a usual pulse of this S/N gives the window.
        ("slope_scatter", "f8"),
        ("ln_chi_squared_scatter", "f8"),
        ("spike_sigma", "f8"),  # No bin of this noise strays so far.
    ],
    align=True,
)
