"""From the message that decides an alert to the alert on the PUB socket, beside a hanging webhook.

The daemon is the real one, in a process of its own. A twin of its pipeline, run here, says which
message will decide. The time includes the wait for the disk: an alert is stored before it is sent.
"""

import json
import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.measure import show
from monitor.pipeline import Pipeline
from monitor.settings.load import load
from monitor.settings.schema import VELA_PERIOD_S, Settings
from monitor.simulator.scenario import Scenario
from monitor.simulator.telescope import observe
from tests.notify.receivers import Hook, channel, free_address, subscriber
from tests.processes import Daemon, frames_of, wait_for
from tests.streams import QUIET_WEEK, cut

NULLS = range(100, 100 + 300 * 45, 45)
# Each null then opens an alert of its own.
SETTINGS = (QUIET_WEEK, "alerts.quiet_s=2")


def latencies_ms(daemon: Daemon, sub) -> list[float]:
    events = [{"rotation": rotation, "kind": "full_null"} for rotation in NULLS]
    scenario = Scenario(duration_s=(NULLS[-1] + 45) * VELA_PERIOD_S, events=events)
    twin, times_ms = Pipeline(load(Settings, None, SETTINGS)), []
    with daemon.pusher() as push:
        for sent, chunk in enumerate(cut(observe(scenario), [1])):
            alerts, frames = twin.feed(chunk).alerts, frames_of(chunk)
            timed = any(alert.type == "initial" for alert in alerts)
            if timed:  # In real time, the message before this came a whole rotation earlier.
                wait_for(lambda count=sent: daemon.metric("messages_total") == count)
                time.sleep(VELA_PERIOD_S)
            began_s = time.perf_counter()
            push.send_multipart(frames)
            for alert in alerts:
                assert json.loads(sub.recv_multipart()[1])["id"] == alert.id
            if timed:
                times_ms.append(1e3 * (time.perf_counter() - began_s))
    return times_ms


def main() -> bool:
    endpoint = f"tcp://{free_address()}"
    channels = (
        channel("hanging", kind="webhook", url_env="HOOK", level="watch"),
        channel("backend", kind="pub", endpoint=endpoint, level="watch"),
    )
    with tempfile.TemporaryDirectory() as folder, Hook(None) as hook, subscriber(endpoint) as sub:
        environment = os.environ | {"HOOK": hook.url}
        daemon = Daemon(Path(folder), Path(folder, "log"), SETTINGS + channels, env=environment)
        try:
            daemon.wait_until_up()
            times_ms = latencies_ms(daemon, sub)
            assert hook.requests
            assert daemon.metric("outbox_alerts", channel="hanging") >= len(times_ms)
        finally:
            daemon.kill()
    show(f"deciding message to PUB, median of {len(times_ms)} alerts", np.median(times_ms), "ms")
    show("the slowest", max(times_ms), "ms")
    return show("the 99th percentile", np.percentile(times_ms, 99), "ms", at_most=50)


if __name__ == "__main__":
    sys.exit(not main())
