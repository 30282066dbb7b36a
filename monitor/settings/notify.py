"""Define the settings under `notify`.

Settings are stored and shown, so they say where a secret is and never hold one.
"""

import re
from typing import Any, Literal, Self

from pydantic import Field, TypeAdapter, ValidationInfo, field_validator, model_validator

from monitor.settings.load import RelativePath, Section, check_names

_NO_URL_HERE = (
    "a URL is a secret, and stays out of the settings; put it in an environment variable and give "
    "its name as url_env, or in a file and give its path as url_file"
)
_NO_URL_IN_COMMAND = "a URL is a secret, and stays out of the settings; let the program read it"
_EVENT_KEYS = {"events", "events_per_hour"}
_SHAPES = {
    "endpoint": (r"tcp://[^\s@/]+:\d{1,5}|ipc://\S+", "tcp://127.0.0.1:5556 or ipc:///run/alerts"),
    "url_env": (r"[A-Za-z_]\w*", "PAGER_URL: the name of a variable, with no $"),
}
_KEYS_OF_KIND = {
    "pub": {"endpoint", "format", *_EVENT_KEYS},
    "webhook": {"url_env", "url_file", "format", "timeout_s", "every_record", *_EVENT_KEYS},
    "apprise": {"url_env", "url_file", "timeout_s", "every_record"},
    "kafka": {"url_env", "url_file", "format", "timeout_s"},
    "vtp": {"endpoint", "format", "timeout_s"},
    "program": {"command", "timeout_s", "every_record", *_EVENT_KEYS},
}


class ChannelSettings(Section):
    kind: Literal["pub", "webhook", "apprise", "kafka", "vtp", "program"]
    """Send to this [kind of channel](notifications.md#channels)."""
    level: Literal["watch", "warning", "glitch"] = "warning"
    """Send alerts of this level or above, each to its end."""
    format: Literal["json", "voevent"] = "json"
    """A `pub`, `webhook` or `kafka` channel sends this format."""
    endpoint: str = "tcp://127.0.0.1:5556"
    """A `pub` channel listens here. For `vtp`, give the broker's port for authors."""
    url_env: str | None = None
    """This environment variable holds the channel's URL."""
    url_file: RelativePath | None = None
    """This file holds the URL instead."""
    command: tuple[str, ...] = ()
    """A `program` runs this list of words, with no shell. The list is stored and shown, so put no
    secret in it."""
    timeout_s: float = Field(15.0, ge=0.1, le=300)
    """Allow this long for one delivery, or for each connection of `apprise`."""
    every_record: bool | None = None
    """Send every record, or only [those that a person
    needs](notifications.md#what-people-are-told)."""
    drills: bool | None = None
    """Send the alerts and events of [drills](notifications.md#drills)."""
    events: bool = False
    """Also send each null and broad pulse, to [trigger
    a backend](notifications.md#triggering-a-backend)."""
    events_per_hour: float = Field(60.0, gt=0, le=3600)
    """Limit events to this rate, after a burst of six."""

    @property
    def takes_every_record(self) -> bool:
        return self.kind != "apprise" if self.every_record is None else self.every_record

    @property
    def is_for_people(self) -> bool:
        return self.kind == "apprise" or not self.takes_every_record

    @property
    def takes_drills(self) -> bool:
        by_default = self.kind in ("pub", "webhook") and not self.is_for_people
        return by_default if self.drills is None else self.drills

    @field_validator("*", mode="before")
    @classmethod
    def _refuse_urls(cls, given: Any, info: ValidationInfo) -> Any:
        """Refuse a URL before any other check runs, because their errors quote the value."""
        if "://" in str(given) and not (info.field_name == "endpoint" and isinstance(given, str)):
            raise ValueError(_NO_URL_IN_COMMAND if info.field_name == "command" else _NO_URL_HERE)
        if info.field_name == "command" and not isinstance(given, list | tuple):
            raise ValueError("it should be a list, like [./trigger.py, --port, 30000]")
        return given

    @field_validator("command")
    @classmethod
    def _locate_program(cls, words: tuple[str, ...], info: ValidationInfo) -> tuple[str, ...]:
        """Resolve the program like any other path, unless it is a bare name to find on PATH."""
        if not words or "/" not in words[0]:
            return words
        path = TypeAdapter(RelativePath).validate_python(words[0], context=info.context)
        return str(path), *words[1:]

    @field_validator(*_SHAPES)
    @classmethod
    def _check_shape(cls, text: str | None, info: ValidationInfo) -> str | None:
        pattern, example = _SHAPES[str(info.field_name)]
        if text is not None and not re.fullmatch(pattern, text):
            raise ValueError(f"it should be like {example}")
        return text

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        if self.events and ("events" not in _KEYS_OF_KIND[self.kind] or self.is_for_people):
            raise ValueError("events go only to a pub, webhook or program that gets every record")
        if self.events and self.format != "json":
            raise ValueError("events are sent only as json; give them a channel of their own")
        if self.kind == "program" and not self.command:
            raise ValueError("give the program's command, like [./trigger.py, --port, 30000]")
        for key in sorted(set().union(*_KEYS_OF_KIND.values()) - _KEYS_OF_KIND[self.kind]):
            if getattr(self, key) != type(self).model_fields[key].default:
                raise ValueError(f"a channel of kind {self.kind} has no {key}")
        if "url_env" in _KEYS_OF_KIND[self.kind] and bool(self.url_env) == bool(self.url_file):
            raise ValueError("give either url_env or url_file")
        address = re.fullmatch(r"tcp://([\w.-]+|\[[\w:]+\]):(\d+)", self.endpoint)
        given = "endpoint" in self.model_fields_set and address and int(address[2]) < 65536
        if self.kind == "vtp" and not given:
            raise ValueError("give the broker's endpoint, like tcp://broker.example.org:8098")
        return self


class AuthorSettings(Section):
    ivorn: str = "ivo://glitch-monitor"
    """Each VOEvent's IVORN begins with this. The default is not registered."""
    name: str | None = None
    """VOEvents name this contact."""
    email: str | None = None
    """VOEvents give this email address."""

    @field_validator("ivorn")
    @classmethod
    def _check_ivorn(cls, text: str) -> str:
        if not re.fullmatch(r"ivo://[A-Za-z0-9][\w.~-]{2,}(/[\w~-][\w.~-]*)*", text, re.ASCII):
            raise ValueError("it should be like ivo://example.org/vela, with no # and no final /")
        return text


class NotifySettings(Section):
    channels: dict[str, ChannelSettings] = Field(default_factory=dict)
    """List the channels, each under a name of your choice. Renaming one drops its unsent
    notices."""
    telescope: str | None = None
    """Alerts name this telescope."""
    author: AuthorSettings = AuthorSettings()
    page_url: str | None = None
    """Alerts link to this status page, in place of `http.listen`."""

    @field_validator("channels", mode="before")
    @classmethod
    def _check_names(cls, given: Any) -> Any:
        check_names(given, "channel", "pager: {kind: ...}")
        keys = [key for channel in given.values() if isinstance(channel, dict) for key in channel]
        if any(key == "url" or "://" in key for key in keys):
            raise ValueError(_NO_URL_HERE)
        return given

    @field_validator("page_url")
    @classmethod
    def _check_page(cls, text: str | None) -> str | None:
        if text is not None and not re.fullmatch(r"https?://[^\s@]+", text):
            raise ValueError("it should be like https://monitor.example.org, with no password")
        return text
