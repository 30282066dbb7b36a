import html
import re
import sqlite3
import tarfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from tests.processes import wait_for
from tests.report.stores import write_store
from tests.streams import simulate

MARKUP = "<img src=x>$\\frac{$</title>{{7*7}}"
SECTIONS = (
    "found pulses timing alerts events gallery energy depths nulling shape live spans waiting burst"
)


def words(path):
    """What a reader sees, the plots' labels too."""
    page = re.sub(r"(?s)<style>.*?</style>|<[^>]*>", " ", path.read_text())
    return " ".join(html.unescape(page).split())


@pytest.mark.slow
def test_a_replay_with_no_date_gives_every_section_in_one_file(cli, tmp_path):
    np.save(
        tmp_path / "a.npy", np.vstack([c.flux for c in simulate([200, 201, 300], lost_fraction=0)])
    )
    out, name = tmp_path / "out", f"pulsar.name='{MARKUP}'"
    cli("replay", tmp_path / "a.npy", "--out", out, "--set", name)
    with closing(sqlite3.connect(out / "results.sqlite")) as db, db:
        db.execute(
            "INSERT INTO follow_ups VALUES (300, ?, 'disagreed', 4, 0.2, 0, 0, '')", [MARKUP]
        )
    (out / "report.html").write_text('<meta name="generator" content="glitch-monitor report">')
    assert str(out / "report.html") in cli("report", out).stdout

    page, text = (out / "report.html").read_text(), words(out / "report.html")
    assert re.findall(r'<section id="(\w+)"', page) == SECTIONS.split()
    assert all(f'id="{anchor}"' in page for anchor in re.findall(r'href="#([^"]*)"', page))
    assert not re.search(r'<img|<script|<link|src="|href="[^#]|url\([^#]', page)
    for expected in (
        "Glitches not tested, and 3 null or quasi-null events in 40 s of live time",
        "There were 3 events, in 2 runs",
        "an event is a pulse dimmed to",
        "The faint tail is heavier",
        "Pulses this faint or fainter",
        "too few to test for clustering",
        "A sampler disagrees with the Bayes factor of 1 event",
        f"{MARKUP} disagrees: ln B 4.0 ± 0.2",
        f"{MARKUP} glitch monitor report",
        "shape shows no change",
        "Time from the start (s)",
        "Residual (ms)",
    ):
        assert expected in text
    opened = set(re.findall(r'popovertarget="stack-(\d+)"', page))
    assert opened == set(re.findall(r'id="stack-(\d+)"', page)) == {"200", "201", "300"}
    paths = re.findall(r'd="M0 \d+l([^"]*)"', page.partition('id="stack-200"')[2])[:5]
    heights = [np.ptp(np.cumsum([int(step[1:]) for step in path.split()])) for path in paths]
    assert max(heights[2:4]) < min(*heights[:2], heights[4])
    assert "1858" not in text
    assert "imulated" not in text


@pytest.mark.long
def test_a_running_daemon_is_reported_on(cli, daemon, tmp_path):
    running = daemon()
    running.push(simulate(duration_s=6))
    wait_for(lambda: cli("export", tmp_path / "live", "--table", "pulses").stdout.count("\n") > 1)
    cli("report", tmp_path / "live", "-o", tmp_path / "now.html")
    assert "There was no event: the rate is under" in words(tmp_path / "now.html")


@pytest.mark.slow
def test_the_real_arrival_times_of_2016_show_the_glitch_and_claim_nothing_of_nulls(
    cli, real_data, tmp_path
):
    cli("replay", real_data / "vela-2016/residuals.csv", "--residual-unit", "ns", "--out", tmp_path)
    cli("report", tmp_path)
    text = words(tmp_path / "report.html")
    assert "The pulsar spun up at 2016-12-12 11:38:" in text
    assert "arrival times with no flux" in text
    assert "Event rate" not in text
    assert "nulling fraction" not in text.lower()


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        (["--off", 1, 2], "needs --on"),
        (["--on", "nan", 1], "a later one"),
        (["--on", 1, 3, "--off", 2, 4], "overlap"),
        (["-o", "results.sqlite"], "is not a report"),
        (["-o", "nowhere/report.html"], "No such file"),
    ],
)
def test_bad_options_get_one_line_and_harm_nothing(cli, tmp_path, options, complaint):
    stored = (write_store(tmp_path, [range(1, 50)]) / "results.sqlite").read_bytes()
    assert complaint in cli("report", tmp_path, *options, fails=True, cwd=tmp_path).stderr
    assert (tmp_path / "results.sqlite").read_bytes() == stored
    assert not list(tmp_path.glob("*report*"))


@pytest.mark.long
def test_thousands_of_events_do_not_swell_the_report(cli, tmp_path):
    nulls = np.random.default_rng(0).integers(0, 1_000_000, 20_000)
    cli("report", write_store(tmp_path, [range(1_000_000)], nulls, keep_s=60_000))
    assert (tmp_path / "report.html").stat().st_size < 2.5e6
    assert "have been removed" in words(tmp_path / "report.html")


def test_a_store_of_format_1_says_what_was_not_measured(cli, tmp_path):
    with tarfile.open(Path(__file__).parents[1] / "store/released/format-1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    assert "2 null or quasi-null events" in cli("report", tmp_path / "run").stdout
    text = words(tmp_path / "run/report.html")
    assert text.count("Not measured: an earlier release stored this time") == 3
    assert "How faint an event is was not measured" in text
    assert "Flicker was not tested" in text


@pytest.mark.long
@pytest.mark.parametrize(
    ("recording", "options", "nulls", "rotations"),
    [
        ("J1453-6413/PT0284_0611.asc", [], 15, 333),
        ("pushchino/B0834+06-140917.npy", ["--period", 1.273691], 9, 151),
    ],
)
def test_real_nulls_give_their_events_and_their_nulling_fraction(
    cli, exported, real_data, tmp_path, recording, options, nulls, rotations
):
    """`nulls` are the rotations in which a plain filter finds S/N under 3."""
    cli("replay", real_data / recording, *options, "--out", tmp_path)
    events = [e for e in exported(tmp_path, "events") if not e["veto"] and e["kind"] != "broad"]
    assert f"and {len(events)} null or quasi-null events" in cli("report", tmp_path).stdout
    [percent] = set(re.findall(r"nulling fraction is ([\d.]+)%", words(tmp_path / "report.html")))
    assert float(percent) == pytest.approx(100 * nulls / rotations, rel=0.15)
