from dataclasses import replace

import numpy as np
import pytest

from monitor.prefilter.stage import Prefilter
from monitor.records.arrays import join
from monitor.records.chunks import Pulses
from monitor.records.rotations import Block, Status
from monitor.settings.schema import VELA_PERIOD_S, ModelSettings, PrefilterSettings
from monitor.shapelet.quadrature import fit_window
from tests.streams import counted, findings_of, simulate

NULLS = [20, 200, 201, 400]


def gaussian(nbin, centre_turns, width_turns):
    return np.exp(-(((np.arange(nbin) / nbin - centre_turns) / width_turns) ** 2))


def odd_pulse(rng, nbin):
    """One to three components of any width and place, some negative, of S/N 2 to 14."""
    parts = [
        gaussian(nbin, 0.5 + rng.normal(0, 0.012), max(10 ** rng.uniform(-3, -1.3), 1 / nbin))
        * height
        for height in (1, *rng.uniform(-0.5, 1, rng.integers(3)))
    ]
    return sum(parts) * rng.uniform(2, 14) / np.linalg.norm(sum(parts))


@pytest.mark.parametrize(
    ("nbin", "trials"),
    [(512, 2500), (2048, 2000), (8192, 1000), pytest.param(8192, 20_000, marks=pytest.mark.long)],
)
def test_no_pulse_is_skipped_that_the_confirmer_would_flag(nbin, trials):
    rng, model = np.random.default_rng(nbin + trials), ModelSettings()
    usual = gaussian(nbin, 0.5, 0.01) * 25 / np.linalg.norm(gaussian(nbin, 0.5, 0.01))
    prefilter, measured = Prefilter(PrefilterSettings(), model), []
    for first in range(0, 2 * trials + 100, 100):
        flux = rng.normal(size=(100, nbin)) + usual
        if first:
            flux[1::2] += np.array([odd_pulse(rng, nbin) for _ in range(50)]) - usual
        measured += prefilter.feed(
            Block(first, np.zeros(100), VELA_PERIOD_S, flux.astype(np.float32), 0)
        )
    measured += prefilter.flush()
    table = join([piece.table for piece in measured])[101::2]
    windows = np.concatenate([piece.windows for piece in measured])[101::2]

    skipped = ~table["low_ln_bf"] & (table["veto"] == 0)
    bin_s = VELA_PERIOD_S / nbin
    prior = model.prior(windows.shape[1], bin_s, VELA_PERIOD_S)
    ln_bf = [
        fit_window(window, bin_s, prior, row["excess_variance"]).ln_bf
        for row, window in zip(table[skipped], windows[skipped], strict=True)
    ]
    print(f"\n{skipped.sum()} of {len(table)} skipped; their least ln B is {min(ln_bf):.2f}")
    assert len(table) == trials
    assert 0.15 < skipped.mean() < 0.85
    assert min(ln_bf) > model.threshold_ln_bf


def test_snr_arrival_time_and_width_are_measured():
    profile = [{"width_turns": 0.01}]
    chunks = simulate(
        nbin=2048, profile=profile, modulation=0, jitter_s=0, period_error=1e-5, snr=40
    )
    verdicts = findings_of(chunks).verdicts
    # Fitting the baseline out of the window costs a pulse of this width 6.5% of its S/N.
    assert np.median(verdicts["snr"]) == pytest.approx(40 * 0.935, rel=0.03)
    assert np.median(verdicts["width_s"]) == pytest.approx(0.01 * VELA_PERIOD_S, rel=0.05)
    slope = np.polyfit(verdicts["pulse"] * VELA_PERIOD_S, verdicts["residual_s"], 1)[0]
    assert slope == pytest.approx(1e-5, rel=0.05)


@pytest.mark.parametrize(
    "keys",
    [
        *({"phase": phase} for phase in (0, 0.004, 0.07, 0.31, 0.97, 0.996)),
        {"scale": 1e-12, "offset": -3e-9},
        {"scale": 1e15, "offset": 1e18},
        {"snr": 3000},
        {"nbin": 64},
        {"nbin": 1000},
        {"period_error": 2e-4},
        {"period_error": -2e-4},
        {"profile": [{"width_turns": 0.003}]},
        {"profile": [{"width_turns": 0.03}]},
        {
            "profile": [
                {"width_turns": 0.008},
                {"width_turns": 0.008, "centre_turns": 0.5, "amplitude": 0.5},
            ]
        },
    ],
    ids=str,
)
def test_the_nulls_and_nothing_else_are_found(keys):
    assert counted(findings_of(simulate(NULLS, **keys))) == NULLS


@pytest.mark.parametrize("cyclic", [False, True])
@pytest.mark.parametrize("modulation", [0, 0.18])
@pytest.mark.parametrize("jitter_s", [0, 0.25e-3])
def test_a_pulse_that_the_end_of_a_row_cuts_is_joined_up(cyclic, modulation, jitter_s):
    keys = {"modulation": modulation, "jitter_s": jitter_s, "lost_fraction": 0}
    for seed, shift in enumerate(range(250, 259, 4)):
        [chunk] = simulate([60, 200, 201, 400], seed=seed, **keys)
        rolled = np.roll(chunk.flux, shift, axis=1 if cyclic else None)
        found = counted(findings_of([replace(chunk, flux=rolled)]))
        # Of a pulse that lies in two rows, either may be given as its own.
        assert found in ([60, 200, 201, 400], *([] if cyclic else [[61, 201, 202, 401]])), shift


def test_a_template_gives_the_shape_whatever_its_phase_and_length():
    chunks = simulate(NULLS, profile=[{"width_turns": 0.01}])
    right, wrong = (
        findings_of(chunks, template=gaussian(1000, 0.2, width)) for width in (0.01, 0.003)
    )
    assert counted(right) == NULLS
    assert np.median(right.verdicts["snr"]) > 1.2 * np.median(wrong.verdicts["snr"])


def test_correlated_noise_is_allowed_for_in_snr_and_ln_b():
    nulls = list(range(100, 2200, 20))
    findings = findings_of(
        simulate(nulls, nbin=2048, duration_s=200, snr=80, red_noise={"rms": 0.5})
    )
    assert counted(findings) == nulls
    assert np.std([event.snr for event in findings.events]) < 1.2
    assert np.median([event.excess_variance for event in findings.events]) > 2


def test_on_white_noise_no_correction_is_made():
    findings = findings_of(simulate(range(20, 1100, 40), duration_s=100))
    assert {event.excess_variance for event in findings.events} == {0}


@pytest.mark.parametrize("turns", [0.04, -0.1, 0.3, 0.47])
def test_the_pulse_is_found_again_after_a_phase_jump(turns):
    faults = [{"kind": "phase_jump", "start_s": 10, "strength": turns}]
    findings = findings_of(simulate([400], faults=faults, lost_fraction=0))
    assert counted(findings) == [400]
    assert findings.verdicts["live_ns"][findings.verdicts["pulse"] > 250][:-2].all()


def with_artefact(heights, artefact):
    """Pulses of S/N 30 at phase 0.4, times these heights, beside something that is always there."""
    rng, pulse = np.random.default_rng(0), gaussian(512, 0.4, 0.015)
    flux = np.outer(
        heights * rng.lognormal(0, 0.2, len(heights)), 30 * pulse / np.linalg.norm(pulse)
    )
    flux += rng.normal(size=flux.shape) + artefact
    return findings_of([Pulses(57000, 0.0, 0, VELA_PERIOD_S, flux.astype(np.float32))])


ARTEFACTS = {
    "hot bin": 60 * np.eye(512)[0],
    "spike": 15 * np.eye(512)[30],
    "hump": 5 * gaussian(512, 0.8, 0.012),
    "dead bin": np.where(np.arange(512) == 511, np.nan, 0),
}


@pytest.mark.parametrize("artefact", ARTEFACTS)
def test_an_artefact_is_not_taken_for_a_pulsar_that_goes_off_source(artefact):
    heights = np.ones(1500)
    heights[[200, *range(500, 900), 1100]] = 0
    findings = with_artefact(heights, ARTEFACTS[artefact])
    assert counted(findings) == [200, 1100]
    assert not findings.verdicts["live_ns"][500:900].any()


@pytest.mark.parametrize("artefact", ["spike", "hump"])
def test_an_artefact_that_was_there_first_is_left_once_the_pulsar_rises(artefact):
    heights, null = np.ones(5000), 500 + 4096 + 100  # The manual promises 4096 rotations.
    heights[[*range(500), null]] = 0
    assert counted(with_artefact(heights, ARTEFACTS[artefact])) == [null]


@pytest.mark.parametrize("rising", [84, 88, 90])
def test_a_pulsar_that_rises_in_the_last_rotations_of_a_search_gives_a_sound_template(rising):
    verdicts = with_artefact(1.0 * (np.arange(300) >= rising), 0).verdicts
    assert np.median(verdicts["snr"][100:]) > 24


@pytest.mark.parametrize("centre_turns", [0.1, 0.15, 0.2, 0.3, -0.2])
def test_a_second_component_is_not_taken_for_noise(centre_turns):
    main = {"width_turns": 0.014}
    second = main | {"centre_turns": centre_turns, "amplitude": 0.7}
    findings = findings_of(simulate(NULLS, profile=[main, second], snr=40))
    assert counted(findings) == NULLS
    # The main one alone has 29. At 0.3 the second raises the variance in half the other windows.
    assert np.median(findings.verdicts["snr"]) > (20 if centre_turns == 0.3 else 25)


def test_the_next_day_brings_another_phase_shape_and_gain():
    today = simulate([100], duration_s=20)
    tomorrow = simulate(
        [300], start_mjd=57650.0, phase=0.1, scale=30, profile=[{"width_turns": 0.02}]
    )
    first = round(86400 / VELA_PERIOD_S)
    assert counted(findings_of([*today, *tomorrow])) == [100, first + 300]


def test_the_template_follows_a_change_of_shape():
    narrow, wide = ({"profile": [{"width_turns": w}], "lost_fraction": 0} for w in (0.006, 0.012))
    flux = np.concatenate(
        [c.flux for c in [*simulate(**narrow), *simulate(duration_s=240, seed=1, **wide)]]
    )
    verdicts = findings_of([Pulses(57000, 0.0, 0, VELA_PERIOD_S, flux)]).verdicts
    assert np.median(verdicts["snr"][-500:]) > 1.08 * np.median(verdicts["snr"][500:1000])
    assert set(verdicts["status"]) <= {Status.PULSE, Status.VETOED}


def test_the_self_test_changes_no_measurement():
    """The pulse moves just as rows are being kept for the first routine search."""
    jump = {"kind": "phase_jump", "start_s": 42.5, "strength": 0.3}
    chunks = simulate(duration_s=60, faults=[jump], red_noise={"rms": 0.5}, lost_fraction=0)
    plain, tested = (findings_of(chunks, f"confirm.self_test_s={s}") for s in (0, 1))
    assert len({*plain.verdicts["lock"]}) == 2
    assert len(tested.self_tests) > 20
    np.testing.assert_array_equal(tested.verdicts["snr"], plain.verdicts["snr"])
