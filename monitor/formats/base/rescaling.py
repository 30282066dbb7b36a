"""Narrow flux to float32 without losing its signal to a large offset or an extreme scale."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from monitor.records.arrays import Float32s

# At this offset, in units of the noise, float32 rounds to a thousandth of the noise.
_MAX_OFFSET_IN_SPREADS = 1e4
# float32 spans 1e-38 to 3e38. These limits leave room for fine detail and for giant pulses.
_MIN_SPREAD = 1e-30
_MAX_SPREAD = 1e30
# Lost and blank rotations show no level. A file that opens with more than this many is not
# rescaled.
_MAX_ROTATIONS_TRIED = 10_000
# This many samples of a time series are measured in place of a rotation.
_SERIES_PIECE = 1024


@dataclass(frozen=True)
class Level:
    """A level says where a file's flux lies and how much it varies, in the file's own units."""

    centre: float = 0.0
    spread: float = 1.0

    @classmethod
    def measure(cls, rotations: Iterable[NDArray[Any]]) -> Self:
        """Measure the first rotation that varies, so that a file and its first part agree."""
        for rotation in islice(rotations, _MAX_ROTATIONS_TRIED):
            if np.can_cast(rotation.dtype, np.float32):
                break
            values = np.sort(rotation[np.isfinite(rotation)])
            if values.size and values[0] != values[-1]:
                centre = float(values[values.size // 2])
                deviations = np.abs(_subtract(values, centre))
                return cls(centre, float(np.median(deviations[deviations > 0])))
        return cls()

    @classmethod
    def of_series(cls, blocks: Iterable[NDArray[Any]]) -> Self:
        return cls.measure(
            block[first : first + _SERIES_PIECE]
            for block in blocks
            for first in range(0, len(block), _SERIES_PIECE)
        )

    @property
    def offset(self) -> float:
        """Return the value to subtract, which is 0 unless the centre would swamp the noise."""
        return self.centre if abs(self.centre) > _MAX_OFFSET_IN_SPREADS * self.spread else 0

    @property
    def scale(self) -> float:
        """Return the divisor to apply after the offset. A power of two changes no digit."""
        if _MIN_SPREAD < self.spread < _MAX_SPREAD:
            return 1.0
        return math.ldexp(0.5, math.frexp(self.spread)[1])

    def suits(self, other: "Level") -> bool:
        """Return whether flux at the other level keeps its signal when narrowed at this one."""
        left = Level((other.centre - self.offset) / self.scale, other.spread / self.scale)
        return (left.offset, left.scale) == (0, 1)

    def narrow(self, flux: NDArray[Any]) -> Float32s:
        """Return the flux as C-contiguous native float32, with no copy if it is that already."""
        # A wild value becomes infinite, which the pipeline knows to distrust.
        with np.errstate(over="ignore", invalid="ignore"):
            if (self.offset, self.scale) != (0, 1):
                flux = _subtract(flux, self.offset) / self.scale
            return np.ascontiguousarray(flux, dtype=np.float32)


def _subtract(flux: NDArray[Any], offset: float) -> NDArray[Any]:
    return np.asarray(flux.astype(np.promote_types(flux.dtype, np.float64), copy=False) - offset)
