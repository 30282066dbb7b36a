"""Polycos and predictors as the real tempo2 writes them, and `.par` files as it reads them."""

import numpy as np
import pytest

from monitor.ephemeris.par import parameters_of
from monitor.ephemeris.read import read_ephemeris
from monitor.ephemeris.spin_parameters import read_starting_model
from monitor.records.epoch import Epoch
from tests.ephemeris.sky import MJD, PAR
from tests.formats.backends import FULL_NULLS, digitise, replayed, sky, write_filterbank

NOON = Epoch(MJD, 43200.0)
LONG = pytest.mark.long
UNITS = {
    "EPHVER TEMPO2": "TCB",
    "EPHVER TEMPO1": "TDB",
    "EPHVER 2\nUNITS TCB": "TDB",
    "UNITS TCB\nTEMPO1": "TDB",
    "UNITS TDB\nUNITS SI\nF 11.1871": "TCB",
}
ORBIT = "BINARY BT\nPB 10\nA1 0.1\nT0 57730\nECC 0\nOM 0\n"


@pytest.fixture
def tempo2(program, tmp_path):
    """Write `a.par`, and have tempo2 make a polyco or a predictor of it for about noon."""

    def run(kind, site, more="EPHVER 2\n"):
        (tmp_path / "a.par").write_text(f"{PAR}TZRMJD 57734.5\nTZRFRQ 1400\nTZRSITE pks\n{more}")
        request = {
            "-polyco": f"57734.45 57734.55 60 12 12 {site} 1400",
            "-pred": f"{site} 57734.45 57734.55 1200 1600 12 2 3600",
        }
        program("tempo2", "-f", "a.par", kind, request[kind], cwd=tmp_path)

    return run


def starts_s(path, site=""):
    spin = read_ephemeris(path, site, NOON).spin
    return spin.starts_s(spin.turn_at(NOON), 40_000, NOON)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("site", "orbit"), [("parkes", ORBIT), pytest.param("tid43", "", marks=LONG)]
)
def test_all_that_tempo2_writes_agrees_and_gives_the_nulls(tempo2, tmp_path, site, orbit):
    for kind in ("-polyco", "-pred"):
        tempo2(kind, site, f"EPHVER 2\n{orbit}")
    paths = [tmp_path / name for name in ("polyco_new.dat", "newpolyco.dat", "t2pred.dat")]
    first_s, *others_s = map(starts_s, paths)
    assert max(np.ptp(each - first_s) for each in others_s) < 1e-6
    # The simulated rotations are made to start with the ephemeris's, and to last as long.
    times = {"tstart": NOON.after(first_s[1]).as_mjd(), "tsamp": np.diff(first_s)[0] / 256}
    data = write_filterbank(tmp_path / "a.fil", digitise(sky(), 8), 8, **times)
    for path in paths:
        assert replayed(data, ephemeris=path) == FULL_NULLS


@LONG
def test_units_and_repeated_keys_are_taken_as_tempo2_takes_them(tempo2, tmp_path):
    dopplers = []
    for lines in UNITS:
        tempo2("-pred", "parkes", f"{lines}\n")
        theirs = read_ephemeris(tmp_path / "t2pred.dat", "", NOON).spin.segment_at(NOON)
        ours = read_starting_model(tmp_path / "a.par", NOON.as_mjd())
        dopplers.append(ours.period_s * theirs.frequency_hz(NOON))
    assert np.ptp(dopplers) < 1e-9


@pytest.mark.parametrize("lines", UNITS)
def test_ephver_and_the_last_word_decide_the_units(lines):
    assert parameters_of(PAR + lines)["UNITS"] == [UNITS[lines]]


@pytest.mark.slow
def test_pint_folds_by_such_a_file_as_tempo2_does_at_the_headers_site(tempo2, tmp_path):
    pytest.importorskip("pint")
    tempo2("-pred", "parkes", "EPHVER TEMPO2\nNE_SW 4\nNE_SW 4.0\nSOLARN0 0\nPSR 0835-4510\n")
    theirs_s = starts_s(tmp_path / "t2pred.dat")
    assert np.ptp(starts_s(tmp_path / "a.par", "parkes") - theirs_s) < 2e-6
    data = write_filterbank(tmp_path / "a.fil", digitise(sky(), 8), 8, telescope_id=4)
    assert list(replayed(data, ephemeris=tmp_path / "a.par").values()) == ["full_null"] * 4
