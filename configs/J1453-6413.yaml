# Another pulsar: J1453-6413, which is bright and nulls often. The model's widths and arrival
# times scale with the period, and the profile is learned, so little needs saying.
#
#     glitch-monitor replay RECORDING -c configs/J1453-6413.yaml --out DIR

pulsar:
  name: J1453-6413
  dm: 71.25
  ra: "14:53:32.7"
  dec: "-64:13:15.6"
  # A period that is set here wins over the header of a file. A stream of `samples` needs it.
  period: 0.179473

confirm:
  lost_rotations: 60  # Its own nulls can last dozens of rotations.

alerts:
  # For this pulsar a null is no news. These are three runs of nulls in one Parkes minute.
  background:
    events: 3
    live_seconds: 60
