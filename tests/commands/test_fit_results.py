import json
import os
from pathlib import Path

import bilby
import numpy as np
import pytest
from scipy import special

from monitor.commands import main
from tests.shapelet.windows import DATA, PERIOD_S, SHAPES

QUICK = "--nlive 50 --sampler-kwargs dict(dlogz=1.0,slices=4)"
X_MS = (np.arange(512) - 255.5) * 1e3 * PERIOD_S / 512


@pytest.fixture
def fit(tmp_path, monkeypatch, capsys):
    """Run the command on 14 pulses, the last faint, in an empty folder: its lines and notes."""
    pulse = SHAPES["vela"](X_MS, 1) / np.linalg.norm(SHAPES["vela"](X_MS, 1))
    noise = np.random.default_rng(1).normal(size=(14, 512))
    np.save(tmp_path / "pulses.npy", 3 + noise + np.outer([15] * 13 + [5], pulse))
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")

    def run(flags, fails=False):
        status = main(["fit", "../pulses.npy", "--json", *flags.split()])
        out, err = capsys.readouterr()
        assert status == fails, err
        if fails:
            assert (out, len(err.splitlines())) == ("", 1)
        return [json.loads(line, parse_constant=pytest.fail) for line in out.splitlines()], err

    return run


def test_a_plain_fit_writes_nothing_and_does_without_bilby(cli, tmp_path):
    env = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    done = cli("fit", DATA / "pulses.npy", "-p", 4, "--json", cwd=tmp_path, env=env)
    assert "numba" in done.stderr
    assert not {"bilby", "matplotlib"} & set(done.stderr.split())
    assert list(tmp_path.iterdir()) == []


def test_the_quadrature_writes_a_bilby_result_and_its_plots(fit):
    (plain,), _ = fit("-p 2 -s 2")
    flags = "--label vela --time-unit ms --plot-data --plot-fit --plot-corner --max-corner 2"
    (line,), notes = fit(f"-p 2 -s 2 {flags} --pretty")
    assert line["ln_bf"] == plain["ln_bf"]
    assert line["toa_s"] == pytest.approx(plain["toa_s"], abs=plain["toa_error_s"] / 5)
    endings = {path.name.removeprefix("vela_pulse_2_S0-2_BP2_") for path in Path().glob("outdir/*")}
    plots = {"data", "fit_with_data", "S0_corner", "S0_coefficients", "baseline_corner"}
    assert endings == {"result.json", *(f"{name}.{to}" for name in plots for to in ("png", "pdf"))}
    assert all(str(path) in notes for path in Path().glob("outdir/*"))
    for path in Path().glob("outdir/*.pdf"):
        assert b"/FontFile2" in path.read_bytes()
        assert b"/Type3" not in path.read_bytes()

    result = bilby.read_in_result("outdir/vela_pulse_2_S0-2_BP2_result.json")
    assert result.log_evidence - result.log_noise_evidence == pytest.approx(plain["ln_bf"])
    assert len(result.posterior) > 1000
    assert result.posterior.toa_S0.median() == pytest.approx(2.5e3 * PERIOD_S, abs=0.5)
    assert result.priors["C1_S0"].spike_height == 0.1


def test_a_result_is_reused_only_for_the_same_fit_and_replaced_only_if_asked(fit):
    first, _ = fit("-p 2 --outdir out")
    (path,) = Path("out").iterdir()
    for suffix in ("png", "pdf"):
        Path(f"out/pulse_2_S0-6_BP2_data.{suffix}").touch()
    stored = path.read_bytes()
    again, notes = fit("-p 2 --outdir out")
    assert (again, "same fit" in notes) == (first, True)
    for change in ("--c-mix 0.2", "--sampler dynesty", "--informed-prior", "--time-unit s"):
        assert "give -c" in fit(f"-p 2 --outdir out {change}", fails=True)[1]
    np.save("../pulses.npy", 2 * np.load("../pulses.npy"))
    assert "of other data" in fit("-p 2 --outdir out", fails=True)[1]
    assert path.read_bytes() == stored

    fit("-p 2 --outdir out -c")
    assert path.read_bytes() != stored
    assert list(Path("out").iterdir()) == [path]


def test_a_result_of_the_first_release_can_still_be_plotted(fit):
    first, _ = fit("-p 2 --outdir out")
    (path,) = Path("out").iterdir()
    stored = json.loads(path.read_text())
    for key in ("start_s", "rotation_mjd", "prior_edges"):
        del stored["meta_data"][key]
    path.write_text(json.dumps(stored))
    assert fit("-p 2 --outdir out --plot-data")[0] == first
    assert Path("out/pulse_2_S0-6_BP2_data.pdf").exists()


def test_the_results_of_a_whole_file_are_named_in_one_line(fit):
    np.save("../pulses.npy", np.load("../pulses.npy")[:3])
    _, notes = fit("-s 1 --label a")
    assert notes == "The results are outdir/a_pulse_*_S0-1_BP2_result.json.\n"
    assert len(list(Path().glob(notes.split()[-1].removesuffix(".")))) == 3


def test_a_result_is_in_the_files_own_units_of_flux(fit):
    np.save("../pulses.npy", 1e-40 * (np.load("../pulses.npy") + 1e6))
    fit("-p 2 --outdir out")
    medians = 1e40 * bilby.read_in_result("out/pulse_2_S0-6_BP2_result.json").posterior.median()
    assert (medians.B0, medians.sigma) == pytest.approx((1e6 + 3, 1), abs=0.4)


def test_several_shapelets_go_to_a_sampler_and_arrive_in_order(fit):
    (line,), notes = fit(f"-p 2 -s 1 1 -b 0 {QUICK} --plot-run")
    assert "cannot fit several shapelets: using dynesty" in notes
    assert 0.1 < line["ln_bf_error"] < 1
    posterior = bilby.read_in_result("outdir/pulse_2_S0-1_S1-1_result.json").posterior
    assert (posterior.toa_S0 <= posterior.toa_S1).all()
    assert Path("outdir/pulse_2_S0-1_S1-1_run.png").exists()


def test_a_prior_file_reaches_both_models(fit):
    toa_ms = 2.5e3 * PERIOD_S
    text = f"toa_S0 = {toa_ms}\nbeta_S0 = 1\nC0_S0 = 4\nB0 = 3\nsigma = LogUniform(0.5, 5)"
    Path("priors").write_text(text)
    (line,), notes = fit(f"-p 2 -s 1 -b 1 --time-unit ms --prior-file priors {QUICK}")
    assert "cannot fit the priors of a file" in notes
    flux, pulse = np.load("../pulses.npy")[2, 205:307] - 3, 4 * np.exp(-(X_MS[205:307] ** 2))
    sigma = np.geomspace(0.5, 5, 500)
    ln_z = [
        special.logsumexp(-102 * np.log(sigma) - r @ r / 2 / sigma**2) for r in (flux - pulse, flux)
    ]
    assert line["ln_bf"] == pytest.approx(ln_z[0] - ln_z[1], abs=3 * line["ln_bf_error"])


@pytest.mark.parametrize(
    ("text", "cause"),
    [("C9_S0 = 0", "has no C9_S0"), ("toa_S0 = 5", "misses the window"), ("beta_S0 = 1", "days")],
)
def test_a_prior_file_that_does_not_suit_the_fit_is_refused(fit, text, cause):
    Path("priors").write_text(text)
    assert cause in fit("-p 2 --prior-file priors", fails=True)[1]
    assert os.listdir() == ["priors"]  # noqa: PTH208


def test_an_outdir_that_is_a_file_is_refused_before_sampling(fit):
    assert "not a folder" in fit("-p 2 --sampler dynesty --outdir ../pulses.npy/x", fails=True)[1]


def test_the_informed_prior_finds_a_pulse_that_the_usual_one_misses(fit):
    (usual,), _ = fit("-p 13")
    (informed,), notes = fit("-p 13 --informed-prior")
    assert "learned from 13 pulses" in notes
    assert usual["ln_bf"] < 1 < informed["ln_bf"]
    assert fit("-p 13 --informed-prior --outdir out")[0][0]["ln_bf"] == informed["ln_bf"]
