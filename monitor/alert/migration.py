"""Convert the alerter's snapshot of format 1, which knew events but no depths."""

from typing import Any

from monitor.records.dips import RARITIES, UNSORTED


def from_format_1(snapshot: dict[str, Any], delay_s: float) -> dict[str, Any]:
    """Return a snapshot of format 1 in the present form.

    Its events stand at every rung, and its history counts as a configured background does.
    """
    old = snapshot["events"]
    live_ns = snapshot["clock"]["live_ns"]
    extent = old["extent"]
    background = old["background"]
    none = {"runs": [], "last_live_ns": 0, "forgotten": {}}
    events = {
        "runs": [[*run, UNSORTED, 0.0] for run in old["runs"]],
        "last_live_ns": old["last_event_live_ns"],
        "forgotten": {
            "runs": extent["forgotten_events"],
            "far_hz": extent["forgotten_far_hz"],
            "clock_s": extent["forgotten_clock_s"],
        },
    }

    joined_ns = max(live_ns - round(delay_s * 1e9), 0)
    joined = background["joined"] + sum(n for ns, n in background["waiting"] if ns < joined_ns)
    waiting = []
    since_ns = joined_ns
    for until_ns, count in [*background["waiting"], [live_ns, 0]]:
        if until_ns >= joined_ns:
            waiting.append([until_ns, [[UNSORTED, until_ns - since_ns, count]]])
            since_ns = until_ns

    return (
        snapshot
        | {f"rung {rarity:g}": events for rarity in RARITIES}
        | {
            "event runs": events,
            "pairs": none,
            "history": {"joined": [[UNSORTED, joined_ns, joined]], "waiting": waiting},
            "batch": {"since_ns": live_ns, "tally": []},
            "conditions": [UNSORTED, 1.0, 0.0],
            "clock": snapshot["clock"] | {"broad_pulse": None},
            "extent": {
                "opened_pulse": extent["opened_pulse"],
                "last_pulse": extent["last_pulse"],
                "last_clock_s": extent["last_clock_s"],
                "told_count": extent["told_events"],
                "told_clock_s": extent["told_clock_s"],
            },
        }
    )
