"""Each transport against a real receiver, and what becomes of its secret."""

import base64
import io
import logging
import subprocess
import sys
from xml.etree import ElementTree

import pytest

from monitor.errors import InputError
from monitor.notify.channels import open_channels
from monitor.notify.courier import attempt
from monitor.notify.notice import Origin, notice_of
from monitor.records.alerts import Alert, Level
from monitor.settings.load import load
from monitor.settings.schema import Settings
from tests.notify.receivers import SECRET, Hook, channel, free_address

ALERT = Alert("a", 1, Level.WARNING, "initial", "open", 6e4, 6e4, 1e-7, "Nulls <b>.")
SCHEMES = {"webhook": "http", "apprise": "json"}


@pytest.fixture
def send(monkeypatch, caplog, capfd):
    """Gives what went wrong. Neither that, nor any log or output, may hold the secret."""
    caplog.set_level(logging.DEBUG)
    log = io.StringIO()
    monkeypatch.setattr(logging.root, "handlers", [logging.StreamHandler(log)])

    def send_to(kind, url=None, **keys):
        if url is not None:
            monkeypatch.setenv("URL", url)
        where = {} if "url_file" in keys else {"url_env": "URL"}
        settings = load(Settings, None, [channel("x", kind=kind, **where, **keys)])
        try:
            with open_channels(settings.notify.channels) as transports:
                notice = notice_of(ALERT, Origin(settings, "current"))
                trouble = str(attempt(transports["x"], notice) or "")
        except InputError as error:
            trouble = f"at start-up, {error}"
        assert SECRET not in trouble + log.getvalue() + "".join(capfd.readouterr())
        return trouble

    return send_to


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
        channels = {"x": default.model_copy(update={"endpoint": endpoint})}
        with open_channels(channels), pytest.raises(InputError, match="already in use"):
            open_channels(channels).__enter__()


def test_apprise_is_not_imported_unless_a_channel_needs_it():
    code = "import sys, monitor.notify.channels; sys.exit('apprise' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
