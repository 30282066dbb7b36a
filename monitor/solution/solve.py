"""Solve a glitch from a store, and write the solution's files to a folder."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from matplotlib.figure import Figure

from monitor.errors import InputError
from monitor.files import atomic_write, blaming
from monitor.fitting.plots.style import styled
from monitor.solution import plots, tempo2, words
from monitor.solution.glitch import Glitch, glitch_in
from monitor.solution.pulses import pulses_about
from monitor.solution.rise import fit_rise
from monitor.solution.toa_fit import fit_toas
from monitor.solution.toas import toas_about
from monitor.solution.values import Solution, solution_of
from monitor.store.held_file import dated
from monitor.store.reader import open_results
from monitor.store.solutions import SOLUTION_NAME, solution_folder

_FIGURES = "residuals", "frequency", "pulses"
_NAMES = [f"{name}.{kind}" for name in _FIGURES for kind in ("pdf", "png")]
_NAMES += ["glitch.par", "glitch.tim", "telegram.txt", SOLUTION_NAME]


def solve(
    folder: Path, out: Path, alert_id: str | None, show: Callable[[float, str], None]
) -> Solution:
    """Solve a glitch into `out`. `show` is called with the share done of a step, and its name."""
    missing: list[str] = []
    toas = None
    pulses = None
    fit = None
    rise = None
    with open_results(folder) as results:
        try:
            glitch = glitch_in(results, alert_id)
        except InputError as error:
            raise InputError(f"{folder}: {error}") from None
        kept_in = solution_folder(results.folder, glitch.alert.id)
        with _noting(missing, "No fit to TOAs"):
            toas = toas_about(results, glitch)
        with _noting(missing, "No fit to single pulses"):
            pulses = pulses_about(results, glitch.alert)
    if toas or pulses:
        _check_replaceable(out)
    if toas:
        with _noting(missing, "No fit to TOAs"):
            fit = fit_toas(toas, glitch.spin_up, lambda share: show(share, "Fitting the TOAs"))
    if pulses:
        with _noting(missing, "No fit to single pulses"):
            rise = fit_rise(pulses, lambda share: show(share, "Fitting the single pulses"))
    if not (fit or rise):
        raise InputError(f"{folder}: {glitch.alert.id} cannot be solved. {' '.join(missing)}")

    solution = solution_of(glitch, fit, rise)
    if solution["delta_nudot_over_nudot"] is None:
        why = "residuals do not give nudot" if toas and toas.are_residuals else "it needs more TOAs"
        missing.append(f"No delta nudot / nudot: {why}.")
    solution |= {"findings": words.findings(solution), "missing": missing}
    files: dict[str, str | Figure] = {"telegram.txt": words.telegram(solution)}
    if fit and not fit.toas.are_residuals and solution["epoch_tdb_mjd"]:
        files["glitch.par"] = tempo2.par_text(glitch, fit)
        files["glitch.tim"] = tempo2.tim_text(glitch, fit)
    text = json.dumps(solution, indent=2, allow_nan=False) + "\n"
    with styled():
        if fit:
            files |= _both("residuals", plots.draw_residuals(fit), glitch)
            files |= _both("frequency", plots.draw_frequency(fit), glitch)
        if pulses and rise:
            files |= _both("pulses", plots.draw_rise(pulses, rise, glitch.time_scale), glitch)
        _write(out, files | {SOLUTION_NAME: text})
    # The page and the report read a copy in the store. If that is read-only, solving still works.
    if kept_in.resolve() != out.resolve():
        with suppress(InputError):
            _write(kept_in, files | {SOLUTION_NAME: text})
    return dict(json.loads(text))


@contextmanager
def _noting(missing: list[str], what: str) -> Iterator[None]:
    """Go on without one of the fits, and note why."""
    try:
        yield
    except InputError as error:
        missing.append(f"{what}: {error}.")


def _both(name: str, figure: Figure, glitch: Glitch) -> dict[str, Figure]:
    """Return a figure under the names of its PDF and its PNG, titled if its data is simulated."""
    if glitch.simulated:
        figure.axes[0].set_title("Simulated data", fontsize=8)
    return {f"{name}.pdf": figure, f"{name}.png": figure}


def _check_replaceable(out: Path) -> None:
    """Refuse, before any long fit, a folder that cannot be made or whose files are not ours."""
    taken = [name for name in _NAMES if (out / name).exists()]
    if taken and SOLUTION_NAME not in taken:
        raise InputError(
            f"{out}: it has a {taken[0]} that is not a solution's; name another folder"
        )
    _write(out, {})


def _is_edited(telegram: Path) -> bool:
    """Return whether there is a telegram, and it is not the draft of the solution beside it."""
    try:
        draft = words.telegram(json.loads(telegram.with_name(SOLUTION_NAME).read_bytes()))
        return telegram.read_text(encoding="utf-8") != draft
    except (OSError, ValueError, KeyError, TypeError):
        return telegram.exists()


def _write(out: Path, files: dict[str, str | Figure]) -> None:
    """Write each file whole, and remove any others of an earlier solution.

    With no files, only the folder is made.
    """
    with blaming(out, "name another folder"):
        out.mkdir(parents=True, exist_ok=True)
        if files and _is_edited(telegram := out / "telegram.txt"):
            telegram.rename(dated(telegram))
        for name, content in files.items():
            with atomic_write(out / name) as draft:
                if isinstance(content, str):
                    draft.write_text(content, encoding="utf-8")
                else:
                    content.savefig(draft)
        for name in set(_NAMES) - files.keys() if files else ():
            (out / name).unlink(missing_ok=True)
