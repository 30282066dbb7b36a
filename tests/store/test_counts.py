"""The store's dips, and the background that they give. All data is simulated."""

import numpy as np
import pytest

from monitor.archive.survey.background import with_surveyed_background
from monitor.pipeline import Pipeline
from monitor.records.alerts import Level
from monitor.records.dips import RARITIES
from monitor.records.findings import merge
from monitor.settings.load import load
from monitor.settings.schema import Settings
from monitor.store.counts import counts_by_snr_range, sensitivity_of
from monitor.store.reader import open_results
from monitor.store.writer import Run, open_store
from tests.streams import simulate

VELA = {"nbin": 256, "modulation": 0.3, "structure": {}, "scintillation": {}}


def each_minute(minutes, flux_ratio):
    rotations = range(600, 670 * minutes, 670)
    return [{"rotation": r, "kind": "faint", "flux_ratio": flux_ratio} for r in rotations]


def store(folder, chunks):
    pipeline = Pipeline(Settings())
    with open_store(folder, Run("replay", "a test", Settings())) as writer:
        for findings in [*map(pipeline.feed, chunks), pipeline.flush()]:
            writer.add(findings)
            writer.commit()
    return pipeline


def test_the_store_counts_what_the_alerter_counts(tmp_path):
    nulls = [1000, 1001, 1002, 5000, 8900]  # The last is vetoed, as the signal is then lost.
    events = [{"rotation": r, "kind": "full_null"} for r in nulls]
    events += [{"rotation": 3000, "kind": "broad"}]
    faults = [{"kind": "off_source", "start_s": 800, "duration_s": 20}]
    pipeline = store(tmp_path, simulate(**VELA, duration_s=3000, events=events, faults=faults))
    history = pipeline.alerter.snapshot()["history"], pipeline.alerter.snapshot()["batch"]
    rows = [*history[0]["joined"], *(r for _, b in history[0]["waiting"] for r in b)]
    live_ns, *counted = np.sum([*rows, *history[1]["tally"]], axis=0)[1:].tolist()
    with open_results(tmp_path) as results:
        bands, dips = counts_by_snr_range(results), results.dips()
        assert sensitivity_of(results).ln_scatter == pytest.approx(0.3, abs=0.03)
    assert len(bands) > 2
    assert sum(band.live_seconds for band in bands) == pytest.approx(live_ns / 1e9)
    assert np.sum([[b.events, b.broad, *b.counts] for b in bands], axis=0).tolist() == counted
    assert np.isin(nulls, dips["pulse"]).tolist() == [True] * 4 + [False]
    assert (counted[1], counted[2 + RARITIES.index(1e-8)]) == (1, 2)


@pytest.mark.slow
@pytest.mark.parametrize(("all_along", "warned"), [(False, True), (True, False)])
def test_a_survey_supplies_the_background_at_every_depth(tmp_path, all_along, warned):
    """The pulses are too shallow to be events, and come from the start of the night."""
    keys = VELA | {"snr": 300}
    store(tmp_path, simulate(**keys, duration_s=18_000, events=each_minute(300 * all_along, 0.28)))
    settings = load(Settings, None, [f"alerts.background.survey={tmp_path}"])
    pipeline = Pipeline(with_surveyed_background(settings))
    tonight = simulate(**keys, seed=1, duration_s=1200, events=each_minute(20, 0.28))
    findings = merge([pipeline.feed(chunk) for chunk in tonight])
    assert not any(event.counts for event in findings.events)
    assert any(alert.level == Level.WARNING for alert in findings.alerts) == warned
