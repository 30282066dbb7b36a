"""Turn packed spectra into total intensity, and check the band, for formats with channels."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from io import FileIO
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.errors import InputError
from monitor.formats.base.decoding import spread_bits
from monitor.formats.recording import CHUNK_VALUES
from monitor.records.arrays import Floats, aligned
from monitor.records.chunks import Band
from monitor.records.raw_spectra import Bits, Scaled, Scaling
from monitor.records.stokes import Mixture
from monitor.settings.band import HIGHEST_MHZ, LOWEST_MHZ, MOST_CHANNELS

# A file has at most two polarisations and their two cross terms.
_MOST_PRODUCTS = 4
# Noise never gives so many zero bytes in a row, even with one bit to a sample.
_UNWRITTEN_BYTES = 16
_PROBES = 256
_PROBE_BYTES = 4096


@dataclass(frozen=True)
class Packing:
    """A packing says how a spectrum lies in a file."""

    nbits: int
    signed: bool
    """This says whether integer samples are signed. 32-bit samples are always floats."""
    byte_order: str
    nchan: int
    products: int
    """Each channel has this many products, which are polarisations and their cross terms."""
    products_fastest: bool = False
    high_bits_first: bool = False

    @property
    def bits(self) -> int:
        return self.nbits * self.nchan * self.products

    def check(self, path: Path) -> None:
        if self.nbits not in (1, 2, 4, 8, 16, 32):
            raise InputError(
                f"{path}: its samples have {self.nbits} bits; write them with 1, 2, 4, 8, 16 or 32"
            )
        check_shape(path, self.nchan, self.products)

    def size_bytes(self, count: int) -> int:
        return -(-count * self.bits // 8)

    def count_written(self, file: FileIO, position: int, known: int = 0) -> int:
        """Count the spectra from a position, without the zeros that end a preallocated file.

        The file may be huge, so what lies beyond `known` spectra is probed ever more finely for the
        last data. Zeros just before that data can make the count too low, but never too high.
        """

        def used_bytes(first: int, length: int) -> int:
            return len(os.pread(file.fileno(), length, position + first).rstrip(b"\0"))

        size = max(0, os.fstat(file.fileno()).st_size - position)
        # A probe covers a whole spectrum, as some channels may be blanked.
        last = min(size, max(self.size_bytes(1), _UNWRITTEN_BYTES))
        if not used_bytes(size - last, last):
            step = max(self.size_bytes(1), _PROBE_BYTES)
            first = min(self.size_bytes(known), size)
            stride = size - first
            while stride > step:
                probes = range(first, first + stride, max(step, stride // _PROBES))
                first = next((each for each in probes[::-1] if used_bytes(each, step)), first)
                stride = probes.step
            size = first + used_bytes(first, step)
        return 8 * size // self.bits

    def unpack(self, raw: NDArray[np.uint8], count: int) -> NDArray[Any]:
        """Return the values as spectra by products by channels, in the narrowest type that fits."""
        kind = "f" if self.nbits == 32 else "i" if self.signed else "u"
        if self.nbits >= 8:
            values = raw.view(f"{self.byte_order}{kind}{self.nbits // 8}")
        else:
            words = aligned(raw.shape, f"u{8 // self.nbits}")
            spread_bits(raw, self.high_bits_first, self.signed, words)
            values = words.view(f"{kind}1")
        values = values[: count * self.nchan * self.products]
        if self.products_fastest:
            return values.reshape(count, self.nchan, self.products).swapaxes(1, 2)
        return values.reshape(count, self.products, self.nchan)

    def unwrap(self, product: NDArray[Any]) -> NDArray[Any]:
        """Return a product that may be negative, even if it is signed where the powers are not.

        Read as unsigned, its noise lies at both ends of the range, so it is moved to the middle.
        """
        if product.dtype.kind != "u" or self.nbits == 1:
            return product
        quarters = product[:: 1 + product.size // _PROBE_BYTES] >> (self.nbits - 2)
        lowest, low, high, highest = np.bincount(quarters.ravel(), minlength=4)
        return product ^ (1 << (self.nbits - 1)) if min(lowest, highest) > low + high else product

    @property
    def stays_packed(self) -> bool:
        """Return whether values that share bytes can be dedispersed without being unpacked."""
        return self.nbits < 8 and self.products == 1 and not (self.signed or self.bits % 8)

    def packed(self, raw: NDArray[np.uint8], scaling: Scaling) -> Scaled:
        return Scaled(
            raw.reshape(-1, self.bits // 8), Bits(self.nbits, self.high_bits_first), scaling
        )

    @property
    def chunk_spectra(self) -> int:
        """Return how many spectra take the room of a chunk of floats, ending on a whole byte."""
        nbits = self.nbits if self.stays_packed else 8 if self.nbits <= 8 else 32
        return max(1, 32 * CHUNK_VALUES // (8 * nbits * self.nchan * self.products)) * 8

    def pieces(self, count: int) -> Iterator[tuple[int, int]]:
        """Cut `count` spectra into chunks, and yield the first spectrum and the length of each."""
        most = self.chunk_spectra
        return ((first, min(most, count - first)) for first in range(0, count, most))


def check_shape(path: Path, nchan: int, products: int) -> None:
    if not 1 <= nchan <= MOST_CHANNELS:
        raise InputError(
            f"{path}: it has {nchan} channels, not 1 to {MOST_CHANNELS}; "
            "average them, or correct the header"
        )
    if not 1 <= products <= _MOST_PRODUCTS:
        raise InputError(f"{path}: it has {products} polarisations; write it with 1, 2 or 4")


def checked_band(path: Path, nchan: int, fch1_mhz: float, foff_mhz: float) -> Band | None:
    """Return a band whose frequencies are possible, or None for one channel, which needs none."""
    if nchan == 1:
        return None
    ends_mhz = (fch1_mhz, fch1_mhz + (nchan - 1) * foff_mhz)
    if foff_mhz == 0 or not all(LOWEST_MHZ <= end <= HIGHEST_MHZ for end in ends_mhz):
        raise InputError(
            f"{path}: a band from {ends_mhz[0]:g} to {ends_mhz[1]:g} MHz is impossible; "
            "correct the header"
        )
    return Band(nchan, fch1_mhz, foff_mhz)


def listed_band(path: Path, mhz: Floats) -> Band | None:
    """Return the band for a list of frequencies, which may have been rounded."""
    foff_mhz = (float(mhz[-1]) - float(mhz[0])) / max(len(mhz) - 1, 1)
    band = checked_band(path, len(mhz), float(mhz[0]), foff_mhz)
    if band and not np.all(np.abs(band.frequencies_mhz() - mhz) < abs(foff_mhz) / 4):
        raise InputError(
            f"{path}: its channels are not evenly spaced; give one contiguous band to a file"
        )
    return band


def intensity(values: NDArray[Any], mixture: Mixture) -> NDArray[Any]:
    """Sum the first products (axis 1). Bytes that need no summing stay bytes."""
    summed = len(mixture.factors)
    if summed == 1 and values.itemsize == 1 and values.shape[2] > 1:
        return np.ascontiguousarray(values[:, 0])
    with np.errstate(all="ignore"):
        flux = np.ascontiguousarray(values[:, 0], np.float32)
        return flux + values[:, 1] if summed == 2 else flux
