"""Archives and TOAs of a simulated observation, as the real PSRCHIVE writes and rewrites them."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from monitor import api
from monitor.errors import InputError
from monitor.formats.template import read_template
from tests.formats.backends import DM, FULL_NULLS, NBIN, replayed, sky, two_hands
from tests.formats.polarised import coherence, polarised_sky
from tests.formats.writers import PERIOD_S, START_MJD, read

pytestmark = pytest.mark.slow

# The pulse is at phase 0.45 in the top channel. It leaves its row below 1300 MHz.
CROSSING, WITHIN = 1551 - 50.0 * np.arange(8), 1551 - 25.0 * np.arange(8)
ROWS = 190


@pytest.fixture
def run(program, tmp_path):
    return lambda command: program(*shlex.split(command), cwd=tmp_path)


@pytest.fixture
def archive(run, tmp_path):
    """Write `a.ar`, run some commands beside it, and give its path."""

    def write(*commands, mhz=CROSSING, dspsr_k=False, weights=None, polarised=False, products=None):
        flux = sky(ROWS, strength=6, mhz=mhz, dm=0 if dspsr_k else DM)
        flux = two_hands(flux) if polarised else flux[:, None]
        flux = flux if products is None else products
        np.savez(
            tmp_path / "a.npz",
            flux=np.moveaxis(flux.reshape(ROWS, NBIN, -1, len(mhz)), 1, -1),
            weights=np.ones((ROWS, len(mhz))) if weights is None else weights,
            mhz=mhz,
            dm=DM,
            dedispersed=dspsr_k,
            period_s=PERIOD_S,
            start_mjd=START_MJD,
        )
        run(
            f"python -I {shlex.quote(str(Path(__file__).with_name('write_archive.py')))} a.npz a.ar"
        )
        for command in commands:
            run(command)
        return tmp_path / "a.ar"

    return write


def zapped_at_random():
    """One channel of each pair, in half of the rows."""
    choices = np.array([[1, 1], [1, 1], [0, 1], [1, 0]])
    return choices[np.random.default_rng(3).integers(4, size=(ROWS, 4))].reshape(ROWS, 8)


@pytest.mark.parametrize(
    ("commands", "keys"),
    [
        ([], {}),
        ([], {"mhz": CROSSING[::-1]}),
        (["pam -m -S a.ar"], {"polarised": True}),
        (["pam -m -p -b 2 a.ar"], {"polarised": True}),
        (["pam -m -r 0.3 a.ar"], {}),
        (["pam -m -D a.ar", "pam -m --DD a.ar"], {}),
        (["pam -m --reverse_freqs a.ar"], {}),
        (["paz -m -z 2 -w 30 a.ar"], {}),
        (["pam -m -D a.ar"], {"mhz": WITHIN}),
        (["pam -m -Fp a.ar"], {"mhz": WITHIN, "polarised": True}),
        (["paz -m -z '0 1 2 5' a.ar", "pam -m -f 2 a.ar"], {"mhz": WITHIN}),
        (["paz -m -z '1 3 4' a.ar", "pam -m --setnchn 2 a.ar"], {"mhz": WITHIN}),
        (["pam -m -f 2 a.ar"], {"mhz": WITHIN, "weights": zapped_at_random()}),
        (["pam -m -F a.ar"], {"mhz": WITHIN, "weights": zapped_at_random()}),
        (["pam -m -F a.ar"], {"dspsr_k": True}),
        (["pam -m -D a.ar"], {"dspsr_k": True}),
        (["pam -m --DD a.ar"], {"dspsr_k": True}),
        (["paz -m -z '1 4' a.ar", "pam -m -f 2 a.ar"], {"dspsr_k": True}),
    ],
    ids=lambda value: "; ".join(value),
)
def test_what_leaves_the_pulses_apart_gives_the_nulls_and_no_warning(
    archive, caplog, commands, keys
):
    assert replayed(archive(*commands, **keys)) == FULL_NULLS
    assert not caplog.messages


@pytest.mark.parametrize(
    ("commands", "warning"),
    [
        (["pam -m -D a.ar"], "`pam -D` dedispersed it .* undone"),
        (["pam -m -f 2 a.ar"], "`pam -f 2` dedispersed and averaged .* left out"),
        (["pam -m -D a.ar", "pam -m -f 2 a.ar"], "`pam -f 2` .* left out"),
        (["pam -m -D -a Timer a.ar", "psrconv -m -o PSRFITS a.ar"], "PSRCHIVE dedispersed it"),
    ],
)
def test_pulses_that_were_mixed_are_parted_again(archive, caplog, commands, warning):
    assert replayed(archive(*commands)) == FULL_NULLS
    [message] = caplog.messages
    assert re.search(warning, message)


@pytest.mark.parametrize("commands", [["pam -m -F a.ar"], ["pam -m -D a.ar", "pam -m -Fp a.ar"]])
def test_pulses_that_were_mixed_for_good_get_a_warning(archive, caplog, commands):
    assert replayed(archive(*commands)) != FULL_NULLS
    [message] = caplog.messages
    assert re.search(r"`pam -F.*` dedispersed .* fills in nulls.*dspsr -s -K", message)


def test_a_file_for_each_pulse_may_have_its_own_frequencies(archive, tmp_path, run):
    archive("pam -m -f 2 a.ar", "psrsplit -n 1 a.ar", mhz=WITHIN, weights=zapped_at_random())
    paths = sorted(tmp_path.glob("a.0*.ar"))
    assert len(paths) == ROWS
    assert replayed(paths) == FULL_NULLS
    run(f"psradd -o joined.ar {' '.join(path.name for path in paths[::-1])}")
    assert replayed(tmp_path / "joined.ar") == FULL_NULLS


def test_a_file_for_each_mixed_pulse_gets_one_warning(archive, tmp_path, caplog):
    archive("pam -m -F -x '0 9' a.ar", "psrsplit -n 1 a.ar")
    replayed(list(tmp_path.glob("a.0*.ar")))
    assert caplog.text.count("fills in nulls") == 1


def test_parts_of_the_band_may_be_joined_around_a_hole(archive, tmp_path, run):
    archive("psrsplit -c 2 a.ar")
    first, _, *others = sorted(path.name for path in tmp_path.glob("a.0*.ar"))
    run(f"psradd -R -o joined.ar {first} {' '.join(others)}")
    assert replayed(tmp_path / "joined.ar") == FULL_NULLS


def test_the_command_given_for_a_timer_archive_makes_one_that_is_read(archive, cli, run, tmp_path):
    path = archive("psrconv -m -o Timer a.ar")
    message = cli("replay", path, "--out", tmp_path / "out", fails=True).stderr
    run(re.search(r"`(psrconv .*)`", message)[1])
    assert replayed(tmp_path / "a.rf") == FULL_NULLS


def test_summed_rotations_are_refused_but_make_a_template(archive):
    path = archive("paz -m -z '1 4' a.ar", "pam -m -T -f 2 a.ar")
    with pytest.raises(InputError, match="sums 190 rotations"):
        read(path)
    profile = read_template(path)
    assert np.count_nonzero(profile > profile.max() / 2) <= 6


def test_pats_toas_are_read_in_each_format(archive, run, tmp_path):
    archive("pam -m -F a.ar", "pam -T -e std a.ar", dspsr_k=True)

    def toas(form):
        (path := tmp_path / "a.tim").write_text(run(f"pat -s a.std -f '{form}' a.ar"))
        return next(read(path).chunks())

    for form in ("tempo2", "tempo2 IPTA", "tempo2 i r", "parkes", "princeton"):
        turns = (toas(form).mjd - START_MJD) * 86400 / PERIOD_S
        assert np.median(np.abs(turns - np.arange(ROWS) - np.median(turns % 1))) < 1e-3


@pytest.mark.parametrize(
    ("commands", "dump", "keys"),
    [
        (["pam -m -F a.ar"], "pdv -t", {"mhz": WITHIN}),
        (["pam -m -F a.ar"], "psrtxt", {"mhz": WITHIN, "polarised": True}),
        ([], "pdv -tAKF", {"mhz": WITHIN}),
        ([], "psrtxt2", {"dspsr_k": True}),
        ([], "pdv -tG", {}),
        (["paz -m -z 2 -w 30 a.ar"], "pdv -tAw", {}),
        (["pam -m -f 2 a.ar"], "pdv -tA", {"mhz": WITHIN, "weights": zapped_at_random()}),
    ],
)
def test_text_dumps_give_the_nulls(archive, run, tmp_path, commands, dump, keys):
    archive(*commands, **keys)
    (tmp_path / "a.txt").write_text(run(f"{dump} a.ar"))
    assert replayed(tmp_path / "a.txt") == FULL_NULLS


def test_a_dump_of_a_file_for_each_pulse_is_one_recording(archive, run, tmp_path):
    archive("pam -m -F a.ar", "psrsplit -n 1 a.ar", mhz=WITHIN)
    pulses = " ".join(sorted(path.name for path in tmp_path.glob("a.*.ar")))
    for dump in ("pdv -t", "pdv -tA"):
        (tmp_path / "a.txt").write_text(run(f"{dump} {pulses}"))
        assert replayed(tmp_path / "a.txt") == FULL_NULLS
    assert read(tmp_path / "a.txt").start_mjd == pytest.approx(START_MJD, abs=1e-6)


def test_a_dump_makes_the_archives_template_but_not_if_it_is_dispersed(archive, run, tmp_path):
    path, text = archive("pam -m -D a.ar"), tmp_path / "a.txt"
    for dump in ("pdv -tFTp", "pdv -tA"):
        text.write_text(run(f"{dump} a.ar"))
        assert np.corrcoef(read_template(text), read_template(path))[0, 1] > 0.999
    run("pam -m --DD a.ar")
    text.write_text(run("pdv -t a.ar"))
    with pytest.raises(InputError, match="not dedispersed; print it with `pdv -tFTp`"):
        read_template(text)
    with pytest.raises(InputError, match="does not give their frequencies; print it with `pdv -tA"):
        read(text)


@pytest.mark.parametrize(
    ("basis", "commands"),
    [
        ("linear", []),
        ("linear", ["pam -m -S a.ar"]),
        ("linear", ["pam -m -R 100 a.ar"]),
        ("linear", ["pam -m -D -f 2 a.ar"]),
        ("linear", ["pam -m -F a.ar"]),
        ("circular", []),
        ("circular", ["pam -m -S a.ar"]),
    ],
)
def test_the_linear_fraction_is_psrchives_own(archive, run, tmp_path, basis, commands):
    products = coherence(polarised_sky(ROWS, strength=30, mhz=WITHIN, rm=100), basis)
    header = f"psredit -m -c rm=100,rcvr:basis={basis[:3]} a.ar"
    path = archive(header, *commands, mhz=WITHIN, products=products)
    api.replay(path, tmp_path / "out")
    ours = api.load_table(tmp_path / "out", "pulses").dropna(subset="linear_fraction")
    assert len(ours) > 180

    sums = run("psrstat -Qq -j 'FT,state Stokes' -c sumI,sumL a.ar")
    total, linear = map(float, re.findall(r"\((\S+?)\+-", sums))
    assert ours["linear_fraction"].median() == pytest.approx(linear / total, abs=0.01)

    run("pam -m -FS a.ar")
    bins = np.loadtxt(run("pdv -tlK a.ar").splitlines()).reshape(ROWS, NBIN, -1)
    profile = bins[..., 3].mean(axis=0)
    on_pulse = bins[ours["pulse"]][:, profile > profile.max() / 10]
    theirs = np.average(on_pulse[..., 7], axis=1, weights=on_pulse[..., 3])
    np.testing.assert_allclose(ours["linear_fraction"], theirs, atol=0.03)
