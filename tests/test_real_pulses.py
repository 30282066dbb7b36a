"""Real single pulses through the pipeline."""

import numpy as np
import pytest

from monitor.records.alerts import Level
from monitor.records.chunks import Pulses
from monitor.records.rotations import Status, is_dip
from monitor.settings.schema import VELA_PERIOD_S
from monitor.vetoes.rules import Veto
from tests.streams import counted, findings_of

BRIGHT = [4, 7, 10]
BLAMED = [veto for veto in Veto if "interference" in veto.reason] + [Veto.DISPLACED, Veto.OBSCURED]


def findings_in(flux, period_s):
    return findings_of([Pulses(57000, 0.0, 0, period_s, flux.astype(np.float32))])


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("ordinary", [[0, 1, 2, 3, 5, 6, 8, 9, 11], [0, 1, 5, 6, 9, 11]])
def test_bright_vela_pulses_are_not_vetoed_and_a_null_after_one_counts(real_data, ordinary, seed):
    """The published plots hold 200 bins of each rotation, so simulated noise stands beside them.

    With the three faintest pulses among so few, empty rotations are too common to be events.
    """
    real, rng = np.load(real_data / "vela-iar/pulses.npy"), np.random.default_rng(seed)
    real = real - real[:, np.r_[:50, 150:200]].mean(axis=1, keepdims=True)
    bright = np.arange(600, 1200, 100)
    rows, nulls = rng.choice(ordinary, 1500), bright[3:] + 1
    rows[bright] = BRIGHT * 2
    flux = rng.normal(0, 2.2, (len(rows), 1220))
    pulses = np.setdiff1d(range(len(rows)), nulls)
    flux[pulses, 510:710] = real[rows[pulses]]
    findings = findings_in(flux, VELA_PERIOD_S)
    assert findings.verdicts["live_ns"][bright].all()
    assert is_dip(findings.verdicts)[nulls].all()
    assert len(ordinary) == 9 or counted(findings) == nulls.tolist()


def test_b0834_gives_its_nine_nulls(real_data):
    findings = findings_in(np.load(real_data / "pushchino/B0834+06-140917.npy"), 1.273691)
    nulls = [e.pulse for e in findings.events if e.counts and e.kind == Status.FULL_NULL]
    assert nulls == [23, 25, 33, 40, 55, 90, 92, 145, 147]
    assert {*counted(findings)} - {*nulls} <= {95}  # At 5% of the median, it is a quasi-null.


@pytest.mark.parametrize(("date", "least_live"), [("281217", 0.9), ("261217", 0)])
def test_b0950_is_erratic_and_the_telescope_is_not_blamed(real_data, date, least_live):
    findings = findings_in(np.load(real_data / f"pushchino/B0950+08-{date}.npy"), 0.253045)
    assert np.isin(findings.verdicts["veto"], BLAMED).mean() < 0.1
    assert np.mean(findings.verdicts["live_ns"] > 0) >= least_live
    assert all(alert.level < Level.WARNING for alert in findings.alerts)
