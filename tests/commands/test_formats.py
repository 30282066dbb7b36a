"""One simulated observation, however a backend has written it, gives the same events."""

import json
from functools import cache

import numpy as np
import pytest

import monitor
from monitor.formats.joining import open_observation
from monitor.zeromq.wire import decode
from tests.formats import writers
from tests.formats.backends import (
    MHZ,
    NBIN,
    NULLS,
    TSAMP_S,
    digitise,
    sky,
    through_receiver,
    two_hands,
    with_interference,
    write_dada,
    write_filterbank,
    write_fold,
    write_scaled_search,
    write_search,
)
from tests.formats.writers import OPTIONS, PERIOD_S
from tests.processes import wait_for
from tests.streams import counted, findings_of


@cache
def dispersed():
    return with_interference(sky())


def power():
    return through_receiver(dispersed())


@cache
def aligned():
    return sky(dm=0)


def stack():
    return aligned().mean(axis=1).reshape(-1, NBIN)


FORMATS = {
    "1-bit.fil": lambda path: write_filterbank(path, digitise(dispersed(), 1), 1),
    "2-bit.fil": lambda path: write_filterbank(path, digitise(dispersed(), 2), 2),
    "4-bit.fil": lambda path: write_filterbank(path, digitise(dispersed(), 4), 4),
    "8-bit.fil": lambda path: write_filterbank(path, digitise(dispersed(), 8), 8),
    "16-bit.fil": lambda path: write_filterbank(path, digitise(dispersed(), 16), 16),
    "rising.fil": lambda path: write_filterbank(path, power()[:, ::-1], mhz=MHZ[::-1]),
    "two-ifs.fil": lambda path: write_filterbank(path, two_hands(power())[:, :2]),
    "2-bit.sf": lambda path: write_search(path, digitise(dispersed(), 2)[:, None], 2),
    "scaled.sf": lambda path: write_scaled_search(path, two_hands(power())),
    "dispersed.ar": lambda path: write_fold(path, two_hands(power())),
    "dedispersed.ar": lambda path: write_fold(
        path, through_receiver(with_interference(aligned()))[:, None], dedispersed=True
    ),
    "one-channel.ar": lambda path: write_fold(path, stack().reshape(-1, 1, 1), MHZ[:1]),
    "8-bit.dada": lambda path: write_dada(path, digitise(dispersed(), 8), 8),
    "ppqq.dada": lambda path: write_dada(
        path, two_hands(power())[:, :2].swapaxes(1, 2), STATE="PPQQ"
    ),
} | {name: lambda path, w=write: w(path, stack()) for name, write in writers.WRITERS.items()}


def events_in(paths):
    findings = findings_of(open_observation(paths, OPTIONS).chunks())
    assert (findings.verdicts["live_ns"] > 0).sum() > 160
    return counted(findings)


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_same_events(tmp_path, name):
    assert events_in([FORMATS[name](tmp_path / name)]) == NULLS


def test_so_does_the_wire():
    def message(first):
        header = {"version": 1, "kind": "samples", "mjd": 57734, "offset": first, "tsamp": TSAMP_S}
        header |= {"seconds": 43200 + first * TSAMP_S, "nchan": 64, "fch1": 1520, "foff": -5}
        return [b"", json.dumps(header).encode(), flux[first : first + 1000].tobytes()]

    flux = power()
    assert counted(findings_of(decode(message(n)) for n in range(0, len(flux), 1000))) == NULLS


def test_so_do_files_that_overlap_and_differ_in_format(tmp_path):
    values, later = digitise(dispersed(), 8), 100 * NBIN + 17
    first = write_filterbank(tmp_path / "b.fil", values[: later + 999], 8)
    second = write_dada(tmp_path / "a.dada", values[later:], 8, OBS_OFFSET=64 * later)
    assert events_in([second, first]) == NULLS


def test_so_do_archives_that_part_a_pulse_from_its_sweep(tmp_path):
    rows, paths = power().reshape(-1, NBIN, 1, 64), []
    for part in np.split(np.arange(len(rows)), [70, 71, 72, 150]):
        centres_s = 0.25 + (part + 0.5) * PERIOD_S
        path = tmp_path / f"pulse_{part[0]}.ar"
        paths.append(write_fold(path, np.concatenate(rows[part]), OFFS_SUB=centres_s))
    assert events_in(paths) == NULLS


def nulls_of(events):
    return [int(row["pulse"]) for row in events if "null" in row["kind"] and not row["veto"]]


@pytest.mark.slow
def test_a_headers_dm_wins_over_the_default_and_a_setting_over_both(tmp_path, cli, exported):
    path = write_filterbank(tmp_path / "a.fil", sky(dm=150), refdm=150.0)
    cli("replay", path, "--out", tmp_path / "header")
    assert nulls_of(exported(tmp_path / "header", "events")) == NULLS

    def ln_bf(path, *settings):
        return json.loads(cli("fit", path, "-p", 69, "--json", *settings).stdout)["ln_bf"]

    path = write_fold(tmp_path / "a.ar", sky(80, [], dm=150)[:, None], cards={"DM": 150})
    assert ln_bf(path) > 30
    assert ln_bf(path, "--set", "pulsar.dm=67.97") < 1


@pytest.mark.parametrize(
    "name", ["8-bit.fil", pytest.param("dispersed.ar", marks=pytest.mark.long)]
)
def test_what_is_sent_to_a_daemon_gives_the_same_events(tmp_path, cli, exported, daemon, name):
    running, path = daemon(), FORMATS[name](tmp_path / name)
    settings = ("--set", "ingest.socket=pull", "--set", "ingest.bind=true")
    cli("send", path, "--to", running.endpoint, "--speed", 0, *settings)
    wait_for(lambda: running.metric("rotations_total") > 170)
    running.stop()
    assert nulls_of(exported(running.out, "events")) == NULLS


def test_the_flags_describe_a_file_with_no_header(tmp_path, cli, exported):
    (100 * stack()).astype(">i2").tofile(path := tmp_path / "power.bin")
    flags = "--tsamp", f"{1e6 * TSAMP_S!r}us", "--period", "89.38955ms", "--out", tmp_path / "out"
    cli("replay", path, *flags, "--dtype", ">i2", "--start-mjd", "2016-12-12T23:00+11:00")
    events = exported(tmp_path / "out", "events")
    assert nulls_of(events) == NULLS
    assert float(events[0]["mjd"]) == pytest.approx(57734.5 + 70 * PERIOD_S / 86400, abs=1e-9)
    assert monitor.read_pulses(path, tsamp_s=TSAMP_S, dtype=">i2").flux.shape == (190, NBIN)
    assert "--dtype" in cli("replay", path, *flags, "--dtype", "uint8", "--overwrite").stdout
