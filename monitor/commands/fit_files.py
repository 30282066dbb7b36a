"""What `fit` leaves in its folder: a result for each pulse, and the plots that were asked for."""

import argparse
import glob
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from monitor.analysis import plots
from monitor.analysis.fitting import fingerprint, fit_result, label_of
from monitor.analysis.likelihood import noise_names, shapelet_names
from monitor.analysis.method import Method
from monitor.analysis.results import (
    drafting,
    read_result,
    require_writable,
    result_path,
    write_result,
)
from monitor.analysis.windows import Window
from monitor.errors import InputError

log = logging.getLogger(__name__)

_PLOT_NAMES = (
    "data",
    "fit_with_data",
    "run",
    "baseline_corner",
    "S[0-9]_corner",
    "S[0-9]_coefficients",
)
_PRETTY: dict[Any, Any] = {"font.family": "STIXGeneral", "mathtext.fontset": "stix"}


def stored_result(window: Window, method: Method, args: argparse.Namespace) -> Any:
    """The result of this very fit, if it is there. Any other of its name stops the command."""
    path = result_path(_outdir(args), label_of(window, args.label))
    try:
        if args.clean or not path.exists():
            return None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    advice = "give -c to replace it, or another --label or --outdir"
    try:
        result = read_result(path)
    except InputError as error:
        raise InputError(f"{error}; {advice}") from error
    if result.meta_data.get("fingerprint") != fingerprint(window, method):
        raise InputError(f"{path} is of other data, priors or settings; {advice}")
    return result


def fit_and_keep(window: Window, method: Method, args: argparse.Namespace) -> Any:
    """Give the window's Result, or None if it has no posterior."""
    outdir = _outdir(args)
    if result := stored_result(window, method, args):
        log.info("Using %s, which is of this same fit.", result_path(outdir, result.label))
    else:
        require_writable(outdir)  # Before an hour of sampling, and not after.
        if (result := fit_result(window, method, args.label, str(args.file))) is None:
            return None
        if result_path(outdir, result.label).exists():
            for name in _PLOT_NAMES:  # They would pass for plots of the new result.
                for stale in outdir.glob(f"{glob.escape(result.label)}_{name}.png"):
                    stale.unlink()
        path = write_result(result, outdir)
        if args.pulse_number is not None:
            log.info("Wrote %s.", path)
    with matplotlib.rc_context(_PRETTY if args.pretty else {}):
        for name, figure in _figures(result, window, args):
            if figure is None:
                log.info("%s has nothing to show in a %s plot.", result.label, name)
                continue
            with drafting(outdir / f"{result.label}_{name}.png") as draft:
                figure.savefig(draft, dpi=150)
    return result


def _outdir(args: argparse.Namespace) -> Path:
    return Path(args.outdir or "outdir")


def _figures(
    result: Any, window: Window, args: argparse.Namespace
) -> Iterator[tuple[str, Figure | None]]:
    if args.plot_data:
        yield "data", plots.plot_data(result)
    if args.plot_fit:
        yield "fit_with_data", plots.plot_fit(result, args.plot_fit_width)
    if args.plot_run:
        yield "run", plots.plot_run(result)
    if args.plot_corner:
        for shapelet, orders in enumerate(window.prior.shapelets):
            names = shapelet_names(shapelet, orders)[: args.max_corner]
            yield f"S{shapelet}_corner", plots.plot_corner(result, names)
            yield f"S{shapelet}_coefficients", plots.plot_coefficients(result, shapelet)
        *terms, sigma = noise_names(window.prior)
        yield "baseline_corner", plots.plot_corner(result, [sigma, *terms][: args.max_corner])
