"""Fit one window by any method, and give a bilby Result with kookaburra's names and units."""

import hashlib
import math
import pickle
import time
import warnings
from typing import Any

import bilby
import numpy as np
import pandas as pd
from scipy.stats import normaltest

from monitor.errors import InputError
from monitor.fitting.informed import informed_posterior
from monitor.fitting.likelihood import Likelihood, noise_names, pulse_names
from monitor.fitting.model import QUADRATURE, Method, beyond_quadrature
from monitor.fitting.priors import ln_density, pulse_priors
from monitor.fitting.results import curves, edges_of
from monitor.fitting.samplers.evidence import Draws, sample
from monitor.fitting.windows import Window
from monitor.formats.tables.columns import UNITS_S
from monitor.shapelet.problem import pose
from monitor.shapelet.quadrature import posterior_of
from monitor.shapelet.weights import pick

_MOST_SAMPLES = 2000
_FEWEST_SAMPLES = 200
# This is the quadrature's usual error in ln B, measured against a far finer quadrature.
_QUADRATURE_ERROR = 0.02
# Result files are reused unless they are older than this release. Raise it when fits change.
_FITS_SINCE = "0.1.0"


def fit_result(
    window: Window, method: Method, label: str | None = None, data_file: str = ""
) -> Any:
    """Return a bilby Result, or None for flux that is flat or not finite. No file is written.

    Arrival times are MJDs if they are in days and the date is known, and otherwise run from the
    start of the data. `label` goes before kookaburra's name for the pulse and the model.
    """
    prior = window.prior
    started = time.monotonic()
    if pose(window.flux, window.bin_s, prior) is None:
        return None
    unit_s = UNITS_S[method.time_unit]
    origin = _origin(window, method)
    likelihood = Likelihood(window.flux, window.bin_s / unit_s, prior, given=method.priors)
    check_priors(window, method)
    rng = np.random.default_rng(method.seed)
    if method.sampler == QUADRATURE:
        draws = _integrate(window, method, likelihood, rng)
    elif method.shapes:
        raise InputError("an informed prior is integrated by the quadrature, and takes no sampler")
    else:
        usual = pulse_priors(prior, window.flux_range, unit_s)
        draws = sample(likelihood, usual, origin, method)

    priors = priors_of(window, method)
    posterior = _table(likelihood, draws.samples, origin)
    posterior[noise_names(prior)] = likelihood.draw_noise(draws.samples, rng)
    posterior["log_likelihood"] = posterior.pop("log_likelihood")
    posterior["log_prior"] = math.nan if method.shapes else ln_density(priors, posterior)
    ends = np.array([0.001, 0.999])
    arrivals = [priors[name].rescale(ends) for name in priors if name.startswith("toa")]
    result = bilby.core.result.Result(
        label=label_of(window, label),
        sampler=method.sampler,
        search_parameter_keys=[name for name in priors if not priors[name].is_fixed],
        fixed_parameter_keys=[name for name in priors if priors[name].is_fixed],
        constraint_parameter_keys=[],
        priors=priors,
        sampler_kwargs=dict(draws.settings),
        posterior=posterior,
        nested_samples=None if draws.trail is None else _table(likelihood, draws.trail, origin),
        log_evidence=draws.ln_null_evidence + draws.ln_bf,
        log_evidence_err=draws.ln_bf_error,
        log_noise_evidence=draws.ln_null_evidence,
        log_bayes_factor=draws.ln_bf,
        sampling_time=time.monotonic() - started,
        meta_data={
            "args": {
                "data_file": data_file,
                "pulse_number": window.rotation.pulse,
                "n_shapelets": list(prior.shapelets),
                "base_flux_n_polynomial": prior.baseline_terms,
                "time_unit": method.time_unit,
                "informed_prior": method.shapes is not None,
            },
            "fingerprint": fingerprint(window, method),
            "first_time": origin,
            **place_of(window),
            "bin_width": likelihood.bin_width,
            "toa_range": np.array([np.min(arrivals), np.max(arrivals)]),
            "flux": window.flux.astype(np.float64),
        },
    )
    (best,) = curves(result, posterior.loc[[posterior.log_likelihood.idxmax()]])
    result.meta_data["maxl_residual"] = residual = window.flux - best
    with warnings.catch_warnings(action="ignore"):  # SciPy warns if the window has few bins.
        result.meta_data["maxl_normaltest_pvalue"] = float(normaltest(residual).pvalue)
    result.meta_data["prior_edges"] = [edge.code for edge in edges_of(result, window, method)]
    return result


def priors_of(window: Window, method: Method) -> dict[str, Any]:
    """Return the priors as a result has them, without the flat ones of the baseline and sigma."""
    unit_s = UNITS_S[method.time_unit]
    usual = pulse_priors(window.prior, window.flux_range, unit_s, _origin(window, method))
    return usual | dict(method.priors)


def place_of(window: Window) -> dict[str, float | None]:
    """Return the `meta_data` for when the rotation starts, and how much later the first bin is."""
    return {"rotation_mjd": window.rotation.mjd, "start_s": window.start_s}


def check_priors(window: Window, method: Method) -> None:
    """Refuse a prior on what the model lacks, or one whose times must be in another unit."""
    names = [*pulse_names(window.prior), *noise_names(window.prior)]
    first = _origin(window, method)
    step = window.bin_s / UNITS_S[method.time_unit]
    span = (len(window.flux) - 1) * step
    hint = "times are in days, or in --time-unit"
    for name, prior in method.priors.items():
        if name not in names:
            raise InputError(f"this model has no {name} to give a prior; it has {', '.join(names)}")
        low, high = prior.rescale(np.array([0.001, 0.999]))
        if name.startswith("toa") and (low > first + span or high < first):
            raise InputError(
                f"the prior on {name} misses the window, {first!r} to {first + span!r}; {hint}"
            )
        if name.startswith("beta") and (low > 10 * span or high < step / 10):
            raise InputError(
                f"the prior on {name} lies far from the widths between a bin and the window, "
                f"{step:.3g} to {span:.3g}; {hint}"
            )


def label_of(window: Window, label: str | None = None) -> str:
    """Return a result's label in kookaburra's form, such as `LABEL_pulse_77_S0-6_BP2`."""
    parts = [*filter(None, [label]), f"pulse_{window.rotation.pulse}"]
    parts += [f"S{place}-{orders}" for place, orders in enumerate(window.prior.shapelets)]
    terms = window.prior.baseline_terms
    return "_".join([*parts, f"BP{terms}"] if terms else parts)


def fingerprint(window: Window, method: Method) -> str:
    """Return a digest that matches only for the same flux, times, model and method."""
    settings = sorted(method.sampler_kwargs.items()), sorted(method.priors.items())
    how = method.sampler, method.seed, method.time_unit, settings, _FITS_SINCE
    digest = hashlib.sha256(
        repr((how, window.prior, window.bin_s, _origin(window, method))).encode()
    )
    digest.update(window.flux.astype(np.float64).tobytes())
    digest.update(pickle.dumps(method.shapes and vars(method.shapes), protocol=4))
    return digest.hexdigest()


def _origin(window: Window, method: Method) -> float:
    """Return the time of the window's first bin, in the method's unit."""
    rotation = window.rotation
    unit_s = UNITS_S[method.time_unit]
    if method.time_unit == "d" and rotation.mjd is not None:
        return rotation.mjd + window.start_s / unit_s
    return (rotation.turn * rotation.period_s + window.start_s) / unit_s


def _integrate(
    window: Window, method: Method, likelihood: Likelihood, rng: np.random.Generator
) -> Draws:
    """Fit a window by quadrature, and return equally weighted samples of its posterior."""
    if beyond := beyond_quadrature(window.prior.shapelets, bool(method.priors)):
        raise InputError(f"the quadrature cannot fit {beyond}; use a sampler, such as dynesty")
    if method.shapes:
        usual = thorough = informed_posterior(window, method.shapes)
    else:  # ln B comes from the usual grid, so that it is the same with and without a result file.
        usual = posterior_of(window.flux, window.bin_s, window.prior)
        thorough = posterior_of(window.flux, window.bin_s, window.prior, thorough=True)
    assert usual is not None
    assert thorough is not None
    count = np.clip(1 / (thorough.weight @ thorough.weight), _FEWEST_SAMPLES, _MOST_SAMPLES)
    # The draws are shuffled, as evenly spaced picks could keep step with a pattern in them.
    order = rng.permutation(len(thorough.weight))
    kept = order[pick(thorough.weight[order], int(count))]
    times = np.column_stack([thorough.tau_s, thorough.beta_s]) / UNITS_S[method.time_unit]
    samples = np.column_stack([times, thorough.coefficients])[kept]
    error = math.hypot(_QUADRATURE_ERROR, usual.ln_bf - thorough.ln_bf)
    return Draws(usual.ln_bf, error, likelihood.without_pulse(), samples)


def _table(likelihood: Likelihood, rows: Any, origin: float) -> Any:
    table = pd.DataFrame(rows, columns=likelihood.names, copy=True)
    table[[name for name in likelihood.names if name.startswith("toa")]] += origin
    return table.assign(log_likelihood=[likelihood(row) for row in rows])
