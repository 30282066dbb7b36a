import gc
import resource
import socket
import threading
from contextlib import ExitStack, closing, suppress
from http.client import HTTPConnection
from urllib.parse import urlsplit

import numpy as np
import pytest

from monitor.daemon import http_server
from monitor.daemon.http_server import MOST_CONNECTIONS, Response, WebServer
from monitor.errors import InputError
from tests.processes import wait_for
from tests.streams import simulate

LARGE = bytes(8 << 20)
ROUTES = {"/word": lambda: Response(b"pulsar"), "/large": lambda: Response(LARGE)}
SLOW_OPENINGS = {
    "silent": b"",
    "in its headers": b"GET /metrics HTTP/1.1\r\nHost: x\r\nX-Slow: ",
    "in its body": b"GET /metrics HTTP/1.1\r\nHost: x\r\nContent-Length: 1000\r\n\r\n",
    "never reading": b"GET /page/page.js HTTP/1.1\r\nHost: x\r\n\r\n",
}


@pytest.fixture
def server():
    with WebServer("127.0.0.1:0") as server, server.serving(ROUTES):
        yield server


def address(server):
    url = urlsplit(server.url)
    return url.hostname, url.port


def request(server, path, method="GET"):
    with closing(HTTPConnection(*address(server), timeout=30)) as connection:
        connection.request(method, path)
        response = connection.getresponse()
        return response.status, response.read(), response.headers


def client(server, opening):
    connection = socket.socket()
    connection.settimeout(30)
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
    connection.connect(address(server))
    with suppress(ConnectionError):
        connection.sendall(opening)
    return connection


def rest_of(connection):
    answer = bytearray()
    with suppress(ConnectionError):
        while part := connection.recv(1 << 16):
            answer += part
    return answer


def is_cut_off(connection):
    """Trickle one more byte."""
    try:
        connection.send(b"x")
    except ConnectionError:
        return True
    return False


def test_only_the_routes_are_served_and_only_to_be_read(server):
    assert request(server, "/word?x=1")[:2] == (200, b"pulsar")
    assert request(server, "/large")[:2] == (200, LARGE)
    assert request(server, "/word", "POST")[0] == 501
    assert request(server, "/page/../web.py")[0] == 404


@pytest.mark.parametrize(
    ("opening", "status"),
    [
        (b"GET http://x/word?y=1 HTTP/1.1\r\nHost: x", b"200"),
        (b"GET /word HTTP/1.0\r\nIf-None-Match: *", b"200"),
        (b"GET //[ HTTP/1.0", b"404"),
        (b"BREW /word HTTP/1.0", b"501"),
        (b"GET /word HTTP/1.1", b"400"),
    ],
)
def test_an_unusual_request_gets_its_status_and_no_word_of_the_server(server, opening, status):
    with client(server, opening + b"\r\n\r\n") as connection:
        answer = rest_of(connection)
    assert answer.split()[1] == status
    assert b"Tornado" not in answer


def test_head_gives_the_length_and_no_body(server):
    with client(server, b"HEAD /word HTTP/1.0\r\n\r\n") as connection:
        answer = rest_of(connection)
    assert b"Content-Length: 6\r\n" in answer
    assert answer.endswith(b"\r\n\r\n")


@pytest.mark.parametrize("path", ["/word", "/nothing"])
def test_a_browser_is_told_to_run_nothing_from_elsewhere(server, path):
    policy = request(server, path)[2]["Content-Security-Policy"]
    assert policy.startswith("default-src 'self';")
    assert "unsafe" not in policy


def test_it_listens_on_ipv6():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this host has no IPv6 loopback")
    with WebServer("[::1]:0") as server, server.serving(ROUTES):
        assert request(server, "/word")[0] == 200


def test_a_port_that_is_taken_gets_one_clear_line(server):
    with pytest.raises(InputError, match=r"in use; change http\.listen"):
        WebServer(server.url.removeprefix("http://"))


@pytest.mark.parametrize(
    "opening", [*list(SLOW_OPENINGS.values())[:3], b"GET /large HTTP/1.1\r\nHost: x\r\n\r\n"]
)
def test_a_client_is_cut_off_at_the_deadline_however_it_trickles(server, monkeypatch, opening):
    monkeypatch.setattr(http_server, "DEADLINE_S", 0.2)
    with client(server, opening) as connection:
        wait_for(lambda: is_cut_off(connection), 20)


@pytest.mark.parametrize(
    "rest",
    [b"X-Long: " + b"x" * 40_000 + b"\r\n\r\n", b"Content-Length: 2000\r\n\r\n" + bytes(2000)],
    ids=["headers", "body"],
)
def test_a_large_request_is_refused(server, rest):
    with client(server, b"GET /word HTTP/1.1\r\nHost: x\r\n" + rest) as connection:
        assert b"pulsar" not in rest_of(connection)


def test_a_route_that_hangs_holds_up_neither_another_nor_the_end_and_keeps_little():
    calls, release = [], threading.Event()

    def hang():
        calls.append(None)
        release.wait(60)
        return Response(b"at last")

    with WebServer("127.0.0.1:0") as server, server.serving({**ROUTES, "/slow": hang}):
        with ExitStack() as clients:
            for _ in range(2 * MOST_CONNECTIONS):
                clients.enter_context(client(server, b"GET /slow HTTP/1.1\r\nHost: x\r\n\r\n"))
            assert request(server, "/word")[0] == 200
        assert request(server, "/word")[0] == 200
        gc.collect()
        assert sum(type(each) is http_server._Handler for each in gc.get_objects()) < 10
    assert len(calls) == 1
    release.set()


def test_a_route_that_fails_is_logged_and_tried_again(caplog):
    answers = [Response(b"mended")]
    with WebServer("127.0.0.1:0") as server, server.serving({"/once": answers.pop}):
        assert [request(server, "/once")[0] for _ in range(3)] == [200, 500, 500]
    assert "cannot answer /once" in caplog.text


def test_the_daemon_is_healthy_at_once_and_ready_while_data_comes(daemon):
    running = daemon("ingest.idle_s=2")
    assert running.get("/healthz") == (200, "ok\n")
    assert running.get("/readyz") == (503, "no data is coming\n")
    running.push(simulate(duration_s=0.5))
    wait_for(lambda: running.get("/readyz") == (200, "ok\n"))
    wait_for(lambda: running.get("/readyz")[0] == 503)
    assert running.get("/healthz")[0] == 200


def test_the_daemon_answers_beside_any_number_of_slow_clients(daemon):
    running = daemon()
    resource.prlimit(running.process.pid, resource.RLIMIT_NOFILE, (400, 400))
    files, memory = map(running.metric, ("process_open_fds", "process_resident_memory_bytes"))
    with ExitStack() as clients:
        for opening in [*SLOW_OPENINGS.values()] * 3:
            for _ in range(60):
                is_cut_off(clients.enter_context(client(running, opening)))
            assert (running.get("/metrics")[0], running.get("/healthz")[0]) == (200, 200)
            assert running.metric("process_open_fds") <= files + MOST_CONNECTIONS
        assert running.metric("process_resident_memory_bytes") < memory + 30e6
        running.stop()


def test_bad_clients_leave_nothing_in_the_daemons_log(daemon):
    running, rng = daemon(), np.random.default_rng(0)
    assert running.get("/healthz")[0] == 200
    get = b"GET /metrics HTTP/1.1\r\nHost: x\r\n"
    openings = [
        b"\x16\x03\x01\x02\x00\r\n\r\n",
        b"GET //[ HTTP/1.1\r\nHost: x\r\n\r\n",
        b"GET /\xff%zz?%=% HTTP/1.1\r\nHost: x\r\n\r\n",
        b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n",
        get + b"\r\n" + bytes(200_000),
        get + b"x" * 200_000,
        get + b"Content-Length: -1\r\n\r\n",
        get + b"Content-Length: " + b"9" * 5000 + b"\r\n\r\n",
        get + b"Expect: 100-continue\r\nContent-Length: 5\r\n\r\n",
        get + b"Transfer-Encoding: chunked\r\n\r\nzz\r\n",
        get + b"Transfer-Encoding: chunked\r\n\r\n1\r\nabcdef\r\n",
        (get + b"\r\n") * 100,
        *(get + rng.bytes(30) + b"\r\n\r\n" for _ in range(50)),
    ]
    for opening in openings:
        client(running, opening).close()
        with client(running, opening):
            assert running.get("/healthz")[0] == 200
    running.stop()
    assert len(running.log.partition("/metrics\n")[2].splitlines()) == 0, running.log
