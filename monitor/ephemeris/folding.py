"""Fold a stream by an ephemeris that may have steps, gaps and an end, or be replaced."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator

import erfa

from monitor.ephemeris.read import Ephemeris, read_ephemeris
from monitor.errors import InputError
from monitor.ingest.stage import Ingest
from monitor.records.arrays import Floats
from monitor.records.chunks import Chunk, Samples, part_of
from monitor.records.epoch import Epoch
from monitor.records.sites import BARYCENTRE_NAMES, Site
from monitor.records.timing import Frame
from monitor.settings.schema import PulsarSettings

log = logging.getLogger(__name__)


class EphemerisSpin:
    """This `Spin` lets ingest fold by whichever ephemeris is current.

    The identity changes wherever the ephemeris is not smooth, because the pulse may then move.
    """

    def __init__(self, ingest: Ingest, ephemeris_at: Callable[[Epoch], Ephemeris]) -> None:
        self._ingest = ingest
        self._ephemeris_at = ephemeris_at
        self.identity = ""
        self.period_s = math.nan
        self._covered = True

    def turn_at(self, time: Epoch) -> int:
        return self._spin.turn_at(time)

    def starts_s(self, first_turn: int, count: int, since: Epoch) -> Floats:
        return self._spin.starts_s(first_turn, count, since)

    def prepare(self, chunk: Samples) -> Iterator[Samples]:
        """Yield a chunk in pieces, cut at each break of the ephemeris.

        Feed each piece to ingest before asking for the next, because the folding changes between
        them.
        """
        while True:
            time = chunk.start.after(chunk.step_s / 2)
            ephemeris = self._ephemeris_at(time)
            spin = self._spin = ephemeris.spin
            passed = spin.breaks_before(time)
            # The first stretch has no label, so that its identity stays the same when the segments
            # of a `.par` file are renewed.
            label = "" if passed == 1 else f" {passed > 0} {spin.breaks[max(passed - 1, 0)]}"
            if spin.identity + label != self.identity:
                self.identity = spin.identity + label
                self.period_s = spin.period_s
                self._ingest.fold_with(self)
                self._log_coverage(ephemeris, time)
            ahead_s = [each.seconds_since(time) for each in spin.breaks[passed : passed + 1]]
            count = max(1, math.ceil(ahead_s[0] / chunk.step_s)) if ahead_s else len(chunk.flux)
            if count >= len(chunk.flux):
                yield chunk
                return
            yield part_of(chunk, 0, count)
            chunk = part_of(chunk, count)

    def _log_coverage(self, ephemeris: Ephemeris, time: Epoch) -> None:
        was_covered = self._covered
        self._covered = ephemeris.spin.covers(time)
        where = f"MJD {time.as_mjd():.5f}"
        if self._covered and not was_covered:
            log.info("Folding by %s again, from %s.", ephemeris.path.name, where)
        elif not self._covered and ephemeris.model:
            log.info("Folding at a constant period until PINT has reached %s.", where)
        elif not self._covered:
            log.warning(
                "%s (%s) does not cover the data from %s; going on at a constant period of %.9f s",
                ephemeris.path,
                ephemeris.span,
                where,
                1 / ephemeris.spin.segment_at(time).frequency_hz(time),
            )


def with_ephemeris(
    chunks: Iterable[Chunk],
    ingest: Ingest,
    pulsar: PulsarSettings,
    duration_s: float,
    barycentric: bool | None,
    stated: Frame | None = None,
) -> Iterator[Chunk]:
    """Yield a recording's chunks, and set `ingest` to fold each by the ephemeris.

    A `.par` file makes this wait for PINT. `stated` is the frame in the recording's header, whose
    site is used if `pulsar.site` is not set.
    """
    if not pulsar.site and stated and stated.systems and (site := stated.systems[0].site):
        pulsar = pulsar.model_copy(update={"site": _name_of(site)})
    ephemeris: Ephemeris | None = None

    def ephemeris_at(time: Epoch) -> Ephemeris:
        nonlocal ephemeris
        if ephemeris is None:
            ephemeris = _for_recording(pulsar, time, duration_s, barycentric)
        elif ephemeris.is_due(time):
            ephemeris = ephemeris.extended(time)
        return ephemeris

    spin_of_ephemeris = EphemerisSpin(ingest, ephemeris_at)
    for chunk in chunks:
        if pulsar.ephemeris and isinstance(chunk, Samples):
            yield from spin_of_ephemeris.prepare(chunk)
        else:
            yield chunk


def _name_of(site: Site) -> str:
    """Return a site as `pulsar.site` would spell it, or "" if it has no place on the Earth.

    The header's own flag, and not its site, says whether the times are barycentric.
    """
    if site.itrf_m is None:
        return ""
    if site.code:
        return site.code
    longitude, latitude, height_m = erfa.gc2gd(erfa.WGS84, site.itrf_m)
    return f"{math.degrees(latitude):.6f} {math.degrees(longitude):.6f} {height_m:.1f}"


def _for_recording(
    pulsar: PulsarSettings, start: Epoch, duration_s: float, barycentric: bool | None
) -> Ephemeris:
    assert pulsar.ephemeris
    if start.mjd == 0:
        raise InputError("the data has no start time, which an ephemeris needs; give --start-mjd")
    if barycentric is False and pulsar.site.lower() in BARYCENTRE_NAMES:
        raise InputError("pulsar.site is the barycentre, but the data's header says it is not")
    ephemeris = read_ephemeris(pulsar.ephemeris, "@" if barycentric else pulsar.site, start)
    if not ephemeris.spin.covered_s(start, duration_s):
        raise InputError(
            f"{ephemeris.path} ({ephemeris.span}) covers none of the data, which starts at "
            f"MJD {start.as_mjd():.4f}; give one that does, or a .par file"
        )
    return ephemeris
