"""Simulated streams, and the pipeline run on them within the test's own process."""

from dataclasses import replace
from pathlib import Path

from monitor.pipeline import Pipeline
from monitor.records.chunks import part_of
from monitor.records.findings import merge
from monitor.records.rotations import Status
from monitor.settings.load import load
from monitor.settings.schema import Settings
from monitor.simulator.scenario import Scenario
from monitor.simulator.telescope import observe

REPLAY_DATA = Path(__file__).parents[1] / "replay_data"
QUIET_WEEK = "alerts.background.live_seconds=604800"
LOGNORMAL_WEEK = QUIET_WEEK, "alerts.background.assume_lognormal=true"


def simulate(nulls=(), **keys):
    """Chunks of a small Vela, with full nulls at the given rotations."""
    events = [{"rotation": rotation, "kind": "full_null"} for rotation in nulls]
    return list(observe(Scenario(**{"nbin": 512, "duration_s": 40, "events": events} | keys)))


def gated(chunks, turns, place=0.5):
    """This part of each rotation, with the rotation's middle at that `place` in it."""
    nbin, period_s = chunks[0].flux.shape[1], chunks[0].period_s
    bins, tsamp_s = round(turns * nbin), period_s / nbin
    first = nbin // 2 - round(place * bins)
    return [
        replace(
            chunk,
            seconds=chunk.seconds + first * tsamp_s,
            flux=chunk.flux[:, first : first + bins].copy(),
            tsamp_s=tsamp_s,
            stokes=None if chunk.stokes is None else chunk.stokes[..., first : first + bins],
        )
        for chunk in chunks
    ]


def scenario(name, *overrides):
    return load(Scenario, REPLAY_DATA / f"{name}.yaml", overrides)


def findings_of(chunks, *overrides, template=None):
    pipeline = Pipeline(load(Settings, None, overrides), template)
    return merge([*map(pipeline.feed, chunks), pipeline.flush()])


def counted(findings):
    """The rotations of the events that stand, after hindsight too."""
    late = {veto.pulse for veto in findings.late_vetoes}
    return [event.pulse for event in findings.events if event.counts and event.pulse not in late]


def broad(findings):
    return [e.pulse for e in findings.events if e.kind == Status.BROAD and not e.veto]


def cut(chunks, lengths):
    """The same stream in pieces of the given lengths, over and over."""
    index = 0
    for chunk in chunks:
        first = 0
        while first < len(chunk.flux):
            stop = first + lengths[index % len(lengths)]
            yield part_of(chunk, first, stop)
            first, index = stop, index + 1
