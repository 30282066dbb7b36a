"""Find how many decays the TOAs support after a glitch, and draw from all that they allow.

There are four places, each empty or holding a decay. Given each decay's time and rough amplitude,
and the glitch's rough epoch, the model is linear and its evidence is exact. A Gibbs sampler goes
over those choices, so the errors allow for decays that were too small or too quick to show.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.special import softmax

from monitor.records.arrays import DAY_S, Floats, Integers
from monitor.solution.model import USUAL_DECAY, Whitened, decay_columns, decay_times_s
from monitor.solution.toas import Toas

_PLACES = 4
_EMPTY_CHANCE = 0.35
_TIMES_PER_E_FOLD = 14
# A strong decay's time is known more finely, so the grid about each is halved this many times.
_SPLITS = 8
# A decay's part of the step is near one of these, with these chances, and is Gaussian about it.
# Most of Vela's are under a percent, and the Crab gives back nearly all.
_PARTS = USUAL_DECAY * np.array([0.1, 0.3, 1, 3, 15, 80])
_PART_CHANCES = np.array([0.13, 0.4, 0.37, 0.07, 0.02, 0.01])
_PART_WIDTH = 0.45
# A decay that is quicker than this may not take more than a tenth of the step.
_QUICKEST_LARGE_S = 2 * DAY_S
_FIRST_SWEEPS = 40
_SWEEPS = 400
_DRAWS_IN_A_SWEEP = 12
# A decay is quoted only if it raises the ln evidence by this, as its time was chosen among many.
_SUPPORT_LN_BF = 5.0


@dataclass(frozen=True)
class Draws:
    """Draws hold the values of all the model's terms, with one draw in each row."""

    epochs_s: Floats
    """Each draw's amplitudes refer to its rough epoch."""
    coefficients: Floats
    """The coefficients are those of the linear terms."""
    decays_s: Floats
    amplitudes: Floats
    """An amplitude is what a decay added to the rate at the epoch, and is 0 for an empty place."""
    weights: Floats


class Decays:
    """This class weighs the choices for each place that a decay may fill.

    Choice 0 is an empty place. Each other choice is a decay's time and rough amplitude.
    """

    def __init__(
        self, toas: Toas, whitened: Whitened, leads_s: Floats, size: float, times_s: Floats
    ) -> None:
        self._whitened = whitened
        self._first_toa_s = toas.gap_s[1]
        self._times_s = times_s
        e_folds = np.gradient(np.log(times_s))
        times, parts = np.nonzero((_PARTS < 0.1) | (self._times_s[:, None] > _QUICKEST_LARGE_S))
        self._time_of = np.append(0, times)
        self._amplitude_of = np.append(0, _PARTS[parts]) * size
        chances = _PART_CHANCES[parts] * (1 - _EMPTY_CHANCE) * e_folds[times] / e_folds.sum()
        self._ln_chances = np.log(np.append(_EMPTY_CHANCE, chances))
        linear = whitened.linear
        self._plain, residuals = whitened.fit(leads_s - linear.columns @ linear.means)
        self._plain += linear.means
        self._responses, unfitted = whitened.fit(decay_columns(toas, self._times_s))
        self._gram = unfitted.T @ unfitted
        self._projections = unfitted.T @ residuals

    def _weigh(self, choices: Integers, epochs_s: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the ln evidence of each row of choices, and the mean and precision of its u.

        An amplitude is the rough one times 1 + _PART_WIDTH u, and the prior on u is a unit
        Gaussian.
        """
        times = self._time_of[choices]
        rough = self._amplitude_of[choices] * self._left(times, epochs_s)
        gram = self._gram[times[:, :, None], times[:, None, :]] * rough[:, :, None] * rough[:, None]
        projections = self._projections[times] * rough
        slopes = _PART_WIDTH * (projections - gram.sum(axis=2))
        precision = np.eye(_PLACES) + _PART_WIDTH**2 * gram
        mean = np.linalg.solve(precision, slopes[..., None])[..., 0]
        gains = (2 * projections - gram.sum(axis=2) + slopes * mean).sum(axis=1)
        return (gains - np.linalg.slogdet(precision)[1]) / 2, mean, precision

    def _left(self, times: Integers, epochs_s: Floats) -> Floats:
        """Return the part of each decay that is left at the first TOA after the glitch."""
        return np.asarray(np.exp((epochs_s[:, None] - self._first_toa_s) / self._times_s[times]))

    def _alternatives(self, choices: Integers, place: int, epoch_s: float) -> Floats:
        """Return the ln evidence with each choice in one place."""
        tried = np.tile(choices, (len(self._time_of), 1))
        tried[:, place] = np.arange(len(tried))
        return self._weigh(tried, np.array([epoch_s]))[0]

    def _draws(
        self, choices: Integers, epochs_s: Floats, random: np.random.Generator | None
    ) -> Draws:
        """Return a draw for each epoch, or with no generator the likeliest values for each."""
        choices = np.tile(choices, (len(epochs_s), 1))
        ln_evidence, u, precision = self._weigh(choices, epochs_s)
        coefficients = np.tile(self._plain, (len(epochs_s), 1))
        if random:
            upper = np.linalg.cholesky(precision).mT
            u += np.linalg.solve(upper, random.standard_normal((*u.shape, 1)))[..., 0]
            coefficients += random.standard_normal(coefficients.shape) @ self._whitened.spread.T
        times = self._time_of[choices]
        amplitudes = self._amplitude_of[choices] * (1 + _PART_WIDTH * u)
        coefficients -= (amplitudes * self._left(times, epochs_s)) @ self._responses.T[times[0]]
        return Draws(epochs_s, coefficients, self._times_s[times], amplitudes, softmax(ln_evidence))

    def sample(self, epochs_s: Floats, show: Callable[[float], None]) -> tuple[Draws, Integers]:
        """Return draws from the posterior, and the likeliest choices that the sampler met."""
        random = np.random.default_rng(0)
        epochs_s = np.tile(epochs_s, 1 + _DRAWS_IN_A_SWEEP // len(epochs_s))
        epoch_s = epochs_s[0]
        choices = np.zeros(_PLACES, np.int64)
        best = -np.inf, choices.copy()
        sweeps = []
        for sweep in range(_FIRST_SWEEPS + _SWEEPS):
            for place in range(_PLACES):
                ln_evidence = self._alternatives(choices, place, epoch_s)
                chances = softmax(ln_evidence + self._ln_chances)
                choices[place] = random.choice(len(chances), p=chances)
            score = ln_evidence[choices[-1]] - _SUPPORT_LN_BF * np.count_nonzero(choices)
            best = max(best, (score, choices.copy()), key=lambda pair: pair[0])
            sweeps.append(self._draws(choices, epochs_s, random))
            epoch_s = random.choice(epochs_s, p=sweeps[-1].weights)
            show(sweep / (_FIRST_SWEEPS + _SWEEPS))
        columns = zip(*(vars(each).values() for each in sweeps[_FIRST_SWEEPS:]), strict=True)
        return Draws(*map(np.concatenate, columns)), best[1]

    def supported(self, choices: Integers, epoch_s: float) -> Draws:
        """Return the best fit that has only decays which the TOAs demand, as one draw."""
        choices = choices.copy()
        costs = _SUPPORT_LN_BF * (self._amplitude_of > 0)
        met = set()
        while tuple(choices) not in met:
            met.add(tuple(choices))
            for place in range(_PLACES):
                choices[place] = (self._alternatives(choices, place, epoch_s) - costs).argmax()
            for pair in combinations(np.flatnonzero(choices).tolist(), 2):
                choices = self._with_best_times(choices, list(pair), epoch_s)
        return self._draws(choices, np.array([epoch_s]), None)

    def _with_best_times(self, choices: Integers, places: list[int], epoch_s: float) -> Integers:
        """Move the times of some decays together.

        One alone would stall, as the others offset it.
        """
        amplitudes = self._amplitude_of[choices[places]]
        alike = [np.flatnonzero(self._amplitude_of == each) for each in amplitudes]
        together = np.stack(np.meshgrid(*alike), axis=-1).reshape(-1, len(places))
        tried = np.tile(choices, (len(together), 1))
        tried[:, places] = together
        return np.array(tried[self._weigh(tried, np.array([epoch_s]))[0].argmax()])


def resolved_decays(toas: Toas, whitened: Whitened, leads_s: Floats, size: float) -> Decays:
    """Return the choices, with times that are closest together where the TOAs show a decay."""
    times_s = decay_times_s(toas, _TIMES_PER_E_FOLD)
    for _ in range(_SPLITS):
        decays = Decays(toas, whitened, leads_s, size, times_s)
        best = decays.supported(np.zeros(_PLACES, np.int64), sum(toas.gap_s) / 2)
        found = times_s.searchsorted(best.decays_s[best.amplitudes != 0])
        near = np.add.outer(found, np.arange(-2, 2)).clip(0, len(times_s) - 2)
        times_s = np.union1d(times_s, np.sqrt(times_s[near] * times_s[near + 1]))
    return Decays(toas, whitened, leads_s, size, times_s)
