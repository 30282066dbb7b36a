"""Put a solution into words, for the terminal, the page, the report and a telegram's draft."""

import math
import textwrap

from monitor import __version__
from monitor.alert.messages import other_sizes
from monitor.records.arrays import DAY_S
from monitor.records.dates import duration, when
from monitor.solution.values import Solution

_MOST_CANDIDATES_LISTED = 4


def findings(solution: Solution) -> list[str]:
    """Return a few sentences for each thing that was measured, and none for anything else."""
    toas = solution["toas"]
    pulses = solution["pulses"]
    size = f"The size is delta nu / nu = {_measured(solution, 'delta_nu_over_nu')}."
    lines = [_epoch(solution), f"{size} {other_sizes(tuple(solution['aliases']))}".strip()]
    if solution["delta_nudot_over_nudot"] is not None:
        lines.append(_spin_down(solution))
    if solution["size_from"] == "toas" and toas["decays"] and not solution["aliases"]:
        decays = ", and ".join(
            f"{_measured(each, 'delta_nu_over_nu')} over {_measured(each, 'days')} days"
            for each in toas["decays"]
        )
        lasting = _measured(toas, "lasting_delta_nu_over_nu")
        lines.append(f"The lasting step is {lasting}. What decays is {decays}.")
    if pulses:
        lines.append(_rise(pulses))
    return list(filter(None, lines))


def telegram(solution: Solution) -> str:
    """Return the draft of an Astronomer's Telegram. Square brackets mark what only people know."""
    name = "the Vela pulsar" if solution["pulsar"].lower() == "vela" else solution["pulsar"]
    sites = solution["toas"]["sites"] if solution["toas"] else []
    telescope = solution["telescope"] or f"[{' and '.join(sites) or 'telescope'}]"
    band = f"{solution['mhz']:.0f} MHz" if solution["mhz"] else "[frequency] MHz"
    paragraphs = [
        "SIMULATED DATA. Do not submit this." * solution["simulated"],
        f"A glitch in {name}",
        "[Authors and affiliations]",
        f"We report a glitch in {name}, seen with {telescope} at {band}. {_data(solution)}",
        " ".join(findings(solution)),
        f"{_method(solution)} Errors are one sigma. The fit is by glitch-monitor {__version__}.",
    ]
    filled = (textwrap.fill(each, 80, break_on_hyphens=False) for each in paragraphs if each)
    return "\n\n".join(filled) + "\n"


def _measured(values: Solution, name: str) -> str:
    """Return a value and its error, as in `(2.381 +/- 0.012)e-6`, to two digits of the error."""
    value = values[name]
    error = values[f"{name}_error"]
    exponent = math.floor(math.log10(max(abs(value), error)))
    exponent = 0 if -2 < exponent < 4 else exponent
    decimals = max(0, exponent + 1 - math.floor(math.log10(error))) if error else 3
    pair = " +/- ".join(f"{each / 10**exponent:.{decimals}f}" for each in (value, error))
    return f"({pair})e{exponent}" if exponent else pair


def _dated(epoch: Solution) -> str:
    return f"MJD {epoch['epoch_tdb_mjd']:.5f} +/- {duration(epoch['epoch_error_s'])}"


def _epoch(solution: Solution) -> str:
    if solution["epoch_tdb_mjd"] is None:
        return ""
    candidates = [] if solution["pulses"] else solution["toas"]["epoch_candidates"]
    seen = ""
    if solution["epoch_utc_mjd"]:
        seen = f", which is {when(solution['epoch_utc_mjd'])} at the Earth"
    if solution["pulses"]:
        return f"The glitch was observed, at {_dated(solution)} (TDB at the barycentre){seen}."
    start_mjd, end_mjd = solution["toas"]["gap_tdb_mjd"]
    gap = f"The glitch came between TOAs at MJD {start_mjd:.5f} and {end_mjd:.5f}"
    gap += " (TDB at the barycentre)."
    if not candidates:
        return f"{gap} The phase does not narrow that."
    dates = [f"{_dated(each)} ({each['chance']:.1%} likely)" for each in candidates]
    where = f"at any of {len(dates)} epochs in that gap, of which the likeliest is {dates[0]}"
    if len(candidates) == 1:
        where = f"only at {_dated(solution)}{seen}"
    elif len(candidates) <= _MOST_CANDIDATES_LISTED:
        where = "at " + " or ".join(dates)
    return f"{gap} If the clock held, the phase is continuous {where}."


def _spin_down(solution: Solution) -> str:
    name = "delta_nudot_over_nudot"
    span = f"the {duration(solution['toas']['days_after'] * DAY_S)} of TOAs since"
    step = f"delta nudot / nudot = {_measured(solution, name)}"
    if abs(solution[name]) < 2 * solution[f"{name}_error"]:
        return f"No step in spin-down shows in {span}, which give {step}."
    return f"The spin-down stepped by {step}, over {span}."


def _rise(pulses: Solution) -> str:
    sentences = []
    if pulses["rise_time_limit_s"]:
        sentences.append(f"The rise took under {pulses['rise_time_limit_s']:.0f} s (90%).")
    sentences.append(
        f"The log10 Bayes factor is {pulses['log10_bf_overshoot']:+.1f} for an overshoot, and "
        f"{pulses['log10_bf_slow_down']:+.1f} for a slow-down before the glitch."
    )
    if pulses["overshoot_delta_nu_over_nu"]:
        sentences.append(
            f"The overshoot is {_measured(pulses, 'overshoot_delta_nu_over_nu')}, and decays over "
            f"{_measured(pulses, 'overshoot_decay_s')} s."
        )
    return " ".join(sentences)


def _data(solution: Solution) -> str:
    used = []
    if (toas := solution["toas"]) and solution["size_from"] == "toas":
        used.append(
            f"{toas['before']} TOAs in the {duration(toas['days_before'] * DAY_S)} before it and "
            f"{toas['after']} in the {duration(toas['days_after'] * DAY_S)} after it"
        )
    if solution["pulses"]:
        used.append(f"{solution['pulses']['pulses']:,} single pulses within an hour of it")
    return f"We fitted {', and '.join(used)}."


def _method(solution: Solution) -> str:
    sentences = [solution["pulses"]["noise"]] if solution["pulses"] else []
    if (toas := solution["toas"]) and solution["size_from"] == "toas":
        sentences.append(
            "The TOAs were fitted with tempo2's glitch model, and with random walks for the timing "
            f"noise, which leaves an rms of {toas['rms_s'] * 1e6:.0f} microseconds."
        )
        if toas["frequency_hz"] and toas["frequency_derivative_hz_s"]:
            sentences.append(
                f"The pre-glitch ephemeris has F0 = {_measured(toas, 'frequency_hz')} Hz and "
                f"F1 = {_measured(toas, 'frequency_derivative_hz_s')} Hz/s, with PEPOCH at MJD "
                f"{toas['frequency_tdb_mjd']:.6f} (TDB)."
            )
    return " ".join(sentences)
