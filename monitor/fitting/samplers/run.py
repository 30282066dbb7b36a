"""Run one of bilby's samplers on a function of the unit cube.

Samplers never see the real priors. The density of a spike is infinite, so bilby would drop its
points from the first live ones, which biases the evidence, and no Markov chain could enter it.
"""

import contextlib
import functools
import io
import logging
import math
import os
import signal
import sys
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import bilby
import numpy as np
from bilby.core.sampler import dynesty

from monitor.errors import InputError
from monitor.files import blaming
from monitor.fitting.model import Method
from monitor.fitting.samplers.multinest import require_multinest
from monitor.records.arrays import Floats

# With every coefficient at its spike the likelihood is level, and nested sampling cannot rank its
# points. So ln L is tilted by this much across the cube.
_TILT = 1e-6
# This floor is above the value that MultiNest treats as a likelihood of zero.
_LEAST_LN_LIKELIHOOD = -1e80

LIVE_POINTS = 500
_DEFAULTS: dict[str, dict[str, Any]] = {
    # Slice sampling can cross from a spike to its slab, and needs no tuning to the model.
    "dynesty": {"sample": "rslice", "bound": "single", "check_point": False, "verbose": False},
    # At bilby's efficiency, 0.8, the ellipsoids cut off part of the prior: ln B is 2 to 3 too high.
    "pymultinest": {
        "sampling_efficiency": 0.02,
        "evidence_tolerance": 0.1,
        "n_iter_before_update": 1000,
        "verbose": False,
        "temporary_directory": False,
    },
}


class CubeLikelihood(bilby.Likelihood):  # type: ignore[misc]
    """This likelihood presents a function of the unit cube in the form that bilby takes."""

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
    """These priors are uniform on the unit cube, so a point needs no rescaling."""

    def rescale(self, keys: Sequence[str], theta: Floats) -> Floats:
        return theta


class Dynesty(dynesty.Dynesty):  # type: ignore[misc]
    """This subclass is several times faster than bilby's, with dynesty's own proposals.

    It also works with dynesty 3.2. With that version bilby 2.8 fails to import the proposals that
    it adds, even if none is wanted.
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
            if self.pool is None:  # A pool's workers can reach the likelihood only through bilby.
                settings |= {"loglikelihood": self.likelihood.at, "prior_transform": np.asarray}
            return start(**settings)

        return start_directly


@dataclass(frozen=True)
class Run:
    """A run is what a sampler found. Its points are rows of coordinates in the unit cube."""

    ln_evidence: float
    """The ln evidence is NaN if the sampler gives none."""
    ln_evidence_error: float
    points: Floats
    """The points are equally weighted draws from the posterior."""
    trail: Floats
    """The trail holds the dead points of a nested sampler, in order."""
    settings: Mapping[str, Any]


def require_sampler(name: str) -> None:
    """Raise InputError, with advice, unless this sampler can run here."""
    if name == "pymultinest":
        require_multinest()
    known = sorted(set(bilby.core.sampler.get_implemented_samplers()) - {"fake_sampler"})
    if name not in known:
        raise InputError(f"bilby has no sampler {name!r}; try dynesty, or {', '.join(known)}")
    try:
        with warnings.catch_warnings(action="ignore"):  # bilby warns of moves to plugins.
            sampler = bilby.core.sampler.get_sampler_class(name)
        sampler.__new__(sampler)._verify_external_sampler()
    except (ImportError, SystemExit, bilby.core.sampler.base_sampler.SamplerNotInstalledError):
        raise InputError(
            f"the sampler {name} is not installed; install it, or use dynesty"
        ) from None


def run_sampler(
    ln_likelihood: Callable[[Sequence[float]], float],
    dimensions: int,
    method: Method,
    outdir: Path | None = None,
) -> Run:
    """Sample a function of the unit cube with the method's sampler, settings and seed.

    The working files go in a new folder, so that no stale run can be resumed. That folder is under
    `outdir`, or else under the system's temporary folder.
    """
    if dimensions == 0:
        return Run(ln_likelihood([]), 0.0, np.empty((100, 0)), np.empty((0, 0)), {})
    name = method.sampler
    outdir = outdir or Path(tempfile.gettempdir())
    require_sampler(name)
    sampler = Dynesty if name == "dynesty" else bilby.core.sampler.get_sampler_class(name)
    settings = _settings(sampler, method, dimensions)
    keys = [f"u{axis}" for axis in range(dimensions)]
    likelihood = CubeLikelihood(ln_likelihood, keys)
    priors = CubePriors({key: bilby.core.prior.Uniform(0, 1, key) for key in keys})
    verbose = bool(settings.get("verbose"))
    with _seeded(method.seed), _contained(name, outdir, verbose) as (folder, messages):
        try:
            job = sampler(likelihood, priors, outdir=folder, label="run", exit_code=130, **settings)
            if dropped := [text for text in messages if "not an argument" in text]:
                raise InputError(f"{name}: {dropped[0].removesuffix(', removing.')}")
            if name == "pymultinest":  # bilby's wrapper takes longer than the likelihood itself.
                job.log_likelihood = likelihood.at
            result = job.run_sampler()
        except InputError:
            raise
        except Exception as error:  # A bad setting can fail anywhere in a sampler, in any way.
            cause = " ".join(f"{type(error).__name__}: {error}".split())
            raise InputError(f"{name} failed ({cause}); check its settings") from error
    points = result.samples if result._posterior is None else result.posterior[keys].to_numpy()
    trail = np.empty((0, dimensions))
    if result._nested_samples is not None:
        trail = result.nested_samples[keys].to_numpy()
    evidence = float(result.log_evidence), float(result.log_evidence_err)
    return Run(*evidence, np.atleast_2d(points), trail, settings)


def _settings(sampler: Any, method: Method, dimensions: int) -> dict[str, Any]:
    settings = _DEFAULTS.get(method.sampler, {}) | dict(method.sampler_kwargs)
    if sampler.sampling_seed_key:
        settings.setdefault(sampler.sampling_seed_key, method.seed)
    if issubclass(sampler, bilby.core.sampler.base_sampler.NestedSampler):
        live = LIVE_POINTS
        for synonym in sampler.npoints_equiv_kwargs:
            live = settings.pop(synonym, live)
        # With too few live points, MultiNest stops the whole process.
        if not isinstance(live, int) or live <= 2 * dimensions + 2:
            raise InputError(f"nlive is {live}; this model needs over {2 * dimensions + 2}")
        settings["nlive"] = live
    return settings


@contextlib.contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Seed bilby's global generator for one run, and then give the user's own back.

    bilby's `seed` cannot be undone: it also writes the seed into the metadata of later results.
    """
    holder = bilby.core.utils.random.Generator
    earlier = holder.rng
    holder.rng = np.random.default_rng(seed)
    try:
        yield
    finally:
        holder.rng = earlier


@contextlib.contextmanager
def _contained(name: str, outdir: Path, verbose: bool) -> Iterator[tuple[str, list[str]]]:
    """Yield a fresh folder and a list that collects bilby's log.

    Nothing that a sampler prints reaches our standard output.
    """
    messages: list[str] = []
    with contextlib.ExitStack() as stack:
        with blaming(outdir):
            outdir.mkdir(parents=True, exist_ok=True)
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix=".", dir=outdir))
        stack.enter_context(warnings.catch_warnings(action="ignore"))

        def collect(record: logging.LogRecord) -> bool:
            messages.append(record.getMessage())
            return False

        logging.getLogger("bilby").addFilter(collect)
        stack.callback(logging.getLogger("bilby").removeFilter, collect)
        # bilby leaves its own signal handlers in place if a sampler fails.
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM, signal.SIGALRM):
                stack.callback(signal.signal, number, signal.getsignal(number))
        stack.enter_context(contextlib.redirect_stdout(sys.stderr if verbose else io.StringIO()))
        if name == "pymultinest":
            stack.enter_context(_fortran_output_diverted(verbose))
            # MultiNest cuts a path at 100 characters.
            stack.enter_context(contextlib.chdir(folder))
            folder = "."
        yield folder, messages


@contextlib.contextmanager
def _fortran_output_diverted(verbose: bool) -> Iterator[None]:
    """Divert descriptor 1, which carries our results, as MultiNest always prints a banner on it."""
    kept = os.dup(1)
    nowhere = os.open(os.devnull, os.O_WRONLY)
    os.dup2(2 if verbose else nowhere, 1)
    try:
        yield
    finally:
        if flush := getattr(sys.modules["pymultinest.run"].lib, "_gfortran_flush_i4", None):
            flush(None)
        os.dup2(kept, 1)
        os.close(kept)
        os.close(nowhere)
