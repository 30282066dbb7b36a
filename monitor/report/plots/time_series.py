"""Draw the plots against time, with the observations laid end to end."""

from typing import Any

import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, MaxNLocator, StrMethodFormatter

from monitor.records.arrays import DAY_S, Floats
from monitor.records.dates import utc
from monitor.report.data.events import spread
from monitor.report.data.residuals import Residuals
from monitor.report.data.time_axes import NEAR_GLITCH_S, Timeline
from monitor.report.plots.canvas import (
    COLOUR,
    DATA,
    EVENT,
    INK,
    SOFT,
    WIDE_IN,
    dots,
    legend,
    panels,
    svg,
)
from monitor.report.plots.spin import mark_glitches
from monitor.report.study import Study
from monitor.report.text.numbers import figure

_COLUMNS = 600
_MOST_TICKS = 8
_MOST_JOINS = 40
_MOST_MARKS = 60
_STEPS_S = (1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 10800, 21600, 43200)
_SHADES = 4
_RUNNING_MEDIANS = 16


def pulses_plot(study: Study, timeline: Timeline) -> Markup:
    evidence, strength = panels(WIDE_IN, 4.8, rows=2)
    cells = timeline.cells
    column = (timeline.cell_s * (_COLUMNS / timeline.length_s)).astype(int)
    starts = np.flatnonzero(np.diff(column, prepend=-1))
    edges_s = np.append(timeline.cell_s[starts], timeline.length_s)
    middle_s = (edges_s[1:] + edges_s[:-1]) / 2

    def total(name: str) -> Floats:
        return np.asarray(np.add.reduceat(cells[name], starts))

    def extremes(name: str) -> tuple[Floats, Floats]:
        least = cells[f"{name}_min"]
        most = cells[f"{name}_max"]
        return np.fmin.reduceat(least, starts), np.fmax.reduceat(most, starts)

    evidence.set_yscale("symlog", linthresh=10, linscale=1)
    evidence.yaxis.set_major_locator(FixedLocator([-100, -10, 0, *10.0 ** np.arange(1, 7)]))
    evidence.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    sample = study.shapes.sampled
    x, y = timeline.place_of(sample), sample["ln_bf"]
    if study.every_pulse:  # As dots, the extremes of so many would look like two kinds of pulse.
        evidence.fill_between(middle_s, *extremes("ln_bf"), color=DATA, alpha=0.2, lw=0)
    else:
        x = np.concatenate([x, middle_s, middle_s])
        y = np.concatenate([y, *extremes("ln_bf")])
    dots(evidence, x, y, color=DATA, ms=3, label="usual pulse")
    threshold = study.model.threshold_ln_bf
    evidence.axhline(threshold, color=EVENT, ls="--", lw=0.9, label=f"threshold, {threshold:g}")
    evidence.set_ylabel("ln B, pulse against null")
    evidence.update_datalim([(0, -14), (0, 20)])

    with np.errstate(invalid="ignore"):
        mean = total("snr") / total("snr_n")
    strength.fill_between(middle_s, *extremes("snr"), color=DATA, alpha=0.2, lw=0)
    strength.plot(middle_s, mean, color=DATA, label="mean and range")
    strength.set_ylabel("S/N of a pulse")
    strength.update_datalim([(0, 0)])

    events = study.events.standing
    broad = study.events.broad
    shade = np.round(_SHADES * total("vetoed") / total("rotations")) / _SHADES
    for axes, name in ((evidence, "ln_bf"), (strength, "snr")):
        dots(axes, timeline.place_of(events), events[name], color=EVENT, ms=5.5, label="event")
        dots(axes, timeline.place_of(broad), broad[name], "D", color=INK, ms=4.5, label="broad")
        for level in np.unique(shade[shade > 0]):
            ends = edges_s[np.flatnonzero(np.diff(shade == level, prepend=False, append=False))]
            bars = [(start, end - start) for start, end in ends.reshape(-1, 2)]
            look = {"color": SOFT, "alpha": 0.3 * level, "lw": 0, "label": "vetoed"}
            axes.broken_barh(bars, (0, 1), transform=axes.get_xaxis_transform(), **look)
        _mark_alerts(axes, study, timeline)
        mark_glitches(axes, study.glitches, timeline.place_at)
    time_axis([evidence, strength], study, timeline)
    legend(evidence, strength)
    return svg(evidence, "ln B and S/N against time")


def residuals_plot(study: Study, timeline: Timeline, parts: list[Residuals]) -> Markup:
    [axes] = panels(WIDE_IN, 3.0)
    place_s = np.concatenate([part.place_s for part in parts])
    residual_ms = np.concatenate([part.residual_s for part in parts]) * 1e3
    pulses = timeline.cells["timed"].sum() / len(place_s)
    label = f"mean of about {figure(pulses, 1)} pulses" if pulses >= 1.5 else "one pulse"
    dots(axes, place_s, residual_ms, color=DATA, ms=3, label=label)
    for glitch in study.glitches:
        for part in parts:
            if part.mjd[0] < glitch.epoch_mjd < part.mjd[-1]:
                after_s = (part.mjd - glitch.epoch_mjd) * DAY_S
                near = np.abs(after_s) < NEAR_GLITCH_S
                model_ms = -glitch.delta_nu_over_nu * after_s[near].clip(0) * 1e3
                axes.plot(part.place_s[near], model_ms, color=INK, label="the alert's fit")
    axes.set_ylabel("Residual (ms)")
    mark_glitches(axes, study.glitches, timeline.place_at)
    time_axis([axes], study, timeline)
    legend(axes)
    return svg(axes, "Timing residuals against time")


def shapes_plot(study: Study) -> Markup:
    series = study.shapes.series
    place_s = study.timeline.place_of(study.shapes.compared)
    coefficients = [f"C{order} / peak" for order in range(study.model.orders)]
    labels = ["Width β (ms)", *coefficients, "Lag (ms)"]
    rows = panels(WIDE_IN, 0.9 + len(labels), rows=len(labels))
    groups = np.array_split(np.arange(len(series)), min(_RUNNING_MEDIANS, 1 + len(series) // 10))
    middle_s = [np.median(place_s[group]) for group in groups]
    for axes, values, label in zip(rows, series.T, labels, strict=True):
        dots(axes, place_s, values, color=DATA, ms=2.6, alpha=0.7, label="usual pulse")
        medians = [np.median(values[group]) for group in groups]
        axes.plot(middle_s, medians, color=INK, label="running median")
        axes.set_ylabel(label)
        axes.yaxis.set_label_coords(-0.052, 0.5)
        axes.yaxis.set_major_locator(MaxNLocator(3))
        mark_glitches(axes, study.glitches, study.timeline.place_at)
    time_axis(rows, study, study.timeline)
    legend(*rows)
    return svg(rows[0], "Width, shapelet coefficients and arrival lag against time")


def _mark_alerts(axes: Axes, study: Study, timeline: Timeline) -> None:
    steps = [s for each in study.alerts if each.last.state != "retracted" for s in each.steps]
    along = axes.get_xaxis_transform()
    for level in sorted({step.level for step in steps} - {0}):
        mjds = spread([step.mjd for step in steps if step.level == level], _MOST_MARKS)
        if places_s := [s for s in map(timeline.place_at, mjds) if np.isfinite(s)]:
            look: dict[str, Any] = {"label": f"{level.label} alert", "lw": 1.2, "zorder": 1}
            axes.vlines(places_s, 0, 1, COLOUR[level.label], "dotted", transform=along, **look)


def time_axis(rows: list[Axes], study: Study, timeline: Timeline) -> None:
    joins_s = timeline.joins_s[1:-1]
    for axes in rows if 0 < len(joins_s) <= _MOST_JOINS else ():
        along = axes.get_xaxis_transform()
        axes.vlines(joins_s, 0, 1, INK, label="gap", transform=along, lw=0.7)
    places_s = _ticks(timeline)
    mjds = [timeline.mjd_at(place_s) for place_s in places_s]
    first_day, last_day = (
        utc(mjd)[:10] for mjd in (timeline.start_mjd.min(), timeline.end_mjd.max())
    )
    if not study.dated:
        labels = [f"{mjd * DAY_S:,.0f}" for mjd in mjds]
        title = "Time from the start (s)"
    else:
        end = 19 if timeline.length_s < 60 * _MOST_TICKS else 16
        labels = [utc(mjd)[11:end] for mjd in mjds]
        one_day = first_day == last_day
        days = [utc(mjd)[:10] for mjd in mjds]
        if len(set(days)) == len(days) > 2:
            labels = days
        elif not one_day:
            labels = [f"{time}\n{day}" for time, day in zip(labels, days, strict=True)]
        title = f"Time{f' on {first_day}' * one_day} ({study.time_scale})"
    if len(joins_s):
        title += f": {len(joins_s) + 1:,} observations end to end, without the gaps between them"
    rows[-1].set_xticks(places_s, labels)
    rows[-1].set_xlim(-0.004 * timeline.length_s, 1.004 * timeline.length_s)
    rows[-1].set_xlabel(title)


def _ticks(timeline: Timeline) -> list[float]:
    """Place the ticks at round times, or evenly if there are too many observations for that."""
    least_s = timeline.length_s / _MOST_TICKS
    step_s = next((s for s in _STEPS_S if s >= least_s), np.ceil(least_s / DAY_S) * DAY_S)
    if len(timeline.start_mjd) > _MOST_TICKS / 2:
        return list(np.linspace(0, timeline.length_s, 2 * _MOST_TICKS - 1)[1::2])
    places_s: list[float] = []
    for join_s, start, end in zip(
        timeline.joins_s, timeline.start_mjd, timeline.end_mjd, strict=False
    ):
        for after_s in np.arange(-start * DAY_S % step_s, (end - start) * DAY_S, step_s):
            if not places_s or join_s + after_s - places_s[-1] > 0.99 * least_s:
                places_s.append(join_s + after_s)
    return places_s or [0.0]
