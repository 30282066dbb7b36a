"""Fit tempo2's glitch model to the TOAs, connected in phase, and estimate its parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth

from monitor.errors import InputError
from monitor.records.alerts import SpinUp
from monitor.records.arrays import Flags, Floats
from monitor.solution import model
from monitor.solution.connect import Count, connect
from monitor.solution.decays import Draws, resolved_decays
from monitor.solution.model import DRIFT_STEP, JUMP, SIZE, Linear, Noise, Whitened
from monitor.solution.toas import Toas
from monitor.timing.aliases import covering_error
from monitor.timing.glitch_fit import LASTING_S

_MOST_EPOCHS = 128
# The phase picks out epochs only if it is known to this fraction of a turn, and if at least this
# share of the posterior puts the epoch in the gap.
_SHARP_TURNS = 0.2
_LEAST_SHARE_IN_GAP = 0.01
_LEAST_CANDIDATE_CHANCE = 1e-3
_SIGMAS_OF_90_PERCENT = 1.645
# Random phases scatter by 0.29 of a turn, so a fit that leaves this much has miscounted.
_UNCONNECTED_TURNS = 0.1


class Estimate(NamedTuple):
    value: float
    error: float
    """The error is scaled so that the value +/- 1.645 errors holds 90% of the posterior."""


class Candidate(NamedTuple):
    """A candidate is an epoch at which the phase is continuous."""

    epoch_s: Estimate
    chance: float


class Decay(NamedTuple):
    amplitude: Estimate
    """The amplitude is delta nu / nu at the epoch."""
    time_s: Estimate


@dataclass(frozen=True)
class ToaFit:
    """A TOA fit holds what the TOAs measure of a glitch.

    Times are counted from `toas.zero`, and steps in frequency are fractions of `toas.frequency_hz`.
    """

    toas: Toas
    outliers: Toas
    size: Estimate
    """The size is the lasting step plus the decays of an hour or more."""
    aliases: tuple[float, ...]
    lasting: Estimate
    drift_step_hz: Estimate | None
    """The step in drift is GLF1 / F0, or None if the TOAs do not measure it."""
    epoch_s: Estimate
    candidates: list[Candidate]
    """The likeliest candidate comes first. With none, the epoch may be anywhere in the gap."""
    decays: list[Decay]
    coefficients: Floats
    """The coefficients are those of the best fit's linear terms."""
    coefficient_errors: Floats
    is_measured: Flags
    """A coefficient is measured if it owes far more to the TOAs than to its prior."""
    jump_s: float
    """The jump is the lead that the glitch brings at its epoch, modulo a turn.

    It is 0 at a candidate.
    """
    noise: Noise
    leads_s: Floats
    red_noise_s: Floats
    """The red noise is the fitted timing noise at each TOA."""
    wander_s: Floats
    """The wander is the red noise, less what a change in the linear terms could absorb."""
    residuals_s: Floats
    """A residual is what the model and the timing noise leave. It is positive for a late TOA."""

    @property
    def errors_s(self) -> Floats:
        """Return the TOAs' errors, with the fitted EFAC and EQUAD."""
        return np.sqrt(self.noise.covariance(model.WHITE).diagonal())


def fit_toas(toas: Toas, spin_up: SpinUp, show: Callable[[float], None]) -> ToaFit:
    """Fit the TOAs about the glitch of an alert, and `show` the share done."""
    toas, outliers, count, linear, noise = connect(toas, spin_up)
    whitened = Whitened(linear, noise.covariance(model.WITHOUT_RECOVERY))
    # The count's size is the lasting step, which in the Crab is far less than the alert's.
    whole_step = max(count.size, spin_up.delta_nu_over_nu)
    decays = resolved_decays(toas, whitened, count.leads_s, whole_step)
    draws, choices = decays.sample(_rough_epochs_s(toas, linear, noise, count), show)
    start_s, end_s = toas.gap_s
    # Each alias would have epochs of its own.
    groups = [] if count.alias_offsets else _epoch_groups(toas, draws)
    if groups:
        weights = np.sum(groups, axis=0)
        epochs_s, _ = _epochs_s(toas, draws)
        values_s = [_median(epochs_s, group) for group in groups]
        best = decays.supported(choices, values_s[0])
        for _ in range(3):
            values_s[0] = float(_epochs_s(toas, best)[0][0].clip(start_s, end_s))
            best = decays.supported(choices, values_s[0])
        candidates = _candidates(values_s, epochs_s, groups)
        epoch = _estimate(values_s[0], epochs_s, weights)
    else:
        weights = draws.weights
        candidates = []
        anywhere_s = np.linspace(start_s, end_s, 101)
        epoch = _estimate(anywhere_s[50], anywhere_s, np.ones(len(anywhere_s)))
        best = decays.supported(choices, epoch.value)

    def measured(of: Callable[[Draws], Floats]) -> Estimate:
        return _estimate(of(best)[0], of(draws), weights)

    size = measured(lambda each: _sizes(toas, each))
    aliases = tuple(size.value + offset for offset in count.alias_offsets)
    lasting = measured(lambda each: _lasting(toas, each))
    reach = covering_error(size.value, 0.0, aliases)
    drift_step = measured(lambda each: each.coefficients[:, DRIFT_STEP])
    errors = draws.coefficients.std(axis=0)
    is_measured = errors < linear.widths / 5
    red_noise_s, residuals_s = _residuals_s(toas, linear, noise, count.leads_s, best)
    if (scatter_s := residuals_s.std()) > _UNCONNECTED_TURNS * toas.turn_s:
        raise InputError(
            f"the model leaves residuals of {1e3 * scatter_s:.0f} ms, so the turns are miscounted; "
            "the TOAs may hold another glitch, or the recovery of an earlier one"
        )
    return ToaFit(
        toas,
        outliers,
        size._replace(error=size.error + reach),
        aliases,
        lasting._replace(error=lasting.error + reach),
        drift_step if is_measured[DRIFT_STEP] else None,
        epoch,
        candidates,
        _quoted_decays(best, draws, weights),
        best.coefficients[0],
        errors,
        is_measured,
        float(_jumps_s(toas, best)[0]),
        noise,
        count.leads_s,
        red_noise_s,
        _unabsorbed_s(linear.columns[:, is_measured], red_noise_s),
        residuals_s,
    )


def _rough_epochs_s(toas: Toas, linear: Linear, noise: Noise, count: Count) -> Floats:
    """Return the times at which the phase would be continuous, if the glitch had no recovery."""
    start_s, end_s = toas.gap_s
    first = toas.after.argmax()
    whitened = Whitened(linear, noise.covariance())
    coefficients = linear.means + whitened.fit(count.leads_s - linear.columns @ linear.means)[0]
    coefficients[JUMP] = 0
    gained_s = (count.leads_s[first] - linear.columns[first] @ coefficients) % toas.turn_s
    turns = np.arange(-1, count.size * (end_s - start_s) / toas.turn_s + 1)
    if len(turns) > _MOST_EPOCHS:
        return np.linspace(start_s, end_s, _MOST_EPOCHS)
    epochs_s = end_s - (gained_s + turns * toas.turn_s) / count.size
    # An epoch that is just outside the gap may prove to be within it.
    is_near = np.abs(epochs_s - epochs_s.clip(start_s, end_s)) <= toas.turn_s / count.size / 2
    return np.asarray(epochs_s[is_near].clip(start_s, end_s))


def _lasting(toas: Toas, draws: Draws) -> Floats:
    """Return GLF0 / F0."""
    back_s = toas.gap_s[1] - draws.epochs_s
    return np.asarray(draws.coefficients[:, SIZE] - draws.coefficients[:, DRIFT_STEP] * back_s)


def _sizes(toas: Toas, draws: Draws) -> Floats:
    slow = draws.amplitudes * (draws.decays_s >= LASTING_S * (1 - 1e-9))
    return np.asarray(_lasting(toas, draws) + slow.sum(axis=1))


def _jumps_s(toas: Toas, draws: Draws) -> Floats:
    """Return the lead that the glitch's terms have at the rough epoch, modulo a turn."""
    back_s = toas.gap_s[1] - draws.epochs_s
    _, _, _, jump_s, size, drift_step_hz = draws.coefficients[:, : DRIFT_STEP + 1].T
    jumps_s = jump_s - size * back_s + drift_step_hz * back_s**2 / 2
    jumps_s -= (draws.amplitudes * draws.decays_s).sum(axis=1)
    return np.asarray(jumps_s - toas.turn_s * np.rint(jumps_s / toas.turn_s))


def _epochs_s(toas: Toas, draws: Draws) -> tuple[Floats, Floats]:
    """Return the time of continuous phase nearest each rough epoch, and such times' spacing."""
    steps = _lasting(toas, draws) + draws.amplitudes.sum(axis=1)
    return draws.epochs_s - _jumps_s(toas, draws) / steps, toas.turn_s / np.abs(steps)


def _epoch_groups(toas: Toas, draws: Draws) -> list[Floats]:
    """Return the draws' weights for each candidate epoch, the likeliest first.

    The list is empty if the phase is too uncertain to pick out epochs, or fits none in the gap.
    """
    epochs_s, spacings_s = _epochs_s(toas, draws)
    start_s, end_s = toas.gap_s
    weights = draws.weights * ((start_s <= epochs_s) & (epochs_s <= end_s))
    roughs_s = np.unique(draws.epochs_s)
    if weights.sum() < _LEAST_SHARE_IN_GAP * draws.weights.sum() or len(roughs_s) >= _MOST_EPOCHS:
        return []
    groups = sorted((weights * (draws.epochs_s == each) for each in roughs_s), key=np.sum)[::-1]
    error_s = _estimate(_median(epochs_s, groups[0]), epochs_s, groups[0]).error
    if error_s > _SHARP_TURNS * np.median(spacings_s):
        return []
    return [group for group in groups if group.sum() >= _LEAST_CANDIDATE_CHANCE * weights.sum()]


def _candidates(values_s: list[float], epochs_s: Floats, groups: list[Floats]) -> list[Candidate]:
    """Return a candidate for each group of draws.

    An unlikely candidate may rest on too few draws to have an error, and then takes the
    likeliest's.
    """
    least_error_s = _estimate(values_s[0], epochs_s, groups[0]).error
    candidates = []
    for value_s, group in zip(values_s, groups, strict=True):
        error_s = _estimate(value_s, epochs_s, group).error or least_error_s
        candidates.append(
            Candidate(Estimate(value_s, error_s), float(group.sum() / np.sum(groups)))
        )
    return candidates


def _quoted_decays(best: Draws, draws: Draws, weights: Floats) -> list[Decay]:
    """Return the best fit's decays, slowest first.

    Each one's errors come from the decay in each draw that is most like it.
    """
    decays = []
    rows = np.arange(len(weights))
    for time_s, amplitude in zip(best.decays_s[0], best.amplitudes[0], strict=True):
        if amplitude:
            apart = np.log(draws.decays_s / time_s) ** 2
            apart += np.log(np.abs(draws.amplitudes / amplitude) + 1e-9) ** 2
            alike = rows, apart.argmin(axis=1)
            amplitudes = _estimate(amplitude, draws.amplitudes[alike], weights)
            decays.append(Decay(amplitudes, _estimate(time_s, draws.decays_s[alike], weights)))
    return sorted(decays, key=lambda decay: -decay.time_s.value)


def _residuals_s(
    toas: Toas, linear: Linear, noise: Noise, leads_s: Floats, best: Draws
) -> tuple[Floats, Floats]:
    """Return the timing noise in the leads, and the timing residuals that are left without it."""
    left = np.exp((best.epochs_s - toas.gap_s[1]) / best.decays_s[0])
    decayed_s = model.decay_columns(toas, best.decays_s[0]) @ (best.amplitudes[0] * left)
    unfitted_s = leads_s - linear.columns @ best.coefficients[0] - decayed_s
    weighed = np.linalg.solve(noise.covariance(model.WITHOUT_RECOVERY), unfitted_s)
    red_noise_s = noise.covariance(model.RED) @ weighed
    return red_noise_s, red_noise_s - unfitted_s


def _unabsorbed_s(columns: Floats, leads_s: Floats) -> Floats:
    basis = orth(columns / np.linalg.norm(columns, axis=0))
    return np.asarray(leads_s - basis @ (basis.T @ leads_s))


def _median(draws: Floats, weights: Floats) -> float:
    return float(np.quantile(draws, 0.5, weights=weights, method="inverted_cdf"))


def _estimate(value: float, draws: Floats, weights: Floats) -> Estimate:
    reach = np.quantile(np.abs(draws - value), 0.9, weights=weights, method="inverted_cdf")
    return Estimate(float(value), float(reach) / _SIGMAS_OF_90_PERCENT)
