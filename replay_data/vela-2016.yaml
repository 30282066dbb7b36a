# Simulated flux for the Vela glitch of 12 December 2016, after Ashton, Lasky, Nathan and
# Palfreyman, "Flickering of the Vela pulsar during its 2016 glitch". The usual pulses match the
# bulk of the paper's Figure 1, and every pulse under log10 B = 6 there is listed here.

seed: 2016
start_mjd: 57734.4675909733  # puts the null, rotation 16780, at MJD 57734.4849521, 1500 s in
duration_s: 2900
period_s: 0.08938955
nbin: 8192
phase: 0.5

snr: 26                # of the median pulse, whose log10 B is then near 90
modulation: 0.29       # of ln energy; with the structure, ln S/N scatters by the figure's 0.30
least_flux_ratio: 0.4  # the fainter pulses are those listed below
structure: {}          # Vela's: varying components, microstructure and bright pulses
jitter_s: 0.253e-3     # as measured on the day, and correlated likewise
lost_fraction: 0.007   # as on the day

polarisation:  # The two pulses after the null lost linear polarisation. By how much is our guess.
  pulses: {16781: 0.4, 16782: 0.4}

glitch:
  epoch_s: 1503.328   # MJD 57734.4849906, 3.3 s after the null
  delta_nu_over_nu: 1.43e-6

ln_bf_bias: 2.5  # the paper's sampler gives ln B too high by this much
events:
  # The paper's table. Its pulse numbers skip lost rotations; ours do not.
  #                                                              seconds from the null, and pulse
  - {rotation: 1251, kind: quasi_null, ln_bf: -0.2}              # -1388.1  -15433
  - {rotation: 15534, kind: quasi_null, ln_bf: -1.5}             #  -111.4   -1167
  - {rotation: 16712, kind: quasi_null, ln_bf: -0.5}             #    -6.1       9
  - {rotation: 16779, kind: broad, ln_bf: 117, beta_s: 5.2e-3}   #    -0.1      76
  - {rotation: 16780, kind: full_null}                           #     0.0      77
  - {rotation: 21319, kind: quasi_null, ln_bf: 0.2}              #   405.7    4609
  - {rotation: 26242, kind: quasi_null, ln_bf: 0.8}              #   845.8    9526
  # The other faint points of Figure 1, read from its pixels to about 5 s and 0.5 in ln B.
  - {rotation: 1801, kind: faint, ln_bf: 7.8}
  - {rotation: 3065, kind: faint, ln_bf: 10.6}
  - {rotation: 3535, kind: faint, ln_bf: 9.7}
  - {rotation: 5638, kind: faint, ln_bf: 2.3}
  - {rotation: 6701, kind: faint, ln_bf: 11.7}
  - {rotation: 6902, kind: faint, ln_bf: 6.0}
  - {rotation: 7036, kind: faint, ln_bf: 13.8}
  - {rotation: 8725, kind: faint, ln_bf: 9.0}
  - {rotation: 9732, kind: faint, ln_bf: 12.7}
  - {rotation: 9855, kind: faint, ln_bf: 3.2}
  - {rotation: 10157, kind: faint, ln_bf: 10.6}
  - {rotation: 10325, kind: faint, ln_bf: 10.8}
  - {rotation: 10952, kind: faint, ln_bf: 12.7}
  - {rotation: 12428, kind: faint, ln_bf: 5.1}
  - {rotation: 13446, kind: faint, ln_bf: 9.0}
  - {rotation: 13827, kind: faint, ln_bf: 2.1}
  - {rotation: 15807, kind: faint, ln_bf: 9.7}
  - {rotation: 15930, kind: faint, ln_bf: 9.9}
  - {rotation: 16814, kind: faint, ln_bf: 6.2}
  - {rotation: 17451, kind: faint, ln_bf: 8.1}
  - {rotation: 18503, kind: faint, ln_bf: 9.0}
  - {rotation: 19554, kind: faint, ln_bf: 4.8}
  - {rotation: 20673, kind: faint, ln_bf: 11.1}
  - {rotation: 21244, kind: faint, ln_bf: 4.8}
  - {rotation: 21333, kind: faint, ln_bf: 12.2}
  - {rotation: 22888, kind: faint, ln_bf: 3.2}
  - {rotation: 24533, kind: faint, ln_bf: 9.9}
  - {rotation: 27106, kind: faint, ln_bf: 7.4}
  - {rotation: 28582, kind: faint, ln_bf: 6.0}
  - {rotation: 29556, kind: faint, ln_bf: 13.4}
  - {rotation: 32129, kind: faint, ln_bf: 12.7}
  - {rotation: 32587, kind: faint, ln_bf: 10.1}
