"""`fit`: the Bayes factor, width and arrival time of single pulses, with kookaburra's flags."""

import argparse
import json
import logging
import math
from collections.abc import Callable
from pathlib import Path
from typing import Literal

from monitor.analysis.model import Model
from monitor.analysis.windows import Window, read_windows
from monitor.commands import options
from monitor.confirm.quadrature import fit_window
from monitor.errors import InputError
from monitor.formats import open_recording
from monitor.formats.tables.columns import UNITS_S, unit_option
from monitor.records.shapelet import MAX_ORDERS, Fit
from monitor.settings.schema import Settings

log = logging.getLogger(__name__)

_MOST_BASELINE_TERMS = 30
_HEADING = f"{'pulse':>9}{'ln B':>11}{'beta (ms)':>21}{'arrival (ms)':>23}"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="a recording, in any format that `replay` reads")
    add("-p", "--pulse-number", type=int, metavar="N", help="as the file has it (default: all)")
    add("--json", action="store_true", help="print a line of JSON for each pulse")
    options.add_settings_options(parser, short=False)
    options.add_input_options(parser)

    add = parser.add_argument_group(
        "the model, as in kb_single_pulse (default: the paper's)"
    ).add_argument
    orders, terms = _whole(1, MAX_ORDERS), _whole(0, _MOST_BASELINE_TERMS)
    add("-s", "--n-shapelets", type=orders, nargs="+", metavar="N", help="shapelet orders (6)")
    add(
        "-b", "--base-flux-n-polynomial", type=terms, metavar="N", help="baseline terms (2: a line)"
    )
    add("--truncate-data", type=options.positive, metavar="X", help="the window, in turns (0.2)")
    add("--c-mix", type=_probability, metavar="X", help="the chance that a coefficient is 0 (0.1)")
    add(
        "--c-max-multiplier",
        type=options.positive,
        metavar="X",
        help="the largest coefficient, over the range of the flux (1)",
    )
    add("--beta-min", type=_width, metavar="T", help="in --time-unit, or else days (1e-9 for Vela)")
    add("--beta-max", type=options.positive, metavar="T", help="likewise (1e-7 for Vela)")
    add("--beta-type", choices=["log-uniform", "uniform"], default="log-uniform", help="its prior")
    add(
        "--toa-prior-time",
        type=_place,
        metavar="X",
        help="the centre of the prior on arrival time: a part of the window, or auto for each "
        "pulse's peak (0.5, but the window moves to a pulse that is not mid-rotation)",
    )
    add(
        "--toa-prior-width",
        type=options.positive,
        metavar="X",
        help="its reach either side, as a part of the window; 1 is the whole window (0.1)",
    )

    add = parser.add_argument_group(
        "accepted, though the quadrature has no use for them"
    ).add_argument
    add("--sampler", metavar="NAME")
    add("--nlive", type=int, metavar="N")
    add("-c", "--clean", action="store_true", help="ignore earlier results")


def run(args: argparse.Namespace) -> None:
    settings = options.settings_from(args)
    model = _model(args, settings)
    recording = open_recording(args.file, options.read_options(args, settings))
    for count, window in enumerate(read_windows(recording, settings, model, args.pulse_number)):
        if count == 0:  # Not before, so that bad input gets its one line and no other.
            if args.sampler or args.nlive:
                log.info(
                    "Using the quadrature, which needs no sampler: ignoring --sampler and --nlive."
                )
            if recording.simulated:
                log.info("This data is simulated.")
            if not args.json:
                print(_HEADING)
        fit = fit_window(window.flux, window.bin_s, window.prior)
        print((_as_json if args.json else _as_row)(window, fit), flush=True)


def _model(args: argparse.Namespace, settings: Settings) -> Model:
    orders, *others = args.n_shapelets or [None]
    if others:
        raise InputError("the quadrature fits a single shapelet; give -s one number")
    unit_s = UNITS_S[unit_option(args.file, "--time-unit", args.time_unit) or "d"]
    return Model(
        settings.model,
        orders=orders,
        baseline_terms=args.base_flux_n_polynomial,
        spike_probability=args.c_mix,
        coefficient_limit=args.c_max_multiplier,
        beta_min_s=args.beta_min and args.beta_min * unit_s,
        beta_max_s=args.beta_max and args.beta_max * unit_s,
        beta_is_log_uniform=args.beta_type == "log-uniform",
        window_turns=args.truncate_data,
        tau_centre=args.toa_prior_time,
        tau_windows=args.toa_prior_width,
    )


def _as_json(window: Window, fit: Fit | None) -> str:
    line = {
        "pulse": window.rotation.pulse,
        "mjd": window.rotation.mjd,
        "ln_bf": fit and fit.ln_bf,
        "beta_s": fit and fit.beta_s,
        "beta_error_s": fit and fit.beta_error_s,
        "toa_s": fit and window.start_s + fit.tau_s,
        "toa_error_s": fit and fit.tau_error_s,
    }
    return json.dumps(line, allow_nan=False)


def _as_row(window: Window, fit: Fit | None) -> str:
    if fit is None:
        return f"{window.rotation.pulse:>9}{'-':>11}    flat or not finite"
    return (
        f"{window.rotation.pulse:>9}{fit.ln_bf:>11.2f}"
        f"{1e3 * fit.beta_s:>11.3f} +- {1e3 * fit.beta_error_s:>6.3f}"
        f"{1e3 * (window.start_s + fit.tau_s):>13.3f} +- {1e3 * fit.tau_error_s:>6.3f}"
    )


def _whole(least: int, most: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isdecimal() and least <= int(text) <= most):
            raise argparse.ArgumentTypeError(f"{text} should be a whole number, {least} to {most}")
        return int(text)

    return parse


def _probability(text: str) -> float:
    if not 0 <= (value := options.number(text)) < 1:
        raise argparse.ArgumentTypeError(f"{text} should be at least 0, and under 1")
    return value


def _width(text: str) -> float:
    if not 0 <= (value := options.number(text)) < math.inf:
        raise argparse.ArgumentTypeError(f"{text} should be at least 0")
    return value


def _place(text: str) -> float | Literal["auto"]:
    if text == "auto":
        return "auto"
    if not 0 <= (value := options.number(text)) <= 1:
        raise argparse.ArgumentTypeError(f"{text} should be from 0 to 1, or auto")
    return value
