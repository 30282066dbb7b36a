"""Hold spectra as a backend stored them, with the scaling that turns them into flux."""

from bisect import bisect_left, bisect_right
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor.records.arrays import Float32s, Integers


class Scaling(NamedTuple):
    """A scaling turns stored values into flux, in each stretch k of samples t and channel c.

    For edges[k] <= t < edges[k + 1], flux[t, c] = scales[k, c] values[t, c] + offsets[k, c].
    """

    edges: Integers
    scales: Float32s
    offsets: Float32s


class Bits(NamedTuple):
    """`Bits` says how values are packed. Those under 8 bits share bytes, and are unsigned."""

    each: int
    high_first: bool = False


@dataclass(frozen=True)
class Scaled:
    """Scaled values stand for a float32 array of samples by channels, in far less room.

    The dedisperser uses the values as they are. Other code gets the flux from `np.asarray`.
    """

    values: NDArray[Any]
    bits: Bits
    scaling: Scaling

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.values), self.scaling.scales.shape[1]

    @property
    def nbytes(self) -> int:
        return self.values.nbytes

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, samples: slice) -> "Scaled":
        first, stop, step = samples.indices(len(self))
        assert step == 1
        edges, scales, offsets = self.scaling
        low, high = bisect_right(edges, first) - 1, bisect_left(edges, stop)
        edges = edges[low : max(low, high) + 1] - first
        edges[0] = 0
        edges[-1] = max(stop - first, 0)
        scaling = Scaling(edges, scales[low:high], offsets[low:high])
        return Scaled(self.values[samples], self.bits, scaling)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Float32s:
        values = self.values
        edges, scales, offsets = self.scaling
        nbits, high_first = self.bits
        if nbits < 8:
            shifts = np.arange(0, 8, nbits, dtype=np.uint8)[:: -1 if high_first else 1]
            fields = values[..., None] >> shifts & (1 << nbits) - 1
            values = fields.reshape(len(values), values.shape[1] * len(shifts))
        flux = values[:, : self.shape[1]].astype(np.float32)
        with np.errstate(all="ignore"):
            for stretch, (first, stop) in enumerate(pairwise(edges)):
                flux[first:stop] *= scales[stretch]
                flux[first:stop] += offsets[stretch]
        return flux.astype(dtype or np.float32, copy=False)


def scaling_of(edges: Integers, scales: Float32s, offsets: Float32s) -> Scaling:
    """Return a scaling in which neighbouring stretches that are alike are joined.

    The stretches then do not depend on how the data was cut.
    """
    bits = np.hstack([scales, offsets]).view(np.int32)
    new = np.concatenate([[True], (bits[1:] != bits[:-1]).any(axis=1), [True]])
    return Scaling(edges[new], scales[new[:-1]], offsets[new[:-1]])


def no_scaling(count: int, nchan: int) -> Scaling:
    return Scaling(np.array([0, count]), *_identity(nchan))


def as_scaled(flux: NDArray[Any] | Scaled) -> Scaled:
    """Return any flux whose last axis is of channels as a `Scaled`."""
    if isinstance(flux, Scaled):
        return flux
    values = flux.reshape(-1, flux.shape[-1])
    values = values if values.itemsize == 1 else values.astype(np.float32, copy=False)
    return Scaled(values, Bits(8 * values.itemsize), no_scaling(*values.shape))


@lru_cache(maxsize=8)
def _identity(nchan: int) -> tuple[Float32s, Float32s]:
    return np.ones((1, nchan), np.float32), np.zeros((1, nchan), np.float32)
