"""Write and read bilby's result files, and gather a folder of them into a table."""

import contextlib
import json
import logging
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import bilby
import numpy as np
import pandas as pd

from monitor.errors import InputError
from monitor.files import atomic_write

log = logging.getLogger(__name__)

_EVIDENCES = ("log_evidence", "log_evidence_err", "log_noise_evidence", "log_bayes_factor")


def result_path(outdir: Path, label: str) -> Path:
    return outdir / f"{label}_result.json"


def require_writable(folder: Path) -> None:
    """Raise InputError unless files could be written in a folder. The folder is not made."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        raise InputError(f"{nearest} is not a folder that can be written in")


@contextlib.contextmanager
def writing(path: Path) -> Iterator[Path]:
    """Yield a draft that will replace `path`, making its folder if need be.

    Any failure to write raises InputError.
    """
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as draft:
            yield draft
    except OSError as error:
        raise InputError(f"{path}: it cannot be written ({error.strerror})") from error


def write_result(result: Any, outdir: Path) -> Path:
    """Write a result and return its path. Any earlier result with the same label is replaced."""
    result.outdir = str(outdir.absolute())
    with writing(path := result_path(outdir, result.label)) as draft:
        result.save_to_file(str(draft), extension="json")
        if draft.with_suffix(".pkl").exists():  # bilby's only sign of a failure is a pickle.
            raise InputError(f"{path}: bilby could not write it")
    return path


def read_result(path: Path) -> Any:
    """Read a Result without its priors. bilby's reader would call whatever a file names as one."""
    try:
        stored = json.loads(path.read_bytes(), object_hook=_data_only)
        kept = ("label", "sampler", "posterior", "meta_data", *_EVIDENCES)
        result = bilby.core.result.Result(
            outdir=path.parent,
            nested_samples=stored.get("nested_samples"),
            **{key: stored[key] for key in kept},
        )
        if not isinstance(result.posterior, pd.DataFrame):
            raise KeyError("posterior")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise InputError(f"{path}: it is not a whole bilby result") from None
    return result


def _data_only(stored: dict[str, Any]) -> Any:
    if "__dataframe__" in stored:
        return pd.DataFrame(stored["content"])
    if "__array__" in stored:
        return np.asarray(stored["content"])
    return None if any(key.startswith("__") for key in stored) else stored


def gather(folder: Path) -> Any:
    """Return a DataFrame with a row for each result in or under a folder.

    The columns are those of kookaburra's kb_database.h5, and its own results may be among the rows.
    A damaged result is left out, with a warning.
    """
    if not folder.is_dir():
        raise InputError(f"{folder}: there is no such folder")
    rows = []
    faults = []
    for path in sorted(folder.rglob("*result.json")):
        try:
            rows.append(_row(path))
        except InputError as error:
            faults.append(error)
    if not rows:
        raise faults[0] if faults else InputError(f"{folder}: it holds no *result.json of `fit`")
    for fault in faults:
        log.warning("%s; leaving it out", fault)
    table = pd.DataFrame(rows).set_index("label").rename_axis(None)
    return table.sort_values("pulse_number", kind="stable")


def _row(path: Path) -> dict[str, Any]:
    result = read_result(path)
    try:
        model = result.meta_data["args"]
        posterior = result.posterior
        row = {
            "label": str(result.label),
            "filename": str(path),
            "pulse_number": model["pulse_number"],
            "n_shapelets": " ".join(map(str, model["n_shapelets"])),
            "base_flux_n_polynomial": model["base_flux_n_polynomial"],
            "data_file": str(model["data_file"]),
            "maxl_normaltest_pvalue": result.meta_data["maxl_normaltest_pvalue"],
            **{key: getattr(result, key) for key in _EVIDENCES},
            "sampler": str(result.sampler),
            "prior_edges": " ".join(result.meta_data.get("prior_edges", [])),
        }
        with np.errstate(all="ignore"):  # A high term of the baseline, per day^n, may overflow.
            medians = posterior.median()
            errors = (posterior - posterior.iloc[0]).std()
    except (KeyError, TypeError, IndexError):
        raise InputError(f"{path}: it is not the result of a pulse's fit") from None
    return row | dict(medians.add_suffix("_median")) | dict(errors.add_suffix("_std"))
