"""A function of the unit cube, in the forms that bilby takes.

Samplers never see the real priors. The density of a spike is infinite, so bilby would drop its
points from the first live ones, which biases the evidence, and no Markov chain could enter it.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import bilby
import numpy as np
from bilby.core.sampler import dynesty

from monitor.records.arrays import Floats

# With every coefficient at its spike the likelihood is level, and nested sampling cannot rank its
# points. So ln L is tilted by this much across the cube.
_TILT = 1e-6
# Above what MultiNest takes for zero.
_LEAST_LN_LIKELIHOOD = -1e80


class CubeLikelihood(bilby.Likelihood):  # type: ignore[misc]
    def __init__(self, function: Callable[[Sequence[float]], float], keys: list[str]) -> None:
        super().__init__()
        self._function = function
        self._keys = keys

    def log_likelihood(self, parameters: Mapping[str, float]) -> float:
        return self.at(np.array([parameters[key] for key in self._keys]))

    def at(self, point: Floats) -> float:
        values = point.tolist()
        ln_likelihood = self._function(values) + _TILT * float(values[0])
        usable = math.isfinite(ln_likelihood) and ln_likelihood > _LEAST_LN_LIKELIHOOD
        return ln_likelihood if usable else _LEAST_LN_LIKELIHOOD


class CubePriors(bilby.core.prior.PriorDict):  # type: ignore[misc]
    @classmethod
    def over(cls, keys: Sequence[str]) -> Self:
        return cls({key: bilby.core.prior.Uniform(0, 1, key) for key in keys})

    def rescale(self, keys: Sequence[str], theta: Floats) -> Floats:
        return theta


class Dynesty(dynesty.Dynesty):  # type: ignore[misc]
    """bilby's, but several times faster with dynesty's own proposals, and usable with dynesty 3.2.

    With that version bilby 2.8 fails to import the proposals that it adds, even if none is wanted.
    """

    @property
    def sampler_init_kwargs(self) -> Any:
        if self.kwargs["sample"] in ("unif", "slice", "rslice"):
            return {key: self.kwargs[key] for key in self._dynesty_init_kwargs}
        return super().sampler_init_kwargs

    @property
    def sampler_init(self) -> Any:
        start = super().sampler_init

        @functools.wraps(start)
        def start_directly(**settings: Any) -> Any:
            if self.pool is None:  # Its workers could reach the likelihood only by bilby's way.
                settings |= {"loglikelihood": self.likelihood.at, "prior_transform": np.asarray}
            return start(**settings)

        return start_directly
