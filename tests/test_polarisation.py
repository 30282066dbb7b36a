"""The linear fraction of simulated pulses, from every way in to the alert that quotes it."""

import json
import re
import struct
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from monitor import api
from monitor.errors import Rejected
from monitor.ingest.stage import Ingest
from monitor.pipeline import Pipeline
from monitor.records.chunks import Band, Pulses, Samples
from monitor.records.findings import merge
from monitor.records.rotations import LINEAR_COLUMNS, VERDICT
from monitor.settings.schema import Settings
from monitor.zeromq import wire
from monitor.zeromq.undeclared import OverlapCheck
from tests.formats import backends
from tests.formats.backends import FULL_NULLS, MHZ, NBIN, NULLS, TSAMP_S
from tests.formats.polarised import FALLEN, LINEAR, coherence, polarised_sky
from tests.formats.writers import PERIOD_S
from tests.streams import LOGNORMAL_WEEK, counted, cut, findings_of, gated, simulate

WIDE_MHZ = 1000 - 5.0 * np.arange(64)


def after(*nulls, fraction=0.4):
    return {"pulses": {null + step: fraction for null in nulls for step in (1, 2)}}


def fractions(chunks, *settings):
    return findings_of(chunks, *settings).verdicts["linear_fraction"]


@pytest.mark.parametrize("snr", [8, 25, 1000])
@pytest.mark.parametrize("fraction", [0, 0.4, 0.85])
def test_noise_does_not_bias_the_median_fraction(snr, fraction):
    polarisation = {"linear_fraction": fraction, "scatter": 0, "turning_deg_per_min": 60}
    chunks = simulate(snr=snr, duration_s=200, structure={}, polarisation=polarisation)
    assert np.nanmedian(fractions(chunks)) == pytest.approx(fraction, abs=0.03)


@pytest.mark.parametrize("phase", [0.0, 0.01, 0.95])
@pytest.mark.parametrize("rows", ["continuous", "cyclic"])
def test_a_pulse_across_the_end_of_its_row_keeps_its_own_polarisation(phase, rows):
    keys = {"snr": 300, "lost_fraction": 0, "polarisation": {"scatter": 0, "pulses": {200: 0.2}}}
    if rows == "continuous":
        chunks = simulate(phase=phase, **keys)
    else:
        bins = round((phase - 0.5) * 512)
        chunks = [
            replace(c, flux=np.roll(c.flux, bins, -1), stokes=np.roll(c.stokes, bins, -1))
            for c in simulate(**keys)
        ]
    found = fractions(cut(chunks, [1, 3]), f"prefilter.rows={rows}")
    lowest = np.nanargmin(found)
    assert lowest in (199, 200)
    assert found[lowest - 1 : lowest + 2] == pytest.approx([0.85, 0.2, 0.85], abs=0.03)


@pytest.mark.parametrize("phase", [0.5, 0.03])
@pytest.mark.parametrize("snr", [30, 300])
def test_a_broad_pulse_has_the_right_fraction_though_it_fills_its_window(snr, phase):
    events = [{"rotation": each, "kind": "broad", "snr": snr} for each in range(100, 440, 20)]
    chunks = simulate(snr=snr, phase=phase, events=events, polarisation={"scatter": 0})
    found = [each.linear_fractions[2] for each in findings_of(chunks).events if not each.veto]
    assert len(found) > 10
    assert np.median(found) == pytest.approx(0.85, abs=0.03)


def test_gated_rows_have_a_fraction():
    found = fractions(gated(simulate(nbin=2048, polarisation={}), 0.15))
    assert np.nanmedian(found) == pytest.approx(0.85, abs=0.03)


def test_polarisation_changes_nothing_else_and_no_cut_changes_it():
    keys = {"nulls": [200, 300], "duration_s": 45}
    chunks = simulate(**keys, polarisation=after(300))
    whole = findings_of(chunks, *LOGNORMAL_WEEK)
    plain = findings_of(simulate(**keys), *LOGNORMAL_WEEK)
    ignored = findings_of(chunks, "ingest.polarisation.enabled=false", *LOGNORMAL_WEEK)
    pieces = findings_of(cut(chunks, [1, 7, 2]), *LOGNORMAL_WEEK)
    for name in VERDICT.names:
        np.testing.assert_array_equal(pieces.verdicts[name], whole.verdicts[name])
        np.testing.assert_array_equal(ignored.verdicts[name], plain.verdicts[name])
        if name not in LINEAR_COLUMNS:
            np.testing.assert_array_equal(whole.verdicts[name], plain.verdicts[name])
    assert np.isnan(plain.verdicts["linear_fraction"]).all()
    assert pieces.alerts == whole.alerts
    assert ignored.alerts == plain.alerts
    assert {alert.level for alert in whole.alerts} == {alert.level for alert in plain.alerts}


def remarks_of(findings):
    pattern = r"Just (\w+) the null at (.*?), the pulses were (\d+)% .* usual (\d+)%.* seen in (.*)"
    return [match.groups() for a in findings.alerts if (match := re.search(pattern, a.summary))]


@pytest.mark.parametrize(("side", "first"), [("after", 301), ("before", 298)])
def test_an_alert_says_at_once_that_the_pulses_beside_its_null_were_unpolarised(side, first):
    chunks = simulate([200, 300], polarisation={"pulses": {first: 0.4, first + 1: 0.4}})
    findings = findings_of(chunks, *LOGNORMAL_WEEK)
    [(said_side, time, fraction, usual, history)] = remarks_of(findings)
    assert (said_side, time) == (side, "2016-09-18 00:00:27 UTC")
    assert (int(fraction), int(usual)) == pytest.approx((40, 85), abs=12)
    assert re.fullmatch(r"none of the 29\d earlier pairs of pulses\.", history)
    assert findings.alerts[-1].mjd - findings.events[-1].mjd < 1 / 86400


def test_unpolarised_pulses_alone_raise_no_alert():
    polarisation = after(*range(100, 400, 20), fraction=0)
    assert not findings_of(simulate(polarisation=polarisation), *LOGNORMAL_WEEK).alerts


def test_a_fall_that_is_common_in_the_history_is_not_called_unusual_even_after_a_restart():
    for others, remarks in ((range(60, 180, 12), 0), ((), 1)):
        chunks = [*cut(simulate([250, 300], polarisation=after(300, *others)), [10])]
        settings = Settings(alerts={"background": {"live_seconds": 604800}})
        first, second = Pipeline(settings), Pipeline(settings)
        assert not merge([*map(first.feed, chunks[:22]), first.flush()]).alerts
        second.restore(json.loads(json.dumps(first.snapshot(), default=np.generic.item)))
        found = remarks_of(merge([*map(second.feed, chunks[22:]), second.flush()]))
        assert len(found) == remarks
        assert all(int(history.split()[3]) > 250 for *_, history in found)


def trials(count, seed, fraction):
    """Return the share of nulls that get a remark. Each has a monitor with 30 s of history."""
    seen = 0
    for trial in range(count):
        keys = {"seed": seed + trial, "modulation": 0.29, "structure": {}, "duration_s": 32}
        polarisation = after(340, fraction=fraction) if fraction else {}
        chunks = simulate([300, 340], **keys, polarisation=polarisation)
        seen += bool(remarks_of(findings_of(chunks, *LOGNORMAL_WEEK)))
    return seen / count


@pytest.mark.parametrize("count", [40, pytest.param(1000, marks=pytest.mark.long)])
def test_a_fall_like_that_of_2016_is_seen_and_chance_seldom_makes_one(count):
    seen, by_chance = trials(count, 0, 0.4), trials(count, count, None)
    print(f"Seen in {seen:.1%} of {count} trials, and by chance in {by_chance:.1%}.")
    assert seen >= 0.95
    assert by_chance <= 0.025


def message(values, **keys):
    header = {"version": 1, "mjd": 57734, "seconds": 0.0, "offset": 0} | keys
    return [b"", json.dumps(header).encode(), np.asarray(values, "<f4").tobytes()]


@pytest.mark.parametrize("basis", ["linear", "circular"])
@pytest.mark.parametrize("pol_type", ["IQUV", "AABBCRCI"])
@pytest.mark.parametrize(
    "form",
    [
        {"kind": "samples", "tsamp": TSAMP_S},
        {"kind": "pulses", "period": PERIOD_S, "nbin": NBIN},
    ],
)
def test_the_wire_takes_each_form_and_faraday_rotation_is_removed(form, pol_type, basis):
    stokes = polarised_sky(mhz=WIDE_MHZ)
    values = stokes if pol_type == "IQUV" else coherence(stokes, basis)
    keys = {"npol": 4, "pol_type": pol_type, "nchan": 64, "fch1": 1000.0, "foff": -5.0}
    chunk = wire.decode(message(values, **form, **keys), basis)
    findings = findings_of(cut([wire.decode(wire.encode(chunk, ""))], [37]))
    assert counted(findings) == NULLS
    found = findings.verdicts["linear_fraction"]
    assert np.nanmedian(found) == pytest.approx(LINEAR, abs=0.03)
    np.testing.assert_allclose(fractions([chunk]), found, atol=1e-4)
    assert np.nanmedian(fractions([chunk], "pulsar.rm=0")) < 0.3


def test_two_powers_are_summed_and_their_difference_is_kept():
    values = np.random.default_rng(0).normal(size=(3, 64, 2))
    chunk = wire.decode(message(values, kind="pulses", period=1.0, nbin=64, npol=2))
    for each in (chunk, wire.decode(wire.encode(chunk, ""))):
        np.testing.assert_allclose(each.flux, values.sum(axis=2), atol=1e-6)
        np.testing.assert_allclose(each.stokes, [values[..., 0] - values[..., 1]], atol=1e-6)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"npol": 3}, "not 1, 2 or 4"),
        ({"npol": "4"}, "npol"),
        ({"npol": 4}, "needs AABBCRCI or IQUV"),
        ({"npol": 4, "pol_type": ["IQUV"]}, "needs AABBCRCI or IQUV"),
        ({"npol": 2, "pol_type": "IQUV"}, "needs AABB"),
        ({"npol": 4, "pol_type": "IQUV"}, "whole rows"),
    ],
)
def test_a_message_with_unclear_polarisation_is_rejected(keys, cause):
    with pytest.raises(Rejected, match=cause):
        wire.decode(message(np.zeros(6), kind="samples", tsamp=1e-4, **keys))


@pytest.mark.parametrize("npol", [2, 4])
def test_polarisations_that_are_not_declared_are_rejected_but_data_that_comes_again_is_not(npol):
    flux = np.random.default_rng(0).normal(size=(12, 64)).astype("f4")
    check = OverlapCheck().check
    for offset in range(4):
        check(Pulses(57734, offset, offset, 1.0, flux[offset : offset + npol]))
    for offset in (4, 50):  # A gap hides the overlap, but the sender is still the same.
        with pytest.raises(Rejected, match=f"{npol} times as many.*give npol"):
            check(Pulses(57734, offset, offset, 1.0, flux[8 : 8 + npol]))
    check(Pulses(57734, 50 + npol, 50 + npol, 1.0, flux[:1]))


def test_a_masked_channel_and_a_level_in_q_leave_no_trace():
    stokes = polarised_sky(strength=20)
    spoiled = stokes + np.array([100, 300, -200, 50], "f4")[:, None]
    spoiled[:, :, 11] += backends.with_interference(0 * stokes[:, 0])[:, 11, None]
    spoiled[:, :, 40] = np.nan
    found = []
    for values in (stokes, spoiled):
        total, *others = np.ascontiguousarray(values.swapaxes(0, 1))
        band = Band(64, MHZ[0], -5.0)
        chunk = Samples(57734, 0.0, 0, TSAMP_S, total, band, stokes=np.array(others))
        found.append(fractions([chunk]))
    np.testing.assert_allclose(*found, atol=0.01)


def test_a_stream_may_gain_and_lose_its_polarisation():
    plain, polarised = (
        [*cut(simulate([350], lost_fraction=0, polarisation=each), [100])] for each in (None, {})
    )
    findings = findings_of([plain[0], polarised[1], plain[2], *polarised[3:]])
    measured = np.isfinite(findings.verdicts["linear_fraction"])
    assert [measured[first : first + 100].sum() for first in range(0, 400, 100)] == [0, 100, 0, 99]
    assert counted(findings) == [350]


def test_folding_keeps_each_stokes_parameter():
    values = np.random.default_rng(0).normal(size=(4, 3 * NBIN)).astype("f4")
    ingest = Ingest(Settings(pulsar={"period": PERIOD_S}).pulsar, Settings().ingest)
    chunk = Samples(57734, 0.0, 0, TSAMP_S, values[0], stokes=values[1:])
    blocks = [block for piece in cut([chunk], [100]) for block in ingest.feed(piece)]
    folded = np.concatenate([block.stokes for block in blocks], axis=1)
    np.testing.assert_array_equal(folded.reshape(3, -1), values[1:])


def as_bytes(values, signed_from=4):
    """Each product about the middle of a byte's range, or from some product on about 0."""
    stored = np.rint(8 * values).clip(-127, 127).astype(int)
    return stored + 128 * (np.arange(4) < signed_from)[:, None]


def dada(path, values, **keys):
    return backends.write_dada(path, values.swapaxes(1, 2), **keys)


def fold(path, values, **cards):
    return backends.write_fold(path, values, cards=cards)


def circular(path):
    fits.setval(path, "FD_POLN", value="CIRC")
    return path


FILES = {
    "IQUV filterbank": lambda p, s: backends.write_filterbank(p, as_bytes(s), 8),
    "coherence filterbank": lambda p, s: backends.write_filterbank(p, coherence(s) + 9),
    "filterbank with signed cross terms": lambda p, s: backends.write_filterbank(
        p, as_bytes(coherence(s), 2), 8
    ),
    "Stokes PSRDADA": lambda p, s: dada(p, s, STATE="Stokes"),
    "circular PSRDADA": lambda p, s: dada(
        p, coherence(s, "circular"), STATE="Coherence", BASIS="Circular"
    ),
    "search mode": lambda p, s: backends.write_scaled_search(p, coherence(s)),
    "search mode with signed cross terms": lambda p, s: backends.write_search(
        p, as_bytes(coherence(s), 2)
    ),
    "Stokes search mode": lambda p, s: backends.write_search(
        p, as_bytes(s), cards={"POL_TYPE": "IQUV"}
    ),
    "fold mode": lambda p, s: fold(p, coherence(s)),
    "Stokes fold mode": lambda p, s: fold(p, s, POL_TYPE="IQUV"),
    "circular fold mode": lambda p, s: circular(fold(p, coherence(s, "circular"))),
}


def tables(path, tmp_path, **settings):
    out = tmp_path / f"out-{len([*tmp_path.iterdir()])}"
    api.replay(path, out, settings={"pulsar.period": PERIOD_S} | settings)
    return (api.load_table(out, name).set_index("pulse") for name in ("pulses", "events"))


@pytest.mark.parametrize("name", FILES)
def test_each_kind_of_file_gives_the_nulls_and_the_linear_fractions(tmp_path, name):
    pulses, events = tables(FILES[name](tmp_path / "a", polarised_sky()), tmp_path)
    assert events["kind"].to_dict() == FULL_NULLS
    assert pulses["linear_fraction"].median() == pytest.approx(LINEAR, abs=0.03)
    assert pulses["linear_fraction"].nsmallest(2).index.sort_values().tolist() == FALLEN
    assert events["linear_fraction"].isna().all()
    assert events["usual_linear_fraction"].tolist() == pytest.approx([LINEAR] * 4, abs=0.05)


def test_the_rotation_measure_is_the_users_then_the_headers_and_velas_only_for_vela(tmp_path):
    stokes = polarised_sky(rm=-150)

    def median(path, **settings):
        return next(tables(path, tmp_path, **settings))["linear_fraction"].median()

    stated = fold(tmp_path / "stated", stokes, POL_TYPE="IQUV", RM=-150.0)
    unstated = fold(tmp_path / "unstated", stokes, POL_TYPE="IQUV", RM=0.0)
    assert median(stated) == pytest.approx(LINEAR, abs=0.03)
    assert median(unstated, **{"pulsar.rm": -150}) == median(stated)
    assert median(stated, **{"pulsar.rm": 31.38}) == median(unstated) < 0.3
    assert Settings(pulsar={"name": "B0950+08"}).pulsar.rm_of(None) == 0


def test_files_are_joined_with_their_polarisation(tmp_path):
    stokes, half = polarised_sky(), 95 * NBIN
    start = backends.START_MJD + half * TSAMP_S / 86400
    paths = [
        backends.write_filterbank(tmp_path / "a.fil", stokes[: half + 50]),
        backends.write_filterbank(tmp_path / "b.fil", stokes[half:], tstart=start),
    ]
    whole = backends.write_filterbank(tmp_path / "whole.fil", stokes)
    joined, single = (next(tables(each, tmp_path))["linear_fraction"] for each in (paths, whole))
    np.testing.assert_allclose(joined, single, atol=1e-4)


@pytest.mark.parametrize("angle_deg", range(0, 180, 20))
@pytest.mark.parametrize("strength", [0, 2, 200])
def test_two_powers_are_never_taken_for_stokes_parameters(tmp_path, caplog, strength, angle_deg):
    values = coherence(polarised_sky(40, strength=strength, angle_deg=angle_deg, linear=0.99))
    rescaled = (values - values.mean(axis=0)) / values.std(axis=0)
    api.read_pulses(backends.write_filterbank(tmp_path / "a", rescaled + 9))
    assert "taking its four IFs to be AABBCRCI" in caplog.text


def test_unsigned_stokes_parameters_in_one_channel_give_the_nulls(tmp_path):
    stokes = polarised_sky(strength=12, mhz=MHZ[:1], angle_deg=85)
    path = backends.write_filterbank(tmp_path / "a.fil", as_bytes(stokes / 3), 8, nchans=1)
    assert [*tables(path, tmp_path)][1]["kind"].to_dict() == FULL_NULLS


def test_a_setting_says_what_the_values_cannot(tmp_path):
    stokes = polarised_sky(angle_deg=0, swing_deg=0, rm=0)
    path = backends.write_filterbank(tmp_path / "a.fil", as_bytes(stokes), 8)
    settings = {"ingest.polarisation.pol_type": "IQUV", "pulsar.rm": 0}
    found = next(tables(path, tmp_path, **settings))["linear_fraction"]
    assert found.median() == pytest.approx(LINEAR, abs=0.03)


@pytest.mark.parametrize("value", [b"", b"\7", struct.pack("<d", 2.5), b"\4\0\0\0text"])
@pytest.mark.parametrize("before", [b"\5\0\0\0nbits", b"\n\0\0\0HEADER_END"])
def test_a_filterbank_may_have_a_keyword_of_its_own(tmp_path, caplog, before, value):
    path = backends.write_filterbank(tmp_path / "a.fil", backends.sky(8, []))
    plain = api.read_pulses(path).flux
    path.write_bytes(path.read_bytes().replace(before, b"\6\0\0\0obs_id" + value + before, 1))
    np.testing.assert_array_equal(api.read_pulses(path).flux, plain)
    assert "unknown keyword 'obs_id'" in caplog.text
