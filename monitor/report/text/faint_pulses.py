"""Say what was found of the faint pulses, or why it was not measured."""

from monitor.records.dates import duration
from monitor.report.statistics.excess import Excess
from monitor.report.statistics.faint_pulses import Depths, Rung
from monitor.report.statistics.rates import TAIL
from monitor.report.study import Study
from monitor.report.text.numbers import chance, expected, percent, several, tally

_EARLIER_RELEASE = "an earlier release stored this time, and measured no depths"
_NOTABLE_SHARE = 0.01
# If the S/N falls to this share of its mean, ordinary pulses become events a few times as often.
_FADED = 0.9


def why_unmeasured(study: Study) -> str:
    return _EARLIER_RELEASE if study.count.live_s else "there was no live time"


def sees_events(study: Study) -> bool:
    """Return False if even a rotation with no flux was not rare enough to be an event."""
    return not study.depths or study.depths.sensitivity.event_ratio > 0


def sensitivity(study: Study) -> str:
    if (depths := study.depths) is None:
        return f"How faint an event is was not measured: {why_unmeasured(study)}."
    seen = depths.sensitivity
    text = f"At the mean S/N of {seen.usual_snr:,.0f}, "
    if not sees_events(study):
        text += "ordinary pulses look like nulls too often, so only dips could be counted."
        if study.count.events:
            text += " The events are just those nulls that noise took furthest down."
    else:
        text += (
            f"an event is a pulse dimmed to {percent(seen.event_ratio)} of its usual flux, or less."
        )
        if depths.dips_only_share >= _NOTABLE_SHARE:
            text += (
                f" For {percent(depths.dips_only_share)} of the time only dips could be counted."
            )
    return text + coverage(study)


def coverage(study: Study) -> str:
    """Say how much live time has no depths, if the store has some with and some without."""
    if not study.depths or (earlier_s := study.count.live_s - study.depths.live_s) < 1:
        return ""
    return f" Depths leave out {duration(earlier_s)} of live time that an earlier release stored."


def tail(depths: Depths) -> str:
    rung = min(depths.rungs, key=lambda each: each.p_model)
    first = depths.rungs[0]
    merged = " Adjacent dips count as one." if first.dips < depths.dips else ""
    if rung.p_model < TAIL:
        return (
            f"The faint tail is heavier than the log-normal model's: {_reached(rung)}, where the "
            f"model expects {expected(rung.model)} ({chance(rung.p_model)}).{merged}"
        )
    counts = f"{_reached(first)}, where the model expects {expected(first.model)}.{merged}"
    if first.model < 1:
        return f"The pulses are too few to test the faint tail: {counts}"
    return f"The faint tail is no heavier than the log-normal model's, within chance: {counts}"


def background_name(study: Study) -> str:
    return "partly assumed background" if study.background.dips else "assumed background"


def against_background(study: Study, depths: Depths) -> str:
    name = background_name(study)
    known = [(rung.p_background, rung.background, rung) for rung in depths.rungs]
    tested = [(p, mean, rung) for p, mean, rung in known if p is not None and mean is not None]
    if not tested:
        return "The counts were not tested against a background: the settings give none."
    p, mean, rung = min(tested, key=lambda each: each[0])
    if p < TAIL:
        text = f"There are more dips than in the {name}: {_reached(rung)}, where it expects "
        text += f"{expected(mean)} ({chance(p)})."
    elif any(each.flux_ratio for *_, each in tested):
        text = f"No count is higher than the {name} allows."
    else:
        text = f"No rung that is within reach could be tested against the {name}."
    if untested := len(known) - len(tested):
        text += f" The settings give no background for {several(untested, 'rung')}; a survey would."
    return text


def _reached(rung: Rung) -> str:
    depth = f"about {percent(rung.flux_ratio)} of the usual flux or less"
    return f"{several(rung.dips, 'dip')} fell to {depth if rung.flux_ratio else 'no flux'}"


def nulling(depths: Depths) -> str:
    found = depths.nulling
    low, high = map(percent, found.interval)
    if not found.interval[0]:
        return f"The nulling fraction is under {high} (the top of a 95% interval)."
    return f"The nulling fraction is {percent(found.fraction)} (95% interval {low} to {high})."


def spans(study: Study) -> str:
    if (comparison := study.comparison) is None:
        return "There is no live time to compare."
    name, other = comparison.spans.names
    more = comparison.more
    fewer = comparison.fewer
    first, second = (tally(count, study.events.merged) for count in comparison.counts)
    text = f"{name[0].upper()}{name[1:]}: {first}; {other}: {second}. "
    if comparison.spans.chosen_by == "burst":
        return text + "The events themselves chose this span, so only the burst's own p applies."
    if more is None or fewer is None:
        return text + (
            "Flicker was not tested: an earlier release stored all of a span, and measured no "
            "depths. The events alone cannot tell flicker from a lower S/N."
        )
    found = [_excess(test, which) for test, which in ((more, "first"), (fewer, "second"))]
    if any(found):
        clustered = study.waiting and study.waiting.pattern == "clustered"
        doubt = ["That takes the dips as independent."] if clustered else []
        return text + " ".join(filter(None, found + doubt))
    depth = more.depths[len(more.depths) // 2]
    return text + (
        "At like depths, neither span has more dimmed pulses than chance allows. It would have "
        f"taken {several(depth.needed, 'dip')} to {percent(depth.flux_ratio)} of the usual flux "
        f"in the first, which had {depth.dips:,}."
    )


def _excess(test: Excess, which: str) -> str:
    if not test.significant:
        return ""
    depth = test.strongest
    return (
        f"At like depths, the {which} span has more dimmed pulses: {several(depth.dips, 'dip')} to "
        f"{percent(depth.flux_ratio)} of the usual flux or less, where the other predicts "
        f"{expected(depth.expected)} ({chance(depth.p)})."
    )


def fade_in_burst(study: Study) -> str:
    """Return a clause if a lower S/N explains the densest events, and otherwise nothing."""
    if (test := study.burst_excess) is None or test.significant or not study.depths:
        return ""
    snr = test.usual_snr[0]
    mean_snr = study.depths.sensitivity.usual_snr
    if not (snr and snr < _FADED * mean_snr):
        return ""
    return (
        f"that may be only a time of lower S/N: {snr:.0f}, against a mean of {mean_snr:.0f}. "
        "At like depths it has no excess of dimmed pulses."
    )


def doubt_of_burst(study: Study) -> str:
    """Return a caveat if a lower S/N might explain the burst.

    The events chose the burst's span, so the test at like depths can cast doubt on the burst but
    can never confirm it.
    """
    if (test := study.burst_excess) is None:
        return " A time of lower S/N would look the same, and there are no depths to test for that."
    if test.significant:
        return ""
    return " It may be only a time of lower S/N: at like depths it has no excess of dimmed pulses."
