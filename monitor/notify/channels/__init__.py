"""Make each channel's transport from its settings. Secrets are read here, and nowhere else."""

import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager

from monitor.errors import InputError
from monitor.files import open_text
from monitor.notify.channels.program import Program
from monitor.notify.channels.pub import Publisher
from monitor.notify.channels.transport import Transport
from monitor.notify.channels.vtp import Broker
from monitor.notify.notice import Notice
from monitor.notify.voevent import voevent_of
from monitor.settings.notify import AuthorSettings, ChannelSettings, NotifySettings

_LONGEST_SECRET = 1 << 16


@contextmanager
def open_channels(settings: NotifySettings) -> Iterator[dict[str, Transport]]:
    """Yield the transports by name, having checked all that can be checked without sending."""
    with ExitStack() as stack:
        transports = {}
        for name, channel in settings.channels.items():
            try:
                transport = transport_of(channel, settings.author)
            except InputError as error:
                raise InputError(f"notify.channels.{name}: {error}") from None
            transports[name] = stack.enter_context(closing(transport))
        yield transports


def transport_of(channel: ChannelSettings, author: AuthorSettings) -> Transport:
    """Return a channel's transport. A library is imported only for a channel that needs it."""

    def encode(notice: Notice) -> bytes:
        as_voevent = channel.format == "voevent" or channel.kind == "vtp"
        return voevent_of(notice, author) if as_voevent else json.dumps(notice).encode()

    match channel.kind:
        case "pub":
            return Publisher(channel.endpoint, encode)
        case "vtp":
            return Broker(channel.endpoint, encode, channel.timeout_s)
        case "program":
            program = Program(channel.command, encode, channel.timeout_s)
            program.keeps_incidents = channel.is_for_people
            return program
        case "webhook":
            from monitor.notify.channels.webhook import Webhook

            webhook = Webhook(_url_of(channel), channel.format, encode, channel.timeout_s)
            webhook.keeps_incidents = channel.is_for_people
            return webhook
        case "apprise":
            from monitor.notify.channels.pagers import transport_for

            return transport_for(_url_of(channel), channel.timeout_s)
        case "kafka":
            try:
                from monitor.notify.channels.kafka import Topic
            except ImportError:
                raise InputError("it needs the extra `kafka`: pip install '.[kafka]'") from None
            return Topic(_url_of(channel), channel.format, encode, channel.timeout_s)


def _url_of(channel: ChannelSettings) -> str:
    if channel.url_file:
        where = str(channel.url_file)
        with open_text(channel.url_file) as file:
            text = file.read(_LONGEST_SECRET)
    else:
        where = f"the environment variable {channel.url_env}"
        text = os.environ.get(str(channel.url_env), "")
    lines = [line.strip() for line in text.splitlines()]
    urls = [line for line in lines if line and not line.startswith("#")]
    if not urls:
        raise InputError(f"{where} holds no URL")
    if len(urls) > 1 or len(urls[0].split()) > 1:
        raise InputError(f"{where} should hold one URL, with no spaces; give each its own channel")
    return urls[0].strip("\"'")
