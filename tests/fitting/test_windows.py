import numpy as np
import pytest

from monitor.errors import InputError
from monitor.fitting.model import Model
from monitor.fitting.windows import read_windows
from monitor.formats import ReadOptions, open_recording
from monitor.settings.schema import PrefilterSettings, Settings

BINS, PERIOD_S = 1000, 0.1


def pulse_train(phase, peak=4.0, rotations=20):
    from_pulse = ((np.arange(rotations * BINS) + 0.5) / BINS - phase + 0.5) % 1 - 0.5
    noise = np.random.default_rng(0).normal(size=from_pulse.shape)
    return (noise + peak * np.exp(-((from_pulse / 0.01) ** 2))).astype("f4").reshape(-1, BINS)


@pytest.fixture
def windows_of(tmp_path):
    def read(flux, pulse=None, rows="auto", **choices):
        np.save(tmp_path / "stack.npy", flux)
        settings = Settings(prefilter=PrefilterSettings(rows=rows))
        recording = open_recording(tmp_path / "stack.npy", ReadOptions(PERIOD_S))
        return list(read_windows(recording, settings, Model(settings.model, **choices), pulse))

    return read


def middle_phase(window):
    return (window.start_s + (len(window.flux) - 1) / 2 * window.bin_s) / PERIOD_S


@pytest.mark.parametrize("rotations", [1, 20])
@pytest.mark.parametrize("phase", [0.02, 0.3, 0.56, 0.97])
def test_the_window_moves_to_a_pulse_that_is_not_mid_rotation(windows_of, phase, rotations):
    windows = windows_of(pulse_train(phase, rotations=rotations))
    assert [middle_phase(w) for w in windows] == pytest.approx([phase] * rotations, abs=0.004)


@pytest.mark.parametrize(
    ("phase", "peak", "centre"), [(0.5, 4, None), (0.522, 4, None), (0.3, 0, None), (0.3, 4, 0.5)]
)
def test_it_stays_for_a_pulse_that_is_centred_or_unseen_or_when_told_to(
    windows_of, phase, peak, centre
):
    flux = pulse_train(phase, peak)
    assert (windows_of(flux, tau_centre=centre)[3].flux == flux[3, 400:600]).all()


def test_it_follows_a_pulse_that_drifts_and_alike_for_one_pulse_or_all(windows_of):
    rows = pulse_train(0.5, rotations=500)
    flux = np.array([np.roll(row, -(i // 3)) for i, row in enumerate(rows)])
    windows = windows_of(flux)
    phases = 0.5 - np.arange(500) / 3 / BINS
    assert [middle_phase(w) for w in windows] == pytest.approx(phases, abs=0.02)
    assert windows_of(flux, pulse=490)[0].start_s == windows[490].start_s


@pytest.mark.parametrize(("rows", "next_row"), [("auto", 6), ("cyclic", 5)])
def test_a_window_past_the_end_of_a_row_goes_on_as_the_rows_do(windows_of, rows, next_row):
    flux = pulse_train(0.97)
    (window,) = windows_of(flux, pulse=5, rows=rows)
    start = int(window.start_s / window.bin_s)
    assert (window.flux == np.append(flux[5, start:], flux[next_row])[:200]).all()


def test_a_blank_rotation_does_not_spoil_its_neighbours(windows_of):
    flux = pulse_train(0.97)
    flux[6] = np.nan
    assert [w.rotation.pulse for w in windows_of(flux) if np.isnan(w.flux).any()] == [6]


def test_the_prior_on_arrival_time_follows_each_peak_or_spans_the_window(windows_of):
    flux = pulse_train(0.54, peak=30)
    (auto,), (whole,) = (windows_of(flux, 2, tau_centre="auto", tau_windows=w) for w in (0.1, 1))
    centre_s = auto.start_s + (auto.prior.tau_min_s + auto.prior.tau_max_s) / 2
    assert centre_s == pytest.approx(0.054, abs=2e-4)
    assert (whole.prior.tau_min_s, whole.prior.tau_max_s) == pytest.approx((0, 199e-4))


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"pulse": 20}, "no pulse 20; its first is 0 and its last 19"),
        ({"window_turns": 0.005}, "raise --truncate-data"),
        ({"window_turns": 1e-9}, "raise --truncate-data"),
        ({"beta_max_s": 86.4}, "in days"),
        ({"beta_min_s": 0.05}, "in days"),
    ],
)
def test_what_cannot_be_fitted_is_refused(windows_of, choices, message):
    with pytest.raises(InputError, match=message):
        windows_of(pulse_train(0.5), **choices)
