"""Turn chunks into blocks of numbered rotations."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from monitor.errors import Rejected
from monitor.ingest.filterbank.dedisperse import Dedisperser
from monitor.ingest.filterbank.delays import Plan
from monitor.ingest.fold import Folder, Rotations, Spin, SteadySpin, bins_for
from monitor.ingest.timeline import Grid, Placed, Timeline
from monitor.records.arrays import DAY_S, detached, runs_of
from monitor.records.chunks import FEWEST_GATED_BINS, Band, FluxChunk, Pulses, Samples
from monitor.records.epoch import Epoch
from monitor.records.rotations import Block
from monitor.records.sources import SAME_SOURCE
from monitor.records.state import Snapshot, Stateful
from monitor.records.stokes import stokes_of_rows
from monitor.settings.schema import FEWEST_BINS, MOST_BINS, IngestSettings, PulsarSettings

# Later stages, and the page, hold on to a few rows of a block, and so to all of it.
_MOST_BLOCK_VALUES = 1 << 20


@dataclass(frozen=True)
class Latest:
    """This is the last rotation that came in, though it may have been marked as lost."""

    pulse: int
    mjd: float
    period_s: float
    turn: int
    """The rotation has this number on its own grid."""
    segment: int


class Ingest(Stateful):
    SAVED: ClassVar = {
        "timeline": "_timeline",
        "latest": "latest",
        "folding": {"by": "_folded_by", "origin": "_origin"},
        "observation": ["_observation", "_opening"],
    }
    latest: Latest | None = None
    _origin: Epoch | None = None
    """A steady period counts from here. It outlasts a sender's restart, so the pulse stays put."""

    def __init__(self, pulsar: PulsarSettings, settings: IngestSettings) -> None:
        self.lost = 0
        """This counts the rotations that were skipped or all NaN."""
        self._period_s = pulsar.period
        self._max_bins = settings.max_bins
        self._given_period_s = pulsar.period
        self._timeline = Timeline(settings.max_jump_s)
        self._ephemeris: Spin | None = None
        self._observation = 0
        self._opening = False
        self._folded_by = ""
        self._folder: Folder | None = None
        self._dm = pulsar.dm
        self._channels = settings.channels
        self._rm_of = pulsar.rm_of
        self._is_polarised = settings.polarisation.enabled
        self._dedisperser: Dedisperser | None = None
        self._accepted: tuple[Band, float, int] | None = None
        """Channelised chunks of this band, step and number of bins were last found fit."""

    @property
    def dropped(self) -> Counter[str]:
        return self._timeline.dropped

    @property
    def band(self) -> Band | None:
        """Return the channels of the latest data, if it has any."""
        return self._timeline.band

    @property
    def times_by_count(self) -> bool:
        """Return whether the sender's times of folded rotations jitter, and so are not used."""
        return self._timeline.jittering

    @property
    def folding_period_s(self) -> float:
        return self._ephemeris.period_s if self._ephemeris else self._period_s

    def fold_with(self, spin: Spin) -> None:
        """Fold samples by an ephemeris from now on."""
        self._fold_by(spin.identity)
        self._ephemeris = spin
        self._folder = None

    def may_fold_at(self, period_s: float) -> bool:
        """Return whether a period is near enough to the given one to be the same pulsar's."""
        return math.isclose(period_s, self._given_period_s, rel_tol=SAME_SOURCE)

    def fold_at(self, period_s: float) -> None:
        """Fold samples at this period from now on, going on from the rotation that is under way."""
        if self._origin and self.latest:
            self._origin = SteadySpin(self._origin, self._period_s).start_of(self.latest.turn + 1)
        self._period_s = period_s
        self._folder = None

    def _fold_by(self, identity: str) -> None:
        """Begin a new segment if the folding has changed, as the pulse may move in its row."""
        if self._folded_by not in ("", identity):
            self._timeline.break_segment()
            if self._dedisperser:
                self._dedisperser.break_segment()
        self._folded_by = identity

    def feed(self, chunk: FluxChunk) -> Iterator[Block]:
        """Yield the rotations that a chunk completes.

        Raise Rejected, with nothing changed, if the chunk's bins or channels are unfit.
        """
        if isinstance(chunk, Samples):
            period_s = self.folding_period_s
            bins_for(period_s, chunk.tsamp_s, self._max_bins)
            self._check_band(chunk, 0, period_s)
            if self._ephemeris is None:
                self._fold_by(f"a period of {period_s!r} s")
        elif chunk.tsamp_s:
            _check_gate(chunk, chunk.period_s / chunk.tsamp_s)
        elif not FEWEST_BINS <= (nbin := chunk.flux.shape[1]) <= MOST_BINS:
            raise Rejected(
                "bins", f"a rotation has {nbin} bins; fold it into {FEWEST_BINS} to {MOST_BINS}"
            )
        else:
            self._check_band(chunk, nbin, chunk.period_s)
        if not self._is_polarised:
            chunk = replace(chunk, stokes=None)
        for placed in self._dedispersed(self._timeline.admit(chunk)):
            yield from self._blocks(placed)

    def flush(self) -> Iterator[Block]:
        for placed in self._dedispersed(self._timeline.flush()):
            yield from self._blocks(placed)
        for placed in self._dedisperser.flush() if self._dedisperser else ():
            yield from self._blocks(placed)

    def _check_band(self, chunk: FluxChunk, nbin: int, period_s: float) -> None:
        if chunk.band and (kind := (chunk.band, chunk.step_s, nbin)) != self._accepted:
            self._plan(*kind, period_s)
            self._accepted = kind

    def _plan(self, band: Band, step_s: float, nbin: int, period_s: float) -> Plan:
        return Plan(band, self._dm, period_s, nbin or period_s / step_s, self._channels)

    def _dedispersed(self, stream: Iterator[Placed]) -> Iterator[Placed]:
        for placed in stream:
            grid = placed.grid
            if self._dedisperser and self._dedisperser.segment != grid.segment:
                yield from self._dedisperser.flush()
                self._dedisperser = None
            if grid.band is None:
                yield placed
                continue
            if self._dedisperser is None:
                period_s = grid.step_s if grid.nbin else self.folding_period_s
                plan = self._plan(grid.band, grid.step_s, grid.nbin, period_s)
                self._dedisperser = Dedisperser(plan, placed, self._rm_of(grid.band.rm))
            yield from self._dedisperser.feed(placed)

    def _blocks(self, placed: Placed) -> Iterator[Block]:
        if placed.grid.observation != self._observation:
            self._observation = placed.grid.observation
            self._opening = True
            self._origin = None
        rotations = _as_folded(placed) if placed.grid.nbin else self._fold(placed)
        if rotations is None:
            return
        turn, mjd, period_s, flux, stokes = rotations
        segment = placed.grid.segment
        last = len(flux) - 1
        pulse = self._number(rotations, placed.grid)
        self.lost += pulse + last - (self.latest.pulse if self.latest else -1)
        self.latest = Latest(pulse + last, float(mjd[last]), period_s, turn + last, segment)
        folded = placed.grid.nbin > 0
        tsamp_s = placed.grid.gated_tsamp_s
        form = not folded, tsamp_s, folded and not (tsamp_s or self._dedisperser)
        for first, stop in _block_rows(rotations):
            self.lost -= stop - first
            opens = self._opening
            self._opening = False
            rows = mjd[first:stop], period_s, detached(flux[first:stop])
            planes = stokes_of_rows(stokes, first, stop)
            planes = None if planes is None else detached(planes)
            yield Block(pulse + first, *rows, segment, opens, *form, placed.grid.label, planes)

    def _fold(self, placed: Placed) -> Rotations | None:
        grid = placed.grid
        if self._folder is None or self._folder.grid != grid:
            self._origin = self._origin or grid.start
            spin = self._ephemeris or SteadySpin(self._origin, self._period_s)
            self._folder = Folder(grid, spin, bins_for(spin.period_s, grid.step_s, self._max_bins))
        return self._folder.feed(placed)

    def _number(self, rotations: Rotations, grid: Grid) -> int:
        """Return the first rotation's number: by count within a segment, and otherwise by time."""
        latest = self.latest
        if latest is None:
            elapsed_s = (float(rotations.mjd[0]) - grid.start.as_mjd()) * DAY_S
            return int(elapsed_s / rotations.period_s + 0.01)
        if latest.segment == grid.segment:
            return latest.pulse + rotations.first_turn - latest.turn
        elapsed_s = float(rotations.mjd[0] - latest.mjd) * DAY_S
        return latest.pulse + max(1, round(elapsed_s / latest.period_s))

    def snapshot(self) -> Snapshot:
        period = {"given_s": self._given_period_s, "folding_s": self._period_s}
        return super().snapshot() | {"dm": self._dm, "period": period}

    def restore(self, snapshot: Snapshot) -> None:
        """Go on from a snapshot. Call `fold_with` only after this."""
        super().restore(snapshot)
        if snapshot["dm"] != self._dm:  # Another DM moves the arrival times.
            self._timeline.break_segment()
        period = snapshot.get("period")
        is_current = period and period["given_s"] == self._given_period_s
        if period and is_current and self.may_fold_at(period["folding_s"]):
            self._period_s = period["folding_s"]


def _check_gate(chunk: Pulses, turn_bins: float) -> None:
    if chunk.band:
        raise Rejected("header", "gated rows cannot be dedispersed; sum their channels first")
    nbin = chunk.flux.shape[1]
    if not FEWEST_GATED_BINS <= nbin <= MOST_BINS or round(turn_bins) < FEWEST_BINS:
        raise Rejected(
            "bins",
            f"a gated row has {nbin} bins of the {turn_bins:.0f} in a rotation; give it "
            f"{FEWEST_GATED_BINS} to {MOST_BINS}, of at least {FEWEST_BINS}",
        )


def _as_folded(placed: Placed) -> Rotations:
    grid = placed.grid
    steps = np.arange(len(placed.flux)) + (placed.offset - grid.offset)
    mjd = grid.start.mjd + (grid.start.seconds + steps * grid.step_s) / DAY_S
    return Rotations(placed.offset, mjd, grid.step_s, np.asarray(placed.flux), placed.stokes)


def _block_rows(rotations: Rotations) -> Iterator[tuple[int, int]]:
    most = _MOST_BLOCK_VALUES // rotations.flux.shape[1]
    for first, stop in _not_lost(rotations):
        for start in range(first, stop, most):
            yield start, min(start + most, stop)


def _not_lost(rotations: Rotations) -> list[list[int]]:
    """Return the first and the stop of each run of rows that are not all NaN."""
    flux = rotations.flux
    lost = np.isnan(flux[:, 0])
    if not lost.any():
        return [[0, len(flux)]]
    lost[lost] = np.isnan(flux[lost]).all(axis=1)
    return runs_of(~lost)
