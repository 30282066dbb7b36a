"""Turn spectra into one time series: level the bandpass, mask RFI and dedisperse.

Start with `dedisperse`. It works in *blocks* of a few rotations, and cuts each rotation into up to
16 *slots* of time, whose statistics set the block's weights and mask.

Integers keep their stored form until they are summed. They are read twice, since a block's weights
and mask depend on all of it. The work goes by values and not by bytes, so 2-bit data costs nearly
as much as 8-bit data.
"""
