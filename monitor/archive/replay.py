"""Pass the findings of observations, in time order, through timing and alerts to the store."""

from collections.abc import Callable, Iterable, Iterator, Sequence

from monitor.formats import Recording
from monitor.formats.settings import for_recording
from monitor.ingest.sources import first_watched
from monitor.pipeline import Pipeline
from monitor.records.findings import Findings, merge
from monitor.settings.schema import Settings
from monitor.store.writer import Run, Writer

# Timing, the alerter and the store take about this many rotations at once. The flux that passes
# between their turns drives their code out of the processor's caches, so short turns are slow.
_BATCH_ROTATIONS = 8192


def run_of(recordings: Sequence[Recording], files: int, settings: Settings) -> Run:
    first = recordings[first_watched([each.source for each in recordings], settings.pulsar)]
    others = f" and {files - 1} more" if files > 1 else ""
    source = f"{first.path.name}{others} ({first.format_name})"
    simulated = any(recording.simulated for recording in recordings)
    return Run("replay", source, for_recording(settings, first), simulated)


def in_batches(stream: Iterable[Findings], least_rotations: int) -> Iterator[Findings]:
    """Merge findings into batches within each observation. Those before an error are yielded."""
    waiting: list[Findings] = []
    rotations = 0
    try:
        for findings in stream:
            if waiting and (findings.opens or rotations >= least_rotations):
                batch = merge(waiting)
                waiting = []
                rotations = 0
                yield batch
            waiting.append(findings)
            rotations += len(findings.verdicts)
    except (Exception, KeyboardInterrupt):
        yield from [merge(waiting)] if waiting else ()
        raise
    yield from [merge(waiting)] if waiting else ()


def store_all(
    recordings: Sequence[Recording],
    observe: Callable[[Recording], Iterable[Findings]],
    settings: Settings,
    store: Writer,
    on_findings: Callable[[Findings], None] = lambda findings: None,
) -> None:
    pipeline = Pipeline(settings)
    pipeline.sources.expect(each.source for each in recordings)
    observed = (findings for each in recordings for findings in observe(each))
    try:
        for findings in map(pipeline.feed_findings, in_batches(observed, _BATCH_ROTATIONS)):
            store.add(findings)
            on_findings(findings)
            if findings.verdicts[-1]["pulse"] >= store.next_pulse + _BATCH_ROTATIONS:
                store.commit()
    finally:
        store.add(last := pipeline.flush())
        on_findings(last)
        store.commit()  # What came before a damaged part, or before Ctrl-C, is kept.
