"""From the message that decides an alert to the alert on the PUB socket, beside a hanging webhook.

The daemon is the real one, in a process of its own. A twin of its pipeline, run here, says which
message will decide. The time includes the wait for the disk: an alert is stored before it is sent.
A second daemon, with no webhook, takes turns with it.
"""

import json
import os
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import zmq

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


def latencies_ms(daemons: list[tuple[Daemon, zmq.Socket, zmq.Socket]]) -> np.ndarray:
    """By alerts and daemons, each of which has a socket that feeds it and one that listens."""
    events = [{"rotation": rotation, "kind": "full_null"} for rotation in NULLS]
    scenario = Scenario(duration_s=(NULLS[-1] + 45) * VELA_PERIOD_S, events=events)
    twin, times_ms = Pipeline(load(Settings, None, SETTINGS)), []
    for sent, chunk in enumerate(cut(observe(scenario), [1])):
        alerts, frames = twin.feed(chunk).alerts, frames_of(chunk)
        timed = any(alert.type == "initial" for alert in alerts)
        for daemon, _, _ in daemons if timed else ():
            wait_for(lambda each=daemon, count=sent: each.metric("messages_total") == count)
        for _, push, sub in daemons:
            if timed:  # In real time, the message before this came a whole rotation earlier.
                time.sleep(VELA_PERIOD_S)
            began_s = time.perf_counter()
            push.send_multipart(frames)
            for alert in alerts:
                assert json.loads(sub.recv_multipart()[1])["id"] == alert.id
            if timed:
                times_ms.append(1e3 * (time.perf_counter() - began_s))
    return np.reshape(times_ms, (-1, len(daemons)))


def start(stack: ExitStack, *channels: str, **options: object):
    endpoint, folder = f"tcp://{free_address()}", Path(stack.enter_context(TemporaryDirectory()))
    sub = stack.enter_context(subscriber(endpoint))
    channels += (channel("backend", kind="pub", endpoint=endpoint, level="watch"),)
    daemon = Daemon(folder, folder / "log", SETTINGS + channels, **options)
    stack.callback(daemon.kill)
    daemon.wait_until_up()
    return daemon, stack.enter_context(daemon.pusher()), sub


def main() -> bool:
    with ExitStack() as stack:
        hook = stack.enter_context(Hook(None))
        hanging = channel("hanging", kind="webhook", url_env="HOOK", level="watch")
        daemons = [start(stack, hanging, env=os.environ | {"HOOK": hook.url}), start(stack)]
        times_ms, alone_ms = latencies_ms(daemons).T
        assert hook.requests
        assert daemons[0][0].metric("outbox_alerts", channel="hanging") >= len(times_ms)
    show(f"deciding message to PUB, median of {len(times_ms)} alerts", np.median(times_ms), "ms")
    show("the 99th percentile", np.percentile(times_ms, 99), "ms", aim_under=50)
    show("the slowest", max(times_ms), "ms")
    ratio = np.median(times_ms / alone_ms)
    return show("over a daemon with no webhook (median)", ratio, "times", at_most=1.5)


if __name__ == "__main__":
    sys.exit(not main())
