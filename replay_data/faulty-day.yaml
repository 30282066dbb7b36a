# A simulated day on which the pulsar does nothing and the telescope does everything wrong.
# The monitor should leave no event unvetoed, and raise no alert.
#
# Every fault returns each hour, 25 times in all. An hour is not a whole number of rotations, so
# a short fault meets the pulse at a different phase each time. The first five minutes of each
# hour and the last thirteen are clean, as is most of the time between.

seed: 86400
start_mjd: 57650.0
duration_s: 89389.55  # a million rotations
scale: 3.5
offset: 120           # so that zeroed data and gain changes move the baseline

# Neither is a glitch. Together they move the pulse between phases 0.48 and 0.52.
phase: 0.48
period_error: 2e-8
doppler: {amplitude: 1e-7}

faults:
  # The backend writes nonsense, in whole rotations and in parts of the window.
  - {kind: zeroed, start_s: 300, duration_s: 0.09, every_s: 3600}
  - {kind: zeroed, start_s: 340, duration_s: 12, every_s: 3600}
  - {kind: zeroed, start_s: 390, duration_s: 0.3, phases: [0.46, 0.55], every_s: 3600}
  - {kind: constant, start_s: 430, duration_s: 0.2, strength: 0, every_s: 3600}
  - {kind: constant, start_s: 470, duration_s: 5, strength: 20, every_s: 3600}
  - {kind: constant, start_s: 510, duration_s: 0.1, phases: [0.46, 0.55], every_s: 3600}
  - {kind: nan, start_s: 550, duration_s: 0.02, every_s: 3600}
  - {kind: nan, start_s: 590, duration_s: 3, every_s: 3600}
  - {kind: nan, start_s: 630, duration_s: 0.5, phases: [0.49, 0.53], every_s: 3600}
  - {kind: saturated, start_s: 670, duration_s: 0.15, strength: 20, every_s: 3600}
  - {kind: saturated, start_s: 710, duration_s: 4, strength: 6, every_s: 3600}
  - {kind: saturated, start_s: 750, duration_s: 0.3, phases: [0.45, 0.56], every_s: 3600}

  # Interference.
  - {kind: spikes, start_s: 800, duration_s: 0.1, strength: 300, every_s: 3600}
  - {kind: spikes, start_s: 840, duration_s: 10, strength: 15, every_s: 3600}
  - {kind: spikes, start_s: 890, duration_s: 1, strength: -80, frequency_hz: 400, every_s: 3600}
  - {kind: burst, start_s: 930, duration_s: 0.004, strength: 30, every_s: 3600}
  - {kind: burst, start_s: 970, duration_s: 0.1, strength: 8, every_s: 3600}
  - {kind: burst, start_s: 1010, duration_s: 4, strength: 3, every_s: 3600}
  - {kind: burst, start_s: 1050, duration_s: 0.2, strength: 6, phases: [0.45, 0.56], every_s: 3600}
  - {kind: hum, start_s: 1090, duration_s: 0.3, strength: 10, every_s: 3600}
  - {kind: hum, start_s: 1130, duration_s: 8, strength: 3, every_s: 3600}
  - {kind: hum, start_s: 1180, duration_s: 30, strength: 0.5, every_s: 3600}
  - {kind: baseline_step, start_s: 1250, duration_s: 0.05, strength: -10, every_s: 3600}
  - {kind: baseline_step, start_s: 1290, duration_s: 2, strength: 30, every_s: 3600}
  - {kind: baseline_step, start_s: 1330, duration_s: 20, strength: 2, every_s: 3600}

  # The signal weakens or goes. Off source is always over 20 rotations: anything shorter cannot
  # be told from a run of true nulls.
  - {kind: gain, start_s: 1400, duration_s: 0.2, strength: 0.1, every_s: 3600}
  - {kind: gain, start_s: 1440, duration_s: 20, strength: 0.5, every_s: 3600}
  - {kind: gain, start_s: 1500, duration_s: 5, strength: 4, every_s: 3600}
  - {kind: fade, start_s: 1560, duration_s: 20, strength: 0.9, every_s: 3600}
  - {kind: fade, start_s: 1630, duration_s: 60, strength: 0.7, every_s: 3600}
  - {kind: fade, start_s: 1740, duration_s: 120, strength: 1, every_s: 3600}
  - {kind: off_source, start_s: 1920, duration_s: 3, every_s: 3600}
  - {kind: off_source, start_s: 1980, duration_s: 90, every_s: 3600}
  - {kind: dropout, start_s: 2130, duration_s: 0.3, every_s: 3600}
  - {kind: dropout, start_s: 2170, duration_s: 40, every_s: 3600}

  # The pulse moves, and later moves back.
  - {kind: phase_jump, start_s: 2280, duration_s: 120, strength: 0.3, every_s: 3600}
  - {kind: phase_jump, start_s: 2460, duration_s: 60, strength: -0.04, every_s: 3600}
  - {kind: clock_step, start_s: 2580, duration_s: 120, strength: -0.5e-3, every_s: 3600}
  - {kind: clock_step, start_s: 2760, duration_s: 50, strength: 1, every_s: 3600}
