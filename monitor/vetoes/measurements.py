"""Define what is measured in and about one rotation, for the rules of the vetoes to test."""

from typing import TypeAlias

import numpy as np

WINDOW = np.dtype(
    [
        ("bins", "i8"),
        ("finite", "?"),
        ("whole", "?"),  # No part of the pulse lies in a rotation that is missing.
        ("past_gate", "?"),  # The pulse has drifted so far that its window leaves a gated row.
        ("lacks_noise", "?"),  # A gated row has too few bins beside the pulse.
        # There is noise both in the window and beside it. If there is not, or if the window is not
        # finite, the fields from `snr` on still hold an earlier rotation's values.
        ("noisy", "?"),
        ("flat", "?"),  # The window has a run of equal values that is too long for this noise.
        ("flat_is_zero", "?"),
        ("flat_is_extreme", "?"),  # The run has the window's highest value, or its lowest.
        ("flat_height", "f8"),
        # These fields describe the pulse. Heights are in sigma of one bin, with a line fitted out.
        ("snr", "f8"),  # This S/N is at the best arrival time.
        ("snr_on_time", "f8"),  # This S/N is at the expected one.
        ("arrival_cells", "f8"),  # The arrival is counted from the centre, in cells of bins.
        ("ln_beta", "f8"),  # The width beta is in cells too.
        ("strength", "f8"),  # This is the root of the chi-squared that the best filter explains.
        ("peak", "f8"),  # The template has this height at this S/N.
        ("low_ln_bf", "?"),  # The pulse's ln B may be under the threshold for an event.
        ("wide", "?"),  # The pulse may be a broad one.
        # This is the mean absolute second difference at the pulse's peak, over the whole window's.
        # It is about 1 for noise, may rest on only 8 bins, and is measured only if `low_ln_bf`.
        ("central_roughness", "f8"),
        # These fields describe the rest of the window.
        ("chi_squared", "f8"),
        ("misfit", "f8"),  # Neither the pulse nor the noise explains this much of the chi-squared.
        ("ragged", "f8"),  # This much of it changes from bin to bin, beyond what noise gives.
        ("ragged_bins", "f8"),  # That fills this many bins. Both are 0 unless `misfit` is positive.
        ("lowest", "f8"),
        ("highest", "f8"),
        ("highest_beside", "f8"),  # This is the highest bin in the first and last quarters.
        ("slope", "f8"),  # This is the output of a ramp of unit norm, less a usual pulse's.
        ("surplus_sigma", "f8"),  # A gated row's baseline is this far above the last few rows'.
        # The window's first and last quarters have these mean fluxes. In a gated row the pulse may
        # fill those, so the flanks beside the pulse stand for them.
        ("end_levels", "f8", (2,)),
        ("end_jumps", "f8", (2,)),  # They have risen by this many sigma since the last rotation.
        # These fields describe the off-pulse windows.
        ("level_step", "f8"),  # The level rises this much from the window before to the one after.
        ("humming_windows", "i8"),
        ("hum_is_far", "?"),  # The hum is not only in the two nearest windows.
        # These describe a window elsewhere in the rotation, while a missing pulse is looked for.
        ("stray_snr", "f8"),
        ("stray_strength", "f8"),
        ("stray_misfit", "f8"),
        ("stray_usual_snr", "f8"),  # That window has this S/N while the pulse is in its place.
        # These fields say what is usual.
        ("mean_snr", "f8"),  # This mean is over the last few hundred pulses that showed.
        ("usual_mismatch", "f8"),  # The filters miss this much for each unit that they explain.
        ("slope_scatter", "f8"),
        ("noise_factor", "f8"),  # This is the variance at the pulse's width, over that of a bin.
        ("chi_squared_factor", "f8"),  # Noise is never so many times over or under its mean.
        ("spike_sigma", "f8"),  # No bin of noise strays so far.
    ],
    align=True,
)
Window: TypeAlias = np.void

SIDE = np.dtype(
    [
        ("absent", "i8"),  # This many adjacent rotations show no pulse.
        ("absent_snr", "f8"),  # Their amplitudes add up to this.
        ("pulses", "i8"),  # This many neighbours beyond them show a pulse.
        ("displaced", "i8"),
        ("snr", "f8"),  # The neighbours have this mean amplitude.
        ("shoulder_snr", "f8"),  # The nearest few of them have this one.
        ("ln_noise", "f8"),
        ("late_sigma", "f8"),  # They are this late on average, in units of the scatter of one.
        ("stray", "?"),  # A pulse of the run, or beyond it, showed far from its place.
        ("veto", "i8"),  # A rotation close by has this veto.
    ],
    align=True,
)
"""A side describes the rotations just before one rotation, or those just after it."""
Side: TypeAlias = np.void

NEIGHBOURHOOD = np.dtype(
    [
        ("before", SIDE),
        ("after", SIDE),
        ("amplitude", "f8"),
        ("absent", "?"),
        ("wide", "?"),
        ("stray", "?"),
        ("ln_noise", "f8"),
        ("ln_noise_tolerance", "f8"),
        ("locked_rotations", "i8"),  # The pulse was last found anew this long ago.
        # These fields describe the ordinary pulses.
        ("usual_snr", "f8"),  # This median is over the last few dozen rotations.
        ("typical_snr", "f8"),  # This median is over thousands.
        ("ln_spread", "f8"),  # Their ln amplitudes scatter by this much, noise included.
        ("null_rarity", "f8"),  # One of them is as faint as a null may seem with this chance.
        ("may_be_event", "?"),  # This rotation is rare enough to be an event.
        # The last two fields are settings.
        ("lost_rotations", "i8"),
        ("min_snr", "f8"),
    ],
    align=True,
)
Neighbourhood: TypeAlias = np.void
