"""Several dishes as one: their pulses matched and combined, and their glitch alerts made one."""
