"""Start a live network, with its store, its links to the members, and the server."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import zmq

from monitor.daemon.coverage_metrics import measured_coverage
from monitor.daemon.network_watch import NetworkWatch
from monitor.daemon.service import Services
from monitor.daemon.warm_up import warm_up_network
from monitor.daemon.watch import Listener, Watches
from monitor.errors import InputError
from monitor.network.stage import Network
from monitor.records.timing import Frame
from monitor.settings.network import NetworkSettings
from monitor.settings.sockets import CurveSettings
from monitor.store.writer import Run
from monitor.zeromq.members import Link
from monitor.zeromq.sockets import Socket


@contextmanager
def start_network(
    run: Run, folder: Path, listeners: Sequence[Listener], set_aside: bool = False
) -> Iterator[tuple[NetworkWatch, str | None]]:
    """Yield the network's loop, ready to run, and the address of its page."""
    # The members follow up their own events, so the network does not.
    follow_up = run.settings.follow_up.model_copy(update={"enabled": False})
    settings = run.settings.model_copy(update={"follow_up": follow_up})
    names = list(settings.network.members)

    def restore(snapshot: dict[str, Any]) -> None:
        Network(settings, names).restore(snapshot)

    with ExitStack() as stack:
        context = stack.enter_context(zmq.Context())
        links = {
            name: stack.enter_context(closing(_link(context, settings.network, name)))
            for name in names
        }
        services = Services(stack, replace(run, settings=settings), folder, restore, set_aside)
        network = Network(settings, names)
        network.restore(services.store.snapshot)
        warm_up_network()
        recorder = services.recorder_of(services.store, services.origin)
        watch = NetworkWatch(network, links, recorder, services.metrics, listeners)
        stack.enter_context(measured_coverage(watch, Frame(), services.metrics))
        services.serve(watch, Watches(watch))
        yield watch, services.url


def _link(context: zmq.Context[Socket], settings: NetworkSettings, name: str) -> Link:
    member = settings.members[name]
    if not member.endpoint:
        raise InputError(f"network.members.{name}.endpoint must be given")
    keys = CurveSettings()
    if member.key_file:
        keys = CurveSettings(
            secret_key_file=settings.secret_key_file, peer_key_files=(member.key_file,)
        )
    return Link(context, member.endpoint, keys)
