"""`fit` gives the Bayes factor, width and arrival time of single pulses, with kookaburra's flags.

bilby takes seconds to import, so a plain fit, which writes nothing, does without it.
"""

import argparse
import json
import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

from monitor.commands import options
from monitor.commands.fit.flags import add_arguments, model_from, time_unit, wants_files
from monitor.commands.fit.warnings import EdgeWarning
from monitor.errors import InputError
from monitor.fitting.model import QUADRATURE, USUAL_SAMPLER, Method, Model, beyond_quadrature
from monitor.fitting.prior_edges import Edge, looking_beyond, pressed_edges
from monitor.fitting.windows import Window, read_windows, window_of
from monitor.formats import Recording, open_recording
from monitor.formats.tables.columns import UNITS_S
from monitor.settings.schema import Settings
from monitor.shapelet.quadrature import posterior_of

__all__ = ["add_arguments", "run"]

log = logging.getLogger(__name__)

_HEADING = f"{'pulse':>9}{'ln B':>11}{'beta (ms)':>21}{'arrival (ms)':>23}"


class _Line(NamedTuple):
    """A line of output describes the first shapelet.

    Its arrival time runs from the rotation's start.
    """

    ln_bf: float = math.nan
    beta_s: float = math.nan
    beta_error_s: float = math.nan
    toa_s: float = math.nan
    toa_error_s: float = math.nan
    ln_bf_error: float = math.nan


def run(args: argparse.Namespace) -> None:
    settings = options.settings_from(args)
    with options.checking_period(args, settings, [args.file]) as period:
        model = model_from(args, settings)
        intensity = replace(options.read_options(args, settings), polarised=False)
        recording = open_recording(args.file, intensity)
        period.check_headers(recording)
        _fit(args, recording, settings, model)


def _fit(args: argparse.Namespace, recording: Recording, settings: Settings, model: Model) -> None:
    windows = read_windows(recording, settings, model)
    if args.pulse_number is not None:
        windows = iter([window_of(recording, settings, model, args.pulse_number)])
    first = next(windows)
    method, notes = _method(args, first)
    if args.informed_prior:
        from monitor.fitting.informed import learn_shapes

        shapes = learn_shapes(read_windows(recording, settings, model))
        method = replace(method, shapes=shapes)
        notes.append(f"The prior is learned from {len(shapes.pulse)} pulses.")
    if recording.simulated:
        notes.append("This data is simulated.")

    keeps = wants_files(args) or method.sampler != QUADRATURE
    if keeps:
        from monitor.commands.fit.files import name_results, stored_result

        stored_result(first, method, args)  # This refuses to replace the result of another fit.
    for note in notes:  # The notes wait until now, so that bad input gets only its one line.
        log.info(note)
    warning = EdgeWarning(args, method, keeps)
    for window in chain([first], windows):
        if keeps:
            line, edges = _kept(window, method, args, recording.simulated)
        else:
            line, edges = _plain(window, method, warning.looks_beyond)
        if window is first and not args.json:
            print(_HEADING + ("" if method.sampler == QUADRATURE else f"{'error of ln B':>17}"))
        mark = "  *" if edges and args.pulse_number is None else ""
        text = _as_json(window, line, edges) if args.json else _as_row(window, line, method) + mark
        print(text, flush=True)
        warning.add(window, edges)
    if keeps and args.pulse_number is None:
        name_results(first, args)
    warning.log_summary()


def _method(args: argparse.Namespace, window: Window) -> tuple[Method, list[str]]:
    """Return the method that the flags ask for, and any notes on it for the user."""
    method = Method(args.sampler or QUADRATURE, time_unit=time_unit(args))
    notes = []
    beyond = beyond_quadrature(window.prior.shapelets, bool(args.prior_file))
    if args.informed_prior and (beyond or method.sampler != QUADRATURE):
        raise InputError(f"--informed-prior needs the quadrature: not {beyond or 'a sampler'}")
    if beyond and method.sampler == QUADRATURE:
        notes.append(f"The quadrature cannot fit {beyond}: using {USUAL_SAMPLER}.")
        method = replace(method, sampler=USUAL_SAMPLER)
    if method.sampler == QUADRATURE:
        if args.nlive or args.sampler_kwargs:
            notes.append("With no --sampler, the quadrature ignores --nlive and --sampler-kwargs.")
        return method, notes

    from monitor.fitting.fit import check_priors
    from monitor.fitting.priors import parse_sampler_kwargs, read_prior_file
    from monitor.fitting.samplers.run import require_sampler

    require_sampler(method.sampler)
    chosen = {"nlive": args.nlive} if args.nlive else {}
    chosen |= parse_sampler_kwargs(args.sampler_kwargs or "{}")
    priors = read_prior_file(args.prior_file) if args.prior_file else {}
    method = replace(method, sampler_kwargs=chosen, priors=priors)
    check_priors(window, method)
    return method, notes


def _plain(window: Window, method: Method, look_beyond: bool) -> tuple[_Line, list[Edge]]:
    """Fit a window by quadrature, without bilby and without writing anything."""
    if method.shapes:
        from monitor.fitting.informed import informed_posterior

        posterior = informed_posterior(window, method.shapes)
        edges = []
    else:
        posterior = posterior_of(window.flux, window.bin_s, window.prior)
        edges = pressed_edges(window, posterior)
        edges = looking_beyond(window, edges) if look_beyond else edges
    if posterior is None:
        return _Line(), []
    fit = posterior.summary()
    toa_s = window.start_s + fit.tau_s
    return _Line(fit.ln_bf, fit.beta_s, fit.beta_error_s, toa_s, fit.tau_error_s), edges


def _kept(
    window: Window, method: Method, args: argparse.Namespace, simulated: bool
) -> tuple[_Line, list[Edge]]:
    """Fit a window by any method, and keep its result and plots in files."""
    from monitor.commands.fit.files import fit_and_keep
    from monitor.fitting.results import edges_of

    if (result := fit_and_keep(window, method, args, simulated)) is None:
        return _Line(), []
    unit_s = UNITS_S[method.time_unit]
    beta_s = result.posterior.beta_S0 * unit_s
    toa_s = (result.posterior.toa_S0 - result.meta_data["first_time"]) * unit_s + window.start_s
    summary = beta_s.median(), beta_s.std(), toa_s.median(), toa_s.std()
    # The edges are found afresh, as the `meta_data` of an earlier release's result lacks them.
    edges = edges_of(result, window, method)
    return _Line(result.log_bayes_factor, *summary, result.log_evidence_err), edges


def _as_json(window: Window, line: _Line, edges: Sequence[Edge]) -> str:
    values = {key: None if math.isnan(value) else value for key, value in line._asdict().items()}
    which = {"pulse": window.rotation.pulse, "mjd": window.rotation.mjd}
    return json.dumps({**which, **values, "prior_edges": [edge.code for edge in edges]})


def _as_row(window: Window, line: _Line, method: Method) -> str:
    if math.isnan(line.beta_s):
        return f"{window.rotation.pulse:>9}{'-':>11}    flat or not finite"
    return (
        f"{window.rotation.pulse:>9}{line.ln_bf:>11.2f}"
        f"{1e3 * line.beta_s:>11.3f} +- {1e3 * line.beta_error_s:>6.3f}"
        f"{1e3 * line.toa_s:>13.3f} +- {1e3 * line.toa_error_s:>6.3f}"
    ) + ("" if method.sampler == QUADRATURE else f"{line.ln_bf_error:>17.2f}")
