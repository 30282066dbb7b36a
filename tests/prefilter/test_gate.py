"""Gated rows through the pipeline, beside the whole rotations from which they were cut."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from monitor.pipeline import Pipeline
from monitor.prefilter.gated_search import fills_rows
from monitor.records.alerts import Level
from monitor.records.chunks import Pulses
from monitor.records.findings import merge
from monitor.settings.schema import VELA_PERIOD_S, Settings
from monitor.vetoes.rules import Veto
from tests.streams import broad, counted, cut, findings_of, gated, simulate

FULL, DIMMED, BROAD = [20, 300, 301, 302, 501], [150, 700], 500
NULLS = sorted(FULL + DIMMED)


@cache
def vela(nbin=1220, snr=30, **keys):
    events = [{"rotation": rotation, "kind": "full_null"} for rotation in FULL]
    events += [{"rotation": at, "kind": "quasi_null", "flux_ratio": 0.12} for at in DIMMED]
    events += [{"rotation": BROAD, "kind": "broad", "snr": 1.2 * snr}]
    keys = {"duration_s": 80, "structure": {}, "events": events, "seed": nbin} | keys
    return simulate(nbin=nbin, snr=snr, **keys)


def share(findings, veto):
    return np.mean(findings.verdicts["veto"] == veto)


def arrivals_s(findings):
    return (findings.verdicts["mjd"] - 57649) * 86400 + findings.verdicts["arrival_s"]


@pytest.mark.parametrize(
    ("nbin", "snr", "turns", "place"),
    [
        (64, 30, 0.5, 0.5),
        (128, 30, 0.2, 0.5),
        (256, 300, 0.16, 0.5),
        (1220, 30, 0.95, 0.5),
        (1220, 30, 0.5, 0.2),
        (1220, 30, 200 / 1220, 0.5),
        (1220, 30, 0.2, 0.7),
        (1220, 30, 0.1, 0.5),
        (1220, 2000, 0.2, 0.5),
        (4096, 30, 0.16, 0.3),
    ],
)
def test_a_gate_gives_the_nulls_times_and_widths_of_whole_rotations(nbin, snr, turns, place):
    whole = findings_of(vela(nbin, snr))
    part = findings_of(gated(vela(nbin, snr), turns, place), "confirm.self_test_s=10")
    assert counted(part) == counted(whole) == NULLS
    assert part.verdicts["live_ns"].sum() > 0.98 * whole.verdicts["live_ns"].sum()
    assert set(part.verdicts["live_ns"]) == set(whole.verdicts["live_ns"])
    late_s = arrivals_s(part) - arrivals_s(whole)
    assert abs(np.nanmedian(late_s)) < 5e-5
    assert np.nanstd(late_s) < 7e-5
    widths = part.verdicts["width_s"] / whole.verdicts["width_s"]
    assert np.nanmedian(widths) == pytest.approx(1, abs=0.15)
    assert [test.recovered for test in part.self_tests] == [True] * 8


def test_a_broad_pulse_is_broad_in_a_wide_gate_and_no_null_in_a_narrow_one():
    assert broad(findings_of(gated(vela(), 0.3))) == [BROAD]
    narrow = findings_of(gated(vela(), 0.08))
    assert BROAD not in counted(narrow)
    assert narrow.verdicts["veto"][narrow.verdicts["pulse"] == BROAD] == Veto.OBSCURED


def test_nulls_count_where_the_mean_of_each_row_was_taken_out():
    chunks = [replace(c, flux=c.flux - c.flux.mean(axis=1)[:, None]) for c in gated(vela(), 0.16)]
    assert counted(findings_of(chunks)) == NULLS


def test_a_glitch_is_found_in_a_gate():
    chunks = simulate(duration_s=600, glitch={"epoch_s": 400})
    alerts = findings_of(gated(chunks, 0.16)).alerts
    assert max(alert.level for alert in alerts) == Level.GLITCH


@pytest.mark.parametrize("period_error", [-1e-4, 1e-4, 2e-5])
def test_a_pulse_that_drifts_out_of_the_gate_gives_no_null(period_error):
    duration_s = 0.015 / abs(period_error)
    chunks = simulate([60], duration_s=duration_s, period_error=period_error)
    findings = findings_of(gated(chunks, 0.2))
    assert counted(findings) == [60]
    assert np.mean(findings.verdicts["live_ns"] > 0) > 0.25
    assert set(findings.verdicts["veto"][-500:]) == {Veto.GATE_EDGE}


@pytest.mark.parametrize("snr", [30, 1000])
@pytest.mark.parametrize("turns", [0.025, 0.05])
def test_a_gate_that_the_pulse_fills_is_never_live(snr, turns):
    findings = findings_of(gated(vela(snr=snr), turns))
    assert share(findings, Veto.NO_NOISE) + share(findings, Veto.GATE_EDGE) == 1


@pytest.mark.parametrize(
    "fault",
    [
        {"kind": "off_source", "duration_s": 5},
        {"kind": "gain", "duration_s": 0.3},
        {"kind": "zeroed", "duration_s": 0.3},
        {"kind": "hum", "duration_s": 15},
        {"kind": "burst"},
    ],
)
def test_faults_in_a_gate_are_no_nulls(fault):
    chunks = simulate([100], nbin=1024, faults=[fault | {"start_s": 20}])
    findings = findings_of(gated(chunks, 0.2))
    assert (counted(findings), broad(findings)) == ([100], [])
    assert not findings.verdicts["live_ns"][np.isin(findings.verdicts["pulse"], [224, 225])].any()


def test_correlated_noise_lowers_the_snr_in_a_gate_too():
    chunks = simulate(nbin=2048, snr=60, red_noise={"rms": 0.7, "timescale_s": 3e-4})
    whole, part = findings_of(chunks), findings_of(gated(chunks, 0.2))
    assert np.nanmedian(part.verdicts["snr"] / whole.verdicts["snr"]) == pytest.approx(1, abs=0.25)
    assert counted(part) == []


def test_noise_alone_in_a_gate_is_lost_signal():
    assert share(findings_of(gated(simulate(snr=0), 0.16)), Veto.SIGNAL_LOST) == 1


def test_neither_the_cutting_of_the_stream_nor_the_order_of_rows_ends_matters():
    chunks = gated(vela(period_error=5e-5), 0.16)
    expected = findings_of(chunks).verdicts
    assert len(set(expected["lock"])) > 1
    for verdicts in (
        findings_of(cut(chunks, [1, 7, 2])).verdicts,
        findings_of(chunks, "prefilter.rows=cyclic").verdicts,
    ):
        for column in ("status", "veto", "snr", "arrival_s"):
            np.testing.assert_array_equal(verdicts[column], expected[column])


def test_a_restart_goes_on_with_the_same_gate():
    chunks, before, after = list(cut(gated(vela(), 0.16), [20])), *map(Pipeline, [Settings()] * 2)
    for chunk in chunks[:10]:
        before.feed(chunk)
    after.restore(json.loads(json.dumps(before.snapshot())))
    findings = merge([*map(after.feed, chunks[10:]), after.flush()])
    assert counted(findings) == NULLS[2:]
    assert {*findings.verdicts["lock"]} == {1}
    assert {*findings.verdicts["segment"]} == {0}


@pytest.mark.parametrize("spans", ["a turn", "the gate"])
def test_a_template_may_span_a_turn_or_the_gate(spans):
    bright = simulate(nbin=1220, snr=1000, duration_s=10)
    bright = gated(bright, 0.16) if spans == "the gate" else simulate(nbin=195, snr=1000, phase=0.9)
    template = np.concatenate([chunk.flux for chunk in bright]).mean(axis=0, dtype=np.float64)
    learned, given = (findings_of(gated(vela(), 0.16), template=t) for t in (None, template))
    assert counted(given) == NULLS
    assert np.nanmedian(given.verdicts["snr"] / learned.verdicts["snr"]) > 0.97


def test_gated_rows_that_are_taken_for_whole_ones_are_not_lost_signal():
    chunks = [replace(chunk, tsamp_s=None) for chunk in gated(vela(), 0.06)]
    assert share(findings_of(chunks), Veto.FILLS_ROW) == 1


@pytest.mark.parametrize(
    "keys",
    [
        {"snr": 0},
        {"snr": 0, "red_noise": {"rms": 3, "timescale_s": 0.02}},
        {"snr": 3},
        {"snr": 1000},
        *({"snr": 100, "period_error": error} for error in (1e-3, 3e-3, 1e-2)),
    ],
)
def test_noise_and_whole_rotations_do_not_look_gated(keys):
    rows = np.concatenate([chunk.flux for chunk in simulate(**keys)])
    assert not any(fills_rows(rows[first : first + 48]) for first in range(0, 400, 48))


@pytest.mark.long
def test_what_a_gate_costs():
    """The figures for gates in docs/methods.md."""
    keys = {"nbin": 1220, "modulation": 0.25, "structure": {}, "duration_s": 3600, "seed": 1}
    nulls = list(range(200, 40_000, 400))
    quiet, nulling = simulate(**keys), simulate(nulls, **keys)
    whole = findings_of(quiet)
    for turns, place in (1, 0.5), (0.5, 0.5), (0.2, 0.5), (0.164, 0.5), (0.1, 0.5), (0.1, 0.3):
        part = findings_of(gated(quiet, turns, place)) if turns < 1 else whole
        found = counted(findings_of(gated(nulling, turns, place) if turns < 1 else nulling))
        snr, found = np.nanmedian(part.verdicts["snr"]), len({*found} & {*nulls})
        late_us = 1e6 * np.nanmean(arrivals_s(part) - arrivals_s(whole))
        print(f"\n{turns} {place} {snr:.0f} {found} {len(counted(part))} {late_us:.0f}", end="")
        assert found >= 97
        assert not part.alerts


def real_findings(flux, period_s, tsamp_s):
    flux = np.ascontiguousarray(flux, np.float32)
    return findings_of([Pulses(57000, 0.0, 0, period_s, flux, tsamp_s=tsamp_s)])


@pytest.mark.parametrize("tsamp_s", [1.5e-4, 3e-4, 5e-4, 1e-3])
def test_b1919_has_no_null_but_one_that_is_put_in(real_data, tsamp_s):
    flux = np.load(real_data / "archives/B1919+21-gated.npy")
    findings = real_findings(flux, 1.3373, tsamp_s)
    assert counted(findings) == []
    assert np.mean(findings.verdicts["live_ns"] > 0) > 0.95
    flux[40] = flux[10:15, 240:].ravel()
    assert counted(real_findings(flux, 1.3373, tsamp_s)) == [40]


def test_velas_own_gated_pulses_are_measured(real_data):
    flux = np.load(real_data / "vela-iar/pulses.npy")
    verdicts = real_findings(flux, VELA_PERIOD_S, VELA_PERIOD_S / 1220).verdicts
    assert not verdicts["veto"].any()
    assert sorted(np.argsort(verdicts["snr"])[-3:]) == [4, 7, 10]


@pytest.mark.parametrize(("turns", "place"), [(0.5, 0.3), (0.2, 0.5), (0.16, 0.3), (0.1, 0.5)])
def test_gates_cut_from_real_rotations_keep_their_nulls(real_data, turns, place):
    def nulls_in(flux, period_s):
        nbin, bins = flux.shape[1], round(turns * flux.shape[1])
        first = flux.mean(axis=0).argmax() - round(place * bins)
        return counted(real_findings(flux[:, first : first + bins], period_s, period_s / nbin))

    parkes = np.loadtxt(real_data / "J1453-6413/PT0284_0611.asc")[:, 1].reshape(-1, 512)
    assert nulls_in(parkes, 0.1795) == [76, 77, *range(110, 122), 223]
    found = nulls_in(np.load(real_data / "pushchino/B0834+06-140917.npy"), 1.273691)
    assert {*found} - {95} == {23, 25, 33, 40, 55, 90, 92, 145, 147}
