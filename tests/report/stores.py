"""Stores written from simulated verdicts, for histories too long to put through the pipeline."""

import numpy as np
from scipy import special

from monitor.confirm.stage import Confirmer
from monitor.pipeline import Pipeline
from monitor.records.alerts import Alert, Level, SpinUp
from monitor.records.arrays import DAY_S
from monitor.records.dips import Sensitivity
from monitor.records.findings import Event, Findings, ReferencePulse
from monitor.records.rotations import MEASUREMENT, Measured, Status, blank_verdicts
from monitor.records.shapelet import Fit, Shapelet
from monitor.report.study import study_of
from monitor.settings.load import load
from monitor.settings.schema import VELA_PERIOD_S as PERIOD_S
from monitor.settings.schema import Settings
from monitor.simulator.energy import Scintillation, energies, scintillation_gain
from monitor.store.reader import open_results
from monitor.store.writer import Run, open_store
from monitor.vetoes.rules import Veto

START_MJD = 57000.01
SPIN_UP = 1.4e-6
_PAGE = 8192
_SEEN = Sensitivity(usual_snr=25.0, ln_scatter=0.18, event_ratio=0.38, event_rarity=3e-7)


def mjd_of(pulse):
    return START_MJD + pulse * PERIOD_S / DAY_S


def study(folder, *spans):
    with open_results(folder) as results:
        return study_of(results, *spans)


def write_store(
    folder,
    observations,
    nulls=(),
    vetoed=(),
    glitch=None,
    widens_at=np.inf,
    window_bins=100,
    reference_every=256,
    page=_PAGE,
    keep_s=None,
    every_pulse=False,
):
    """`observations` and `vetoed` are ranges of rotations. Each observation has its own zero."""
    random, nulls = np.random.default_rng(1), np.asarray(nulls, int)
    settings = Settings(confirm={"every_pulse": every_pulse})
    with open_store(folder, Run("survey", "simulated verdicts", settings, True)) as store:
        for index, observation in enumerate(observations):
            zero_s, slope = 3e-3 * (index % 3), random.normal(0, 1e-6)
            for first in observation[::page]:
                pulse = np.arange(first, min(first + page, observation.stop))
                rows = _verdicts(pulse, nulls, vetoed, random)
                rows["residual_s"] += zero_s + slope * PERIOD_S * (pulse - observation.start)
                if glitch is not None and glitch in observation:
                    rows["residual_s"] -= SPIN_UP * PERIOD_S * (pulse - glitch).clip(0)
                if every_pulse:
                    usual = rows["status"] == Status.PULSE
                    rows["ln_bf"][usual] = (0.44 * rows["snr"][usual] ** 2 - 15).clip(0)
                sampled = (rows["status"] == Status.PULSE) & (pulse % reference_every == 0)
                events = [_null(r, window_bins, random) for r in rows[rows["ln_bf"] < 0]]
                reference_pulses = [
                    _reference_pulse(r, window_bins, widens_at, random) for r in rows[sampled]
                ]
                alerts = [_glitch(glitch)] if glitch is not None and glitch in pulse else []
                store.add(Findings(rows, events, alerts=alerts, reference_pulses=reference_pulses))
                store.commit(keep_s=keep_s)
    return folder


def true_snr(random, rotations, snr, tail="lognormal", scintillates=False, scatter=0.3):
    pulses = snr * energies(tail, scatter, rotations, random)
    if scintillates:
        pulses *= scintillation_gain(np.arange(rotations) * PERIOD_S, Scintillation(), random)
    return pulses


def confirm_into_store(folder, days, random, gap=1_000_000, keep_s=None, settings=None):
    """Put each day's true S/N, with unit noise, through the real confirmer. Give each day's span.

    The windows are flat and have no fit, so a pulse under S/N 6 stands for one with a low ln B.
    """
    settings, spans, first = settings or Settings(), [], 0
    with open_store(folder, Run("survey", "simulated amplitudes", settings, True)) as store:
        for day in days:
            confirmer = Confirmer(settings.confirm, settings.model)
            for start in range(0, len(day), _PAGE):
                part = day[start : start + _PAGE]
                measured = _measured(first + start, part + random.standard_normal(len(part)))
                found = confirmer.feed([measured], ended=start + _PAGE >= len(day))
                store.add(found)
                store.commit(keep_s=keep_s)
            spans.append((mjd_of(first), mjd_of(first + len(day))))
            first += len(day) + gap
    return spans


def _measured(first, amplitudes):
    table = np.zeros(len(amplitudes), MEASUREMENT)
    table["pulse"] = first + np.arange(len(amplitudes))
    table["mjd"], table["period_s"], table["bin_s"] = mjd_of(table["pulse"]), PERIOD_S, 1e-3
    table["amplitude"], table["snr"], table["low_ln_bf"] = amplitudes, amplitudes, amplitudes < 6
    table["residual_s"], table["ln_noise_tolerance"] = np.nan, 1
    return Measured(table, np.zeros((len(table), 16), np.float32))


def _verdicts(pulse, nulls, vetoed, random):
    rows = blank_verdicts(len(pulse))
    rows["pulse"], rows["mjd"], rows["period_s"] = pulse, mjd_of(pulse), PERIOD_S
    rows["live_ns"] = round(PERIOD_S * 1e9)
    rows["snr"] = random.lognormal(np.log(_SEEN.usual_snr), _SEEN.ln_scatter, len(pulse))
    rows["residual_s"] = random.normal(0, 2.5e-4, len(pulse))
    for name, value in (("status", Status.FULL_NULL), ("snr", 1), ("ln_bf", -11)):
        rows[name][np.isin(pulse, nulls)] = value
    for name, value in _SEEN._asdict().items():
        rows[name] = value
    rows["flux_ratio"] = rows["snr"] / _SEEN.usual_snr
    rows["rarity"] = special.ndtr(np.log(rows["flux_ratio"]) / _SEEN.ln_scatter)
    lost = {"status": Status.VETOED, "veto": Veto.HUM, "live_ns": 0}
    lost |= {"ln_bf": np.nan, "rarity": np.nan}
    for stretch in vetoed:
        for name, value in lost.items():
            rows[name][(pulse >= stretch.start) & (pulse < stretch.stop)] = value
    return rows


def _null(row, bins, random):
    bin_s, flux = 0.2 * PERIOD_S / bins, random.standard_normal((5, bins), np.float32)
    fit = Fit(random.normal(-11), 1e-3, 1e-3, 9e-3, 1e-3, Shapelet(9e-3, 1e-3, (0.1,)))
    when = int(row["pulse"]), float(row["mjd"])
    window, depth = (PERIOD_S, bin_s, 0, 0, flux), (float(row["flux_ratio"]), float(row["rarity"]))
    return Event(*when, Status.FULL_NULL, Veto.NONE, 1.0, 25.0, fit, *window, *depth)


def _reference_pulse(row, bins, widens_at, random):
    bin_s, arrival_s = 0.2 * PERIOD_S / bins, random.normal(0.1 * PERIOD_S, 2.5e-4)
    beta_s = 1.3e-3 if row["pulse"] >= widens_at else 1e-3
    profile = Shapelet(arrival_s, beta_s, (1.0, 0.2)).flux(np.arange(bins) * bin_s)
    flux = row["snr"] * profile / np.linalg.norm(profile) + random.normal(size=bins)
    about = int(row["pulse"]), float(row["mjd"]), float(row["snr"]), float(row["residual_s"])
    return ReferencePulse(*about, arrival_s, PERIOD_S, bin_s, 0.0, flux.astype(np.float16))


def _glitch(pulse):
    mjd = mjd_of(pulse)
    spin_up = SpinUp(mjd, 5.0, SPIN_UP, 3e-8, 40.0)
    return Alert("g", 1, Level.GLITCH, "initial", "open", mjd, mjd, 1e-20, "Spun up.", (), spin_up)


def pipe_into_store(folder, chunks, *overrides, until_alert=False):
    """Put chunks through the real pipeline. It may stop, as a daemon stands, at a glitch alert."""
    settings = load(Settings, None, overrides)
    pipeline = Pipeline(settings, None)
    with open_store(folder, Run("replay", "simulated nights", settings, True)) as store:
        for chunk in chunks:
            store.add(found := pipeline.feed(chunk))
            if until_alert and any(alert.spin_up for alert in found.alerts):
                break
        else:
            store.add(pipeline.flush())
        store.commit()
    return folder
