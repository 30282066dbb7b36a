"""Write what `fit` leaves in its folder: each pulse's result, and the plots that were asked for."""

import argparse
import glob
import logging
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from monitor.errors import InputError
from monitor.files import blaming
from monitor.fitting.fit import fingerprint, fit_result, label_of, place_of, priors_of
from monitor.fitting.likelihood import noise_names, shapelet_names
from monitor.fitting.model import Method
from monitor.fitting.plots.corner_plot import plot_corner
from monitor.fitting.plots.flux import plot_data, plot_fit
from monitor.fitting.plots.samples import plot_coefficients, plot_run
from monitor.fitting.plots.style import styled
from monitor.fitting.result_files import (
    read_result,
    require_writable,
    result_path,
    write_result,
    writing,
)
from monitor.fitting.windows import Window

log = logging.getLogger(__name__)

_PLOT_NAMES = (
    "data",
    "fit_with_data",
    "run",
    "baseline_corner",
    "S[0-9]_corner",
    "S[0-9]_coefficients",
)
# Without its date, the same fit gives the same PDF.
_FORMATS: dict[str, dict[str, Any]] = {"png": {}, "pdf": {"CreationDate": None}}


def stored_result(window: Window, method: Method, args: argparse.Namespace) -> Any:
    """Return the stored result of this very fit, or None if there is none or `-c` was given.

    Any other result of the same name raises InputError.
    """
    path = result_path(_outdir(args), label_of(window, args.label))
    with blaming(path):
        if args.clean or not path.exists():
            return None
    advice = "give -c to replace it, or another --label or --outdir"
    try:
        result = read_result(path)
    except InputError as error:
        raise InputError(f"{error}; {advice}") from error
    if result.meta_data.get("fingerprint") != fingerprint(window, method):
        raise InputError(f"{path} is of other data, priors or settings; {advice}")
    return result


def fit_and_keep(window: Window, method: Method, args: argparse.Namespace, simulated: bool) -> Any:
    """Fit a window, write its files and return its Result, or None if it has no posterior."""
    outdir = _outdir(args)
    if result := stored_result(window, method, args):
        log.info("Using %s, which is of this same fit.", result_path(outdir, result.label))
    else:
        require_writable(outdir)  # A bad folder should fail before an hour of sampling.
        if (result := fit_result(window, method, args.label, str(args.file))) is None:
            return None
        if result_path(outdir, result.label).exists():
            # The earlier fit's plots would pass for this fit's.
            for name, suffix in product(_PLOT_NAMES, _FORMATS):
                for stale in outdir.glob(f"{glob.escape(result.label)}_{name}.{suffix}"):
                    stale.unlink()
        path = write_result(result, outdir)
        if args.pulse_number is not None:
            log.info("Wrote %s.", path)
    # The `meta_data` of an earlier release's result does not say when its window starts.
    result.meta_data |= place_of(window) | {"simulated": simulated}
    with styled(args.pretty):
        for name, figure in _figures(result, window, method, args):
            if figure is None:
                why = "only a nested sampler has one" if name == "run" else "nothing in it varies"
                log.info("%s has no %s plot: %s.", result.label, name, why)
            else:
                _save(figure, outdir, f"{result.label}_{name}")
    return result


def name_results(window: Window, args: argparse.Namespace) -> None:
    """Log one line that names the results of a whole file. `window` may be any of its windows."""
    start, _, end = label_of(window, args.label).rpartition(f"pulse_{window.rotation.pulse}")
    log.info("The results are %s.", result_path(_outdir(args), f"{start}pulse_*{end}"))


def _save(figure: Figure, outdir: Path, stem: str) -> None:
    paths = {suffix: outdir / f"{stem}.{suffix}" for suffix in _FORMATS}
    for suffix, path in paths.items():
        with writing(path) as draft:
            figure.savefig(draft, metadata=_FORMATS[suffix])
        figure.set_layout_engine("none")  # Layout is slow, and once is enough.
    log.info("Wrote %s and %s.", *paths.values())


def _outdir(args: argparse.Namespace) -> Path:
    return Path(args.outdir or "outdir")


def _figures(
    result: Any, window: Window, method: Method, args: argparse.Namespace
) -> Iterator[tuple[str, Figure | None]]:
    if args.plot_data:
        yield "data", plot_data(result)
    if args.plot_fit:
        yield "fit_with_data", plot_fit(result, args.plot_fit_width)
    if args.plot_run:
        yield "run", plot_run(result)
    if args.plot_corner:
        priors = {} if method.shapes else priors_of(window, method)
        for shapelet, orders in enumerate(window.prior.shapelets):
            names = shapelet_names(shapelet, orders)[: args.max_corner]
            yield f"S{shapelet}_corner", plot_corner(result, names, priors)
            yield f"S{shapelet}_coefficients", plot_coefficients(result, shapelet)
        *terms, sigma = noise_names(window.prior)
        yield "baseline_corner", plot_corner(result, [sigma, *terms][: args.max_corner], priors)
