"""Read the rotations of a recording one by one, under the file's own numbers."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from monitor.ephemeris.folding import with_ephemeris
from monitor.errors import InputError
from monitor.formats import Recording
from monitor.formats.dedispersion_check import noting_dedispersion
from monitor.ingest.stage import Ingest
from monitor.records.arrays import DAY_S, Float32s
from monitor.records.chunks import Arrivals, Pulses, bin_width_s, bins_per_turn
from monitor.records.rotations import Block
from monitor.settings.schema import Settings


@dataclass(frozen=True)
class Rotation:
    """A rotation is one row of flux, with its number and its time."""

    pulse: int
    """`pulse` is the file's own number for this rotation."""
    turn: int
    """`turn` counts rotations since the first, including lost ones that the file may not number."""
    mjd: float | None
    """The rotation starts at this MJD, if the date is known."""
    period_s: float
    flux: Float32s
    tsamp_s: float | None = None
    """`tsamp_s` is the width of a bin if the row is gated, and otherwise None."""
    may_be_gated: bool = False

    @property
    def bin_s(self) -> float:
        return bin_width_s(self.tsamp_s, len(self.flux), self.period_s)

    @property
    def turn_bins(self) -> float:
        return bins_per_turn(self.tsamp_s, len(self.flux), self.period_s)


def read_rotations(recording: Recording, settings: Settings) -> Iterator[Rotation]:
    """Yield a recording's rotations, folding a time series. A stack's rows of NaN are included."""
    for block in _blocks(recording, settings):
        for row, flux in enumerate(block.flux):
            turn = block.first_pulse + row
            mjd = None if recording.start_mjd is None else float(block.mjd[row])
            pulse = recording.pulse_number(turn)
            yield Rotation(
                pulse, turn, mjd, block.period_s, flux, block.tsamp_s, block.may_be_gated
            )


def _blocks(recording: Recording, settings: Settings) -> Iterator[Block]:
    period_s = recording.period_s or settings.pulsar.period
    given = "dm" in settings.pulsar.model_fields_set or recording.dm is None
    stated = {"period": period_s, "dm": settings.pulsar.dm if given else recording.dm}
    pulsar = settings.pulsar.model_copy(update=stated)
    ingest = Ingest(pulsar, settings.ingest)
    chunks = noting_dedispersion(recording, pulsar).chunks()
    for chunk in with_ephemeris(
        chunks, ingest, pulsar, recording.duration_s, recording.barycentric, recording.frame
    ):
        if isinstance(chunk, Arrivals):
            raise InputError(f"{recording.path}: it holds arrival times; a fit needs flux")
        if isinstance(chunk, Pulses) and chunk.band is None:
            # Ingest would leave out the blank rows, about which the user may have asked.
            start_s = chunk.seconds + chunk.period_s * np.arange(len(chunk.flux))
            mjd = chunk.mjd + start_s / DAY_S
            yield Block(
                chunk.offset,
                mjd,
                chunk.period_s,
                chunk.flux,
                0,
                tsamp_s=chunk.tsamp_s,
                may_be_gated=not chunk.tsamp_s,
            )
        else:
            yield from ingest.feed(chunk)
    yield from ingest.flush()
