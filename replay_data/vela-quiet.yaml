# Simulated flux for the paper's control: 1200 s of Vela, 85 days before the 2016 glitch.
# Every pulse under log10 B = 10 in its Figure 1 is listed. The monitor should say nothing.

seed: 57649
start_mjd: 57649.0
duration_s: 1200
period_s: 0.08938955
nbin: 8192

snr: 32  # the faint edge of this day lies 1.3 times higher than that of the glitch
modulation: 0.29
least_flux_ratio: 0.37
structure: {}
jitter_s: 0.253e-3
lost_fraction: 0.007

ln_bf_bias: 2.5
events:
  - {rotation: 3804, kind: faint, ln_bf: 11.5}
  - {rotation: 5549, kind: faint, ln_bf: 20.0}
  - {rotation: 7451, kind: faint, ln_bf: 12.7}
  - {rotation: 9710, kind: faint, ln_bf: 7.6}
  - {rotation: 11109, kind: faint, ln_bf: 23.0}
  - {rotation: 11489, kind: faint, ln_bf: 22.1}
  - {rotation: 11970, kind: faint, ln_bf: 17.5}
