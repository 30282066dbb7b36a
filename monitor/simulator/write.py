"""Save a simulation, with its truth beside it."""

import json
import shutil
import struct
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO

import numpy as np

from monitor.errors import InputError
from monitor.files import atomic_write
from monitor.simulator.plan import plan_of
from monitor.simulator.scenario import Scenario
from monitor.simulator.telescope import blocks
from monitor.simulator.truth import describe

_SAMPLE = np.dtype("<f4")


def truth_path(path: Path) -> Path:
    """Return the path of the truth that goes with a data file."""
    return path.with_suffix(".truth.json")


def write_simulation(
    scenario: Scenario,
    path: Path,
    progress: Callable[[float], None] | None = None,
    *,
    overwrite: bool = False,
) -> None:
    """Stream the flux to a `.npy` or SIGPROC `.tim` file, with lost rotations as NaN.

    `progress` is called with the share done, from 0 to 1.
    """
    suffix = path.suffix.lower()
    if suffix not in _HEADER_WRITERS:
        raise InputError(f"{path}: cannot write this format; end the name with .npy or .tim")
    plan = plan_of(scenario)
    scenario = plan.scenario
    notes = {truth_path(path): describe(plan)}
    if suffix == ".npy":
        notes[path.with_name(f"{path.name}.json")] = {
            "period_s": scenario.period_s,
            "start_mjd": scenario.start_mjd,
            "simulated": True,
        }

    try:
        _check_free([path, *notes], overwrite)
        _check_room(path, scenario.rotations * scenario.nbin * _SAMPLE.itemsize)
        # The data gets its name last, so it is never seen without the notes that call it simulated.
        with ExitStack() as stack:
            drafts = {each: stack.enter_context(atomic_write(each)) for each in (path, *notes)}
            for note, content in notes.items():
                drafts[note].write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")
            with drafts[path].open("wb") as file:
                _HEADER_WRITERS[suffix](file, scenario)
                for first_row, flux, _ in blocks(plan):
                    file.write(flux.astype(_SAMPLE, copy=False).data)
                    if progress:
                        progress((first_row + len(flux)) / scenario.rotations)
    except OSError as error:
        raise InputError(f"{path}: cannot write: {error.strerror}") from error


def _check_free(paths: Sequence[Path], overwrite: bool) -> None:
    for path in paths:
        if path.is_dir():
            raise InputError(f"{path}: is a folder; choose another name")
        if path.exists() and not overwrite:
            raise InputError(f"{path}: already exists; remove it or choose another name")


def _check_room(path: Path, size_bytes: int) -> None:
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no folder {path.parent}; make it first")
    free_bytes = shutil.disk_usage(path.parent).free
    if size_bytes > free_bytes:
        raise InputError(
            f"{path}: needs {size_bytes / 1e9:.1f} GB and {free_bytes / 1e9:.1f} GB is free; "
            "lower duration_s or nbin, or replay the scenario itself"
        )


def _write_npy_header(file: BinaryIO, scenario: Scenario) -> None:
    shape = (scenario.rotations, scenario.nbin)
    header = {"descr": _SAMPLE.str, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file, header)


def _write_sigproc_header(file: BinaryIO, scenario: Scenario) -> None:
    def text(word: str) -> bytes:
        return struct.pack("<i", len(word)) + word.encode("ascii")

    # Telescope and machine 0 are SIGPROC's "fake"; data type 2 is a time series.
    integers = {
        "telescope_id": 0,
        "machine_id": 0,
        "data_type": 2,
        "nchans": 1,
        "nifs": 1,
        "nbits": 32,
    }
    doubles = {
        "tstart": scenario.start_mjd,
        "tsamp": scenario.period_s / scenario.nbin,
        "period": scenario.period_s,
        "refdm": 0.0,
    }
    file.write(text("HEADER_START") + text("source_name") + text("simulated"))
    file.writelines(text(key) + struct.pack("<i", value) for key, value in integers.items())
    file.writelines(text(key) + struct.pack("<d", value) for key, value in doubles.items())
    file.write(text("HEADER_END"))


_HEADER_WRITERS = {".npy": _write_npy_header, ".tim": _write_sigproc_header}
