import socket
from contextlib import ExitStack, closing
from http.client import HTTPConnection

import pytest

from monitor.daemon.web import Response, WebServer
from monitor.errors import InputError
from tests.processes import wait_for
from tests.streams import simulate


@pytest.fixture
def server():
    with WebServer("127.0.0.1:0") as web, web.serving({"/word": lambda: Response(b"pulsar")}):
        yield web


def request(server, path, method="GET"):
    with closing(HTTPConnection(*server.server_address, timeout=30)) as connection:
        connection.request(method, path)
        response = connection.getresponse()
        return response.status, response.read(), response.headers


def answers(server):
    try:
        return request(server, "/word")[0] == 200
    except OSError:
        return False


def test_only_the_routes_are_served_and_only_to_be_read(server):
    assert request(server, "/word?x=1")[:2] == (200, b"pulsar")
    assert request(server, "/word", "HEAD")[:2] == (200, b"")
    assert request(server, "/word", "POST")[0] == 501
    assert request(server, "/page/../web.py")[0] == 404


def test_a_browser_is_told_to_run_nothing_from_elsewhere(server):
    policy = request(server, "/word")[2]["Content-Security-Policy"]
    assert policy.startswith("default-src 'self';")
    assert "unsafe" not in policy


def test_clients_that_hang_are_few_and_the_server_recovers(server):
    with ExitStack() as clients:
        clients.enter_context(socket.create_connection(server.server_address))
        assert answers(server)
        for _ in range(32):
            clients.enter_context(socket.create_connection(server.server_address))
        assert not answers(server)
    wait_for(lambda: answers(server))


def test_a_port_that_is_taken_gets_one_clear_line(server):
    with pytest.raises(InputError, match=r"in use; change http\.listen"):
        WebServer(server.url.removeprefix("http://"))


def test_the_daemon_is_healthy_at_once_and_ready_while_data_comes(daemon):
    running = daemon("ingest.idle_s=2")
    assert running.get("/healthz") == (200, "ok\n")
    assert running.get("/readyz") == (503, "no data is coming\n")
    running.push(simulate(duration_s=0.5))
    wait_for(lambda: running.get("/readyz") == (200, "ok\n"))
    wait_for(lambda: running.get("/readyz")[0] == 503)
    assert running.get("/healthz")[0] == 200
