"""`solve`, through the command and the API, and its files through tempo2 and PINT."""

import json
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import monitor
from tests.timing.campaigns import Campaign

CASES = Path(__file__).parents[1] / "formats/toas"
READ_BY_PINT = """
import sys
from astropy.utils import iers
iers.conf.auto_download = False
from pint.models import get_model
from pint.observatory import get_observatory
from pint.observatory.topo_obs import TopoObs
from pint.residuals import Residuals
from pint.toa import get_TOAs

# Its own entry names a clock file that it would download, as it would DE421.
site = get_observatory(sys.argv[1])
place = site.earth_location_itrf()
TopoObs(site.name, location=place, aliases=site.aliases, apply_gps2utc=False, overwrite=True)
model = get_model("glitch.par")
model.EPHEM.value = "builtin"
toas = get_TOAs("glitch.tim", model=model, include_bipm=False)
for late_s, error in zip(Residuals(toas, model).time_resids.value, toas.get_errors()):
    print("TOA", float(late_s), error.value)
"""


@pytest.fixture(scope="module")
def recovery(cli, tmp_path_factory):
    """The folder that holds the store `out` of `recovery.tim` and its `solution`."""
    folder = tmp_path_factory.mktemp("recovery")
    model = {"pulsar.ephemeris": CASES / "before.par", "notify.telescope": "Mount Pleasant"}
    monitor.replay(CASES / "recovery.tim", folder / "out", settings=model)
    said = cli("solve", folder / "out", "--out", folder / "solution").stdout
    assert "The size is delta nu / nu = (2.4" in said
    assert "No fit to single pulses" in said
    return folder


def test_a_glitch_that_recovers_gets_its_steps_its_decays_and_two_epochs(recovery):
    solution = json.loads((recovery / "solution/solution.json").read_text())
    toas = solution["toas"]
    assert toas["lasting_delta_nu_over_nu"] == pytest.approx(2.38e-6, rel=0.003)
    assert solution["delta_nu_over_nu"] == pytest.approx(2.38e-6 * 1.0173, rel=0.01)
    assert solution["delta_nudot_over_nudot"] == pytest.approx(0.0066, rel=0.1)
    assert [each["days"] for each in toas["decays"][:2]] == pytest.approx([15.1, 2.45], rel=0.3)
    right, other = sorted(toas["epoch_candidates"], key=lambda each: -each["epoch_tdb_mjd"])
    assert abs(right["epoch_tdb_mjd"] - 60340.1) * 86400 < 2 * right["epoch_error_s"] < 600
    assert right["epoch_tdb_mjd"] - other["epoch_tdb_mjd"] == pytest.approx(0.43, abs=0.01)
    assert solution["rise_time_limit_s"] is None


@pytest.mark.slow
def test_the_best_fit_does_not_depend_on_the_samplers_path(recovery, tmp_path, monkeypatch):
    """Rounding differs between machines, which sends the sampler another way as a seed does."""
    shutil.copytree(recovery / "out", tmp_path / "out")
    first = json.loads((recovery / "solution/solution.json").read_text())
    for seed in range(1, 5):
        generator = np.random.Generator(np.random.PCG64(seed))
        monkeypatch.setattr(np.random, "default_rng", lambda _=None, same=generator: same)
        again = monitor.solve(tmp_path / "out", tmp_path / str(seed))
        for key in "delta_nu_over_nu", "delta_nudot_over_nudot":
            assert again[key] == pytest.approx(first[key], rel=1e-4)


def test_the_telegram_holds_only_what_was_measured(recovery):
    telegram = " ".join((recovery / "solution/telegram.txt").read_text().split())
    assert "seen with Mount Pleasant at" in telegram
    assert re.search(r"continuous at MJD 60340\.\d+ .*% likely\) or MJD 60339\.6", telegram)
    assert "(TDB at the barycentre)" in telegram
    assert not re.search("rise|overshoot|None|nan", telegram)


def test_the_figures_are_written_and_the_report_shows_them(recovery, cli):
    for name in "residuals", "frequency":
        assert (recovery / f"solution/{name}.pdf").read_bytes().startswith(b"%PDF")
    cli("report", recovery / "out")
    section = (recovery / "out/report.html").read_text().split('id="solution"')[1]
    assert "The spin-down stepped by" in section
    assert section.count("data:image/png") == 2


def test_it_says_what_is_missing_and_overwrites_nothing_of_the_users(recovery, cli, tmp_path):
    def refusal(folder, *words):
        return cli("solve", folder, "--out", tmp_path / "mine", *words, fails=True).stderr

    assert "choose among glitch-2024" in refusal(recovery / "out", "--alert", "glitch-1")
    campaign = Campaign.of("six a day", 0, days=12)
    after = campaign.times_s.searchsorted(campaign.glitch_s)
    quiet = replace(campaign, times_s=campaign.times_s[: after - 6]).replay(tmp_path / "quiet")
    assert "there is no glitch to solve; one of delta nu / nu" in refusal(quiet)
    assert not (tmp_path / "mine").exists()

    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/glitch.par").write_text("mine")
    assert "has a glitch.par that is not a solution's" in refusal(recovery / "out")
    assert [path.read_text() for path in (tmp_path / "mine").iterdir()] == ["mine"]


def test_too_few_toas_are_named_as_the_cause(tmp_path):
    campaign = Campaign.of("six a day", 0, days=12)
    after = campaign.times_s.searchsorted(campaign.glitch_s)
    out = replace(campaign, times_s=campaign.times_s[: after + 2]).replay(tmp_path)
    with pytest.raises(monitor.InputError, match=r"2 TOA\(s\) after the glitch, and a fit needs 3"):
        monitor.solve(out, tmp_path / "solution")


@pytest.mark.slow
def test_an_edited_telegram_is_kept_and_a_new_replay_drops_the_old_solution(cli, tmp_path):
    out = Campaign.of("daily", 0, days=24).replay(tmp_path)
    monitor.solve(out, tmp_path / "solution")
    (tmp_path / "solution/telegram.txt").write_text("Edited")
    monitor.solve(out, tmp_path / "solution")
    assert [path.read_text() for path in tmp_path.rglob("telegram.txt-*")] == ["Edited"]

    model = f"pulsar.ephemeris={tmp_path / 'before.par'}"
    cli("replay", tmp_path / "toas.tim", "--set", model, "--out", out, "--overwrite")
    cli("report", out)
    assert "No glitch has been solved yet" in (out / "report.html").read_text()


@pytest.fixture(scope="module")
def molonglo(real_data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("molonglo")
    model = {"pulsar.ephemeris": real_data / "timing/vela-2014.par"}
    monitor.replay(real_data / "timing/vela-utmost.tim", folder / "out", settings=model)
    ids = monitor.load_table(folder / "out", "alerts").id.unique()
    for year, alert in zip(("2016", "2019"), ids, strict=True):
        monitor.solve(folder / "out", folder / year, alert=alert)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize(
    ("year", "size", "epoch_mjd"), [("2016", 1.44e-6, 57734.48499), ("2019", 2.5e-6, 58515.5929)]
)
def test_both_real_glitches_of_molonglo_are_solved(molonglo, year, size, epoch_mjd):
    solution = json.loads((molonglo / year / "solution.json").read_text())
    assert solution["delta_nu_over_nu"] == pytest.approx(size, rel=0.02)
    assert 0.004 < solution["delta_nudot_over_nudot"] < 0.01
    assert abs(solution["epoch_tdb_mjd"] - epoch_mjd) < 2 * solution["epoch_tdb_mjd_error"]


def by_tempo2(request, folder, site):
    words = "-nofit", "-f", "glitch.par", "glitch.tim", "-output", "general2"
    program = request.getfixturevalue("program")
    return program("tempo2", *words, "-s", "TOA {pre} {err}\n", cwd=folder)


def by_pint(request, folder, site):
    pytest.importorskip("pint")
    command = [sys.executable, "-c", READ_BY_PINT, site]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("read", [by_tempo2, by_pint])
@pytest.mark.parametrize(
    ("fixture", "name", "site"),
    [("recovery", "solution", "hobart"), ("molonglo", "2016", "mo"), ("molonglo", "2019", "mo")],
)
def test_other_programs_find_flat_residuals_with_no_fit(request, read, fixture, name, site):
    folder = request.getfixturevalue(fixture) / name
    pairs = re.findall(r"(?m)^TOA (\S+) (\S+)$", read(request, folder, site))
    late_us, error_us = np.array(pairs, float).T * [[1e6], [1]]
    toas = json.loads((folder / "solution.json").read_text())["toas"]
    late_us -= np.average(late_us, weights=error_us**-2)
    pulls = late_us / error_us
    print(f"{np.average(late_us**2, weights=error_us**-2) ** 0.5:.0f} us, {pulls.std():.2f}")
    assert len(pulls) == toas["before"] + toas["after"]
    assert 0.5 < pulls.std() < 1.2
    assert np.abs(pulls).max() < 5
