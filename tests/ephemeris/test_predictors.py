import io
from decimal import Decimal
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from monitor.ephemeris.polyco import parse_polyco
from monitor.ephemeris.predictor import parse_predictor
from monitor.ephemeris.read import read_ephemeris
from monitor.errors import InputError
from monitor.records.epoch import Epoch
from tests.ephemeris.sky import F0_HZ, MJD, polyco

MIDNIGHT = Epoch(MJD, 0.0)
BENT = polyco(0, 60, terms=(0.1, -0.32, 1.2e-5, -2e-9, 3e-12))
PREDICTOR = """ChebyModelSet 1 segments
ChebyModel BEGIN
PSRNAME J0835-4510
SITENAME PKS
TIME_RANGE 57734 57734.0625
FREQ_RANGE 1000 2000
DISPERSION_CONSTANT -4500000
NCOEFF_TIME 3
NCOEFF_FREQ 5
COEFFS 40000000001.123456789 0.5 0.25
 7 0.125
COEFFS 60409.8 0 0.5
 0 0
COEFFS 0.02 0 0
 0 0
ChebyModel END
"""


def assert_agrees_with_pint(text):
    polycos = pytest.importorskip("pint.polycos")
    theirs, ours = polycos.Polycos.read(io.StringIO(text)), parse_polyco(text)
    first = ours.turn_at(ours.start) + 2
    turns = np.arange(first, ours.turn_at(ours.end) - 2)
    starts_s = ours.starts_s(first, len(turns), Epoch(ours.start.mjd, 0.0))
    entry = theirs.polycoTable["entry"][0]
    phase = entry.evalabsphase(ours.start.mjd + starts_s.astype(np.longdouble) / 86400)
    assert np.abs(phase.int.value - turns + phase.frac.value).max() < 1e-7


def test_polyco_phases_are_pints_at_ten_billion_turns():
    # PINT reads by spaces, and not by TEMPO's columns.
    assert_agrees_with_pint(BENT.replace("-10.192", " -10.192"))


@pytest.mark.parametrize("site", ["parkes", "effelsberg", "de601", "tid43"])
def test_fields_may_touch(site):
    terms = (0.1, -0.32, -1e-100, -2e-9)
    apart, touching = (polyco(0, 60, terms=terms, site=each) for each in ("7", site))
    one, two = (parse_polyco(text).starts_s(10**10, 9, MIDNIGHT) for text in (apart, touching))
    assert np.array_equal(one, two)


def test_a_real_polycos_phases_are_pints(real_data):
    assert_agrees_with_pint((real_data / "ephemerides/vela.polyco").read_text())


def test_a_predictors_zeroth_coefficient_is_halved_on_each_axis():
    spin = parse_predictor(PREDICTOR)
    constant = (Decimal("40000000001.123456789") / 2 - Decimal("0.125")) / 2 - 2
    turn = spin.turn_at(Epoch(MJD, 4000.0))
    x = Decimal(spin.starts_s(turn, 1, MIDNIGHT)[0]) / 2700 - 1
    phase = constant + Decimal("30204.4") * x + Decimal("0.01") * (2 * x * x - 1)
    assert turn > 1e10
    assert abs(phase - turn) < 1e-9


def test_a_real_predictors_segments_agree_where_they_overlap(real_data):
    spin = parse_predictor((real_data / "ephemerides/J0437-t2pred.dat").read_text())
    steps = [
        earlier.turn - later.turn + earlier.phase(time) - later.phase(time)
        for earlier, later in pairwise(spin.segments)
        if earlier.end.seconds_since(later.start) > 0
        for time in (later.start, earlier.end)
    ]
    assert len(spin.segments) == 27
    assert len(steps) >= 50
    # In two segments tempo2's own fit rings, with last terms of 7e-5 turns. Each has two joins.
    assert np.count_nonzero(np.abs(steps) > 1e-6) == 8
    assert np.abs(steps).max() < 1e-4


@given(st.integers(-3000, 130_000), st.integers(0, 50_000), st.floats(-1, 1), st.integers(0, 900))
def test_rotations_follow_on_through_steps_gaps_and_ends(first, count, step, gap_s):
    spin = parse_polyco(BENT + polyco(3600 + gap_s, 60, phase=step + 1000))
    first += 10**10
    starts_s = spin.starts_s(first, count + 2, MIDNIGHT)
    assert np.abs(np.diff(starts_s) * F0_HZ - 1).max() < 0.501
    assert np.array_equal(starts_s[count:], spin.starts_s(first + count, 2, MIDNIGHT))
    assert spin.turn_at(MIDNIGHT.after(starts_s[count] + 1e-6)) == first + count


@pytest.mark.parametrize("text", [BENT + polyco(3600, 60), PREDICTOR])
def test_a_file_cut_anywhere_is_refused_or_gives_its_whole_segments(text, tmp_path):
    def first_start_s(length):
        (path := tmp_path / "cut").write_text(text[:length])
        return read_ephemeris(path, "", MIDNIGHT).spin.starts_s(10**10 + 100, 1, MIDNIGHT)

    whole, refused = first_start_s(None), 0
    for length in range(len(text)):
        try:
            assert first_start_s(length) == whole
        except InputError:
            refused += 1
    assert refused > 0.8 * len(text)


@pytest.mark.parametrize("text", [BENT, PREDICTOR])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_is_known_by_its_content_however_it_was_saved(text, encoding, tmp_path):
    (clean := tmp_path / "a").write_text(text)
    saved = "# For tonight\n\n" + text.lower().replace("  ", "\t")
    (other := tmp_path / "b.par").write_text(saved, encoding, newline="\r\n")
    one, two = (read_ephemeris(path, "", MIDNIGHT).spin for path in (clean, other))
    assert one.starts_s(10**10, 1, MIDNIGHT) == two.starts_s(10**10, 1, MIDNIGHT)


@pytest.mark.parametrize(
    ("text", "site", "words"),
    [
        (polyco(0, 60, site="-1"), "", "is for the barycentre"),
        (PREDICTOR.replace("PKS", "@"), "parkes", "is for the barycentre"),
        (BENT, "barycentre", "is for a telescope"),
        (BENT + polyco(3600, 60, site="@"), "", "mixes the sites"),
        (BENT + polyco(3600, 60, name="0437-4715"), "", "2 pulsars"),
        (polyco(0, 60, terms=(0, 0, 1e3)), "", "damaged"),
        (polyco(0, 60, f0_hz=0), "", "makes no sense"),
        (PREDICTOR.replace("0.02", "nan"), "", "where a number should"),
        (PREDICTOR.replace("TIME 3", "TIME 99999999999"), "", "makes no sense"),
        ("mjd,flux\n1,2\n", "", "not a TEMPO polyco"),
    ],
)
def test_an_unfit_file_is_refused_with_the_cause(text, site, words, tmp_path):
    (path := tmp_path / "ephemeris").write_text(text)
    with pytest.raises(InputError, match=f"ephemeris: .*{words}"):
        read_ephemeris(path, site, MIDNIGHT)
