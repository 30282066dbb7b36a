import bz2
import gzip
import lzma
import tarfile
import tempfile
import zipfile
import zlib

import numpy as np
import pandas as pd
import pytest

from monitor.errors import InputError
from monitor.formats.joining import open_observation
from monitor.formats.listing import is_companion
from monitor.formats.template import read_template
from tests.formats.writers import (
    OPTIONS,
    PERIOD_S,
    START_MJD,
    WRITERS,
    flux_of,
    noise,
    read,
    write_csv,
    write_npy,
)


def compressed(path, module=gzip, suffix=".gz"):
    packed = path.with_name(path.name + suffix)
    packed.write_bytes(module.compress(path.read_bytes()))
    path.unlink()
    return packed


@pytest.mark.parametrize("name", [name for name in WRITERS if name not in ("a.npz", "a.csv.gz")])
def test_any_format_may_be_gzipped_and_keeps_the_header_beside_it(tmp_path, name):
    path = compressed(WRITERS[name](tmp_path / name, noise()))
    recording = read(path)
    assert np.array_equal(flux_of(recording).ravel(), noise().ravel())
    assert (recording.path, recording.start_mjd) == (path, START_MJD)
    assert [file for file in tmp_path.iterdir() if not is_companion(file)] == [path]


@pytest.mark.parametrize("module", [bz2, lzma])
def test_so_it_may_be_by_bzip2_or_xz(tmp_path, module):
    path = compressed(write_csv(tmp_path / "a.csv", noise()), module, ".z")
    assert np.array_equal(flux_of(read(path)), noise())


def test_or_be_alone_in_a_zip_archive(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(write_csv(tmp_path / "a.csv", noise()), "night/a.csv")
    assert np.array_equal(flux_of(read(tmp_path / "a.zip")), noise())


def test_a_template_may_be_too(tmp_path):
    np.savetxt(tmp_path / "a.txt.gz", noise()[0])
    assert np.array_equal(read_template(tmp_path / "a.txt.gz"), noise()[0])


def test_many_files_are_one_observation_and_leave_nothing_behind(tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    flux = noise(40)
    paths = [
        compressed(
            write_npy(tmp_path / f"{n}.npy", flux[n : n + 4], START_MJD + n * PERIOD_S / 86400)
        )
        for n in range(0, 40, 4)
    ]
    assert np.array_equal(flux_of(open_observation(paths, OPTIONS)), flux)
    assert not list(scratch.iterdir())


def test_a_file_that_is_written_anew_is_unpacked_anew(tmp_path):
    for flux in (noise(), noise(7)):
        assert np.array_equal(flux_of(read(compressed(write_npy(tmp_path / "a.npy", flux)))), flux)


def test_an_error_within_names_the_users_file(tmp_path):
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"time,flux\n1,high\n2,3\n"))
    with pytest.raises(InputError, match=f"^{tmp_path}/a.gz: line 2 has 'high'"):
        read(tmp_path / "a.gz")


def test_a_wrong_checksum_is_refused(tmp_path):
    path = compressed(write_npy(tmp_path / "a.npy", noise()))
    path.write_bytes(path.read_bytes()[:-8] + bytes(8))
    with pytest.raises(InputError, match="damaged"):
        read(path)


def test_a_tar_file_is_not_taken_for_the_text_in_it(tmp_path):
    with tarfile.open(tmp_path / "a.tar.gz", "w:gz") as archive:
        archive.add(write_csv(tmp_path / "a.csv", noise()), "a.csv")
    with pytest.raises(InputError, match=r"tar .*; unpack it"):
        read(tmp_path / "a.tar.gz")


def test_a_gigabyte_of_zeros_is_refused_long_before_its_end(tmp_path):
    packer = zlib.compressobj(wbits=31)
    start = packer.compress(bytes(1 << 24)) + packer.flush(zlib.Z_FULL_FLUSH)
    more = packer.compress(bytes(1 << 24)) + packer.flush(zlib.Z_FULL_FLUSH)
    # What follows the first gigabyte would not unpack, so to reach it is to fail.
    (tmp_path / "a.gz").write_bytes(start + 63 * more + b"\xff" * 99)
    with pytest.raises(InputError, match="unpacks past the limit of 256 MiB plus 100 times"):
        read(tmp_path / "a.gz")


@pytest.mark.parametrize("name", ["a.npz", "a.parquet"])
def test_the_limit_holds_for_formats_that_compress_themselves(tmp_path, monkeypatch, name):
    monkeypatch.setattr("monitor.formats.base.limits._FREELY_UNPACKED_BYTES", 0)
    WRITERS[name](tmp_path / name, noise(64, 1024))
    assert flux_of(read(tmp_path / name)).size == 1 << 16
    zeros = np.zeros(1 << 20)
    if name == "a.npz":
        np.savez_compressed(tmp_path / name, zeros)
    else:
        pd.DataFrame({"time": zeros, "flux": zeros}).to_parquet(tmp_path / name)
    with pytest.raises(InputError, match="unpacks past the limit"):
        read(tmp_path / name)
