"""Real members and a real network on loopback, and a member that is only pretended."""

import json
import socket
import threading
from contextlib import contextmanager

import zmq

from monitor.network.bulletin import Bookmark, Heartbeat
from monitor.network.reading import bulletin_after
from monitor.store.reader import open_own_results
from tests.processes import wait_for


def free_endpoint():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        return f"tcp://127.0.0.1:{taken.getsockname()[1]}"


def start_network(daemon, endpoints, *overrides, **options):
    members = [f"network.members.{name}.endpoint={at}" for name, at in endpoints.items()]
    return daemon(*members, *overrides, command="network", **options)


def page_of(live):
    return json.loads(live.get("/page/now.json")[1])


def wait_for_state(network, name, state):
    wait_for(lambda: network.metric("member_state", member=name, state=state))


def from_store(folder, **heartbeat):
    """Answer as a daemon with this store would."""

    def answer(request):
        with open_own_results(folder) as results:
            bookmark = Bookmark.model_validate_json(request)
            return bulletin_after(results, bookmark, Heartbeat(**heartbeat))

    return answer


@contextmanager
def pretended(answer):
    """Give the endpoint of a member whose answers a function makes."""
    closed = threading.Event()
    with zmq.Context() as context, context.socket(zmq.REP) as replies:
        replies.linger = 0
        port = replies.bind_to_random_port("tcp://127.0.0.1")

        def work():
            while not closed.is_set():
                if replies.poll(20):
                    replies.send_multipart(answer(replies.recv()))

        thread = threading.Thread(target=work)
        thread.start()
        try:
            yield f"tcp://127.0.0.1:{port}"
        finally:
            closed.set()
            thread.join()
