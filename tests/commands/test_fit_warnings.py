"""The warning of a posterior that presses on its prior. Pulses are simulated unless named real."""

import json
import re
import warnings
from pathlib import Path

import numpy as np
import pytest

import monitor
from monitor.commands import main
from tests.shapelet.windows import DATA, PERIOD_S, SHAPES, gaussian

QUICK = "--sampler dynesty --nlive 60 --sampler-kwargs dict(dlogz=1.0,slices=4)"
X_MS = (np.arange(2048) - 1023.5) * 1e3 * PERIOD_S / 2048


def rotation(pulse, snr=40, seed=0):
    return np.random.default_rng(seed).normal(size=2048) + snr * pulse / np.linalg.norm(pulse)


@pytest.fixture
def fit(tmp_path, monkeypatch, capsys):
    """Fit a file or some rotations: the lines of JSON, and the one warning if there is any."""
    monkeypatch.chdir(tmp_path)

    def run(source, flags=""):
        if not isinstance(source, Path):
            np.save("pulses.npy", np.atleast_2d(source))
            source = "pulses.npy"
        assert main(["fit", str(source), "--json", *flags.split()]) == 0
        out, err = capsys.readouterr()
        told = [line for line in err.splitlines() if "presses" in line]
        assert len(told) <= 1
        return [json.loads(line) for line in out.splitlines()], "".join(told)

    return run


def advice(warning):
    return warning.partition("fit again with ")[2]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["", "--outdir out", QUICK], ids=["plain", "kept", "sampler"])
@pytest.mark.parametrize(
    ("pulse", "flags", "edge", "flag"),
    [
        (gaussian(X_MS, 1), "--c-max-multiplier 0.1", "C0_S0:upper", "--c-max-multiplier"),
        (gaussian(X_MS, 2), "--time-unit ms --beta-max 0.4", "beta_S0:upper", "--beta-max"),
        (gaussian(X_MS, 0.5), "--beta-min 1e-8", "beta_S0:lower", "--beta-min"),
        (gaussian(X_MS - 2.2, 1), "", "toa_S0:upper", "--toa-prior-width"),
        (gaussian(X_MS + 2.2, 1), "", "toa_S0:lower", "--toa-prior-width"),
    ],
    ids=["high", "wide", "narrow", "late", "early"],
)
def test_each_edge_is_named_and_the_advice_cures_it(fit, method, pulse, flags, edge, flag):
    flags = f"-p 0 -s 1 {flags} {method}"
    (line,), warning = fit(rotation(pulse), flags)
    name, side = edge.split(":")
    assert edge in line["prior_edges"]
    assert f"the {side} edge of {name}" in warning
    assert flag in advice(warning)
    (cured,), warning = fit(rotation(pulse), f"{flags} {advice(warning)}")
    assert (cured["prior_edges"], warning) == ([], "")
    assert cured["ln_bf"] > line["ln_bf"]


def test_a_pulse_outside_the_prior_does_not_pass_quietly_for_a_null(fit):
    flux, flags = rotation(gaussian(X_MS - 3.2, 0.2), 15), "-p 0 -s 1 --toa-prior-time 0.5"
    (line,), warning = fit(flux, flags)
    assert (line["ln_bf"] < 1, line["prior_edges"]) == (True, ["toa_S0:upper"])
    assert fit(flux, f"{flags} {advice(warning)}")[0][0]["ln_bf"] > 50


def test_a_wider_prior_on_arrival_leaves_the_window_on_an_off_centre_pulse(fit):
    flux = rotation(gaussian(X_MS - 6, 1))
    (usual,), (wider,) = (fit(flux, f"-s 1 --toa-prior-width {reach}")[0] for reach in (0.1, 0.2))
    assert wider["toa_s"] == pytest.approx(usual["toa_s"], abs=usual["toa_error_s"])


def test_a_pulse_at_the_end_of_the_window_is_told_to_lengthen_it(fit):
    flux = rotation(gaussian(X_MS - 9.5, 1))
    flags = "-p 0 -s 1 --toa-prior-time 0.5 --toa-prior-width 1"
    _, warning = fit(flux, flags)
    assert "--truncate-data 0.4" in warning
    assert fit(flux, f"{flags} {advice(warning)}")[1] == ""


def test_nulls_ordinary_pulses_and_natural_edges_are_quiet(fit):
    vela = [rotation(SHAPES["vela"](X_MS, 1), snr, seed) for snr in (25, 0) for seed in range(40)]
    assert fit(vela)[1] == ""
    assert fit(rotation(SHAPES["spike"](X_MS + 0.01, 1)), "-p 0 -s 1 --beta-min 0")[1] == ""
    for pulse in (0, 1, 4, 12):
        assert fit(DATA / "pulses.npy", f"-p {pulse} --outdir out")[1] == ""


def test_a_shapelet_to_spare_is_quiet(fit):
    assert fit(rotation(gaussian(X_MS, 1), 15), f"-p 0 -s 1 1 {QUICK}")[1] == ""


def test_a_whole_file_gets_one_warning_and_its_rows_are_marked(fit, capsys):
    flux = [rotation(gaussian(X_MS - late, 1), seed=1) for late in (0, 2.2, 0, -2.2, 0, 0, 2.2)]
    lines, warning = fit(flux, "-s 1 --outdir out")
    assert [line["pulse"] for line in lines if line["prior_edges"]] == [1, 3, 6]
    assert re.search("3 of 7 pulses.*upper edge of toa_S0 in 2", warning)
    assert list(monitor.load_fits("out").prior_edges[:2]) == ["", "toa_S0:upper"]
    assert fit(flux, f"-s 1 --outdir out {advice(warning)}")[1] == ""
    assert main(["fit", "pulses.npy", "-s", "1"]) == 0
    assert capsys.readouterr().out.count("*") == 3


@pytest.mark.parametrize(
    ("text", "edges"),
    [
        ("sigma = Uniform(0.1, 0.8)", ["sigma:upper"]),
        ("B0 = Uniform(0.5, 2)", ["B0:lower"]),
        ("sigma = LogUniform(0.1, 10)\nB0 = Normal(0, 1)\nB1 = 0", []),
    ],
)
def test_the_priors_of_a_file_are_checked_even_for_a_null(fit, text, edges):
    Path("priors").write_text(text)
    (line,), warning = fit(rotation(X_MS, 0), f"-p 0 -s 1 --prior-file priors {QUICK}")
    assert line["prior_edges"] == edges
    assert all(f"widen {edge.partition(':')[0]} in priors" in warning for edge in edges)


def test_the_api_warns_with_its_own_keywords():
    flux = rotation(gaussian(X_MS - 2.2, 1))
    with pytest.warns(UserWarning, match="upper edge of toa_S0.*toa_prior_width=0.2$"):
        assert monitor.fit(flux, shapelets=[1]).meta_data["prior_edges"] == ["toa_S0:upper"]
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert monitor.fit(flux, shapelets=[1], toa_prior_width=0.2).meta_data["prior_edges"] == []
    with pytest.raises(monitor.InputError, match="above 0"):
        monitor.fit(flux, c_max_multiplier=-1)


def test_a_real_pulse_whose_toa_the_prior_moves_is_warned_of(fit, real_data):
    path = real_data / "J1453-6413/PT0284_0611.asc"
    (line,), warning = fit(path, "-p 75")
    assert line["prior_edges"] == ["C0_S0:upper"]
    (cured,), warning = fit(path, f"-p 75 {advice(warning)}")
    assert warning == ""
    assert abs(cured["toa_s"] - line["toa_s"]) > 3 * line["toa_error_s"]


def test_real_nulls_are_quiet(fit, real_data):
    for pulse in (76, 77, 110, 223):
        assert fit(real_data / "J1453-6413/PT0284_0611.asc", f"-p {pulse}")[1] == ""


@pytest.mark.slow
def test_where_it_is_silent_a_wider_prior_leaves_real_toas_in_place(fit, real_data):
    path = real_data / "J1453-6413/PT0284_0611.asc"
    wider, _ = fit(path, "--c-max-multiplier 2 --toa-prior-width 0.2 --beta-max 4e-7")
    lines = [fit(path, f"-p {pulse}")[0][0] for pulse in range(60)]
    moves = [
        abs(other["toa_s"] - line["toa_s"]) / line["toa_error_s"]
        for line, other in zip(lines, wider, strict=False)
        if not line["prior_edges"]
    ]
    assert len(moves) > 30
    assert np.quantile(moves, 0.9) < 1
    assert max(moves) < 2
