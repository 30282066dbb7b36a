"""Keep a rolling buffer of folded rotations on disk, and save those around each alert."""
