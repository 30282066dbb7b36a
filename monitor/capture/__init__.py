"""A rolling buffer of folded rotations on disk, from which alerts keep the pulses around them."""
