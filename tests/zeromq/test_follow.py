"""Files that grow, with the folder looked at once after each step of their writer."""

import logging
import os
import shutil
from contextlib import ExitStack

import numpy as np
import pytest

from monitor.formats import ReadOptions
from monitor.records.chunks import Samples
from monitor.zeromq import follow as follow_module
from monitor.zeromq import watch_folder
from monitor.zeromq.follow import follow
from monitor.zeromq.send import noting_pauses
from monitor.zeromq.watch_folder import Folder
from tests.formats.backends import MHZ, NBIN, TSAMP_S, digitise, sky, write_dada, write_filterbank
from tests.formats.writers import START_MJD, flux_of, read, write_npy, write_presto, write_tim

SECOND = round(1 / TSAMP_S)
SERIES = sky(90, [], mhz=MHZ[:1])[:, 0]


class Backend:
    """Writes into the followed folder, and keeps its files open until told otherwise."""

    def __init__(self, folder, stack):
        self.folder = folder
        self.chunks = []
        self._stack = stack
        self._watched = Folder(folder)

    def open(self, name):
        return self._stack.enter_context((self.folder / name).open("wb", buffering=0))

    def run(self, steps, start_mjd=None):
        """Advance the generator `steps` before each look."""
        completed = self._watched.completed
        ended = []

        def look():
            if next(steps, "end") == "end":
                ended.append(True)
            return completed()

        self._watched.completed = look
        options = ReadOptions(0.1, start_mjd=start_mjd)
        for chunk in follow(self._watched, [], options, lambda: len(ended) > 1):
            self.chunks.append(chunk)

    @property
    def count(self):
        return sum(len(chunk.flux) for chunk in self.chunks)

    @property
    def flux(self):
        return np.concatenate([np.asarray(chunk.flux, np.float32) for chunk in self.chunks])

    @property
    def offsets(self):
        return [chunk.offset + each for chunk in self.chunks for each in range(len(chunk.flux))]


@pytest.fixture
def backend(tmp_path, monkeypatch):
    monkeypatch.setattr(watch_folder, "_SETTLED_S", 0)
    monkeypatch.setattr(follow_module, "_LOOK_S", 0)
    monkeypatch.setattr(logging.getLogger("monitor"), "propagate", True)
    (folder := tmp_path / "in").mkdir()
    with ExitStack() as stack:
        yield Backend(folder, stack)


@pytest.fixture
def part(tmp_path):
    """Give the bytes of a SIGPROC file that holds some seconds of SERIES."""

    def write(first_s, stop_s, **fields):
        usual = {"tstart": START_MJD + first_s * SECOND * TSAMP_S / 86400, "tsamp": TSAMP_S}
        flux = SERIES[first_s * SECOND : stop_s * SECOND]
        return write_tim(tmp_path / "part", flux, **usual | fields).read_bytes()

    return write


def grow(backend, source, preallocated=False, reopened=False):
    """Copy a file in pieces that split its header, its samples and its spectra."""
    data = source.read_bytes()
    cuts = [3, 17, 101, *range(len(data) // 7 | 1, len(data), len(data) // 14 * 2 + 1), len(data)]
    path = backend.folder / source.name
    file = backend.open(source.name)
    if preallocated:
        file.truncate(len(data) + (1 << 20))
    if reopened:
        file.close()
    for first, stop in zip([0, *cuts], cuts, strict=False):
        with path.open("r+b") as piece:
            os.pwrite(piece.fileno(), data[first:stop], first)
        yield
    # All has gone out before the file is closed.
    assert backend.count == len(flux_of(read(source)))
    file.close()


def assert_sent_whole(backend, source):
    recording = read(source)
    first = next(recording.chunks())
    assert np.array_equal(backend.flux, flux_of(recording))
    assert backend.offsets == list(range(backend.count))
    assert (backend.chunks[0].mjd, backend.chunks[0].seconds) == (first.mjd, first.seconds)


def spectra(nbits, nchan):
    flux = sky(40, [], mhz=MHZ[:nchan])
    # A last byte of zero would wait for more in a preallocated file.
    flux[-1] = 1
    return flux if nbits == 32 else digitise(flux, nbits)


@pytest.mark.parametrize("how", [{}, {"preallocated": True}, {"reopened": True}], ids=str)
@pytest.mark.parametrize(("nbits", "nchan"), [(1, 1), (1, 8), (2, 3), (4, 8), (8, 8), (32, 3)])
@pytest.mark.parametrize("name", ["a.fil", "a.dada"])
def test_a_growing_file_is_sent_as_the_finished_one_is_read(
    backend, tmp_path, name, nbits, nchan, how
):
    source = tmp_path / name
    if name == "a.fil":
        write_filterbank(source, spectra(nbits, nchan), nbits, nchans=nchan, nsamples=100)
    else:
        write_dada(source, spectra(nbits, nchan), nbits, NCHAN=nchan, FILE_SIZE=100)
    backend.run(grow(backend, source, **how))
    assert_sent_whole(backend, source)


@pytest.mark.parametrize("name", ["J1807-0847/GBT_J1807-0847.tim", "crab/parkes_2bit.fil"])
def test_a_real_file_is_followed(backend, real_data, name):
    backend.run(grow(backend, real_data / name))
    assert_sent_whole(backend, real_data / name)


@pytest.mark.parametrize("count", ["0", 100, 10**7])
def test_presto_is_followed_once_its_inf_is_whole_whatever_its_count(
    backend, tmp_path, count, caplog
):
    source = write_presto(tmp_path / "a.dat", SERIES.reshape(-1, NBIN), count)
    text = source.with_suffix(".inf").read_bytes()

    def steps():
        data = backend.open("a.dat")
        data.write(source.read_bytes()[:50_001])
        yield
        info = backend.open("a.inf")
        info.write(text[:-15])  # The sampling time lacks most of its digits.
        yield
        assert backend.count == 0
        info.write(text[-15:])
        yield
        assert backend.count == 12_500
        data.write(source.read_bytes()[50_001:])

    backend.run(steps())
    assert "truncated" not in caplog.text
    assert_sent_whole(backend, source)


def test_unwritten_zeros_do_not_make_coarse_samples_signed(backend, tmp_path):
    source = write_filterbank(tmp_path / "a.fil", spectra(2, 8), 2, nchans=8, signed=1)
    backend.run(grow(backend, source, preallocated=True))
    assert_sent_whole(backend, source)


def test_zeros_within_the_data_are_sent_once_data_follows_them(backend, tmp_path):
    flux = SERIES.copy()
    flux[5000:9000] = 0
    source = write_tim(tmp_path / "a.tim", flux, tsamp=TSAMP_S)
    backend.run(grow(backend, source, preallocated=True))
    assert_sent_whole(backend, source)


def test_a_sign_that_shows_only_later_is_taken_up_with_a_warning(backend, tmp_path, caplog):
    level = np.where(np.arange(len(SERIES)) < 2 * SECOND, -60, 0)
    values = np.rint(level + 5 * SERIES)
    source = write_tim(tmp_path / "a.tim", values, "<i1", tsamp=TSAMP_S)
    backend.run(grow(backend, source))
    assert np.array_equal(backend.flux[-4 * SECOND :], values[-4 * SECOND :])
    assert caplog.text.count("read differently") == 1


def rename(path, file):
    path.rename(path.with_name("b.tim"))
    return file


def move_away(path, file):
    path.rename(path.parent.parent / "done.tim")
    return file


def replace_by_a_copy(path, file):
    shutil.copy(path, path.with_suffix(".tmp")).rename(path)
    file.close()
    return path.open("ab", buffering=0)


def write_again(path, file):
    data = path.read_bytes()
    file.truncate(0)
    os.pwrite(file.fileno(), data, 0)
    return file


@pytest.mark.parametrize(
    ("change", "fields"),
    [(change, {}) for change in (rename, move_away, replace_by_a_copy, write_again)]
    + [(rename, {"tstart": 0.0})],
)
def test_a_file_that_is_renamed_or_replaced_goes_on_where_it_was(backend, part, change, fields):
    def steps():
        data = part(0, 4, **fields)
        file = backend.open("a.tim")
        file.write(data[:20_001])
        yield
        assert backend.count
        with change(backend.folder / "a.tim", file) as changed:
            yield
            changed.write(data[20_001:])

    backend.run(steps(), start_mjd=START_MJD)
    assert np.array_equal(backend.flux, SERIES[: 4 * SECOND])
    assert backend.offsets == list(range(4 * SECOND))


def test_a_file_that_is_truncated_for_a_new_observation_starts_again(backend, part):
    def steps():
        file = backend.open("a.tim")
        file.write(part(0, 2))
        yield
        file.truncate(0)
        yield
        os.pwrite(file.fileno(), part(4, 8), 0)

    backend.run(steps())
    assert backend.offsets == [*range(2 * SECOND), *range(4 * SECOND, 8 * SECOND)]


def test_the_next_file_is_followed_though_the_last_is_left_open(backend, part, caplog):
    def steps():
        first = backend.open("a.tim")
        first.write(part(0, 2))
        yield
        backend.open("b.tim").write(part(2, 4))
        yield
        assert backend.count == 4 * SECOND
        first.close()

    backend.run(steps())
    assert np.array_equal(backend.flux, SERIES[: 4 * SECOND])
    assert "passed over" not in caplog.text


@pytest.mark.parametrize("arrived_bytes", [20, 2000, 20_000])
def test_a_later_file_waits_for_one_that_is_still_being_copied(backend, part, arrived_bytes):
    def steps():
        with backend.open("a.tim") as first:
            first.write(part(0, 4)[:arrived_bytes])
            backend.open("b.tim").write(part(4, 8))
            yield
            first.write(part(0, 4)[arrived_bytes:])

    backend.run(steps())
    assert np.array_equal(backend.flux, SERIES[: 8 * SECOND])


def test_other_formats_wait_until_they_are_complete(backend, tmp_path):
    def steps():
        with backend.open("a.npy") as file:
            file.write(write_npy(tmp_path / "a.npy", SERIES.reshape(-1, NBIN)).read_bytes())
            yield
            assert backend.count == 0

    backend.run(steps())
    assert backend.count == 90


@pytest.mark.parametrize(
    ("fields", "cause"), [({"tstart": 0.0}, "no start time"), ({"nbits": 3}, "3 bits")]
)
def test_a_header_that_is_filled_in_last_is_waited_for_with_a_warning(
    backend, part, fields, cause, caplog, monkeypatch
):
    monkeypatch.setattr(follow_module, "_HEADER_WAIT_S", 0)

    def steps():
        with backend.open("a.tim") as file:
            file.write(part(0, 2, **fields))
            yield
            assert backend.count == 0
            os.pwrite(file.fileno(), part(0, 2), 0)

    backend.run(steps())
    assert np.array_equal(backend.flux, SERIES[: 2 * SECOND])
    assert cause in caplog.text


@pytest.mark.parametrize(
    ("offsets", "idle_s", "warnings"), [((0, 9, 18), -1, 1), ((0, 10), -1, 0), ((0, 9), 600, 0)]
)
@pytest.mark.usefixtures("backend")
def test_a_long_pause_in_unbroken_data_gets_one_warning(caplog, offsets, idle_s, warnings):
    chunks = [Samples(57734, 0.0, offset, TSAMP_S, SERIES[:9], pause_s=-1) for offset in offsets]
    assert len(list(noting_pauses(chunks, idle_s))) == len(chunks)
    assert caplog.text.count("ingest.idle_s") == warnings


def test_lost_data_does_not_hide_what_follows_it_in_a_file_that_ends_in_zeros(backend):
    flux = SERIES.copy()
    flux[2000:20_000] = 0
    flux[21_000:] = 0
    write_tim(backend.folder / "a.tim", flux, tsamp=TSAMP_S)
    backend.run(iter([]))
    assert np.array_equal(backend.flux, flux[:21_000])
