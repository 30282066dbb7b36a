"""Cut from a recording what is fitted for each pulse: a window of flux, with its prior."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice, takewhile

import numpy as np

from monitor.errors import InputError
from monitor.fitting.centring import Centring
from monitor.fitting.model import Model
from monitor.fitting.rotations import Rotation, read_rotations
from monitor.formats import Recording
from monitor.formats.gate import advice_on_wide_pulse
from monitor.formats.joining import with_sequel
from monitor.records.arrays import DAY_S, Float32s, Floats
from monitor.records.shapelet import Prior
from monitor.settings.schema import Settings

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Window:
    """A window holds all that a method of fitting needs for one pulse."""

    rotation: Rotation
    start_s: float
    """The first bin's middle is this long after the start of the rotation. It may be negative."""
    bin_s: float
    flux: Floats | Float32s
    """The flux is in the file's own units."""
    prior: Prior

    @property
    def span_s(self) -> float:
        return (len(self.flux) - 1) * self.bin_s

    @property
    def flux_range(self) -> float:
        return float(np.ptp(self.flux.astype(np.float64)))


def read_windows(
    recording: Recording,
    settings: Settings,
    model: Model,
    pulse: int | None = None,
    wanted: Callable[[Rotation], bool] = lambda rotation: True,
) -> Iterator[Window]:
    """Yield the `wanted` windows of a recording, or only the window of one `pulse`."""
    rotations = read_rotations(recording, settings)
    first = list(islice(rotations, settings.prefilter.learn_rotations))
    if not first:
        raise InputError(f"{recording.path}: it holds no whole rotation; check --period")
    window_in(first[0], model, 0)  # This raises InputError early if the model cannot be fitted.
    centring = Centring(first, model)
    if centring.pulse_fills_rows:
        log.warning("%s", advice_on_wide_pulse(recording))

    cyclic = settings.prefilter.rows == "cyclic"
    last = first[0]
    for block, before, rotation, after in _with_block(first, rotations):
        last = rotation
        if pulse in (None, rotation.pulse) and wanted(rotation):
            beside = (None, None) if cyclic else (before, after)
            window = window_in(rotation, model, centring.shift(block), *beside)
            yield replace(window, flux=_restored(window.flux, recording))
            if pulse is not None:
                return
    if pulse is not None:
        raise InputError(
            f"{recording.path}: it has no pulse {pulse}; "
            f"its first is {first[0].pulse} and its last {last.pulse}"
        )


def window_in(
    rotation: Rotation,
    model: Model,
    shift: int,
    before: Rotation | None = None,
    after: Rotation | None = None,
) -> Window:
    """Return the window for a pulse `shift` bins from the middle of its row.

    The window stops at the ends of a gate.
    """
    nbin = len(rotation.flux)
    bin_s = rotation.bin_s
    bins = model.window_bins(nbin, rotation.turn_bins)
    start, stop = bins.start + shift, bins.stop + shift
    cut = (max(-start, 0), max(stop - nbin, 0)) if rotation.tsamp_s else (0, 0)
    start, stop = start + cut[0], stop - cut[1]
    flux = _with_neighbours(rotation, before, after)[nbin + start : nbin + stop]
    prior = model.prior(flux, bin_s, rotation.period_s, cut)
    return Window(rotation, (start + 0.5) * bin_s, bin_s, flux, prior)


def _with_block(
    first: list[Rotation], later: Iterator[Rotation]
) -> Iterator[tuple[list[Rotation], Rotation | None, Rotation, Rotation | None]]:
    """Yield (block, rotation before, rotation, rotation after) for each rotation.

    The block is the run of rotations in which the pulse is sought, and is as long as `first`.
    """
    earlier: list[Rotation] = []
    own = first
    while own:
        following = list(islice(later, len(first)))
        block = own if len(own) == len(first) else (earlier + own)[-len(first) :]
        row = [earlier[-1] if earlier else None, *own, following[0] if following else None]
        for i, rotation in enumerate(own):
            yield block, row[i], rotation, row[i + 2]
        earlier = own
        own = following


def _restored(flux: Floats | Float32s, recording: Recording) -> Floats | Float32s:
    """Put back the scale and the offset that a reader removed to suit float32.

    The coefficients are quoted in the file's own units.
    """
    level = recording.level
    if level is None or (level.scale, level.offset) == (1, 0):
        return flux
    return flux.astype(np.float64) * level.scale + level.offset


def _with_neighbours(
    rotation: Rotation, before: Rotation | None, after: Rotation | None
) -> Float32s:
    """Join the flux of a rotation and its two neighbours. It stands in for one that is lost."""
    rows = [
        other.flux if other and other.turn == rotation.turn + step else rotation.flux
        for step, other in ((-1, before), (0, rotation), (1, after))
    ]
    return np.concatenate([rotation.flux if np.isnan(row[0]) else row for row in rows])


def window_of(recording: Recording, settings: Settings, model: Model, pulse: int) -> Window:
    """Return the window of one pulse. At the end of a file, read on into the next if need be."""
    alone: Window | InputError
    try:
        alone = next(read_windows(recording, settings, model, pulse))
        if 0 <= alone.start_s <= alone.rotation.period_s - alone.span_s:
            return alone
    except InputError as error:
        alone = error
    whole = _from_sequel(recording, settings, model, pulse)
    if whole is None:
        if isinstance(alone, InputError):
            raise alone
        return alone
    if isinstance(alone, InputError) or not np.array_equal(alone.flux, whole.flux):
        log.info("Pulse %d needs the data after %s: reading on.", pulse, recording.path.name)
    return whole


def windows_to_the_end(
    recording: Recording, settings: Settings, model: Model, wanted: Callable[[Rotation], bool]
) -> Iterator[Window]:
    """Yield the `wanted` windows, including any that need the start of the next file."""
    windows = read_windows(_longer(recording, settings) or recording, settings, model, None, wanted)
    yield from takewhile(lambda window: _begins_in(recording, window), windows)


def _from_sequel(
    recording: Recording, settings: Settings, model: Model, pulse: int
) -> Window | None:
    """Return a pulse's window from the recording joined to the next file, if that gives one."""
    longer = _longer(recording, settings)
    try:
        window = longer and next(read_windows(longer, settings, model, pulse))
    except InputError:
        return None
    return window if window and _begins_in(recording, window) else None


def _longer(recording: Recording, settings: Settings) -> Recording | None:
    """Return the recording extended into the next file, or None if there is no such file.

    It gains enough rotations to find the pulse in, however short its own file is.
    """
    period_s = recording.period_s or settings.pulsar.period
    return with_sequel(recording, settings.prefilter.learn_rotations * period_s)


def _begins_in(recording: Recording, window: Window) -> bool:
    rotation = window.rotation
    elapsed_s = rotation.turn * rotation.period_s
    if rotation.mjd is not None and recording.start_mjd is not None:
        elapsed_s = (rotation.mjd - recording.start_mjd) * DAY_S
    return elapsed_s + min(window.start_s, 0) < recording.duration_s - window.bin_s
