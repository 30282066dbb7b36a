"""Make bilby's priors, from the model or from a prior file.

bilby and kookaburra evaluate prior files and `--sampler-kwargs` as code. Here they are only parsed.
"""

import ast
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from bilby.core import prior as bilby_priors
from bilby.core.prior import LogUniform, SlabSpikePrior, Uniform

from monitor.errors import InputError
from monitor.files import open_text
from monitor.fitting.likelihood import shapelet_names
from monitor.records.arrays import Floats
from monitor.records.shapelet import Prior

BilbyPriors = Mapping[str, Any]

_PRIORS = """Beta Cauchy ChiSquared DeltaFunction Exponential Gamma Gaussian HalfGaussian HalfNormal
    Logistic LogNormal LogUniform Lorentzian Normal PowerLaw SlabSpikePrior SpikeAndSlab StudentT
    Triangular TruncatedGaussian TruncatedNormal Uniform""".split()  # noqa: SIM905
_MODULES = (
    "",
    "bilby.core.prior",
    "bilby.core.prior.analytical",
    "bilby.prior",
    "kookaburra.priors",
)
_UNPARSED = (SyntaxError, ValueError, TypeError, RecursionError, MemoryError)


def pulse_priors(
    prior: Prior, flux_range: float, unit_s: float = 1.0, origin: float = 0.0
) -> dict[str, Any]:
    """Return bilby's priors for the shapelets' parameters, by name.

    Times are in units of `unit_s` seconds, and the window's first bin is at `origin`.
    """
    width = LogUniform if prior.beta_is_log_uniform else Uniform
    priors = {}
    for shapelet in enumerate(prior.shapelets):
        toa, beta, *coefficients = shapelet_names(*shapelet)
        ends = origin + prior.tau_min_s / unit_s, origin + prior.tau_max_s / unit_s
        priors[toa] = Uniform(*ends, name=toa)
        priors[beta] = width(prior.beta_min_s / unit_s, prior.beta_max_s / unit_s, name=beta)
        for name in coefficients:
            slab = Uniform(0.0, prior.coefficient_limit * flux_range, name=name)
            spike = prior.spike_probability
            priors[name] = SlabSpikePrior(slab, 0.0, spike) if spike else slab
    return priors


def ln_density(priors: BilbyPriors, samples: Mapping[str, Any]) -> Floats:
    """Return ln of the prior density of each sample's free parameters.

    As in kookaburra, a value at a spike counts for the spike's mass.
    """
    total = np.zeros(len(samples["log_likelihood"]))
    for name, prior in priors.items():
        if not prior.is_fixed:
            with np.errstate(divide="ignore"):
                part = prior.ln_prob(np.array(samples[name]))
                total += np.where(part == np.inf, np.log(getattr(prior, "spike_height", 1)), part)
    return total


def parse_sampler_kwargs(text: str) -> dict[str, Any]:
    """Parse `--sampler-kwargs`, written as `{'walks': 5}` or as `dict(walks=5)`."""
    try:
        match _parse(text):
            case ast.Call(ast.Name("dict"), [], keywords):
                found = {word.arg: ast.literal_eval(word.value) for word in keywords}
            case other:
                found = ast.literal_eval(other)
    except _UNPARSED:
        found = None
    if not (isinstance(found, dict) and all(isinstance(key, str) for key in found)):
        raise InputError(
            "--sampler-kwargs should be a dict of plain numbers, strings and lists, "
            """such as "{'dlogz': 0.5}"; nothing in it is evaluated"""
        )
    return {str(key): value for key, value in found.items()}


def read_prior_file(path: Path) -> dict[str, Any]:
    """Read lines of `name = Uniform(minimum=0, maximum=1)`, or of `name = 0.5` to fix one."""
    priors = {}
    with open_text(path) as lines:
        for number, line in enumerate(lines, 1):
            if not line.strip() or line.lstrip().startswith("#"):
                continue
            name, _, text = (part.strip() for part in line.partition("="))
            try:
                if not (name.isidentifier() and text):
                    raise ValueError("it should read NAME = PRIOR")
                if name in priors:
                    raise ValueError(f"{name} already has a prior")
                priors[name] = _checked(name, _value(_parse(text)))
            except (*_UNPARSED, AttributeError, ArithmeticError) as error:
                cause = " ".join(str(getattr(error, "msg", error)).split())
                raise InputError(f"{path}, line {number}: {cause}") from None
    if not priors:
        raise InputError(f"{path}: it holds no prior")
    return priors


def _parse(text: str) -> ast.expr:
    with warnings.catch_warnings(action="ignore"):  # Python warns of a LaTeX label's backslashes.
        return ast.parse(text.strip(), mode="eval").body


def _value(node: ast.expr) -> Any:
    if not isinstance(node, ast.Call):
        try:
            return ast.literal_eval(node)
        except ValueError:
            raise ValueError(f"{ast.unparse(node)} is not a plain number or string") from None
    module, _, name = ast.unparse(node.func).rpartition(".")
    if name not in _PRIORS or module not in _MODULES:
        raise ValueError(f"{ast.unparse(node.func)} is not one of {', '.join(_PRIORS)}")
    make = _spike_and_slab if name == "SpikeAndSlab" else getattr(bilby_priors, name)
    keywords = {str(word.arg): _value(word.value) for word in node.keywords}
    return make(*map(_value, node.args), **keywords)


def _spike_and_slab(slab: Any, mix: float = 0.5, **labels: str) -> Any:
    """Return bilby's equivalent of kookaburra's SpikeAndSlab prior."""
    return bilby_priors.SlabSpikePrior(slab, spike_height=mix)


def _checked(name: str, prior: Any) -> Any:
    if type(prior) in (int, float):
        prior = bilby_priors.DeltaFunction(float(prior))
    if not isinstance(prior, bilby_priors.Prior):
        raise ValueError(f"{name} should be one number, or a prior such as Uniform(0, 1)")
    with np.errstate(all="ignore"):
        low, high = np.asarray(prior.rescale(np.array([0.001, 0.999])), dtype=float)
    if not (np.isfinite([low, high]).all() and low <= high):
        raise ValueError(f"the prior on {name} is not a finite distribution")
    if name.startswith(("beta", "sigma")) and low <= 0:
        raise ValueError(f"the prior on {name} should lie above 0")
    prior.name = name
    return prior
