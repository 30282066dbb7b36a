"""The paper's Figure 1, from stores of simulated verdicts and through the commands."""

import re
from xml.etree import ElementTree

import numpy as np
import pytest

from monitor.report.data.every_pulse import LN_10, height_of
from monitor.report.page import page_of
from monitor.store.reader import open_results
from tests.commands.test_report import words
from tests.report.stores import PERIOD_S, study, write_store
from tests.streams import simulate

EVERY_PULSE = ("--set", "confirm.every_pulse=true")


def plots_in(page):
    return re.findall(r'<svg role="img" aria-label="log10 B of every pulse.*?</svg>', page)


def pulse_strokes(plot):
    """Of the lightest shade, on the page: the left and right end of each, and its height."""
    paths = ElementTree.fromstring(plot.replace("xlink:", "")).iter("path")
    path = next(path for path in paths if "var(--data)" in path.get("style", ""))
    return np.array(re.findall(r"M (\S+) (\S+) L (\S+)", path.get("d")), float)[:, [0, 2, 1]]


@pytest.mark.slow
def test_a_replay_of_every_pulse_is_drawn_and_another_says_how(cli, tmp_path):
    flux = np.vstack([chunk.flux for chunk in simulate([200, 300], lost_fraction=0)])
    np.save(tmp_path / "a.npy", flux)
    for name, options in (("all", EVERY_PULSE), ("some", ())):
        cli("replay", tmp_path / "a.npy", "--out", tmp_path / name, *options)
        cli("report", tmp_path / name)
    every, some = (tmp_path / name / "report.html" for name in ("all", "some"))
    assert f"All {len(flux)} pulses with no veto are drawn, 2 of them under" in words(every)
    assert "threshold, ln B = 1" in words(every)
    [plot] = plots_in(every.read_text())
    assert len(pulse_strokes(plot)) > 0.9 * len(flux)
    assert "run again with --set confirm.every_pulse=true" in words(some)
    assert not plots_in(some.read_text())


@pytest.mark.slow
def test_every_pulse_of_a_real_nulling_pulsar_is_drawn(cli, real_data, tmp_path):
    cli("replay", real_data / "J1453-6413/PT0284_0611.asc", "--out", tmp_path, *EVERY_PULSE)
    cli("report", tmp_path)
    assert "All 333 pulses with no veto are drawn, 15 of" in words(tmp_path / "report.html")


def test_each_pulse_is_counted_once_and_the_glitch_is_set_beside_a_quiet_day(tmp_path):
    quiet, day, glitch = range(15_000), range(2_000_000, 2_030_000), 2_020_000
    nulls, vetoed = [glitch - 5000, glitch - 40], [range(100, 600)]
    write_store(
        tmp_path, [quiet, day], nulls, vetoed, glitch, reference_every=4096, every_pulse=True
    )
    found = (whole := study(tmp_path)).every_pulse
    with open_results(tmp_path) as results:
        ln_bf = np.concatenate([batch["ln_bf"] for batch in results.pulses()]).astype(float)
    expected = np.histogram(height_of(ln_bf[np.isfinite(ln_bf)] / LN_10), found.heights)[0]
    assert (found.whole.counts.sum(axis=1) == expected).all()
    assert (found.pulses, found.below, found.unfitted) == (44_500, 2, 0)
    assert (found.near.counts.sum(), found.far.counts.sum()) == (len(day), len(quiet) - 500)
    assert height_of(1 / LN_10) in found.heights
    assert found.near.seconds_of(whole.events.standing) == pytest.approx([-4960 * PERIOD_S, 0])

    at_glitch, everything = plots_in(page_of(whole))
    assert "time from the null" in at_glitch
    assert "Away from any glitch" in at_glitch
    for plot in (at_glitch, everything):
        assert "var(--warning)" in plot
        left, right, depth = pulse_strokes(plot).T
        assert (right - left)[depth == depth.max()] == pytest.approx([0.15, 0.15], abs=0.1)


def test_the_quiet_panel_keeps_an_hour_from_the_glitch(tmp_path):
    write_store(tmp_path, [range(100_000)], glitch=30_000, reference_every=8192, every_pulse=True)
    found = study(tmp_path).every_pulse
    assert not found.from_null
    assert found.far.timeline.cells["first_pulse"][0] * PERIOD_S >= 30_000 * PERIOD_S + 3599
    assert found.near.counts.sum() + found.far.counts.sum() == pytest.approx(100_000, abs=100)


@pytest.mark.long
def test_ten_days_take_no_more_room_than_an_hour(tmp_path):
    sizes = []
    for rotations in (40_000, 10_000_000):
        folder = tmp_path / str(rotations)
        found = study(write_store(folder, [range(rotations)], every_pulse=True))
        assert found.every_pulse.pulses == rotations
        sizes.append(len(plots_in(page_of(found))[0]))
    assert sizes[1] < sizes[0] < 400_000
