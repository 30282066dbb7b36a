import pandas as pd
import pytest

from monitor.commands import main


def test_the_checks_by_quadrature_pass_and_are_never_overwritten(tmp_path, capsys):
    words = ["validate", "--out", str(tmp_path), "--pulses", "5"]
    words += ["--only", "sensitivity", "pp-quadrature"]
    assert main(words) == 0
    assert capsys.readouterr().out.count("passed") == 2
    assert pd.read_csv(tmp_path / "pp-quadrature.csv").shape == (5, 11)
    figure = (tmp_path / "sensitivity.png").read_bytes()
    assert main(words) == 1
    assert "exists" in capsys.readouterr().err
    assert (tmp_path / "sensitivity.png").read_bytes() == figure


@pytest.mark.long
def test_the_quadrature_passes_on_a_hundred_pulses(cli, tmp_path):
    done = cli("validate", "--out", tmp_path, "--only", "sensitivity", "pp-quadrature")
    assert done.stdout.count("passed") == 2
