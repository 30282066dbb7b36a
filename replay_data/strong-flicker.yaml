# An invented glitch, with a stronger flicker before it than Vela has been seen to have. In 2016 the
# paper found three quasi-nulls in the 25 minutes before the glitch. Here 15 pulses in 15 minutes
# are dimmed as deeply. The usual pulses are like those of vela-2016.yaml.

seed: 1
start_mjd: 0  # It never happened, so it has no date.
duration_s: 1500
nbin: 1024

snr: 26
modulation: 0.29
structure: {}

glitch:
  epoch_s: 1200
  delta_nu_over_nu: 1.43e-6

events:
  - {rotation: 1815, kind: faint, flux_ratio: 0.22}
  - {rotation: 2372, kind: faint, flux_ratio: 0.22}
  - {rotation: 2475, kind: faint, flux_ratio: 0.22}
  - {rotation: 3504, kind: faint, flux_ratio: 0.22}
  - {rotation: 3527, kind: faint, flux_ratio: 0.22}
  - {rotation: 4195, kind: faint, flux_ratio: 0.22}
  - {rotation: 4533, kind: faint, flux_ratio: 0.22}
  - {rotation: 5346, kind: faint, flux_ratio: 0.22}
  - {rotation: 6563, kind: faint, flux_ratio: 0.22}
  - {rotation: 7117, kind: faint, flux_ratio: 0.22}
  - {rotation: 8360, kind: faint, flux_ratio: 0.22}
  - {rotation: 8832, kind: faint, flux_ratio: 0.22}
  - {rotation: 11003, kind: faint, flux_ratio: 0.22}
  - {rotation: 11126, kind: faint, flux_ratio: 0.22}
  - {rotation: 11822, kind: faint, flux_ratio: 0.22}
