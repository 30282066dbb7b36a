"""Make the Stokes parameters, which travel beside the total intensity and never change it.

A backend gives the Stokes parameters, or the products of its feed's two hands, A and B:

    I = AA + BB
    linear feed      Q = AA - BB    U = 2 Re AB*    V = 2 Im AB*
    circular feed    V = AA - BB    Q = 2 Re AB*    U = 2 Im AB*
"""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor.records.arrays import Float32s

Stokes = Float32s
"""The planes Q, U and V each have the flux's shape. Two powers give only one plane, AA - BB."""
Basis = Literal["linear", "circular"]


class Mixture(NamedTuple):
    """A mixture is the sum of one or two adjacent products, each times its factor."""

    first: int
    factors: tuple[float, ...]

    @property
    def products(self) -> slice:
        return slice(self.first, self.first + len(self.factors))


FIRST_PRODUCT = Mixture(0, (1,))
SUM_OF_POWERS = Mixture(0, (1, 1))
_DIFFERENCE = Mixture(0, (1, -1))
_REAL = Mixture(2, (2,))
_IMAGINARY = Mixture(3, (2,))


def mixtures_of(pol_type: str, basis: Basis = "linear") -> tuple[Mixture, ...]:
    """Return how to make the total intensity, and then each plane of the polarisation."""
    if pol_type == "IQUV":
        return tuple(Mixture(product, (1,)) for product in range(4))
    if pol_type == "AABBCRCI" and basis == "linear":
        return SUM_OF_POWERS, _DIFFERENCE, _REAL, _IMAGINARY
    if pol_type == "AABBCRCI":
        return SUM_OF_POWERS, _REAL, _IMAGINARY, _DIFFERENCE
    return (SUM_OF_POWERS, _DIFFERENCE) if pol_type == "AABB" else (FIRST_PRODUCT,)


def mixed(products: Sequence[NDArray[Any]], mixtures: Sequence[Mixture]) -> Float32s:
    """Return a plane for each mixture."""
    planes = np.empty((len(mixtures), *products[0].shape), np.float32)
    with np.errstate(all="ignore"):
        for plane, (first, factors) in zip(planes, mixtures, strict=True):
            np.multiply(products[first], np.float32(factors[0]), out=plane)
            if len(factors) > 1:
                plane += np.float32(factors[1]) * products[first + 1]
    return planes


def stokes_of_rows(stokes: Stokes | None, first: int, stop: int | None = None) -> Stokes | None:
    """Return the polarisation, if there is any, that goes with `flux[first:stop]`."""
    return None if stokes is None else stokes[:, first:stop]


def npol_of(stokes: Stokes | None) -> int:
    """Return the number of products, 1, 2 or 4, in data with this polarisation."""
    return 1 if stokes is None else 1 + len(stokes)
