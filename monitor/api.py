"""This module is the Python API, for notebooks. Import its names from `monitor`.

The argument `settings` is always the path of a YAML file, or a mapping such as
`{"pulsar.period": 0.1637}`. Bad input raises InputError.
"""

import json
import math
import operator
import os
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from monitor.archive.grouping import open_observations
from monitor.archive.judge import observe
from monitor.archive.replay import run_of, store_all
from monitor.archive.survey.background import with_surveyed_background
from monitor.archive.threads import usable_cores
from monitor.arguments import check_numbers, check_types, path_of, refusing
from monitor.errors import InputError as InputError
from monitor.fitting.model import QUADRATURE, Method, Model
from monitor.fitting.prior_edges import complaint, wider_choices
from monitor.fitting.rotations import Rotation, read_rotations
from monitor.fitting.windows import Window, window_in
from monitor.formats import open_recording
from monitor.formats.arrays.array import Array
from monitor.formats.arrays.memory import array_of, open_in_memory
from monitor.formats.arrays.metadata import Notes
from monitor.formats.period_check import PeriodCheck
from monitor.formats.settings import read_options, template_from
from monitor.records.arrays import Float32s, Floats, Integers
from monitor.records.chunks import gated_tsamp_s
from monitor.settings.load import load
from monitor.settings.schema import VELA_PERIOD_S, Settings
from monitor.shapelet.quadrature import fit_window
from monitor.store.export import COLUMNS, frames_of
from monitor.store.overwrite import replay_store
from monitor.store.reader import open_results

PathLike = str | os.PathLike[str]
SettingsLike = PathLike | Mapping[str, Any] | None


@dataclass(frozen=True)
class PulseStack:
    """A pulse stack holds a recording's rotations, dedispersed and folded, one in each row."""

    pulse: Integers
    """`pulse` holds the file's own number for each row."""
    mjd: Floats
    """`mjd` holds the start of each row, or NaN if the file does not give it."""
    period_s: float
    flux: Float32s
    """`flux` has a row for each rotation and a column for each bin."""
    tsamp_s: float | None = None
    """`tsamp_s` is the width of a bin if the rows are gated, and otherwise None."""


@dataclass(frozen=True)
class Evidence:
    """The evidence weighs a pulse against a null, and gives its width and arrival time.

    Every field is NaN if the flux is flat or not finite.
    """

    ln_bf: float
    beta_s: float
    beta_error_s: float
    toa_s: float
    """The arrival time is counted from the start of the rotation."""
    toa_error_s: float


def read_pulses(
    path: PathLike,
    *,
    pulses: Collection[int] | None = None,
    start_mjd: float | None = None,
    tsamp_s: float | None = None,
    dtype: str | None = None,
    settings: SettingsLike = None,
) -> PulseStack:
    """Read a recording of any format, dedispersed and folded.

    `pulses` chooses rotations by number.
    """
    check_numbers(start_mjd=start_mjd, tsamp_s=tsamp_s)
    chosen = _settings(settings)
    options = read_options(chosen, start_mjd, tsamp_s=tsamp_s, dtype=dtype)
    recording = open_recording(path_of("path", path), replace(options, polarised=False))
    with refusing("pulses", "a list of numbers", pulses):
        wanted = None if pulses is None else set(pulses)
    rows = []
    for rotation in read_rotations(recording, chosen):
        if wanted is None or rotation.pulse in wanted:
            rows.append(replace(rotation, flux=rotation.flux.copy()))
        if wanted is not None and len(rows) == len(wanted):
            break
    if not rows:
        raise InputError(f"{path}: it holds no such rotation")
    return PulseStack(
        np.array([row.pulse for row in rows]),
        np.array([row.mjd for row in rows], np.float64),
        rows[0].period_s,
        np.stack([row.flux for row in rows]),
        rows[0].tsamp_s,
    )


def bayes_factor(
    flux: ArrayLike,
    period_s: float = VELA_PERIOD_S,
    *,
    phase: float = 0.5,
    tsamp_s: float | None = None,
    settings: SettingsLike = None,
) -> Evidence:
    """Return the paper's Bayes factor for one rotation, whose pulse is due at `phase`.

    The Bayes factor is found by quadrature. With `tsamp_s` the row may be gated, and `phase` is
    then a fraction of the row.
    """
    window = _window(flux, period_s, phase, tsamp_s, Model(_settings(settings).model))
    found = fit_window(window.flux, window.bin_s, window.prior)
    if found is None:
        return Evidence(*[math.nan] * 5)
    toa_s = window.start_s + found.tau_s
    return Evidence(found.ln_bf, found.beta_s, found.beta_error_s, toa_s, found.tau_error_s)


def fit(
    flux: ArrayLike,
    period_s: float = VELA_PERIOD_S,
    *,
    phase: float = 0.5,
    tsamp_s: float | None = None,
    shapelets: Sequence[int] | None = None,
    sampler: str = QUADRATURE,
    sampler_kwargs: Mapping[str, Any] | None = None,
    seed: int = 0,
    c_max_multiplier: float | None = None,
    beta_min_s: float | None = None,
    beta_max_s: float | None = None,
    toa_prior_width: float | None = None,
    truncate_data: float | None = None,
    settings: SettingsLike = None,
) -> Any:
    """Return the posterior of one rotation, as a `bilby.core.result.Result` with times in seconds.

    `shapelets` gives the number of orders of each shapelet. Several shapelets need a `sampler`,
    such as "dynesty". The five choices after `seed` match the command's flags of those names. If
    the posterior presses on its prior, a UserWarning says which of them would give it room.
    """
    from monitor.fitting.fit import fit_result
    from monitor.fitting.results import edges_of
    from monitor.fitting.samplers.run import require_sampler

    check_types(str, "a name", sampler=sampler)
    check_types(Mapping, "a mapping", sampler_kwargs=sampler_kwargs)
    with refusing("seed", "a whole number from 0 up", seed):
        np.random.SeedSequence(seed)
    check_numbers(
        c_max_multiplier=c_max_multiplier,
        beta_min_s=beta_min_s,
        beta_max_s=beta_max_s,
        toa_prior_width=toa_prior_width,
        truncate_data=truncate_data,
    )
    if sampler != QUADRATURE:
        require_sampler(sampler)
    usual = _settings(settings).model
    with refusing("shapelets", "a list of whole numbers", shapelets):
        orders, *later = map(operator.index, shapelets or [usual.orders])
    sizes = c_max_multiplier, beta_max_s, toa_prior_width, truncate_data
    if not all(size is None or 0 < size < math.inf for size in sizes):
        raise InputError(
            "give c_max_multiplier, beta_max_s, toa_prior_width and truncate_data above 0"
        )
    model = Model(
        usual,
        orders,
        tuple(later),
        coefficient_limit=c_max_multiplier,
        beta_min_s=beta_min_s,
        beta_max_s=beta_max_s,
        window_turns=truncate_data,
        tau_windows=toa_prior_width,
    )
    method = Method(sampler, sampler_kwargs or {}, seed, time_unit="s")
    window = _window(flux, period_s, phase, tsamp_s, model)
    result = fit_result(window, method)
    if result is None:
        raise InputError("the flux about the pulse is flat or not finite")
    if edges := edges_of(result, window, method):
        choices = wider_choices(window, edges, method)
        advice = ", ".join(f"{key}={value:.3g}" for key, value in choices.items())
        warnings.warn(
            f"{complaint(edges)}; fit again with {advice or 'another phase'}", stacklevel=2
        )
    return result


def replay(
    paths: PathLike | Iterable[PathLike] | NDArray[Any] | PulseStack,
    out: PathLike,
    *,
    start_mjd: float | None = None,
    time_unit: str | None = None,
    residual_unit: str | None = None,
    tsamp_s: float | None = None,
    dtype: str | None = None,
    overwrite: bool = False,
    settings: SettingsLike = None,
) -> None:
    """Run recordings through the pipeline into the new folder `out`. No alert is sent.

    In place of files, `paths` may be a `PulseStack`, an array of rotations by bins, or a time
    series with its `tsamp_s`. With `overwrite`, the results may replace those of an earlier replay.
    """
    check_numbers(start_mjd=start_mjd, tsamp_s=tsamp_s)
    check_types(str, "a name", time_unit=time_unit, residual_unit=residual_unit)
    array = _array_in(paths)
    files = [] if array else _files_in(paths)
    folder = path_of("out", out)
    chosen = with_surveyed_background(_settings(settings))
    options = read_options(chosen, start_mjd, time_unit, residual_unit, tsamp_s, dtype)
    with PeriodCheck(chosen.pulsar, files, options) as period:
        recordings = (
            [open_in_memory(array, options)] if array else open_observations(files, options)
        )
        template = template_from(chosen)
        period.check_headers(*recordings)
        with replay_store(folder, run_of(recordings, len(files), chosen), overwrite) as store:
            threaded = usable_cores() > 1
            store_all(
                recordings,
                lambda recording: observe(recording, chosen, template, threaded),
                chosen,
                store,
            )


def solve(folder: PathLike, out: PathLike, *, alert: str | None = None) -> dict[str, Any]:
    """Solve the latest glitch in a results folder, or the glitch of `alert`, as the command does.

    The files are written to the folder `out`, and the contents of `solution.json` are returned.
    """
    from monitor.solution.solve import solve as solve_into

    check_types(str, "an alert's id", alert=alert)
    return solve_into(
        path_of("folder", folder), path_of("out", out), alert, lambda share, step: None
    )


def load_table(folder: PathLike, table: str) -> Any:
    """Return a table of a results folder as a `pandas.DataFrame`. Its name is as in `export`."""
    import pandas as pd

    if not isinstance(table, str) or table not in COLUMNS:
        raise InputError(f"there is no table {table!r}; choose among {', '.join(COLUMNS)}")
    with open_results(path_of("folder", folder)) as results:
        return pd.concat(frames_of(results, table))


def load_fits(folder: PathLike) -> Any:
    """Return the results that the command `fit` left in a folder, as a `pandas.DataFrame`."""
    from monitor.fitting.result_files import gather

    return gather(path_of("folder", folder))


def _files_in(paths: object) -> list[Path]:
    if isinstance(paths, str | bytes) or not isinstance(paths, Iterable):
        return _files_in([paths])
    wanted = "a path, a list of paths, a NumPy array or a PulseStack"
    return [path_of("paths", each, wanted) for each in paths]


def _array_in(given: object) -> Array | None:
    """Return the flux that was given in place of files, if any. An array may also list paths."""
    if isinstance(given, PulseStack):
        return replace(
            array_of(given.flux),
            notes=Notes(given.period_s, given.tsamp_s),
            times=given.mjd if np.isfinite(given.mjd).all() else None,
            numbers=given.pulse.astype(np.float64),
        )
    if isinstance(given, np.ndarray) and given.dtype.kind not in "UO":
        return array_of(given)
    return None


def _settings(given: SettingsLike) -> Settings:
    if given is None:
        return load(Settings, None)
    if not isinstance(given, Mapping):
        return load(Settings, path_of("settings", given, "a path or a mapping"))
    plain = json.JSONEncoder(default=lambda v: v.item() if isinstance(v, np.generic) else str(v))
    return load(Settings, None, [f"{key}={plain.encode(value)}" for key, value in given.items()])


def _window(
    flux: ArrayLike, period_s: float, phase: float, tsamp_s: float | None, model: Model
) -> Window:
    check_numbers(period_s=period_s, phase=phase, tsamp_s=tsamp_s)
    with refusing("flux", "an array of numbers", flux):
        row = np.asarray(flux, np.float64)
    is_given = period_s is not None and phase is not None
    if row.ndim != 1 or not (is_given and len(row) and period_s > 0 and 0 <= phase <= 1):
        raise InputError("give the flux of one rotation, a period above 0 and a phase from 0 to 1")
    try:
        tsamp_s = gated_tsamp_s(tsamp_s, len(row), period_s)
    except ValueError as error:
        raise InputError(f"{error}; check period_s and tsamp_s") from error
    rotation = Rotation(0, 0, None, period_s, row.astype(np.float32), tsamp_s)
    window = window_in(rotation, model, round((phase - 0.5) * len(row)))
    # Flux with a large offset needs all of float64, so the window is cut again from `row`.
    first = math.floor(window.start_s / window.bin_s)
    return replace(window, flux=row.take(range(first, first + len(window.flux)), mode="wrap"))
