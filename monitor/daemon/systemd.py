"""Tell systemd that the daemon is ready, and that its loop still turns. See sd_notify(3)."""

import os
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

_LONGEST_INTERVAL_S = 5.0


@contextmanager
def heartbeat(status: Callable[[], object]) -> Iterator[Callable[[], None]]:
    """Yield a function to call at each turn of the loop. Without systemd it does nothing."""
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        yield lambda: None
        return
    address = "\0" + address[1:] if address.startswith("@") else address
    watchdog_s = int(os.environ.get("WATCHDOG_USEC") or 0) / 1e6
    interval_s = min(watchdog_s / 4 or _LONGEST_INTERVAL_S, _LONGEST_INTERVAL_S)
    due_s = 0.0

    def notify(text: str) -> None:
        with suppress(OSError):  # A systemd that does not listen must not hold up the stream.
            channel.sendto(text.encode(), socket.MSG_DONTWAIT, address)

    def beat() -> None:
        nonlocal due_s
        if (now_s := time.monotonic()) >= due_s:
            due_s = now_s + interval_s
            notify(f"READY=1\nWATCHDOG=1\nSTATUS={status()}")

    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        try:
            yield beat
        finally:
            notify("STOPPING=1")
