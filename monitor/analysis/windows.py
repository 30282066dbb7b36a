"""From a recording to what is fitted: a window of flux and its prior, for each pulse."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from monitor.analysis.model import Model
from monitor.analysis.placing import Placing
from monitor.analysis.rotations import Rotation, read_rotations
from monitor.errors import InputError
from monitor.formats import Recording
from monitor.records.arrays import Float32s, Floats
from monitor.records.shapelet import Prior
from monitor.settings.schema import Settings


@dataclass(frozen=True)
class Window:
    """All that a method of fitting needs."""

    rotation: Rotation
    start_s: float
    """The middle of its first bin, from the start of the rotation. It may be negative."""
    bin_s: float
    flux: Floats | Float32s
    """In the file's own units."""
    prior: Prior


def read_windows(
    recording: Recording,
    settings: Settings,
    model: Model,
    pulse: int | None = None,
    wanted: Callable[[Rotation], bool] = lambda rotation: True,
) -> Iterator[Window]:
    """Stream the `wanted` windows of a recording, or give only that of one pulse."""
    rotations = read_rotations(recording, settings)
    first = list(islice(rotations, settings.prefilter.learn_rotations))
    if not first:
        raise InputError(f"{recording.path}: it holds no whole rotation; check --period")
    nbin = len(first[0].flux)
    bins = model.window_bins(nbin)
    model.prior(first[0].flux[bins], first[0].period_s / nbin, first[0].period_s)  # It may refuse.
    placing = Placing(first, model)

    cyclic, last = settings.prefilter.rows == "cyclic", first[0]
    for block, before, rotation, after in _in_company(first, rotations):
        last = rotation
        if pulse in (None, rotation.pulse) and wanted(rotation):
            beside = (None, None) if cyclic else (before, after)
            start, bin_s = bins.start + placing.shift(block), rotation.period_s / nbin
            flux = _with_neighbours(rotation, *beside)[nbin + start :][: len(bins)]
            prior = model.prior(flux, bin_s, rotation.period_s)
            yield Window(rotation, (start + 0.5) * bin_s, bin_s, _restored(flux, recording), prior)
            if pulse is not None:
                return
    if pulse is not None:
        raise InputError(
            f"{recording.path}: it has no pulse {pulse}; "
            f"its first is {first[0].pulse} and its last {last.pulse}"
        )


def _in_company(
    first: list[Rotation], later: Iterator[Rotation]
) -> Iterator[tuple[list[Rotation], Rotation | None, Rotation, Rotation | None]]:
    """Each rotation between its neighbours, with a block about it that is as long as `first`."""
    earlier: list[Rotation] = []
    own = first
    while own:
        following = list(islice(later, len(first)))
        block = own if len(own) == len(first) else (earlier + own)[-len(first) :]
        row = [earlier[-1] if earlier else None, *own, following[0] if following else None]
        for i, rotation in enumerate(own):
            yield block, row[i], rotation, row[i + 2]
        earlier, own = own, following


def _restored(flux: Float32s, recording: Recording) -> Floats | Float32s:
    """A reader takes off a scale and an offset that float32 cannot hold; coefficients need them."""
    level = recording.level
    if level is None or (level.scale, level.offset) == (1, 0):
        return flux
    return flux.astype(np.float64) * level.scale + level.offset


def _with_neighbours(
    rotation: Rotation, before: Rotation | None, after: Rotation | None
) -> Float32s:
    """Three rotations on end. Where a neighbour is lost, the rotation wraps round instead."""
    rows = [
        other.flux if other and other.turn == rotation.turn + step else rotation.flux
        for step, other in ((-1, before), (0, rotation), (1, after))
    ]
    return np.concatenate([rotation.flux if np.isnan(row[0]) else row for row in rows])
