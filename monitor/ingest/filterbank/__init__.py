"""From spectra to one time series: the bandpass, the RFI mask and incoherent dedispersion.

Integers keep their stored form until they are summed. They are passed over twice, since a block's
weights and mask depend on all of it. The work goes by values and not by bytes, so 2-bit data costs
nearly as much as 8-bit data.
"""
