"""Keep all that is known of the pulsar's phase and frequency, and of their past."""

import base64
import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from monitor.jit import inlined, kernel
from monitor.records.arrays import Floats, Table
from monitor.records.timing import Frame, GlitchLimit, PhaseStep, Reference
from monitor.timing import kalman, upper_limit
from monitor.timing.histories import HISTORY, Histories, Reading, Tag
from monitor.timing.kalman import DRIFT, OFFSETS, RATE, SIDEREAL_RAD_S, SIZE
from monitor.timing.mixture import advance
from monitor.timing.priors import starts_of

# A step counts as a spin-up once the frequency itself shows it, by this many sigma. It counts
# as refuted when it no longer shows by the second figure.
_MEASURED_SIGMAS = 4.0
_FADED_SIGMAS = 2.0
# A step down may be a glitch whose turns are miscounted, and a missed glitch costs years. So its
# chance counts against a spin-up by only this part.
_DOWN_SHARE = 0.1
_MOST_SYSTEMS = 8
# Before any TOA is seen, the factor on its variance has this value and these degrees of freedom.
_FIRST_NOISE = 2.0, 2.0


class Odds(NamedTuple):
    """Each of these odds is that of one explanation against all the others."""

    unannounced: float
    """These are the odds of a spin-up that has not been announced."""
    announced: float
    """These are the odds of the spin-up that was last announced."""
    fault: float
    """These are the odds of a step that cannot be a glitch."""


class Sizes(NamedTuple):
    """These bounds, in delta nu / nu, tell a glitch from timing noise and from a fault."""

    least_up: float
    least_down: float
    largest: float


@dataclass
class SpinModel:
    """The spin model is a weighted set of histories, each with its own Kalman filter."""

    reference: Reference
    period_s: float
    """Phase and rate refer to this period, which never changes."""
    histories: Histories
    systems: list[str]
    """The present system comes first, and the others follow in the order of their offsets."""
    probes: Table = field(default_factory=lambda: np.zeros(upper_limit.PROBES, upper_limit.PROBE))
    traces: Floats = field(default_factory=lambda: np.zeros((upper_limit.PROBES, 2, OFFSETS)))
    limit: GlitchLimit | None = None

    @classmethod
    def start(
        cls, frame: Frame, reference: Reference, period_s: float, system: str, variance_s2: float
    ) -> Self:
        """Return a new model, at a first TOA that has this variance."""
        starts = starts_of(frame, reference)
        tags = np.zeros(len(starts), HISTORY)
        tags["ln_weight"] = np.log([start.weight for start in starts])
        tags["noise"], tags["freedom"] = _FIRST_NOISE
        tags["drift_noise_hz3"] = [start.drift_noise_hz3 for start in starts]
        means = np.zeros((len(starts), OFFSETS))
        covs = np.zeros((len(starts), OFFSETS, OFFSETS))
        for start, mean, cov in zip(starts, means, covs, strict=True):
            mean[DRIFT] = start.drift_hz
            daily_s = start.daily_s
            rate_error = math.hypot(start.rate_error, SIDEREAL_RAD_S * daily_s)
            errors = [rate_error, start.drift_error_hz, daily_s, daily_s, 0, 0]
            np.fill_diagonal(cov, [2 * variance_s2, *np.square(errors)])
        return cls(reference, period_s, Histories(tags, means, covs), [system])

    def update(self, reading: Reading, sizes: Sizes) -> Odds:
        """Update the model with one TOA, and return the odds of a step."""
        arrays, limit, tested_mjd, odds = _update(
            self.histories, self.probes, self.traces, reading, sizes
        )
        self.histories = Histories(*arrays)
        if limit > 0:
            self.limit = GlitchLimit(math.hypot(limit, 1.5 * sizes.least_up), tested_mjd)
        return Odds(*odds)

    def use_system(self, name: str) -> bool:
        """Measure the phase of this system from now on. Return whether the system is new."""
        if name == self.systems[0]:
            return False
        new = name not in self.systems
        size = self.traces.shape[-1]
        matrix = np.eye(size + new, size)
        self.systems += [name] * new
        index = self.systems.index(name)
        matrix = kalman.exchange(len(matrix), OFFSETS + index - 1) @ matrix
        self.systems[0], self.systems[index] = name, self.systems[0]
        # The latest to be used come first, and the oldest is forgotten.
        order = [index, *(i for i in range(1, len(self.systems)) if i != index)]
        order = order[: _MOST_SYSTEMS - 1]
        self.systems[1:] = [self.systems[i] for i in order]
        matrix = matrix[[*range(OFFSETS), *(OFFSETS + i - 1 for i in order)]]
        tags, means, covs = self.histories
        self.histories = Histories(tags, means @ matrix.T, matrix @ covs @ matrix.T)
        self.traces = self.traces @ matrix.T
        return new

    def loosen(self, rate: float) -> None:
        """Allow for a fractional shift in frequency of about this size."""
        self.histories.covs[:, RATE, RATE] += rate**2

    def forget_noise(self) -> None:
        """Learn the factor on the TOAs' variances anew."""
        self.histories.tags["noise"], self.histories.tags["freedom"] = _FIRST_NOISE

    def spin(self, ahead_s: float = 0.0) -> tuple[float, float, float]:
        """Return the frequency, its error and its derivative, by the likeliest history."""
        mean = self.histories.means[0].tolist()
        cov = self.histories.covs[0]
        error = math.sqrt(cov[RATE, RATE] + cov[DRIFT, DRIFT] * ahead_s**2)
        rate = mean[RATE] + mean[DRIFT] * ahead_s
        return (1 + rate) / self.period_s, error / self.period_s, mean[DRIFT] / self.period_s

    @property
    def noise(self) -> float:
        """Return the factor on a TOA's variance, by the likeliest history."""
        return float(self.histories.tags["noise"][0])

    def mark_announced(self, again: bool) -> None:
        """Mark the latest glitch as announced.

        With `again`, only mend the histories that lack it: any glitch of theirs is the same one.
        """
        tags = self.histories.tags
        if again:
            announced = tags["announced"].copy()
            tags["announced"] |= tags["unannounced"]
            tags["unannounced"] &= announced
        else:
            tags["announced"] = tags["unannounced"]
            tags["unannounced"] = False

    def forget_announced(self) -> None:
        self.histories.tags["announced"] = False

    def with_announced(self, largest_size: float = math.inf) -> NDArray[np.bool_]:
        """Return which histories have the announced glitch as their latest, at a possible size."""
        tags, means, covs = self.histories
        margins = _FADED_SIGMAS * np.sqrt(covs[:, SIZE, SIZE])
        shows = (margins < means[:, SIZE]) & (means[:, SIZE] < largest_size + margins)
        return np.asarray(tags["announced"] & ~tags["unannounced"] & shows)

    def dates_of_announced(self) -> tuple[float, float]:
        """Return the MJDs of the TOAs either side of the announced glitch."""
        tag = self.histories.tags[self.with_announced().argmax()]
        return float(tag["before_glitch_mjd"]), float(tag["after_glitch_mjd"])

    def dismiss_fault(self, sizes: Sizes) -> tuple[float, float, float]:
        """Stop counting a step that cannot be a glitch. Return the MJDs about it, and its size."""
        tags, means, covs = self.histories
        errors = np.sqrt(covs[:, SIZE, SIZE])
        steps = zip(tags, means[:, SIZE], errors, strict=True)
        faulty = np.array([_is_fault(*step, sizes) for step in steps])
        tags["announced"][faulty & ~tags["unannounced"]] = False
        tags["unannounced"][faulty] = False
        best = int(faulty.argmax())
        before_mjd, after_mjd = tags[["before_glitch_mjd", "after_glitch_mjd"]].item(best)
        return before_mjd, after_mjd, float(means[best, SIZE])

    def chance_of_no_change(self, history: int) -> float:
        """Return the chance that the frequency is nearer its value before a history's glitch."""
        tags, means, _ = self.histories
        unchanged = means[:, RATE] < means[history, RATE] - means[history, SIZE] / 2
        return float(np.exp(tags["ln_weight"][unchanged]).sum())

    def excuse_step(self) -> None:
        """Keep a step in phase at the latest TOA from being logged."""
        toas = self.histories.tags["step_toas"]
        toas[toas == 1] = 0

    def settled_step(self) -> PhaseStep | None:
        """Return, once, a phase step that has had time to show itself as a glitch and has not."""
        tags = self.histories.tags
        best = tags[0]
        if not self.limit:  # The turns have never been counted, so no step can be known.
            return None
        if best["step_toas"] < upper_limit.LOOK_TOAS or best["step_age_s"] < upper_limit.LOOK_S:
            return None
        stepped = tags["step_toas"] > 1
        if np.exp(tags["ln_weight"][stepped]).sum() < 0.99:
            return None
        step = PhaseStep(float(best["step_mjd"]), float(best["step_s"]))
        tags["step_toas"] = 0
        return step

    def pruned(self, count: int) -> Self:
        """Return a view of the model with only so many of its likeliest histories."""
        tags, means, covs = self.histories
        return replace(self, histories=Histories(tags[:count], means[:count], covs[:count]))

    def to_plain(self) -> dict[str, Any]:
        arrays = (*self.histories, self.probes, self.traces)
        return {
            "reference": self.reference,
            "period_s": self.period_s,
            "systems": self.systems.copy(),
            "limit": self.limit and vars(self.limit),
            "arrays": [base64.b64encode(array.tobytes()).decode() for array in arrays],
        }

    @classmethod
    def from_plain(cls, snapshot: dict[str, Any]) -> Self:
        size = OFFSETS + len(snapshot["systems"]) - 1
        kinds: list[Any] = [HISTORY, "f8", "f8", upper_limit.PROBE, "f8"]
        tags, means, covs, probes, traces = (
            np.frombuffer(base64.b64decode(text), kind).copy()
            for text, kind in zip(snapshot["arrays"], kinds, strict=True)
        )
        return cls(
            snapshot["reference"],
            snapshot["period_s"],
            Histories(tags, means.reshape(-1, size), covs.reshape(-1, size, size)),
            list(snapshot["systems"]),
            probes,
            traces.reshape(-1, 2, size),
            snapshot["limit"] and GlitchLimit(**snapshot["limit"]),
        )


@inlined
def _is_down(tag: Tag, size: float, error: float, sizes: Sizes) -> bool:
    """Return whether a history's latest step is still news, and is clearly a step down."""
    return bool(tag["unannounced"] and -size > max(_MEASURED_SIGMAS * error, sizes.least_down))


@inlined
def _is_fault(tag: Tag, size: float, error: float, sizes: Sizes) -> bool:
    """Return whether a history's latest step is still news, and is down or too large a glitch."""
    is_down = _is_down(tag, size, error, sizes)
    # Across many months a step and a change of spin-down blur each other, but not their sum.
    is_too_large = size - min(_FADED_SIGMAS * error, sizes.largest / 2) > sizes.largest
    return bool(is_down or (is_too_large and (tag["unannounced"] or tag["announced"])))


@kernel
def _update(
    old: Histories, probes: Table, traces: Floats, reading: Reading, sizes: Sizes
) -> tuple[tuple[Table, Floats, Floats], float, float, tuple[float, float, float]]:
    """Return the histories, the limit, its MJD and the odds. `kernel` says why tuples are plain."""
    gain = np.empty(traces.shape[-1])
    new, variance_s2 = advance(old, reading, gain)
    limit, tested_mjd = upper_limit.follow(
        probes, traces, reading.mjd, reading.elapsed_s, gain, variance_s2
    )
    weights = np.full((3, 2), 1e-30)  # Each row weighs against, and for, one of the odds.
    for i in range(len(new.tags)):
        tag = new.tags[i]
        size = new.means[i, SIZE]
        error = math.sqrt(new.covs[i, SIZE, SIZE])
        least = max(_MEASURED_SIGMAS * error, sizes.least_up)
        unannounced = tag["unannounced"] and least < size < sizes.largest - _FADED_SIGMAS * error
        announced = tag["announced"] and (tag["unannounced"] or size > _FADED_SIGMAS * error)
        weight = math.exp(tag["ln_weight"])
        weights[0, int(unannounced)] += weight * (
            _DOWN_SHARE if _is_down(tag, size, error, sizes) else 1
        )
        weights[1, int(announced)] += weight
        weights[2, int(_is_fault(tag, size, error, sizes))] += weight
    odds = weights[:, 1] / weights[:, 0]
    return (new.tags, new.means, new.covs), limit, tested_mjd, (odds[0], odds[1], odds[2])
