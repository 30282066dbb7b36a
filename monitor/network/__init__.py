"""Make several dishes one: match and combine their pulses, and merge their glitch alerts."""
