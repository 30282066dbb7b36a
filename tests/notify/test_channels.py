"""Each transport against a real receiver, and what becomes of its secret."""

import base64
import re
import ssl
import subprocess
import sys
import threading
from xml.etree import ElementTree

import pytest

from monitor.errors import InputError
from monitor.notify.channels import open_channels
from monitor.settings.load import load
from monitor.settings.schema import Settings
from tests.notify.receivers import SECRET, TRICKLE, Hook, channel, free_address
from tests.processes import wait_for

SCHEMES = {"webhook": "http", "apprise": "json"}


def test_a_webhook_logs_in_with_the_password_in_its_url_and_can_take_voevent(send):
    with Hook() as hook:
        assert not send("webhook", f"http://me:p%40{SECRET}@{hook.host}/é?k=%2F", format="voevent")
    [request] = hook.requests
    assert request.path == "/%C3%A9?k=%2F"
    assert base64.b64decode(request.headers["Authorization"][6:]) == f"me:p@{SECRET}".encode()
    assert request.headers["Content-Type"] == "application/xml"
    assert ElementTree.fromstring(request.body).get("version") == "2.0"


def test_apprise_sends_the_words(send):
    with Hook() as hook:
        assert not send("apprise", f"json://{hook.host}/{SECRET}")
    [told] = hook.taken
    assert (told["title"], told["type"]) == ("Vela: glitch warning", "failure")
    assert told["message"].startswith("Nulls <b>.")


@pytest.mark.parametrize("service", ["mmost", "json"])
def test_a_name_stays_text_in_a_chat(send, service):
    name = "@channel <!here> [Vela](http://127.0.0.1/x) *now*\\n# `a` _b_ ~c~"
    with Hook() as hook:
        names = (f'{key}="{name}"' for key in ("pulsar.name", "notify.telescope"))
        assert not send("apprise", f"{service}://{hook.host}/token", *names)
    [told] = hook.taken
    words = told.get("text") or told["title"] + told["message"]
    assert words.count("Vela") == words.count("channel") == 2
    assert not re.search(r"[@!\[\]*#`_~]|://", words)


@pytest.mark.parametrize("kind", SCHEMES)
@pytest.mark.parametrize("answer", [TRICKLE, None])
def test_a_try_has_a_whole_deadline_and_leaves_no_thread_behind(send, kind, answer):
    with Hook(answer) as hook:
        before = set(threading.enumerate())
        trouble = send(kind, f"{SCHEMES[kind]}://{hook.host}/{SECRET}", timeout_s=0.5)
    assert trouble == "no whole answer came in 0.5 s"
    wait_for(lambda: set(threading.enumerate()) <= before)


@pytest.mark.parametrize("kind", SCHEMES)
def test_tls_takes_the_observatorys_own_authority_and_has_the_deadline_too(
    send, kind, tmp_path, monkeypatch
):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    words = "req -x509 -newkey rsa:2048 -nodes -subj /CN=hook -addext subjectAltName=IP:127.0.0.1"
    command = ["openssl", *words.split(), "-keyout", key, "-out", certificate]
    subprocess.run(command, check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    with Hook(tls=context, byte_interval_s=0.2) as hook:
        url = f"{SCHEMES[kind]}s://{hook.host}/{SECRET}"
        assert re.search("not trusted|not reached", send(kind, url))
        variable = "SSL_CERT_FILE" if kind == "webhook" else "REQUESTS_CA_BUNDLE"
        monkeypatch.setenv(variable, str(certificate))
        assert not send(kind, url)
        hook.status = TRICKLE
        assert send(kind, url, timeout_s=1) == "no whole answer came in 1 s"


@pytest.mark.parametrize("kind", SCHEMES)
def test_a_refusal_is_told_by_its_status_alone(send, kind):
    with Hook(403) as hook:
        trouble = send(kind, f"{SCHEMES[kind]}://{hook.host}/{SECRET}")
    assert trouble == "the receiver answered HTTP 403"


@pytest.mark.parametrize("kind", SCHEMES)
def test_a_receiver_that_is_down_or_speaks_no_tls_is_a_failure(send, kind):
    assert "refused" in send(kind, f"{SCHEMES[kind]}://{free_address()}/{SECRET}")
    with Hook() as hook:
        assert send(kind, f"{SCHEMES[kind]}s://{hook.host}/{SECRET}")


@pytest.mark.parametrize("kind", SCHEMES)
@pytest.mark.parametrize("status", [302, 307])
def test_a_redirect_is_a_failure_and_is_not_followed(send, kind, status):
    with Hook() as elsewhere, Hook(status, elsewhere.url) as hook:
        assert "redirect" in send(kind, f"{SCHEMES[kind]}://me:{SECRET}@{hook.host}/")
    assert not elsewhere.requests


@pytest.mark.parametrize("kind", SCHEMES)
def test_a_proxy_sees_the_host_of_an_https_url_and_nothing_of_a_plain_one(send, kind, monkeypatch):
    with Hook(502) as proxy, Hook() as hook:
        for name in ("http_proxy", "https_proxy", "all_proxy", "no_proxy"):
            for spelling in (name, name.upper()):
                monkeypatch.setenv(spelling, "" if name == "no_proxy" else f"http://{proxy.host}")
        assert not send(kind, f"{SCHEMES[kind]}://{hook.host}/{SECRET}")
        assert send(kind, f"{SCHEMES[kind]}s://me:{SECRET}@{hook.host}/{SECRET}")
    assert [request.path for request in proxy.requests] == [hook.host]
    assert "Authorization" not in proxy.requests[0].headers


@pytest.mark.parametrize("kind", SCHEMES)
@pytest.mark.parametrize(
    "url", ["", "{}", "nosuch://{}", "slack://{}", "http://127.0.0.1:{}/", "http://[{}", "a://b {}"]
)
def test_a_bad_url_is_refused_at_start_up_and_not_quoted(send, kind, url):
    assert send(kind, url.format(SECRET)).startswith("at start-up, notify.channels.x: ")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_url_is_read_from_a_file_as_people_save_it(send, tmp_path, encoding):
    path = tmp_path / "url"
    assert "No such file" in send("webhook", url_file=str(path))
    with Hook() as hook:
        path.write_text(f'# The night pager\r\n "{hook.url}" \r\n\r\n', encoding)
        assert not send("webhook", url_file=str(path))
    assert hook.requests[0].path == f"/{SECRET}"


@pytest.mark.parametrize(
    "channels",
    [
        "URL",
        "[URL]",
        "{x: URL}",
        "{URL: {kind: pub}}",
        "{x: {kind: URL}}",
        *(f"{{x: {{kind: webhook, {key}: URL}}}}" for key in ("url", "url_env", "url_file", "to")),
        "{x: {kind: webhook, endpoint: URL}}",
        "{x: {kind: apprise, url_env: [URL]}}",
        "{x: {kind: apprise, URL: ''}}",
    ],
)
def test_a_url_among_the_settings_is_refused_and_not_quoted(channels):
    quoted = channels.replace("URL", f"'https://example.org/{SECRET}'")
    with pytest.raises(InputError, match=r"notify\.channels") as refusal:
        load(Settings, None, [f"notify.channels={quoted}"])
    assert SECRET.lower() not in str(refusal.value).lower()


def test_a_publisher_listens_on_loopback_and_leaves_another_its_address(tmp_path):
    default = load(Settings, None, ["notify.channels.x.kind=pub"]).notify.channels["x"]
    assert default.endpoint.startswith("tcp://127.0.0.1:")
    for endpoint in (f"tcp://{free_address()}", f"ipc://{tmp_path}/s"):
        channels = load(Settings, None, [channel("x", kind="pub", endpoint=endpoint)]).notify
        with open_channels(channels), pytest.raises(InputError, match="already in use"):
            open_channels(channels).__enter__()


def test_no_library_is_imported_unless_a_channel_needs_it():
    libraries = "{'apprise', 'requests', 'confluent_kafka'}"
    code = f"import sys, monitor.notify.channels; sys.exit(len({libraries} & sys.modules.keys()))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
