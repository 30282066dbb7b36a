import zipfile

import numpy as np
import pytest

from monitor.errors import InputError
from tests.formats.writers import (
    PERIOD_S,
    START_MJD,
    Tripwire,
    flux_frame,
    flux_of,
    noise,
    offsets_of,
    read,
)

FLUX, OFFSETS = noise(), [0, 1, 2, 4, 5, 9]
FRAME = flux_frame(FLUX, OFFSETS, first_number=7)


@pytest.mark.parametrize(
    "arrays",
    [
        {"arr_0": FLUX},
        {"data": FLUX, "template": FLUX[0], "dm": 67.97, "source": "Vela"},
        {"Flux": FLUX, "weights": FLUX**2, "time": np.arange(16.0)},
        {"stack": np.asfortranarray(FLUX)[:, None], "header": {"kept": "as a pickle"}},
    ],
)
def test_the_flux_is_found_among_other_arrays(tmp_path, arrays):
    np.savez(tmp_path / "a.npz", **arrays)
    assert np.array_equal(flux_of(read(tmp_path / "a.npz")), FLUX)


@pytest.mark.parametrize(
    "arrays",
    [
        {"flux": FLUX, "mjd": FRAME.time[::16], "pulse_number": 7 + np.arange(6)},
        dict(FRAME),
        {"table": FRAME.to_records(index=False)},
    ],
)
def test_times_and_numbers_beside_it_place_the_rotations(tmp_path, arrays):
    np.savez(tmp_path / "a.npz", **arrays)
    recording = read(tmp_path / "a.npz")
    assert np.array_equal(flux_of(recording), FLUX)
    assert (offsets_of(recording), recording.pulse_number(4)) == (OFFSETS, 10)
    assert recording.start_mjd == START_MJD
    assert recording.period_s == pytest.approx(PERIOD_S, abs=1e-6)


def test_a_pickle_is_never_run(tmp_path):
    np.savez(tmp_path / "a.npz", flux=np.array([Tripwire(tmp_path / "ran")] * 2))
    with pytest.raises(InputError, match="pickled"):
        read(tmp_path / "a.npz")
    assert not (tmp_path / "ran").exists()


def test_a_doubt_about_which_is_the_flux_is_not_guessed_away(tmp_path):
    np.savez(tmp_path / "a.npz", on=FLUX, off=FLUX)
    with pytest.raises(InputError, match="any of on, off could be the flux"):
        read(tmp_path / "a.npz")


@pytest.mark.parametrize(
    ("names", "cause"), [(["a.csv", "b.csv"], "unpack it"), (["xl/a", "b"], "spreadsheet")]
)
def test_other_zip_archives_are_called_what_they_are(tmp_path, names, cause):
    with zipfile.ZipFile(tmp_path / "a", "w") as archive:
        for name in names:
            archive.writestr(name, "time,flux")
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "a")
