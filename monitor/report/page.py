"""Lay out a study as one self-contained HTML file."""

import base64
import shlex
from contextlib import suppress
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from markupsafe import Markup

from monitor import __version__
from monitor.alert.messages import undated
from monitor.records.chunks import OBSERVATION_GAP_S
from monitor.records.dates import duration
from monitor.report.data.events import STACK_HEIGHT
from monitor.report.data.residuals import (
    about_glitch,
    between_glitches,
    residuals_of,
    weighted_rms_s,
)
from monitor.report.data.time_axes import NEAR_GLITCH_S, Timeline
from monitor.report.plots import every_pulse, pulses, spin, time_series
from monitor.report.plots.canvas import styled
from monitor.report.statistics.excess import LEAST_EXCESS
from monitor.report.statistics.faint_pulses import DEPTH_TOLERANCE
from monitor.report.study import AlertHistory, Study
from monitor.report.text import alerts, faint_pulses, numbers, summary

_MOST_ALERTS = 60
_MOST_CLOSE_UPS = 3


def page_of(study: Study) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("monitor.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "when": study.when,
        "summary": undated,
        "duration": duration,
        "figure": numbers.figure,
        "chance": numbers.chance,
        "several": numbers.several,
        "percent": numbers.percent,
        "expected": numbers.expected,
        "rarity": numbers.rarity,
        "fixed": _fixed,
        "quoted": shlex.quote,
    }
    with styled():
        plots = _plots(study)
    return environment.get_template("report.html").render(
        study=study,
        say=summary,
        say_alerts=alerts,
        say_depths=faint_pulses,
        least_excess=LEAST_EXCESS,
        depth_tolerance=DEPTH_TOLERANCE,
        numbers=numbers,
        plots=plots,
        alerts=_chief_alerts(study.alerts),
        stack_height=STACK_HEIGHT,
        gap_s=OBSERVATION_GAP_S,
        version=__version__,
    )


def _fixed(value: float | None, decimals: int = 1, scale: float = 1.0) -> str:
    if value is None or not np.isfinite(value):
        return ""
    return f"{value * scale:,.{decimals}f}".replace("-", "\N{MINUS SIGN}")


def _chief_alerts(histories: list[AlertHistory]) -> list[AlertHistory]:
    """Return the alerts to list, in time order. The highest are chosen, and then the latest."""
    ranked = sorted(histories, key=lambda each: (max(s.level for s in each.steps), each.last.mjd))
    return sorted(ranked[-_MOST_ALERTS:], key=lambda each: each.steps[0].mjd)


def _plots(study: Study) -> dict[str, Any]:
    shapes = study.shapes
    events = study.events
    is_long = study.timeline.length_s > 3 * NEAR_GLITCH_S
    near = [
        (glitch, study.timeline.around(glitch.epoch_mjd, NEAR_GLITCH_S))
        for glitch in (study.glitches[-_MOST_CLOSE_UPS:] if is_long else ())
    ]
    whole = _against_time(study, study.timeline)
    # Beside the pulses' own residuals, those of TOAs add only the link between observations.
    has_links = study.track and study.track.reference != "telescope"
    has_links = has_links and len(study.timeline.start_mjd) > 1
    return whole | {
        "toas": _of_toas(study) if has_links or not whole["residuals"] else None,
        "close_ups": [(glitch, _against_time(study, line)) for glitch, line in near if line],
        "every_pulse": study.every_pulse and every_pulse.figure_1(study, study.every_pulse),
        "solutions": [
            (each, _pictures(each.folder)) for each in study.solutions[-_MOST_CLOSE_UPS:]
        ],
        "gallery": list(pulses.gallery_plots(events.drawn, shapes)),
        "frequency": study.track and spin.frequency_plot(study, study.track),
        "energies": _energies(study),
        "shapes": len(shapes.compared) and time_series.shapes_plot(study),
        "arrivals": len(shapes.compared) and pulses.arrivals_plot(shapes),
        "waits": study.waiting and pulses.waits_plot(study),
        "count": study.count.events and pulses.count_plot(study),
    }


def _of_toas(study: Study) -> dict[str, Any] | None:
    """Return the plots of the TOAs' residuals, and the numbers that go with them."""
    if not (study.phases and study.track):
        return None
    residuals = between_glitches(study.phases)
    if not len(residuals):
        return None
    near = [
        (glitch, about_glitch(study.phases, glitch)) for glitch in study.glitches[-_MOST_CLOSE_UPS:]
    ]
    return {
        "residuals": spin.residuals_plot(study, residuals),
        "count": len(residuals),
        "rms_ms": 1e3 * weighted_rms_s(residuals),
        "error_ms": 1e3 * np.median(residuals["error_s"]),
        "close_ups": [
            (glitch, spin.glitch_plot(study, study.track, table))
            for glitch, table in near
            if len(table)
        ],
    }


def _pictures(folder: Path) -> dict[str, str]:
    """Return the figures of a kept solution by their names, as PNG files in base 64."""
    pictures = {}
    for path in sorted(folder.glob("*.png"), reverse=True):
        with suppress(OSError):  # A daemon may be solving the glitch anew.
            pictures[path.stem] = base64.b64encode(path.read_bytes()).decode()
    return pictures


def _energies(study: Study) -> list[Markup]:
    if not (study.depths and study.depths.energies):
        return []
    drawn = study.depths.energies, study.depths.sensitivity.event_ratio
    return [pulses.histogram_plot(*drawn), pulses.tail_plot(*drawn)]


def _against_time(study: Study, timeline: Timeline) -> dict[str, Any]:
    parts = list(residuals_of(timeline, [glitch.epoch_mjd for glitch in study.glitches]))
    return {
        "pulses": study.has_flux and time_series.pulses_plot(study, timeline),
        "residuals": parts and time_series.residuals_plot(study, timeline, parts),
        "jumps": sum(part.jumps for part in parts),
    }
