"""`validate` remakes the paper's three checks of the fit, each with a table and a figure."""

import argparse
import logging
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from rich.console import Console
from rich.progress import track

from monitor.commands.options import whole
from monitor.errors import InputError
from monitor.fitting.model import QUADRATURE, USUAL_SAMPLER, Method
from monitor.fitting.plots.flux import plot_fit
from monitor.fitting.plots.style import styled
from monitor.fitting.result_files import require_writable, writing
from monitor.fitting.samplers.run import LIVE_POINTS, require_sampler
from monitor.fitting.validation import PRIOR, orders, pp_test, sensitivity
from monitor.records.shapelet import MAX_SAMPLED_ORDERS

log = logging.getLogger(__name__)

_LEAST_P = 0.01
# A posterior needs fewer live points than an evidence does, and the test draws a hundred.
_PP_LIVE_POINTS = 100
_NEEDS_SAMPLER = {"orders", "pp-sampler"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="DIR", help="where the tables and figures go")
    add("--only", choices=list(_CHECKS), nargs="+", metavar="CHECK", help=", ".join(_CHECKS))
    add("--pulses", type=whole(5, 10**6), default=100, metavar="N", help="in each sample (100)")
    add("--sampler", default=USUAL_SAMPLER, metavar="NAME", help="one of bilby's (dynesty)")
    add(
        "--nlive",
        type=whole(50, 10**6),
        metavar="N",
        help=f"its live points ({LIVE_POINTS}; {_PP_LIVE_POINTS} in pp-sampler)",
    )
    add(
        "--orders",
        type=whole(1, MAX_SAMPLED_ORDERS),
        default=10,
        metavar="N",
        help="of the model in pp-sampler (10, as in the paper)",
    )


def run(args: argparse.Namespace) -> None:
    names = [name for name in _CHECKS if name in (args.only or _CHECKS)]
    if _NEEDS_SAMPLER.intersection(names):
        require_sampler(args.sampler)
    for name in names:
        for path in args.out.glob(f"{name}*.*"):
            raise InputError(f"{path} exists; remove it, or give another --out")
    require_writable(args.out)
    log.info("All the pulses are simulated.")
    failed = [name for name in names if not _CHECKS[name](name, args)]
    if failed:
        raise InputError(f"these checks failed: {', '.join(failed)}")


def _check_orders(name: str, args: argparse.Namespace) -> bool:
    results = _gathered(name, orders.fits(_sampler(args, LIVE_POINTS)), orders.FITS)
    table = pd.DataFrame(map(orders.row_of, results))
    _save(args.out / name, orders.plot(table), table)
    for ending, result in (("one", results[-2]), ("three", results[-1])):
        result.meta_data["simulated"] = True
        with styled(), writing(args.out / f"{name}-{ending}.png") as draft:
            plot_fit(result).savefig(draft)
    print(table.to_string(index=False, float_format="{:.2f}".format))
    lead = table.ln_bf.iloc[-1] - table.ln_bf.iloc[:-1].max()
    return _announce(name, lead > 0, f"three shapelets lead the best single one by {lead:.1f}")


def _check_sensitivity(name: str, args: argparse.Namespace) -> bool:
    count = args.pulses * len(sensitivity.PEAKS_SIGMA)
    table = pd.DataFrame(_gathered(name, sensitivity.trials(args.pulses), count))
    _save(args.out / name, sensitivity.plot(table), table)
    thresholds = pd.DataFrame(
        {
            f"ln B = {level}": {
                search: sensitivity.threshold_sigma(table, search, level)
                for search in sensitivity.SEARCHES
            }
            for level in (0, 1)
        }
    ).assign(paper=pd.Series(sensitivity.PAPERS_THRESHOLDS_SIGMA))
    print("The peak, in sigma, at which the median reaches:")
    print(thresholds.to_string(float_format="{:.2f}".format, na_rep="-"))
    median = table.groupby("peak_sigma").median()
    fixed, _, four, eight = (median[search] for search in sensitivity.SEARCHES)
    in_order = bool(((fixed > four) & (four > eight)).all())
    return _announce(name, in_order, "the paper's order is template, 4 orders, 8 orders")


def _check_calibration(name: str, args: argparse.Namespace) -> bool:
    sampled = name in _NEEDS_SAMPLER
    method = _sampler(args, _PP_LIVE_POINTS) if sampled else Method(QUADRATURE)
    count = args.orders if sampled else PRIOR.orders
    table = pd.DataFrame(_gathered(name, pp_test.ranks(method, count, args.pulses), args.pulses))
    model = f"{method.sampler}, {count} orders"
    _save(args.out / name, pp_test.plot(table, model), table)
    each, combined = pp_test.p_values(table)
    worst = min(each, key=each.__getitem__)
    found = f"{model}: combined p = {combined:.3f}; the least is {each[worst]:.3f}, for {worst}"
    return _announce(name, combined > _LEAST_P, found)


_CHECKS = {
    "sensitivity": _check_sensitivity,
    "pp-quadrature": _check_calibration,
    "orders": _check_orders,
    "pp-sampler": _check_calibration,
}


def _sampler(args: argparse.Namespace, live_points: int) -> Method:
    return Method(args.sampler, {"nlive": args.nlive or live_points})


def _gathered(name: str, items: Iterable[Any], count: int) -> list[Any]:
    console = Console(stderr=True)
    quiet = not sys.stderr.isatty()
    return list(track(items, name, count, console=console, transient=True, disable=quiet))


def _save(stem: Path, figure: Figure, table: Any) -> None:
    with writing(stem.with_suffix(".png")) as draft:
        figure.savefig(draft, dpi=100)
    with writing(stem.with_suffix(".csv")) as draft:
        table.to_csv(draft, index=False)


def _announce(name: str, passed: bool, found: str) -> bool:
    print(f"{name} {'passed' if passed else 'FAILED'}: {found}", flush=True)
    return passed
