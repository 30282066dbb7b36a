"""Put chunks in order, dedisperse them, and fold them into numbered rotations."""
