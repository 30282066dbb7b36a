"""The settings of notifications. They are stored and shown, so they name secrets and hold none."""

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
    """A ZeroMQ PUB socket, an HTTP POST, any service that Apprise knows, a Kafka topic, a VOEvent
    broker, or a program of your own."""
    level: Literal["watch", "warning", "glitch"] = "warning"
    """The least level that is sent. An alert that was sent is followed to its end."""
    format: Literal["json", "voevent"] = "json"
    """For `pub`, `webhook` and `kafka`. `vtp` always sends VOEvents."""
    endpoint: str = "tcp://127.0.0.1:5556"
    """Where `pub` listens. For `vtp` it must be given: the broker's port for authors."""
    url_env: str | None = None
    """The environment variable that holds the URL of a `webhook`, of `apprise` or of `kafka`."""
    url_file: RelativePath | None = None
    """A file that holds the URL, in place of `url_env`."""
    command: tuple[str, ...] = ()
    """The `program` and its arguments, as a list. No shell reads them. They are stored and shown,
    so put no secret among them."""
    timeout_s: float = Field(15.0, ge=0.1, le=300)
    """The time limit for one attempt at delivery. For `apprise` it holds for each connection."""
    every_record: bool | None = None
    """Whether it gets every record of an alert, or only the few that a person needs. By default a
    `webhook` or a `program` gets all, and `apprise` the few. Other kinds always get all."""
    drills: bool | None = None
    """Whether it hears of alerts and events from simulated messages, as tests. By default `pub`
    does, and so does a `webhook` that gets every record."""
    events: bool = False
    """Whether a `pub`, `webhook` or `program` also gets each null and broad pulse as it is found,
    to [trigger a backend](notifications.md#triggering-a-backend)."""
    events_per_hour: float = Field(60.0, gt=0, le=3600)
    """The most events that it is sent in an hour, beyond a burst of six."""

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
        """Before any other check, since those quote the value."""
        if "://" in str(given) and not (info.field_name == "endpoint" and isinstance(given, str)):
            raise ValueError(_NO_URL_IN_COMMAND if info.field_name == "command" else _NO_URL_HERE)
        if info.field_name == "command" and not isinstance(given, list | tuple):
            raise ValueError("it should be a list, like [./trigger.py, --port, 30000]")
        return given

    @field_validator("command")
    @classmethod
    def _locate_program(cls, words: tuple[str, ...], info: ValidationInfo) -> tuple[str, ...]:
        """Treat the program as any other path, unless it is a bare name to be found on PATH."""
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
    """The author of VOEvents, with which each one's own IVORN begins. The default is not a
    registered one."""
    name: str | None = None
    """The contact person named in VOEvents."""
    email: str | None = None
    """That person's email address."""

    @field_validator("ivorn")
    @classmethod
    def _check_ivorn(cls, text: str) -> str:
        if not re.fullmatch(r"ivo://[A-Za-z0-9][\w.~-]{2,}(/[\w~-][\w.~-]*)*", text, re.ASCII):
            raise ValueError("it should be like ivo://example.org/vela, with no # and no final /")
        return text


class NotifySettings(Section):
    channels: dict[str, ChannelSettings] = Field(default_factory=dict)
    """Where alerts go, each under a name of your choice. Renaming a channel drops its unsent
    notices."""
    telescope: str | None = None
    """The telescope's name, as alerts give it."""
    author: AuthorSettings = AuthorSettings()
    page_url: str | None = None
    """The address of the status page to put in alerts. By default, that of `http.listen`."""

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
