import ctypes.util
import json
import os
import sys
from pathlib import Path

import pytest

from monitor.errors import InputError
from monitor.fitting.samplers.run import require_sampler
from tests.shapelet.windows import DATA

WORDS = "fit", DATA / "pulses.npy", "--json", "-p"
MULTINEST = "--sampler", "pymultinest"


@pytest.fixture
def bare():
    """The variables of a machine that has no MultiNest."""
    if ctypes.util.find_library("multinest") or any(
        list(Path(prefix).glob("lib/libmultinest.*")) for prefix in (sys.prefix, sys.base_prefix)
    ):
        pytest.skip("MultiNest's library is installed beside this Python")
    return os.environ | {"LD_LIBRARY_PATH": "", "CONDA_PREFIX": ""}


@pytest.mark.slow
@pytest.mark.parametrize("pulse", [0, 4, 12], ids=["null", "faint", "bright"])
def test_real_multinest_agrees_with_the_quadrature(cli, conda, tmp_path, pulse):
    env = os.environ | {"CONDA_PREFIX": conda["CONDA_PREFIX"], "LD_LIBRARY_PATH": ""}
    found = json.loads(cli(*WORDS, pulse, *MULTINEST, cwd=tmp_path, env=env).stdout)
    expected = json.loads(cli(*WORDS, pulse).stdout)
    print(found, expected)
    assert found["ln_bf_error"] < 0.2
    assert found["ln_bf"] == pytest.approx(expected["ln_bf"], abs=3 * found["ln_bf_error"])
    for name in ("beta", "toa"):
        error_s = expected[f"{name}_error_s"]
        assert found[f"{name}_s"] == pytest.approx(expected[f"{name}_s"], abs=error_s / 2)
    assert found["toa_error_s"] == pytest.approx(expected["toa_error_s"], rel=0.35)
    assert found["prior_edges"] == []


def test_a_missing_library_is_not_blamed_on_the_extra(cli, bare, tmp_path):
    done = cli(*WORDS, 4, *MULTINEST, cwd=tmp_path, env=bare, fails=True)
    for advice in ("-c conda-forge multinest", "github.com/JohannesBuchner/MultiNest", "dynesty"):
        assert advice in done.stderr
    assert "pip install" not in done.stderr
    assert (done.stdout, list(tmp_path.iterdir())) == ("", [])


def test_a_library_that_fails_to_load_says_why(cli, bare, tmp_path):
    (tmp_path / "lib").mkdir()
    (library := tmp_path / "lib/libmultinest.so").write_text("cut short")
    env = bare | {"CONDA_PREFIX": str(tmp_path)}
    done = cli(*WORDS, 4, *MULTINEST, cwd=tmp_path, env=env, fails=True)
    assert f"{library} is there but fails to load" in done.stderr
    assert "file too short" in done.stderr


@pytest.fixture
def no_extra(monkeypatch):
    monkeypatch.delitem(sys.modules, "pymultinest_bilby.plugin", raising=False)
    monkeypatch.setitem(sys.modules, "pymultinest_bilby", None)


@pytest.mark.usefixtures("no_extra")
def test_a_missing_extra_is_not_blamed_on_the_library(conda, monkeypatch):
    monkeypatch.setenv("CONDA_PREFIX", conda["CONDA_PREFIX"])
    with pytest.raises(InputError, match=r"lacks the multinest extra; run `pip install") as refusal:
        require_sampler("pymultinest")
    assert "conda" not in str(refusal.value)


@pytest.mark.usefixtures("no_extra", "bare")
def test_with_neither_part_both_are_named(monkeypatch):
    monkeypatch.delenv("CONDA_PREFIX", raising=False)
    with pytest.raises(
        InputError, match=r"extra and MultiNest's library.*pip install.*conda-forge"
    ):
        require_sampler("pymultinest")
