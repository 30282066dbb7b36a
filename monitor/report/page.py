"""A study as one HTML file that needs nothing else."""

import shlex
from typing import Any

import jinja2
import numpy as np
from markupsafe import Markup

from monitor import __version__
from monitor.alert.wording import duration, undated, when
from monitor.records.chunks import OBSERVATION_GAP_S
from monitor.report import (
    cloud_plots,
    depth_findings,
    energy_plots,
    event_plots,
    findings,
    time_plots,
    wording,
)
from monitor.report.canvas import styled
from monitor.report.cells import NEAR_GLITCH_S
from monitor.report.clocks import Timeline
from monitor.report.excess import LEAST_EXCESS
from monitor.report.residuals import residuals_of
from monitor.report.rungs import DEPTH_TOLERANCE
from monitor.report.stacks import HEIGHT as STACK_HEIGHT
from monitor.report.study import AlertHistory, Study

_MOST_ALERTS, _MOST_CLOSE_UPS = 60, 3


def page_of(study: Study) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("monitor.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "when": when,
        "summary": undated,
        "duration": duration,
        "figure": wording.figure,
        "chance": wording.chance,
        "several": wording.several,
        "percent": wording.percent,
        "expected": wording.expected,
        "rarity": wording.rarity,
        "fixed": _fixed,
        "quoted": shlex.quote,
    }
    with styled():
        plots = _plots(study)
    return environment.get_template("report.html").render(
        study=study,
        say=findings,
        say_depths=depth_findings,
        least_excess=LEAST_EXCESS,
        depth_tolerance=DEPTH_TOLERANCE,
        wording=wording,
        plots=plots,
        alerts=_chief_alerts(study.alerts),
        median=np.median,
        stack_height=STACK_HEIGHT,
        gap_s=OBSERVATION_GAP_S,
        version=__version__,
    )


def _fixed(value: float | None, decimals: int = 1, scale: float = 1.0) -> str:
    if value is None or not np.isfinite(value):
        return ""
    return f"{value * scale:,.{decimals}f}".replace("-", "\N{MINUS SIGN}")


def _chief_alerts(alerts: list[AlertHistory]) -> list[AlertHistory]:
    """The highest, and of those the latest."""
    ranked = sorted(alerts, key=lambda each: (max(s.level for s in each.steps), each.last.mjd))
    return sorted(ranked[-_MOST_ALERTS:], key=lambda each: each.steps[0].mjd)


def _plots(study: Study) -> dict[str, Any]:
    shapes, events = study.shapes, study.events
    is_long = study.timeline.length_s > 3 * NEAR_GLITCH_S
    near = [
        (glitch, study.timeline.around(glitch.epoch_mjd, NEAR_GLITCH_S))
        for glitch in (study.glitches[-_MOST_CLOSE_UPS:] if is_long else ())
    ]
    return _against_time(study, study.timeline) | {
        "close_ups": [(glitch, _against_time(study, line)) for glitch, line in near if line],
        "every_pulse": study.every_pulse and cloud_plots.figure_1(study, study.every_pulse),
        "gallery": [
            (row, event_plots.gallery_plot(row["pulse"], curves, shapes))
            for row, curves in events.drawn
        ],
        "frequency": study.track and time_plots.frequency_plot(study, study.track),
        "energies": _energies(study),
        "shapes": len(shapes.fitted) and time_plots.shapes_plot(study),
        "arrivals": len(shapes.fitted) and event_plots.arrivals_plot(shapes),
        "waits": study.waiting and event_plots.waits_plot(study),
        "count": study.count.events and event_plots.count_plot(study),
    }


def _energies(study: Study) -> list[Markup]:
    if not (study.depths and study.depths.energies):
        return []
    drawn = study.depths.energies, study.depths.sensitivity.event_ratio
    return [energy_plots.histogram_plot(*drawn), energy_plots.tail_plot(*drawn)]


def _against_time(study: Study, timeline: Timeline) -> dict[str, Any]:
    parts = list(residuals_of(timeline, [glitch.epoch_mjd for glitch in study.glitches]))
    return {
        "pulses": study.has_flux and time_plots.pulses_plot(study, timeline),
        "residuals": parts and time_plots.residuals_plot(study, timeline, parts),
        "jumps": sum(part.jumps for part in parts),
    }
