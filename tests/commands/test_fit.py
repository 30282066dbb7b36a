import json

import numpy as np
import pandas as pd
import pytest

from monitor.commands import main
from monitor.records.shapelet import Prior
from monitor.shapelet.quadrature import fit_window
from tests.shapelet.windows import DATA, PERIOD_S

PULSES = DATA / "pulses.npy"
EXPECTED = pd.read_csv(DATA / "expected.csv").ln_bf
PAPERS_FLAGS = """-s 6 -b 2 --c-mix 0.1 --beta-max 1e-7 --beta-min 1e-9 --beta-type log-uniform
    --c-mix 0.1 --truncate-data 0.2 --toa-prior-time 0.5 --toa-prior-width 0.1
    --sampler pymultinest --nlive 2000"""


def lines_of(text):
    return [json.loads(line, parse_constant=pytest.fail) for line in text.splitlines()]


@pytest.fixture
def fit(capsys):
    """Run the command in this process, which has the kernels loaded, and give its JSON."""

    def run(*words):
        assert main(["fit", *map(str, words), "--json"]) == 0
        return lines_of(capsys.readouterr().out)

    return run


def test_every_reference_pulse_gets_its_expected_ln_bf(cli):
    done = cli("fit", PULSES, "--json")
    lines = lines_of(done.stdout)
    assert [line["pulse"] for line in lines] == list(range(16))
    assert [line["ln_bf"] for line in lines] == pytest.approx(list(EXPECTED), abs=0.1)
    assert lines[12]["toa_s"] == pytest.approx(PERIOD_S / 2, abs=1e-3)
    assert "Centring" not in done.stderr


@pytest.fixture
def all_data(tmp_path):
    """As the paper's file. Its pulse -1167 is number 4 of the reference."""
    flux = np.load(PULSES)[3:6]
    pd.DataFrame(
        {
            "time": 57734.48 + np.arange(flux.size) * PERIOD_S / 8192 / 86400,
            "flux": flux.ravel(),
            "pulse_number": np.repeat([-1168, -1167, -1166], 8192),
        }
    ).to_hdf(tmp_path / "all_data.h5", key="df")
    return tmp_path / "all_data.h5"


@pytest.mark.long
def test_the_papers_command_runs_as_printed(cli, conda, all_data, tmp_path):
    done = cli("fit", "all_data.h5", "-p", -1167, *PAPERS_FLAGS.split(), cwd=tmp_path, env=conda)
    print(done.stdout)
    pulse, ln_bf, *_ = done.stdout.splitlines()[1].split()
    assert (pulse, float(ln_bf)) == ("-1167", pytest.approx(EXPECTED[4], abs=0.5))
    assert (tmp_path / "outdir/pulse_-1167_S0-6_BP2_result.json").exists()


def test_the_papers_model_is_the_default(fit, all_data):
    (papers,) = fit(all_data, "-p", -1167, *PAPERS_FLAGS.split(), "--sampler", "quadrature")
    (default,) = fit(all_data, "-p", -1167, "-c")
    assert papers["ln_bf"] == pytest.approx(EXPECTED[4], abs=0.1)
    assert default["ln_bf"] == pytest.approx(papers["ln_bf"], abs=0.03)
    assert default["mjd"] == pytest.approx(57734.48 + PERIOD_S / 86400, abs=1e-9)


def test_each_flag_has_kookaburras_meaning(fit):
    flags = """--period 0.08192 -p 7 -s 3 -b 1 --c-mix 0.3 --c-max-multiplier 2 --time-unit ms
        --beta-min 0.2 --beta-max 3 --beta-type uniform --truncate-data 0.5
        --toa-prior-time 0.48 --toa-prior-width 0.05"""
    (line,) = fit(PULSES, *flags.split())
    prior = Prior(3, 1, 0.3, 0.43 * 4095e-5, 0.53 * 4095e-5, 2e-4, 3e-3, False, 2.0)
    direct = fit_window(np.load(PULSES)[7, 2048:6144], 1e-5, prior)
    assert line["ln_bf"] == pytest.approx(direct.ln_bf)
    assert line["toa_s"] == pytest.approx(2048.5e-5 + direct.tau_s)


def test_settings_change_the_defaults(fit):
    assert fit(PULSES, "-p", 7, "--set", "model.orders=2") == fit(PULSES, "-p", 7, "-s", 2)


@pytest.mark.parametrize(("scale", "offset"), [(1e-12, -1e-3), (1e12, 1e21), (1, -1e12)])
def test_scale_and_offset_of_a_file_change_nothing(fit, tmp_path, scale, offset):
    np.save(tmp_path / "moved.npy", np.load(PULSES).astype(float) * scale + offset)
    ln_bf = [line["ln_bf"] for line in fit(tmp_path / "moved.npy")]
    assert ln_bf == pytest.approx([line["ln_bf"] for line in fit(PULSES)], abs=0.03)


def test_flat_and_blank_rotations_get_no_ln_bf(fit, tmp_path, capsys):
    flux = np.load(PULSES)[:5]
    flux[0], flux[1], flux[2], flux[3, 4000] = np.nan, 0, 3, np.inf
    np.save(tmp_path / "holes.npy", flux)
    lines = fit(tmp_path / "holes.npy")
    assert [line["ln_bf"] for line in lines] == [None] * 4 + [pytest.approx(EXPECTED[4], abs=0.1)]
    assert main(["fit", str(tmp_path / "holes.npy")]) == 0
    assert capsys.readouterr().out.count("flat or not finite") == 4


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("-s 5 31", "1 to 30"),
        ("-s 11 --informed-prior", "not more than 10 orders"),
        ("--sampler dinesty", "no sampler"),
        ("--sampler dynesty --sampler-kwargs exit()", "plain numbers"),
        ("--prior-file absent.prior", "No such file"),
        ("--label a/b", "--outdir"),
        ("--c-mix 1.5", "under 1"),
        ("--toa-prior-time peak", "not a number"),
        ("--beta-max 0.008 --sampler dynesty", "in days"),
        ("-p 99 --sampler dynesty", "no pulse 99"),
    ],
)
def test_a_bad_flag_gets_one_line_and_no_output(capsys, flags, cause):
    try:
        status = main(["fit", str(PULSES), *flags.split()])
    except SystemExit as refusal:
        status = refusal.code
    out, err = capsys.readouterr()
    assert status != 0
    assert (out, len(err.splitlines())) == ("", 1)
    assert cause in err


def test_the_nulls_of_a_real_pulsar_are_found_off_centre(fit, real_data):
    lines = fit(real_data / "J1453-6413/PT0284_0611.asc")
    assert [line["pulse"] for line in lines if line["ln_bf"] < 1] == [76, 77, *range(110, 122), 223]


def test_a_real_time_series_is_folded(fit, real_data):
    (path,) = (real_data / "J1807-0847").glob("*.tim")
    lines = fit(path, "--period", 0.16371)
    assert len(lines) == 131
    assert min(line["ln_bf"] for line in lines) > 20
