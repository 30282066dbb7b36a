# Simulated flux for the Vela glitch of 12 December 2016. The times of the events are those of
# Ashton, Lasky, Nathan and Palfreyman, "Flickering of the Vela pulsar during its 2016 glitch".
# The paper gives no S/N, so every S/N here is an assumption.

seed: 2016
start_mjd: 57734.4675909733  # puts the null, rotation 16780, at MJD 57734.4849521, 1500 s in
duration_s: 2900
period_s: 0.08938955
nbin: 8192
phase: 0.5

snr: 25               # of the median pulse
modulation: 0.18      # log-normal scatter of pulse energy
jitter_s: 0.253e-3    # as measured on the day, and correlated likewise
lost_fraction: 0.007  # as on the day

glitch:
  epoch_s: 1503.328   # MJD 57734.4849906, 3.3 s after the null
  delta_nu_over_nu: 1.43e-6

# The paper's pulse numbers skip lost rotations; ours do not.
                                                             #    from the null  paper's
events:                                                      #    turns  seconds    pulse
  - {rotation: 1251, kind: quasi_null, snr: 4}               #   -15529  -1388.1   -15433
  - {rotation: 15534, kind: quasi_null, snr: 4}              #    -1246   -111.4    -1167
  - {rotation: 16712, kind: quasi_null, snr: 4}              #      -68     -6.1        9
  - {rotation: 16779, kind: broad, snr: 30, beta_s: 5.2e-3}  #       -1     -0.1       76
  - {rotation: 16780, kind: full_null}                       #        0      0.0       77
  - {rotation: 21319, kind: quasi_null, snr: 4}              #     4539    405.7     4609
  - {rotation: 26242, kind: quasi_null, snr: 4}              #     9462    845.8     9526
