"""What the real programs print is tried in test_psrchive."""

import numpy as np
import pytest

from monitor.errors import InputError
from monitor.formats.template import read_template
from tests.formats.writers import PERIOD_S, START_MJD, flux_of, noise, offsets_of, read, write_pdv


def test_rows_are_placed_by_their_times_and_a_partial_one_is_left_out(tmp_path):
    header, *rows = write_pdv(tmp_path / "a", noise(8)).read_text().split("MJD(mid)")
    rows[0] = rows[0].replace("Tsub: 0.089", "Tsub: 0.031")
    shuffled = [rows[index] for index in (0, 1, 4, 2, 3, 6, 7)]
    (tmp_path / "a").write_text("MJD(mid)".join([header, *shuffled]))
    recording = read(tmp_path / "a")
    assert np.array_equal(flux_of(recording), noise(8)[[1, 2, 3, 4, 6, 7]])
    assert offsets_of(recording) == [0, 1, 2, 3, 5, 6]
    assert recording.start_mjd == pytest.approx(START_MJD + PERIOD_S / 86400, abs=1e-11)


def test_sums_of_rotations_are_no_recording_but_a_template(tmp_path):
    path = write_pdv(tmp_path / "a", noise(1))
    path.write_text(path.read_text().replace("Tsub: 0.089", "Tsub: 1.000"))
    with pytest.raises(InputError, match="more than a rotation"):
        read(path)
    assert read_template(path) == pytest.approx(noise(1)[0] - noise(1).mean())


@pytest.mark.parametrize(
    ("mixture", "summed", "taken"),
    [
        ([1, 0, 0, 0], 1, "I, Q"),
        ([1, -0.9, 0.2, 0], 1, "I, Q"),
        ([1, 0.1, 0.9, 0.1], 1, "I, Q"),
        ([0.5, 0.5, 0, 0], 2, "AA, BB"),
        ([0.05, 0.95, 0.1, 0], 2, "AA, BB"),
        ([0.55, 0.45, 0.45, 0.05], 2, "AA, BB"),
    ],
)
def test_the_pulse_tells_stokes_parameters_from_coherence_products(
    tmp_path, caplog, mixture, summed, taken
):
    flux = noise(6, 64)[..., None] / 100 + 99 * np.outer(np.arange(64) == 20, mixture)
    index = np.indices((6, 1, 64)).reshape(3, -1).T
    np.savetxt(tmp_path / "a", np.hstack([index, flux.reshape(-1, 4)]), "%.9g")
    assert flux_of(read(tmp_path / "a")) == pytest.approx(flux[..., :summed].sum(axis=2), abs=1e-4)
    assert taken in caplog.text
