"""Work out whether a file's integers are signed, where its header cannot be trusted to say.

Read the wrong way, the values wrap around: noise leaps from one end of the range to the other,
or the top of a pulse falls to the bottom.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.formats.base.files import fill
from monitor.formats.base.spectra import Packing

# The file is sampled all along, as its level may move and the pulsar may rise late.
_PIECES = 8
_PIECE_VALUES = 1 << 15
_FEWEST_SPECTRA = 64
# These are distances below the level, in median deviations, with the values taken around a circle.
# A value nearer than the first is noise, and one further than the second is a pulse above the
# level.
_SURE_REACH = 4
_NOISE_REACH = 7
# Values whose median deviation exceeds this fraction of their range have no level to go by.
_WIDE = 0.18
# Unsigned data is the usual kind. Where its noise is clipped, the tops of pulses can pass for
# wrapped noise.
_ODDS_ON_UNSIGNED = 2
# In 2-bit data the middle two levels are the commoner. If signed, they are stored as the outer two.
_OUTER_SHARE = 0.6


def with_its_sign(
    path: Path, position: int, packing: Packing, count: int, claimed_signed: bool = False
) -> Packing:
    """Return the packing with the sign that `count` spectra from a position show.

    The header's claim counts only where the values say little.
    """
    unsigned = replace(packing, signed=False)
    if packing.nbits in (1, 32) or (packing.nbits == 2 and not claimed_signed):
        return unsigned
    # A third and a fourth product may be signed even where the powers are not.
    stored = pieces_along(path, position, unsigned, count, _PIECE_VALUES)
    pieces = (piece[:, :2].astype(np.int32) for piece in stored)
    if packing.nbits == 2:
        outer = np.mean([np.mean(piece % 3 == 0) for piece in pieces])
        return replace(packing, signed=bool(outer > _OUTER_SHARE))
    wraps = np.array([(len(piece), *_wraps(piece, 1 << packing.nbits)) for piece in pieces])
    as_unsigned, as_signed, width = np.average(wraps[:, 1:], 0, wraps[:, 0])
    if width > _WIDE:
        return replace(packing, signed=claimed_signed and packing.nbits >= 8)
    return replace(packing, signed=bool(_ODDS_ON_UNSIGNED * as_signed < as_unsigned))


def pieces_along(
    path: Path, position: int, packing: Packing, count: int, values: int
) -> Iterator[NDArray[Any]]:
    """Yield a few pieces from along a file, each of about `values` values.

    Their axes are spectra, products and some of the channels.
    """
    length = max(_FEWEST_SPECTRA, values // (8 * packing.nchan * packing.products) * 8)
    with path.open("rb", buffering=0) as file:
        count = min(count, packing.count_written(file, position)) or count
        # With a stride that only ever doubles, the guess holds steady while a file grows.
        stride = length << max(0, (count // (_PIECES * length)).bit_length() - 1)
        for first in range(0, count, stride):
            spectra = min(length, count - first)
            raw = np.empty(packing.size_bytes(spectra), np.uint8)
            fill(path, file, position + first * packing.bits // 8, raw)
            yield packing.unpack(raw, spectra)[..., :: 1 + packing.nchan // 512]


def _wraps(stored: NDArray[np.int32], levels: int) -> tuple[float, float, float]:
    """Return the shares of values that wrap if unsigned and if signed, and the noise's width."""
    readings = np.array([stored, (stored + levels // 2) % levels - levels // 2])
    medians = _median(readings)
    spreads = _median(np.abs(readings - medians))
    level = np.where(spreads[1] < spreads[0], medians[1], medians[0])
    spread = spreads.min(axis=0)
    reach = np.minimum(_NOISE_REACH * spread + 2, levels // 2)
    rises = (stored - level + reach) % levels - reach
    sure = rises >= -(_SURE_REACH * spread + 2)
    shares = []
    for values, lowest in zip(readings, (0, -levels // 2), strict=True):
        # Lost data is 0, and saturated data may lie just where noise would have wrapped to.
        counted = sure & (values != 0) & (values != lowest + levels - 1)
        wrapped = values - ((level - lowest) % levels + lowest) != rises
        shares.append(float(np.mean(wrapped & counted)))
    return shares[0], shares[1], float(spread.mean()) / levels


def _median(readings: NDArray[Any]) -> NDArray[Any]:
    """Return the median over spectra as one of the values, so never halfway across a wrap."""
    return np.sort(readings, axis=1)[:, readings.shape[1] // 2, None]
