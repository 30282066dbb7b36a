"""From a recording to what is fitted: a window of flux and its prior, for each pulse."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

from monitor.analysis.model import Model
from monitor.analysis.rotations import Rotation, read_rotations
from monitor.errors import InputError
from monitor.formats import Recording
from monitor.prefilter.search import find_pulse
from monitor.records.arrays import Float32s, Floats
from monitor.records.shapelet import Prior
from monitor.settings.schema import FEWEST_BINS, Settings

log = logging.getLogger(__name__)

# The window stays in the middle for a pulse within this many half-widths of the prior on tau, so
# that one near the prior's edge gets the paper's model whichever side the noise puts its peak.
_CENTRED_REACHES = 2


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
    recording: Recording, settings: Settings, model: Model, pulse: int | None = None
) -> Iterator[Window]:
    """Stream the windows of a recording, or give only that of one pulse."""
    rotations = read_rotations(recording, settings)
    first = list(islice(rotations, settings.prefilter.learn_rotations))
    if not first:
        raise InputError(f"{recording.path}: it holds no whole rotation; check --period")
    nbin = len(first[0].flux)
    bins = model.window_bins(nbin)
    model.prior(first[0].flux[bins], first[0].period_s / nbin, first[0].period_s)  # It may refuse.
    shift = _shift_to_pulse(first, model) if model.tau_centre in (None, "auto") else 0

    cyclic = settings.prefilter.rows == "cyclic"
    before, rotation = None, first[0]
    for after in chain(first[1:], rotations, [None]):
        if pulse in (None, rotation.pulse):
            beside = (None, None) if cyclic else (before, after)
            start, bin_s = bins.start + shift, rotation.period_s / nbin
            flux = _with_neighbours(rotation, *beside)[nbin + start :][: len(bins)]
            prior = model.prior(flux, bin_s, rotation.period_s)
            yield Window(rotation, (start + 0.5) * bin_s, bin_s, _restored(flux, recording), prior)
            if pulse is not None:
                return
        before, rotation = rotation, after or rotation
    if pulse is not None:
        raise InputError(
            f"{recording.path}: it has no pulse {pulse}; "
            f"its first is {first[0].pulse} and its last {rotation.pulse}"
        )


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


def _shift_to_pulse(first: Sequence[Rotation], model: Model) -> int:
    """How many bins the window must move from the middle of a rotation to hold the mean pulse."""
    nbin = len(first[0].flux)
    window_bins = len(model.window_bins(nbin))
    if nbin < FEWEST_BINS:
        return 0
    # The search wants several rotations, but one bright pulse shows its place as well.
    rows = np.repeat([rotation.flux for rotation in first], 4 if len(first) < 4 else 1, axis=0)
    sighting = find_pulse(rows, window_bins, None)
    if sighting is None:
        log.info(
            "No pulse stands out at the start of the data: fitting the middle of each rotation."
        )
        return 0
    shift, phase = round(sighting.centre_bin - nbin / 2), (sighting.centre_bin + 0.5) / nbin
    follows = model.tau_centre == "auto" or model.tau_reach >= 1
    reach_bins = window_bins * (0.5 / _CENTRED_REACHES if follows else model.tau_reach)
    if abs(shift) <= reach_bins or (follows and window_bins == nbin):
        return 0
    if abs(shift) <= min(_CENTRED_REACHES * reach_bins, 0.4 * window_bins):
        if not follows:
            log.warning(
                "the pulse, at phase %.3f, is just outside the prior on its arrival time; "
                "try --toa-prior-time auto",
                phase,
            )
        return 0
    log.info(
        "Centring the window on the pulse, at phase %.3f (--toa-prior-time 0.5 keeps it at 0.5).",
        phase,
    )
    return shift
