"""Read flux that is a plain array, in any container: rotations by bins, or a time series."""
