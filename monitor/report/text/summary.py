"""Say what was found. Each function answers one question, or says why it cannot."""

from collections import Counter

from monitor.alert.messages import epoch, remarks
from monitor.records.alerts import SpinUp
from monitor.records.dates import duration, in_scale
from monitor.report.statistics import burst
from monitor.report.statistics.pulse_shape import FEWEST_PULSES
from monitor.report.statistics.rates import FEWEST_WAITS, TAIL, TELLING_WAITS, Waiting
from monitor.report.study import Study
from monitor.report.text import faint_pulses
from monitor.report.text.alerts import raised
from monitor.report.text.numbers import (
    KINDS,
    chance,
    counted,
    figure,
    measured,
    rate,
    several,
)
from monitor.store.schema import LIVE
from monitor.store.set_aside import describe_set_aside

LEAST_P = 0.001
"""A test that draws 999 histories or orders can give no smaller p than this."""
_TELLING_EVENTS = 20
_MOST_GLITCHES_DESCRIBED = 3
_MOSTLY_LIVE = 0.9


def headline(study: Study) -> str:
    glitches = len(study.glitches)
    events = len(study.events.standing)
    spin = {0: "Glitches not tested", 1: "A glitch"}.get(glitches, f"{glitches} glitches")
    if study.search.limit and not glitches:
        spin = f"No glitch of Δ\u03bd/\u03bd = {figure(study.search.limit, 1)} or more"
        in_doubt = any(fault["state"] == "in doubt" for fault in study.faults)
        spin += " within an observation" * bool(study.search.uncompared_gaps or in_doubt)
        if spacing := study.search.blind_spacing:
            spin += f", unless near a multiple of {figure(spacing, 3)},"
    if not (study.count.live_s or _timed(study)):
        return "No pulse could be followed, so neither a glitch nor a null could have been seen"
    if not study.count.live_s:
        return f"{spin} in the arrival times; nulls could not be seen"
    if not (events or faint_pulses.sees_events(study)):
        return f"{spin}; only dips could be counted in {duration(study.count.live_s)} of live time"
    flickers = several(events, "null or quasi-null event") if events else "no null or quasi-null"
    return f"{spin}, and {flickers} in {duration(study.count.live_s)} of live time"


def opening(study: Study) -> list[tuple[str, str]]:
    """Return the report's first lines, each with the anchor of the section that backs it."""
    lines = [("timing", timing(study)), ("events", flicker(study)), ("alerts", raised(study))]
    if study.count.live_s and study.dated and len(study.timeline.start_mjd) > 1:
        lines += [("live", " ".join(study.coverage.sentences[:2]))]
    lines += [("live", text)] if (text := losses(study)) else []
    lines += [("live", text)] if (text := set_aside(study)) else []
    if depths := study.depths:
        lines += [("energy", faint_pulses.tail(depths))]
        lines += [("nulling", faint_pulses.nulling(depths))]
    if (compared := study.comparison) and compared.spans.chosen_by != "burst":
        differs = any(test and test.significant for test in (compared.more, compared.fewer))
        if differs or compared.spans.chosen_by != "halves":
            lines += [("spans", faint_pulses.spans(study))]
    if study.count.events:
        if study.waiting or study.burst:
            lines += [("burst", bursts(study)), ("waiting", waits(study))]
        else:
            lines += [("waiting", "The events are too few to test for clustering or for a burst.")]
    return lines + ([("shape", shape(study))] if study.count.live_s else [])


def _timed(study: Study) -> bool:
    return bool(study.search.toas or study.timeline.cells["timed"].any())


def timing(study: Study) -> str:
    search = study.search
    described = study.glitches[-_MOST_GLITCHES_DESCRIBED:]
    if not (described or _timed(study)):
        return "No pulse could be timed."
    sentences = [in_scale(_glitch(glitch), study.time_scale) for glitch in described]
    if earlier := len(study.glitches) - len(described):
        sentences += [f"There were {earlier} more before these."]
    if search.limit:
        seen = f"Δ\u03bd/\u03bd = {figure(search.limit)} would typically have been seen"
        sentences += [f"No {'other ' * bool(described)}spin-up was found; one of {seen}."]
        sentences += [search.blind_note]
    elif not described:
        why = "these results are from a release that stored no TOAs"
        why = search.why_untested if search.toas else why
        sentences += [f"A spin-up was not tested: {why}."]
    if search.phase_steps:
        steps = several(search.phase_steps, "step")
        sentences += [f"The phase alone took {steps}, which a clock or a backend would explain."]
    doubts = [fault["summary"] for fault in study.faults if fault["state"] == "in doubt"]
    return " ".join(filter(None, [*sentences, search.gaps_note, *doubts[-1:]]))


def _glitch(glitch: SpinUp) -> str:
    size = measured(glitch.delta_nu_over_nu, glitch.delta_nu_over_nu_error)
    text = f"The pulsar spun up {epoch(glitch)}, by Δ\u03bd/\u03bd = {size}. {remarks(glitch)}"
    return text.strip().replace("+/-", "±")


def date_of(study: Study, glitch: SpinUp) -> str:
    """Return when a glitch came, with its error or its gap."""
    return in_scale(epoch(glitch), study.time_scale).replace("+/-", "±")


def flicker(study: Study) -> str:
    count = study.count
    events = study.events
    if not study.has_flux:
        return "These data are arrival times with no flux, so they say nothing of nulls or shape."
    if not count.live_s:
        return "There was no live time: in no rotation could a null have been seen."
    if events.merged:
        text = f"There were {len(events.standing):,} events, in {several(count.events, 'run')}. "
        text += f"With each run of adjacent events counted as one, the rate is {rate(count)}. "
    elif count.events:
        times = "once" if count.events == 1 else f"{count.events:,} times"
        text = f"The pulse vanished or nearly vanished {times}, or {rate(count)}. "
    elif faint_pulses.sees_events(study):
        text = f"There was no event: the rate is {rate(count)}. "
    else:
        text = "Events were not tested. "
    text += faint_pulses.sensitivity(study)
    if broad := len(events.broad):
        text += f" There {'was' if broad == 1 else 'were'} also {several(broad, 'broad pulse')}."
    if events.disputed:
        text += (
            f" A sampler disagrees with the Bayes factor of {several(events.disputed, 'event')}."
        )
    return text


def losses(study: Study) -> str:
    """Name the chief loss of live time, if enough was lost to matter."""
    total_s = sum(seconds for _, seconds in study.time_by_cause.values())
    if not study.has_flux or study.count.live_s > _MOSTLY_LIVE * total_s:
        return ""
    chief = next(cause for cause in study.time_by_cause if cause != LIVE)
    share = study.count.live_s / total_s
    return f"Only {share:.0%} of the observing time was live; chief loss: {chief}."


def set_aside(study: Study) -> str:
    parts = describe_set_aside(study.time_by_cause)
    return f"Set aside, and used for nothing here: {parts}." if parts else ""


def kinds(study: Study) -> str:
    counts = Counter(study.events.standing["kind"].tolist())
    return ", ".join(several(counts[kind], name) for kind, name in KINDS.items() if counts[kind])


def waits(study: Study) -> str:
    if study.waiting is None:
        needed = _apart(FEWEST_WAITS + 1, study)
        return f"The events are too few to test: it takes {needed}."
    events = "runs of events" if study.events.merged else "events"
    explained = study.burst_excess and study.burst_excess.significant
    clustered = study.waiting.pattern == "clustered"
    doubt = " A change of S/N can also cluster them." if clustered and not explained else ""
    if study.waiting_in_burst is None:
        return f"The {events} {_pattern(study.waiting)}.{doubt}"
    # Among many events, one short burst hardly moves the test.
    whole = "cannot be told from a Poisson process by their waits alone"
    whole = whole if study.waiting.pattern == "poisson" else _pattern(study.waiting)
    within = _pattern(study.waiting_in_burst)
    return f"As a whole the {events} {whole}.{doubt} Within the burst they {within}."


def _apart(count: int, study: Study) -> str:
    return f"{count} that are not adjacent" if study.events.merged else str(count)


def _pattern(test: Waiting) -> str:
    if test.pattern == "clustered":
        return f"are more clustered than a Poisson process ({chance(test.p_clustered)})"
    if test.pattern == "periodic":
        return (
            f"come more regularly than a Poisson process ({chance(test.p_periodic)}), "
            f"one in {duration(test.mean_s)} of live time on average"
        )
    if test.waits < TELLING_WAITS:
        return "are too few to say whether they are random, clustered or periodic"
    return "are consistent with a Poisson process"


def bursts(study: Study) -> str:
    found = study.burst
    if found is None:
        needed = _apart(burst.FEWEST_EVENTS, study)
        return f"The events are too few to look for a burst: it takes {needed}."
    if not found.significant:
        text = f"No burst stands out from the rest of these data ({chance(found.p)})"
        few = study.count.events < _TELLING_EVENTS
        return text + (": the events are too few to say when one began or ended." if few else ".")
    start, end = (study.when(study.clock.mjd_at(edge.event_s)) for edge in (found.start, found.end))
    events = counted(found.events, study.events.merged)
    # A burst's p assumes that ordinary pulses become events at a steady rate.
    if fade := faint_pulses.fade_in_burst(study):
        return f"No burst is shown. The thickest {events} came from {start} to {end}, but {fade}"
    text = f"A burst of {events} lasted from {start} to {end} "
    text += f"({chance(found.p, LEAST_P)})."
    text += " It may have begun before the data." if found.start.open else ""
    text += " It may go on after the data." if found.end.open else ""
    return text + faint_pulses.doubt_of_burst(study)


def series_names(study: Study) -> list[str]:
    coefficients = [f"coefficient C{order}" for order in range(study.model.orders)]
    return ["width β", *coefficients, "shapelet less template arrival time"]


def shape(study: Study) -> str:
    shapes = study.shapes
    sample = f"a random sample of {several(len(shapes.compared), 'usual pulse')}"
    if shapes.anywhere is None:
        return (
            f"Too few usual pulses could be fitted to test their shape: {len(shapes.compared)}, "
            f"where it takes {FEWEST_PULSES}."
        )
    unlike = " Data of unlike bin widths were not compared." if shapes.setups > 1 else ""
    # Two tests share the 5%.
    tests = [test for test in (shapes.at_glitch, shapes.anywhere) if test]
    test = min(tests, key=lambda each: each.p.min())
    which = int(test.p.argmin())
    p = min(1.0, float(test.p.min()) * len(tests))
    if p > 2 * TAIL:
        where = ", at the glitch or elsewhere," if shapes.at_glitch else ""
        return f"The pulse's shape shows no change{where} in {sample} ({chance(p)}).{unlike}"
    near = study.when(shapes.compared["mjd"][test.split[which]])
    where = "at the glitch" if test is shapes.at_glitch else f"near {near}"
    text = f"The pulse's {series_names(study)[which]} changes {where}, in {sample} "
    return f"{text}({chance(p, LEAST_P * len(tests))}).{unlike}"
