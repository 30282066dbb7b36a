"""Define the flags of `fit`, which are those of kookaburra's kb_single_pulse."""

import argparse
import math
from pathlib import Path

from monitor.commands import options
from monitor.fitting.model import Model
from monitor.formats.tables.columns import UNITS_S, unit_option
from monitor.records.shapelet import MAX_SAMPLED_ORDERS
from monitor.settings.schema import Settings

# In days, the coefficient of a higher term would overflow.
_MOST_BASELINE_TERMS = 30
_PLOTS = {
    "data": "the window and the prior on arrival time",
    "fit": "the best fit, its 90%% band and the residuals",
    "corner": "the posterior of each shapelet and of the baseline",
    "run": "the progress of a nested sampler",
}

_probability = options.number_that(lambda value: 0 <= value < 1, "at least 0, and under 1")
_width = options.number_that(lambda value: 0 <= value < math.inf, "at least 0")
_share = options.number_that(lambda value: 0 <= value <= 1, "from 0 to 1, or auto")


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
    orders = options.whole(1, MAX_SAMPLED_ORDERS)
    terms = options.whole(0, _MOST_BASELINE_TERMS)
    add(
        "-s",
        "--n-shapelets",
        type=orders,
        nargs="+",
        metavar="N",
        help="orders of each shapelet (6)",
    )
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
    add("--prior-file", type=Path, metavar="FILE", help="bilby's priors, over those above")
    add("--informed-prior", action="store_true", help="learn the prior from the other pulses")

    add = parser.add_argument_group("the method").add_argument
    add("--sampler", type=str.lower, metavar="NAME", help="dynesty, pymultinest... (quadrature)")
    add("--nlive", type=options.whole(1, 10**6), metavar="N", help="live points (500)")
    add("--sampler-kwargs", metavar="DICT", help="more for the sampler: \"{'dlogz': 0.5}\"")

    add = parser.add_argument_group(
        "results (written with a sampler, --outdir, --label or a plot)"
    ).add_argument
    add("--outdir", type=Path, metavar="DIR", help="where they go (outdir)")
    add("--label", type=_label, metavar="TEXT", help="the start of their names")
    add("-c", "--clean", action="store_true", help="fit afresh, and replace a result of that name")
    for name, what in _PLOTS.items():
        add(f"--plot-{name}", action="store_true", help=f"{what}, as PNG and PDF")
    add(
        "--plot-fit-width",
        type=_plot_width,
        default="auto",
        metavar="T",
        help="auto, full, or a width in the unit of --beta-max",
    )
    add(
        "--max-corner",
        type=options.whole(1, 32),
        default=6,
        metavar="N",
        help="parameters in one (6)",
    )
    add("--pretty", action="store_true", help="set the plots in a journal's typeface")


def wants_files(args: argparse.Namespace) -> bool:
    return bool(args.outdir or args.label or any(vars(args)[f"plot_{name}"] for name in _PLOTS))


def time_unit(args: argparse.Namespace) -> str:
    return unit_option(args.file, "--time-unit", args.time_unit) or "d"


def model_from(args: argparse.Namespace, settings: Settings) -> Model:
    orders, *later = args.n_shapelets or [None]
    unit_s = UNITS_S[time_unit(args)]
    return Model(
        settings.model,
        orders=orders,
        later_orders=tuple(later),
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


def _place(text: str) -> float | str:
    return text if text == "auto" else _share(text)


def _plot_width(text: str) -> float | str:
    return text if text in ("auto", "full") else options.positive(text)


def _label(text: str) -> str:
    if "/" in text:
        raise argparse.ArgumentTypeError(f"{text} should have no /; a folder goes in --outdir")
    return text
