"""Fitting a pulse at the end of a file, whose rotation, window or sweep runs on into the next."""

import logging
from collections.abc import Callable, Iterator
from itertools import takewhile

import numpy as np

from monitor.analysis.model import Model
from monitor.analysis.rotations import Rotation
from monitor.analysis.windows import Window, read_windows
from monitor.errors import InputError
from monitor.formats import Recording
from monitor.formats.observation import with_sequel
from monitor.records.arrays import DAY_S
from monitor.settings.schema import Settings

log = logging.getLogger(__name__)


def window_of(recording: Recording, settings: Settings, model: Model, pulse: int) -> Window:
    """From the file alone, if that holds all that the pulse needs."""
    alone: Window | InputError
    try:
        alone = next(read_windows(recording, settings, model, pulse))
        if 0 <= alone.start_s <= alone.rotation.period_s - (len(alone.flux) - 1) * alone.bin_s:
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
    """Those that are `wanted`, of all that `window_of` can give."""
    windows = read_windows(_longer(recording, settings) or recording, settings, model, None, wanted)
    yield from takewhile(lambda window: _begins_in(recording, window), windows)


def _from_sequel(
    recording: Recording, settings: Settings, model: Model, pulse: int
) -> Window | None:
    longer = _longer(recording, settings)
    try:
        window = longer and next(read_windows(longer, settings, model, pulse))
    except InputError:
        return None
    return window if window and _begins_in(recording, window) else None


def _longer(recording: Recording, settings: Settings) -> Recording | None:
    """By enough rotations to find the pulse in, however short the file."""
    period_s = recording.period_s or settings.pulsar.period
    return with_sequel(recording, settings.prefilter.learn_rotations * period_s)


def _begins_in(recording: Recording, window: Window) -> bool:
    rotation = window.rotation
    elapsed_s = rotation.turn * rotation.period_s
    if rotation.mjd is not None and recording.start_mjd is not None:
        elapsed_s = (rotation.mjd - recording.start_mjd) * DAY_S
    return elapsed_s + min(window.start_s, 0) < recording.duration_s - window.bin_s
