"""From a channel's settings to its transport. Secrets are read here, and nowhere else."""

import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager

from monitor.errors import InputError
from monitor.notify.publisher import Publisher
from monitor.notify.transport import Transport
from monitor.notify.webhook import Webhook
from monitor.settings.notify import ChannelSettings
from monitor.textfile import open_text

_LONGEST_SECRET = 1 << 16


@contextmanager
def open_channels(channels: Mapping[str, ChannelSettings]) -> Iterator[dict[str, Transport]]:
    """Everything that can be checked without sending is checked now."""
    with ExitStack() as stack:
        transports = {}
        for name, channel in channels.items():
            try:
                transports[name] = stack.enter_context(closing(_transport_of(channel)))
            except InputError as error:
                raise InputError(f"notify.channels.{name}: {error}") from None
        yield transports


def _transport_of(channel: ChannelSettings) -> Transport:
    if channel.kind == "pub":
        return Publisher(channel.endpoint, channel.format)
    if channel.kind == "webhook":
        return Webhook(_url_of(channel), channel.format)
    from monitor.notify.people import AppriseService

    return AppriseService(_url_of(channel))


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
