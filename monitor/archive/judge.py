"""Run one observation from its recording to its verdicts."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from monitor.archive.provenance import Tracer
from monitor.archive.threads import Threads
from monitor.ephemeris.folding import with_ephemeris
from monitor.errors import InputError, Rejected
from monitor.formats import Recording
from monitor.formats.dedispersion_check import noting_dedispersion
from monitor.formats.gate import advice_on_wide_pulse
from monitor.formats.recording import CHUNK_VALUES
from monitor.formats.settings import for_recording, frame_of
from monitor.pipeline import Observer
from monitor.records.arrays import Floats, Table
from monitor.records.chunks import Arrivals, Chunk
from monitor.records.findings import Findings
from monitor.records.rotations import Block
from monitor.settings.schema import SAME_PERIOD, VELA_PERIOD_S, Settings
from monitor.vetoes.rules import Veto

log = logging.getLogger(__name__)

# A call of the confirmer costs as much as a few hundred pulses, so it is given several blocks.
_BATCH_VALUES = 16 * CHUNK_VALUES
_BATCH_BLOCKS = 32


_CURES = {
    Veto.NO_NOISE: "record a wider gate",
    Veto.GATE_EDGE: "centre the gate on the pulse, or widen it, and fold by a current ephemeris",
}
# A pulse that drifts costs a few seconds each time that its window is cut shorter.
_NOTABLE_SHARE = 0.05
# With this share of the rotations live, the pulse's width has done no harm.
_WELL_WATCHED = 0.9


def observe(
    recording: Recording,
    settings: Settings,
    template: Floats | None,
    threaded: bool = False,
    watched: Callable[[Recording], Iterable[Chunk]] = lambda recording: recording.chunks(),
) -> Iterator[Findings]:
    """Yield the verdicts and events of one observation, for the pipeline's later stages.

    If `threaded`, the reading, the stages and the caller's own work go on at once, and so do fits.
    """
    recording = noting_dedispersion(recording, for_recording(settings, recording).pulsar)
    tracer = Tracer(recording, settings)
    recording = replace(recording, chunks=tracer.chunks)
    settings = for_recording(settings, recording)
    frame = frame_of(settings.pulsar, recording)
    # A file's times were checked as it was opened, so later chunks need not confirm a jump.
    trusting = settings.ingest.model_copy(update={"max_jump_s": math.inf})
    settings = settings.model_copy(update={"ingest": trusting})
    about = (settings.pulsar, recording.duration_s, recording.barycentric, recording.frame)
    has_verdicts = False
    advice = GateAdvice()
    with Threads(threaded) as threads:
        observer = Observer(settings, template, frame, threads.map)
        chunks = with_ephemeris(threads.ahead(watched(recording)), observer.ingest, *about)
        if frame.kind == "pulses":
            found = _findings_of(_blocks(chunks, observer), observer)
        else:
            found = (findings for chunk in chunks for findings in observer.feed(chunk))
        try:
            for findings in threads.ahead(found):
                has_verdicts = True
                advice.count(findings.verdicts)
                yield replace(tracer.name(findings), source=recording.source)
        except Rejected as error:
            raise InputError(f"{recording.path}: {error}") from error
        last = list(observer.flush())
    if not (has_verdicts or last):
        raise InputError(
            f"{recording.path}: it holds no whole rotation of {settings.pulsar.period:g} s "
            "that is not NaN; check its flux, its length and the period"
        )
    for findings in last:
        advice.count(findings.verdicts)
    advice.warn(recording, settings.pulsar.period, observer.prefilter.pulse_fills_rows)
    yield from (replace(tracer.name(findings), source=recording.source) for findings in last)


def _blocks(chunks: Iterable[Chunk], observer: Observer) -> Iterator[Block]:
    for chunk in chunks:
        assert not isinstance(chunk, Arrivals)
        yield from observer.ingest.feed(chunk)


def _findings_of(blocks: Iterator[Block], observer: Observer) -> Iterator[Findings]:
    """Yield the findings of batches of blocks. Those before a damaged part precede its error."""
    end: Exception | None = None

    def batch() -> Iterator[Block]:
        nonlocal end
        values = count = 0
        while values < _BATCH_VALUES and count < _BATCH_BLOCKS:
            try:
                block = next(blocks)
            except Exception as error:
                end = error
                return
            values += block.flux.size
            count += 1
            yield block

    while not end:
        yield from observer.feed_blocks(batch())
    if not isinstance(end, StopIteration):
        raise end


class GateAdvice:
    """This counts an observation's vetoes, to warn if its gate has cost much live time."""

    def __init__(self) -> None:
        self._vetoes = np.zeros(len(Veto), np.int64)
        self._live = 0

    def count(self, verdicts: Table) -> None:
        self._vetoes += np.bincount(verdicts["veto"], minlength=len(Veto))
        self._live += int(np.count_nonzero(verdicts["live_ns"]))

    def warn(self, recording: Recording, period_s: float, pulse_fills_rows: bool) -> None:
        """Log any advice. A wide pulse that was followed is doubted only if it should be Vela's."""
        path = recording.path
        rotations = self._vetoes.sum()
        is_vela = math.isclose(period_s, VELA_PERIOD_S, rel_tol=SAME_PERIOD)
        doubted = self._vetoes[Veto.FILLS_ROW] or (pulse_fills_rows and is_vela)
        if doubted and self._live < _WELL_WATCHED * rotations:
            log.warning("%s", advice_on_wide_pulse(recording))
        for veto, cure in _CURES.items():
            if (share := self._vetoes[veto] / rotations) > _NOTABLE_SHARE:
                lost = f"{share:.0%} of its rotations could not be judged"
                log.warning("%s: %s (%s); %s", path, lost, veto.reason, cure)
