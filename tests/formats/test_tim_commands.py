"""Each command, flag and layout of a file of simulated TOAs, and tempo2's own reading of them."""

import re
from decimal import Decimal
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import monitor
from monitor.formats.joining import open_observation
from monitor.formats.recording import ReadOptions
from monitor.ingest.arrivals import verdicts_of
from monitor.settings.schema import PulsarSettings
from tests.formats.writers import read

FILES = Path(__file__).with_name("toas")
PAR = FILES / "before.par"
PERIOD_S = 1 / 11.1832
DM = 67.97
MJD = 60300.5
DELAY_S = 1 / 2.41e-4 / 3100**2
"""The dispersion delay of a DM of 1, at the frequency of these TOAs."""
TEXT_MJD = "60300.5000000000000"


def toa(flags="", name="a.ar", site="pks", mhz=3100.0, mjd=TEXT_MJD):
    return f"{name} {mhz} {mjd} 3.0 {site} {flags}\n"


def princeton(site="7", dm=""):
    return f"{site:15}{'3100.000':>9}{TEXT_MJD:>20}{'3.00':>9}{dm:>25}".rstrip() + "\n"


def parkes(turns="0.00"):
    return f" {'a.ar 0 0':24}{'3100.0000'}{TEXT_MJD:>21}{turns:>8}{'3.00':>8}{'7':>9}\n"


class Case(NamedTuple):
    text: str
    toas: list[tuple[float, float]]
    """How much later each TOA is than a plain one, in seconds, and its error in microseconds."""
    included: str = ""
    header: str = "FORMAT 1\n"


PLAIN = 0, 3
INCLUDE = "INCLUDE b.tim\n"
LATER = toa("-to 0.01")
CASES = {
    "END ends only its file": Case(INCLUDE + toa(), [PLAIN], "END\n" + LATER),
    "SKIP ends with its file": Case(INCLUDE + toa(), [PLAIN], "SKIP\n" + LATER),
    "commands do not leak out": Case(
        INCLUDE + toa(), [PLAIN, (1, 6)], "TIME 1\nEFAC 2\n" + toa() + "FMAX 9\nESET 9\n"
    ),
    "commands do not leak in": Case("TIME 1\nEFAC 2\n" + INCLUDE + toa(), [PLAIN, (1, 6)], toa()),
    "SKIP hides commands": Case("SKIP\nTIME 1\nEND\n" + INCLUDE + "NOSKIP\n" + toa(), [PLAIN]),
    "TIME adds up": Case("TIME 1 for the clock\ntime -0.25\n" + toa(), [(0.75, 3)]),
    "EQUAD comes before EFAC": Case("EFAC 2\nEQUAD 4\n" + toa(), [(0, 10)]),
    "SIGMA drops EQUAD": Case("EFAC 2\nEQUAD 4\nSIGMA 7\n" + toa(), [(0, 14)]),
    "ESET": Case("EFAC 2\nESET 11\n" + toa() + "ESET -1\n" + LATER, [(0, 11), (0.01, 6)]),
    "EFLOOR": Case("ESET 1\nEFLOOR 2\n" + toa(), [(0, 2)]),
    "EMAX is of the scaled error": Case("EMAX 5\n" + toa() + "EFAC 2\n" + LATER, [PLAIN]),
    "EMIN is of the scaled error": Case("EMIN 5\n" + LATER + "EFAC 2\n" + toa(), [(0, 6)]),
    "FMIN and FMAX": Case(
        "FMIN 4000\n" + LATER + "FMIN -1\nFMAX 9\n" + LATER + "FMAX -1\n" + toa(), [PLAIN]
    ),
    "T2EQUAD and T2EFAC reach back and out": Case(
        toa("-be x") + LATER + INCLUDE,
        [(0, 100), (0.01, 30)],
        "T2EFAC -be x 2\nT2EQUAD -be x 4\nGLOBAL_EFAC 10\n",
    ),
    "INFO is the flag -i": Case("T2EFAC -i 3 2\nINFO 3\n" + INCLUDE, [(0, 6)], toa()),
    "PHASE, JUMP and -pn move nothing": Case(
        toa() + "PHASE 1\nJUMP\n" + toa("-pn 5 -to 1"), [PLAIN, (1, 3)]
    ),
    "-padd": Case(toa("-padd -0.25"), [(-PERIOD_S / 4, 3)]),
    "-padd of many turns": Case(toa("-padd 1000.25"), [(PERIOD_S / 4, 3)]),
    "-radd": Case(toa("-radd 0.01"), [(0.01, 3)]),
    "offsets add up": Case(toa("-to 0.01 -to 0.02 -addsat -1"), [(-0.97, 3)]),
    "-dmo": Case(toa("-dmo 2"), [(-2 * DELAY_S, 3)]),
    "-dm": Case(toa("-dmo 5 -dm 60 -dmo 1"), [((DM - 61) * DELAY_S, 3)]),
    "@ is dedispersed": Case(toa("-dmo 2", site="@"), [(DM * DELAY_S, 3)]),
    "bat is dedispersed": Case(toa(site="BAT"), [(DM * DELAY_S, 3)]),
    "I and C strike out": Case(f"I {LATER}I{LATER}C{LATER}c {LATER}{toa(name=' Ib')}", [PLAIN]),
    "names like commands": Case(toa(name="end") + toa("-to 1", name="c"), [PLAIN, (1, 3)]),
    "Princeton": Case(
        princeton() + "TIME 1\n" + princeton(dm="2.0") + princeton("C", "0.0") + princeton("c"),
        [PLAIN, (1 - 2 * DELAY_S, 3)],
        header="",
    ),
    "Parkes": Case(
        parkes() + parkes("0.25") + "C" + parkes("0.1")[1:],
        [PLAIN, (PERIOD_S / 4, 3)],
        header="",
    ),
}


def written(path, text):
    path.write_text(text)
    return path


def file_of(case, folder):
    written(folder / "b.tim", case.header + case.included)
    return written(folder / "a.tim", case.header + case.text)


def corrected(path):
    """Return the seconds after MJD at an infinite frequency, and the errors in microseconds."""
    [chunk] = read(path).chunks()
    verdicts = verdicts_of(chunk, None, PulsarSettings(period=PERIOD_S, dm=DM))
    times_s = (verdicts["mjd"] - MJD) * 86400 + verdicts["arrival_s"]
    return times_s, verdicts["arrival_error_s"] * 1e6


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_each_toa_has_its_time_and_its_error(case, tmp_path):
    times_s, errors_us = corrected(file_of(case, tmp_path))
    assert times_s + DM * DELAY_S == pytest.approx([late_s for late_s, _ in case.toas], abs=1e-9)
    assert errors_us == pytest.approx([error_us for _, error_us in case.toas])


@pytest.mark.slow
@pytest.mark.parametrize("scales_all", [False, True], ids=["local commands", "GLOBAL_EFAC"])
def test_tempo2_finds_the_same_phases_and_errors(scales_all, program, tmp_path):
    """tempo2 reads each case, and after it the monitor's reading written as plain TOAs."""
    names = [name for name, case in CASES.items() if ("GLOBAL" in case.included) == scales_all]
    text = "FORMAT 1\n"
    errors_us = []
    for index, name in enumerate(names):
        (folder := tmp_path / str(index)).mkdir()
        path = file_of(CASES[name], folder)
        site = read(path).frame.systems[0].site.code
        times_s, own_us = corrected(path)
        errors_us.append(own_us)
        text += f"INCLUDE {index}/a.tim\nINFO -1\n"
        text += "".join(
            toa("", "ours", site, 0, Decimal(MJD) + Decimal(s) / 86400) for s in times_s
        )
    said = program(
        *("tempo2", "-nofit", "-f", PAR, written(tmp_path / "all.tim", text)),
        *("-nobs", 1000, "-output", "general2", "-s", r"row {file} {sat} {pre} {err}\n"),
    )
    rows = (line.split()[1:] for line in said.splitlines() if line.startswith("row "))
    runs = [
        np.array(sorted(row[-3:] for row in run), float)
        for _, run in groupby(rows, lambda row: row[0] == "ours")
    ]
    for name, theirs, ours, own_us in zip(names, runs[::2], runs[1::2], errors_us, strict=True):
        assert theirs[:, 2] == pytest.approx(own_us), name
        turns = (theirs[:, 1] - ours[:, 1]) / PERIOD_S
        # The monitor leaves out the Doppler shift of the frequency, worth 2.7 microseconds here.
        assert np.abs(turns - turns.round()).max() * PERIOD_S < 4e-6, name


def test_itoas_dm_column_is_a_dm_as_tempo_defines_it(tmp_path):
    line = f"0835-45  {TEXT_MJD}123.45{'3100.0000':>11}{'2.0':>10}  PK\n"
    times_s, errors_us = corrected(written(tmp_path / "a.tim", line))
    assert times_s == pytest.approx([-(DM + 2) * DELAY_S], abs=1e-9)
    assert errors_us == pytest.approx([123.45])


SAVED = {
    "CRLF and BOM": lambda text: "\ufeff" + text.replace("\n", "\r\n"),
    "trailing blanks": lambda text: text.replace("\n", " \t \n\n"),
    "single spaces": lambda text: re.sub(" +", " ", text),
    "no last newline": str.rstrip,
    "tabs": lambda text: "".join("\t".join(line.split()) + "\n" for line in text.splitlines()),
}


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
@pytest.mark.parametrize("name", ["-padd", "commands do not leak in", "Princeton", "Parkes"])
def test_a_file_as_people_save_it_gives_the_same_toas(name, save, tmp_path):
    clean = corrected(file_of(CASES[name], tmp_path))
    for path in tmp_path.glob("*.tim"):
        path.write_bytes(save(path.read_text()).encode())
    assert np.array_equal(corrected(tmp_path / "a.tim"), clean)


def test_a_name_that_strikes_its_toa_out_is_warned_of(tmp_path, caplog):
    read(written(tmp_path / "a.tim", "FORMAT 1\n" + toa() + toa(name="IAR_1.ar")))
    assert "leaving out the TOAs whose lines begin with I" in caplog.text


def test_a_pair_of_jumps_reaches_across_included_files(tmp_path):
    case = Case(toa() + "JUMP\n" + INCLUDE + toa("-to 2"), [], toa("-to 1") + "JUMP\n")
    recording = read(file_of(case, tmp_path))
    names = [recording.frame.systems[i].name for i in next(recording.chunks()).toas["system"]]
    assert names == ["pks", "pks jump1", "pks"]


def test_joined_files_keep_toas_of_one_instant_and_give_their_median_frequency(tmp_path):
    bands_mhz = [(0,), (0, 1300, 1400, 1410), (1410, 1500, 1600)]
    paths = [
        written(
            tmp_path / f"{n}.tim",
            "FORMAT 1\n" + "".join(toa(mhz=mhz) for mhz in band),
        )
        for n, band in enumerate(bands_mhz)
    ]
    assert [read(path).frame.mhz for path in paths] == [None, 1400, 1500]
    joined = open_observation(paths, ReadOptions(PERIOD_S))
    assert next(joined.chunks()).toas["mhz"].tolist() == [0, 1300, 1400, 1410, 1500, 1600]
    assert joined.frame.mhz == 1410
    two_bands = "FORMAT 1\n" + toa(mhz=700) + toa(mhz=1400)
    assert read(written(tmp_path / "two.tim", two_bands)).frame.mhz is None


@pytest.mark.parametrize("name", ["end_in_include.tim", "padd.tim", "princeton.tim"])
def test_the_one_simulated_glitch_is_found_and_nothing_else(name, tmp_path):
    monitor.replay(FILES / name, tmp_path, settings={"pulsar.ephemeris": PAR})
    assert len(monitor.load_table(tmp_path, "toas")) == 100
    assert monitor.load_table(tmp_path, "phase_steps").empty
    sizes = monitor.load_table(tmp_path, "alerts")["delta_nu_over_nu"]
    assert [sizes.min(), sizes.max()] == pytest.approx([1.4e-6] * 2, rel=0.02)
