"""Have PSRCHIVE write an archive. This runs in PSRCHIVE's own Python: SOURCE.npz ARCHIVE."""

import sys

import numpy as np
import psrchive

given = np.load(sys.argv[1])
flux, mhz, period_s = given["flux"], given["mhz"], float(given["period_s"])
rows, npol, nchan, nbin = flux.shape
# A new archive of this class is unloaded as PSRFITS.
archive = psrchive.Archive_new_Archive("ASP")
archive.resize(rows, npol, nchan, nbin)
archive.set_source("J0835-4510")
archive.set_telescope("PARKES")
archive.set_state("Coherence" if npol == 4 else "Intensity")
archive.set_dispersion_measure(float(given["dm"]))
archive.set_centre_frequency(float(mhz.mean()))
archive.set_bandwidth(float(mhz[1] - mhz[0]) * nchan)
start = psrchive.MJD(float(given["start_mjd"]))
for row in range(rows):
    subint = archive.get_Integration(row)
    subint.set_epoch(start + (row + 0.5) * period_s)
    subint.set_duration(period_s)
    subint.set_folding_period(period_s)
    for channel in range(nchan):
        subint.set_centre_frequency(channel, float(mhz[channel]))
        subint.set_weight(channel, float(given["weights"][row, channel]))
if given["dedispersed"]:  # This only sets the flag, as the flux comes after it.
    archive.dedisperse()
for row, pol, channel in np.ndindex(rows, npol, nchan):
    archive.get_Profile(row, pol, channel).get_amps()[:] = flux[row, pol, channel]
archive.unload(sys.argv[2])
