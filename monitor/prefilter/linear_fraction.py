"""Measure the part of a pulse that is linearly polarised:

    linear fraction^2 = (power of Q + power of U) / power of I
    power = sum over cells of weight (flux^2 - variance of the noise)

Squares need no position angle, so neither its swing across the pulse nor the turning of the feed
matters. The noise is measured beside the pulse and taken out, so it does not raise the fraction.
"""

import math
from collections import deque

import numpy as np

from monitor.jit import kernel
from monitor.prefilter.template import Filters
from monitor.records.arrays import Float32s, Floats, Table
from monitor.records.rotations import SEEN_SNR, Block, Measurement
from monitor.records.stokes import npol_of

# The cells at each end of the window count as off the pulse, however wide that is.
_END_WINDOWS = 0.125
_FEWEST_END_CELLS = 2


class Polarimeter:
    """A polarimeter keeps each polarised block until the prefilter has placed its windows."""

    def __init__(self) -> None:
        self._blocks: deque[Block] = deque()

    def hold(self, block: Block, oldest_pulse: int) -> None:
        """Take the next block, and let go of the rotations before the oldest that is needed."""
        while self._blocks and self._blocks[0].stop_pulse <= oldest_pulse:
            self._blocks.popleft()
        if npol_of(block.stokes) == 4:
            self._blocks.append(block)

    def measure(self, table: Table, windows: Float32s, filters: Filters) -> None:
        """Fill in the linear fraction of each unvetoed rotation in which a pulse shows."""
        if not self._blocks:
            return
        weights = _weights(filters)
        for i in np.flatnonzero((table["snr"] >= SEEN_SNR) & (table["veto"] == 0)).tolist():
            pulse = table["pulse"].item(i)
            start = table["window_start"].item(i)
            planes = self._windows_like(windows[i], pulse, start)
            if planes and table["wide"][i]:
                fraction = _of_broad_pulse(planes, self._rows_of(pulse), table[i], len(weights))
                table["linear_fraction"][i] = fraction
            elif planes:
                total, q, u = planes
                table["linear_fraction"][i] = linear_fraction(total, q, u, weights)

    def _windows_like(self, window: Float32s, pulse: int, start: int) -> list[Float32s]:
        """Return I, Q and U in the same bins as a window, which may run into another row."""
        own = self._rows_of(pulse)
        stop = start + len(window)
        if not own or 0 <= start < stop <= len(own[0]):
            return [row[start:stop] for row in own]
        wrapped = [row.take(np.arange(start, stop), mode="wrap") for row in own]
        if np.array_equal(wrapped[0], window):  # The prefilter joined the row to its other end.
            return wrapped
        others = self._rows_of(pulse - 1 if start < 0 else pulse + 1)
        nbin = len(own[0])
        return [
            np.concatenate(
                [other[start:], row[:stop]] if start < 0 else [row[start:], other[: stop - nbin]]
            )
            for row, other in zip(own, others, strict=False)
        ]

    def _rows_of(self, pulse: int) -> list[Float32s]:
        for block in self._blocks:
            if block.stokes is not None and block.first_pulse <= pulse < block.stop_pulse:
                row = pulse - block.first_pulse
                return [block.flux[row], block.stokes[0, row], block.stokes[1, row]]
        return []


def _of_broad_pulse(
    windows: list[Float32s], rows: list[Float32s], measurement: Measurement, cells: int
) -> float:
    """Measure a pulse that fills its window, against as much again of its row on either side."""
    bins = len(windows[0])
    if len(rows[0]) < 3 * bins:  # A gate has left no baseline.
        return math.nan
    before = np.arange(-bins, 0) + measurement["window_start"]
    total, q, u = (
        np.concatenate(
            [row.take(before, mode="wrap"), own, row.take(before + 2 * bins, mode="wrap")]
        )
        for row, own in zip(rows, windows, strict=True)
    )
    widths = np.linspace(-0.5, 0.5, cells) * bins * measurement["bin_s"] / measurement["width_s"]
    return linear_fraction(total, q, u, np.pad(np.exp(-(widths**2) / 2), cells))


def _weights(filters: Filters) -> Floats:
    """Return the weight of each cell. It is 0 off the pulse, and falls in the noisy wings."""
    weights = np.zeros(len(filters.ramp))
    weights[filters.shape_start :][: len(filters.shape)] = np.sqrt(filters.shape.clip(0))
    end = max(_FEWEST_END_CELLS, int(_END_WINDOWS * len(weights)))
    weights[:end] = weights[-end:] = 0
    return weights


@kernel
def linear_fraction(i: Float32s, q: Float32s, u: Float32s, weights: Floats) -> float:
    """Return the linear fraction, which noise may take over 1, or NaN if no pulse is left."""
    total = _power(i, weights)
    linear = _power(q, weights) + _power(u, weights)
    if not (total > 0 and math.isfinite(linear)):
        return math.nan
    return math.sqrt(max(linear, 0.0) / total)


@kernel
def _power(window: Float32s, weights: Floats) -> float:
    """Return the power about the line that fits the cells off the pulse."""
    cells = window.astype(np.float64).reshape(len(weights), -1).sum(axis=1)
    off = np.flatnonzero(weights == 0)
    along = np.arange(len(cells)) - off.mean()
    cells -= cells[off].mean()
    cells -= along * (along[off] * cells[off]).sum() / (along[off] ** 2).sum()
    # The line's own error adds to the noise of the cells under the pulse.
    variance = (cells[off] ** 2).sum() / (len(off) - 2) * (1 + 1 / len(off))
    return float((weights * (cells**2 - variance)).sum())
