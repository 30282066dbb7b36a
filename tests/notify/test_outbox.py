"""The outbox with a real store and real receivers, in this process."""

import json
import time
from contextlib import ExitStack, closing, contextmanager
from itertools import pairwise

import pytest

from monitor.notify import webhook
from monitor.notify.channels import open_channels
from monitor.notify.notice import Origin
from monitor.notify.outbox import Outbox
from monitor.records.alerts import Alert, Level
from monitor.settings.load import load
from monitor.settings.schema import Settings
from monitor.store.writer import Run, open_store
from tests.notify.receivers import Hook, channel, free_address, keys_of, subscriber
from tests.processes import wait_for


def record(name, number, level, state="open"):
    kind = "retraction" if state == "retracted" else "update" if number > 1 else "initial"
    return Alert(name, number, Level[level.upper()], kind, state, 6e4, 6e4, 1e-7, "Nulls.")


@pytest.fixture
def hook(monkeypatch):
    with Hook() as server:
        monkeypatch.setenv("HOOK", server.url)
        yield server


@pytest.fixture
def running(tmp_path):
    """Each use is one life of a daemon, on the same folder."""

    @contextmanager
    def run(*channels, observe=lambda *_: None):
        settings = load(Settings, None, channels)
        with (
            open_store(tmp_path, Run("run", "", settings), resume=True) as store,
            open_channels(settings.notify.channels) as transports,
            closing(Outbox(store, Origin(settings, "current"), transports, observe)) as outbox,
        ):

            def tell(*alerts):
                outbox.address(alerts)
                store.commit()
                outbox.release()

            yield tell
            outbox.drain(60, tries=1)
            outbox.settle()
            store.commit()

    return run


WEBHOOK = channel("hook", kind="webhook", url_env="HOOK")


def test_a_channel_hears_from_its_level_up_and_then_to_the_end_even_across_a_restart(running, hook):
    with running(WEBHOOK) as tell:
        tell(record("a", 1, "watch"), record("a", 2, "watch", "ended"))
        tell(record("b", 1, "watch"), record("b", 2, "warning"))
    with running(WEBHOOK) as tell:
        tell(record("b", 3, "watch"), record("b", 4, "watch", "retracted"))
        tell(record("older than the channel", 5, "glitch", "ended"), record("c", 1, "glitch"))
    assert keys_of(hook.taken) == [("b", 2), ("b", 3), ("b", 4), ("c", 1)]


def test_what_was_refused_is_sent_after_a_restart_unchanged_in_order_and_once(running, hook):
    hook.status = 503
    with running(WEBHOOK) as tell:
        tell(record("a", 1, "warning"), record("a", 2, "warning"))
    refused, hook.status = hook.requests[0], 200
    for _ in range(2):
        with running(WEBHOOK):
            pass
    assert keys_of(hook.taken) == [("a", 1), ("a", 2)]
    assert hook.requests[-2].body == refused.body
    assert hook.requests[-2].headers["Idempotency-Key"] == "a.1"


def test_retries_come_ever_more_slowly_until_one_is_taken(running, hook):
    hook.status, times_s = 500, []

    def observe(name, waited_s):
        times_s.append(time.monotonic())
        hook.status = 200 if len(times_s) >= 2 else 500

    with running(WEBHOOK, observe=observe) as tell:
        tell(record("a", 1, "warning"))
        wait_for(lambda: len(times_s) == 3)
    first_s, second_s = (later - earlier for earlier, later in pairwise(times_s))
    assert first_s >= 0.5
    assert second_s >= 1
    assert keys_of(hook.taken) == [("a", 1)]


def test_a_receiver_that_hangs_is_given_up_on_and_tried_again(running, hook, monkeypatch):
    monkeypatch.setattr(webhook, "_TIMEOUT_S", 0.3)
    hook.status = None
    with running(WEBHOOK) as tell:
        tell(record("a", 1, "warning"))
        wait_for(lambda: hook.requests)
        hook.status = 200
        wait_for(lambda: hook.taken)


def test_an_alert_is_not_published_to_nobody(running):
    endpoint, tries = f"tcp://{free_address()}", []
    backend = channel("backend", kind="pub", endpoint=endpoint)
    with running(backend, observe=lambda _, waited_s: tries.append(waited_s)) as tell:
        tell(record("a", 1, "warning"))
    assert tries == [None]
    with ExitStack() as stack:
        subscribers = [stack.enter_context(subscriber(endpoint)) for _ in range(3)]
        with running(backend):
            for sub in subscribers:
                topic, body = sub.recv_multipart()
                assert (topic, json.loads(body)["id"]) == (b"current", "a")


def test_the_debts_of_a_channel_that_was_removed_are_kept_and_told_of(running, hook, caplog):
    hook.status = 500
    with running(WEBHOOK) as tell:
        tell(record("a", 1, "warning"))
    hook.status = 200
    with running():
        assert "1 for hook, which is no longer a channel" in caplog.text
    with running(WEBHOOK):
        wait_for(lambda: hook.taken)


def test_a_notice_that_the_receiver_objects_to_is_kept_and_holds_back_no_other(running, hook):
    hook.status = lambda body: 422 if json.loads(body)["id"] == "a" else 200
    with running(WEBHOOK) as tell:
        tell(record("a", 1, "warning"), record("b", 1, "glitch"), record("b", 2, "glitch"))
        wait_for(lambda: len(hook.taken) == 2)
    hook.status = 200
    with running(WEBHOOK):
        pass
    assert keys_of(hook.taken) == [("b", 1), ("b", 2), ("a", 1)]


def test_a_subscriber_to_another_topic_does_not_count_as_a_receiver(running):
    endpoint, waits_s = f"tcp://{free_address()}", []
    pub = channel("backend", kind="pub", endpoint=endpoint)
    with running(pub, observe=lambda _, s: waits_s.append(s)) as tell, subscriber(endpoint, "test"):
        tell(record("a", 1, "glitch"))
        assert wait_for(lambda: waits_s) == [None]
        with subscriber(endpoint, "current") as sub:
            assert json.loads(sub.recv_multipart()[1])["id"] == "a"
