# Simulated flux for the paper's control: 1200 s of Vela, 85 days before the 2016 glitch.
# Nothing happens, and the monitor should say nothing.

seed: 57649
start_mjd: 57649.0
duration_s: 1200
period_s: 0.08938955
nbin: 8192

snr: 25
modulation: 0.18
jitter_s: 0.253e-3
lost_fraction: 0.007
