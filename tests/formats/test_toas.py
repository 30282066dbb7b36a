"""tempo2's files: TOAs, a starting model, and the residuals of general2."""

import numpy as np
import pytest

from monitor.ephemeris.spin_parameters import read_starting_model
from monitor.errors import InputError
from tests.formats.writers import read
from tests.timing.nights import F0_HZ, F1_HZ_S, MJD, PAR

TIM = """FORMAT 1
MODE 1
C a.ar 1400.0 57000.1 1.0 pks
# A comment
b.ar 1400.0 57001.500000000000001 2.0 pks -fe multi -snr -3
 c.ar 1401.5 57000.25 3.0 7 -fe multi
SKIP
d.ar 1400.0 57002.0 1.0 pks
NOSKIP
EFAC 2
TIME -1
INCLUDE more/other.tim
END
e.ar 1400.0 57009.0 1.0 pks
"""
GENERAL2 = """This program comes with ABSOLUTELY NO WARRANTY.
RMS pre-fit residual = 517.166 (us), RMS post-fit residual = 32.872 (us)
Starting general2 plugin
57000.125 -1.5e-05 4.5
57001.25 2.5e-05 5.5
57003.5 0.00012 6.5
Finished general2 plugin
"""


def written(path, text):
    path.parent.mkdir(exist_ok=True)
    path.write_text(text)
    return path


def test_commands_comments_flags_and_included_files_are_heeded(tmp_path):
    written(tmp_path / "more/other.tim", "FORMAT 1\nf.ar 843.0 57003.0 5.0 mo -to 0.25\n")
    recording = read(written(tmp_path / "a.tim", TIM))
    [chunk] = recording.chunks()
    assert chunk.mjd.tolist() == [57000.25, 57001.5, 57003.0]
    assert chunk.toas["remainder_s"] == pytest.approx([0, 86400e-15, 0.25], abs=1e-13)
    assert chunk.error_s * 1e6 == pytest.approx([3, 2, 5])
    sites = [recording.frame.systems[i].site.code for i in chunk.toas["system"]]
    assert sites == ["pks", "pks", "mo"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("INCLUDE gone.tim", "line 2 includes gone.tim, which is not there"),
        ("INCLUDE a.tim", "which includes it"),
        ("a.ar 1400.0 5700O.5 1.0 pks", "line 2 has '5700O.5' for the MJD"),
        ("a.ar 1400.0 57000.5", "line 2 is neither"),
        ("C only this", "no TOA"),
        ("INCLDE b.tim", "line 2 is neither"),
        ("EFAC", "line 2 lacks the number that EFAC needs"),
        ("T2EFAC -be 2", "line 2 lacks the number that T2EFAC needs"),
        ("EFAC -2", "line 2 gives EFAC a value below 0"),
        ("a.ar 1400.0 57000.5 1.0 pks -padd half", "line 2 has 'half' for -padd"),
        ("a.ar 1400.0 7000.5 1.0 pks", "line 2 has 7000.5 for the MJD"),
    ],
)
def test_a_bad_line_is_named(tmp_path, line, cause):
    with pytest.raises(InputError, match=cause):
        read(written(tmp_path / "a.tim", f"FORMAT 1\n{line}\n"))


@pytest.mark.parametrize("lines", [slice(None), slice(3, 6)], ids=["with its log", "bare"])
def test_general2s_columns_are_told_apart(tmp_path, lines):
    text = "".join(GENERAL2.splitlines(keepends=True)[lines])
    [chunk] = read(written(tmp_path / "residuals.txt", text)).chunks()
    assert chunk.mjd.tolist() == [57000.125, 57001.25, 57003.5]
    assert chunk.residual_s == pytest.approx([-1.5e-5, 2.5e-5, 1.2e-4])
    assert chunk.error_s * 1e6 == pytest.approx([4.5, 5.5, 6.5])


def test_a_starting_model_has_the_glitches_before_it_and_is_in_tdb(tmp_path):
    glitches = f"GLEP_1 {MJD + 5}\nGLF0_1 1D-5\nGLEP_2 {MJD + 20}\nGLF0_2 3e-5\n"
    model = read_starting_model(written(tmp_path / "a.par", PAR + glitches), MJD + 10)
    assert 1 / model.period_s == pytest.approx(F0_HZ + F1_HZ_S * 864_000 + 1e-5, abs=1e-12)
    assert model.position == pytest.approx((128.83588, -45.17635), abs=1e-6)
    tcb = read_starting_model(written(tmp_path / "b.par", PAR.replace("TDB", "TCB")), None)
    assert 1 / tcb.period_s / F0_HZ - 1 == pytest.approx(1.5505e-8, rel=1e-4)


def test_ecliptic_coordinates_give_the_same_position(tmp_path):
    from astropy.coordinates import SkyCoord

    sky = SkyCoord(128.83588, -45.17635, unit="deg").barycentricmeanecliptic
    rest = "".join(line for line in PAR.splitlines(True) if line[:3] not in ("RAJ", "DEC"))
    path = written(tmp_path / "a.par", f"{rest}ELONG {sky.lon.deg}\nELAT {sky.lat.deg}\n")
    assert np.allclose(read_starting_model(path, None).position, (128.83588, -45.17635), 0, 1e-5)
