"""Read files in which bare spectra follow a header, so that any part can be read by itself."""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from io import FileIO
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.formats.base.files import Buffers, fill
from monitor.formats.base.spectra import Packing, intensity
from monitor.formats.recording import Recording
from monitor.records.arrays import Float32s
from monitor.records.chunks import Band, Samples
from monitor.records.epoch import Epoch
from monitor.records.raw_spectra import Scaled, no_scaling
from monitor.records.stokes import Mixture, Stokes, mixed

ENDLESS = (range(sys.maxsize),)


@dataclass(frozen=True)
class Layout:
    """A layout says how a file's bytes become flux. A time series has spectra of one channel."""

    path: Path
    first_byte: int
    packing: Packing
    mixtures: Sequence[Mixture]
    """The first mixture gives the total intensity, and any others give the polarisation."""
    start: Epoch
    tsamp_s: float
    band: Band | None = None
    spans: Sequence[range] = ENDLESS
    """These spectra are data, and the rest are padding. Each span begins on a whole byte."""

    def chunks(self, count: int) -> Iterator[Samples]:
        with self.path.open("rb", buffering=0) as file:
            yield from self.read(file, 0, count)

    def read(self, file: FileIO, first: int, stop: int) -> Iterator[Samples]:
        """Stream the spectra from `first`, which must begin on a whole byte, to `stop`."""
        buffers = Buffers()
        packing = self.packing
        for span in self.spans:
            begin = max(span.start, first)
            for within, length in packing.pieces(min(span.stop, stop) - begin):
                offset = begin + within
                raw = buffers.empty((packing.size_bytes(length),), np.uint8)
                fill(self.path, file, self.first_byte + packing.size_bytes(offset), raw)
                flux: Float32s | Scaled
                stokes = None
                if packing.stays_packed:
                    flux = packing.packed(raw, no_scaling(length, packing.nchan))
                else:
                    values = packing.unpack(raw, length)
                    flux = intensity(values, self.mixtures[0])
                    flux = flux if self.band else flux[:, 0]
                    stokes = self._stokes(values)
                time = self.start.after(offset * self.tsamp_s)
                samples = time.mjd, time.seconds, offset, self.tsamp_s, flux, self.band
                yield Samples(*samples, stokes=stokes)

    def _stokes(self, values: NDArray[Any]) -> Stokes | None:
        of_intensity, *others = self.mixtures
        if not others:
            return None
        products = list(np.moveaxis(values if self.band else values[..., 0], 1, 0))
        powers = of_intensity.products.stop
        products[powers:] = map(self.packing.unwrap, products[powers:])
        return mixed(products, others)


@dataclass(frozen=True, kw_only=True)
class RawRecording(Recording):
    """A raw recording can be read while it is being written."""

    layout: Layout
    header_cut: bool = False
    """This is true if the header ends in a number that may not have all its digits yet."""
