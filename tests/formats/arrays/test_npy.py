import numpy as np
import pytest

from monitor.errors import InputError
from tests.formats.writers import PERIOD_S, Tripwire, cut, flux_of, noise, read, write_npy


@pytest.mark.parametrize("dtype", ["<f2", ">f4", "<f8", "<i2", ">i8"])
@pytest.mark.parametrize("order", "CF")
def test_any_real_dtype_and_order_gives_the_same_flux(tmp_path, dtype, order):
    flux = 8 * noise()
    path = write_npy(tmp_path / "a.npy", flux.astype(dtype, order=order))
    assert np.array_equal(flux_of(read(path)), flux)


def test_axes_of_length_one_are_ignored(tmp_path):
    path = write_npy(tmp_path / "a.npy", noise()[:, None, None, :])
    assert np.array_equal(flux_of(read(path)), noise())


def test_a_bare_array_has_the_default_period_and_no_start(tmp_path):
    np.save(tmp_path / "a.npy", noise())
    recording = read(tmp_path / "a.npy")
    assert (recording.period_s, recording.start_mjd) == (None, None)
    assert next(recording.chunks()).period_s == PERIOD_S


@pytest.mark.parametrize(("scale", "offset"), [(1, 1e12), (1e-60, 0), (1e60, -1e70)])
def test_flux_keeps_its_signal_at_any_scale_and_offset(tmp_path, scale, offset):
    flux = flux_of(read(write_npy(tmp_path / "a.npy", scale * noise() + offset))).astype(float)
    assert np.corrcoef(flux.ravel(), noise().ravel())[0, 1] > 1 - 1e-9


def test_a_truncated_fortran_array_gives_its_whole_rotations(tmp_path):
    path = cut(write_npy(tmp_path / "a.npy", np.asfortranarray(noise())), 16)
    assert np.array_equal(flux_of(read(path)), noise()[:4])


def test_a_pickle_is_refused_and_never_run(tmp_path):
    np.save(tmp_path / "a.npy", np.array([Tripwire(tmp_path / "ran")]))
    with pytest.raises(InputError, match="pickled"):
        read(tmp_path / "a.npy")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("shape", "cause"),
    [
        ((10**15, 8192), "absurd"),
        ((-1, 16), "absurd"),
        ((2, 10**12), "bins"),
        ((0, 16), "no whole rotations"),
        ((2, 4, 16), "shape"),
    ],
)
def test_an_impossible_shape_is_refused_at_once(tmp_path, shape, cause):
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        file.write(bytes(1024))
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "a.npy")


@pytest.mark.parametrize("text", ["[1]", "{", '{"period_s": "soon"}', '{"period_s": -1}'])
def test_a_bad_sidecar_is_named(tmp_path, text):
    path = write_npy(tmp_path / "a.npy", noise())
    (tmp_path / "a.npy.json").write_text(text)
    with pytest.raises(InputError, match=r"a\.npy\.json"):
        read(path)


def test_a_sidecar_may_use_the_words_of_the_wire(tmp_path):
    path = write_npy(tmp_path / "a.npy", noise())
    (tmp_path / "a.npy.json").write_text('{"Period": 0.5, "mjd": 60000, "seconds": 21600}')
    assert (read(path).period_s, read(path).start_mjd) == (0.5, 60000.25)
