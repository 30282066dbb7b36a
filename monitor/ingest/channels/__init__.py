"""From spectra to one time series: the bandpass, the RFI mask and incoherent dedispersion."""
