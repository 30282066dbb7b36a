"""Polarisation, which travels beside the total intensity and never changes it."""

from monitor.records.arrays import Float32s

Stokes = Float32s
"""The planes Q, U and V, each of the flux's shape. From two powers there is one, AA - BB."""


def stokes_of_rows(stokes: Stokes | None, first: int, stop: int | None = None) -> Stokes | None:
    """Return the polarisation, if there is any, that goes with `flux[first:stop]`."""
    return None if stokes is None else stokes[:, first:stop]
