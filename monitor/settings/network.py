"""The settings of a network, and those of a daemon that is a member of one."""

from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from monitor.settings.load import RelativePath, Section, check_names
from monitor.settings.sockets import CurveSettings, Endpoint


class PublishSettings(CurveSettings):
    endpoint: Endpoint | None = None
    """Where the daemon listens for a [network](network.md). With no keys of its own, it is guarded
    by those of `ingest`."""
    clock: str = Field("", max_length=100)
    """A name for this dish's clock. Members that give the same name share one clock."""


class MemberSettings(Section):
    endpoint: Endpoint | None = None
    """The member's `publish.endpoint`. It is not needed to combine stores."""
    key_file: RelativePath | None = None
    """The member's `.key` certificate, if it uses CURVE."""
    clock: str = ""
    """A name for the member's clock, in place of its own `publish.clock`."""


class NetworkSettings(Section):
    members: dict[str, MemberSettings] = Field(default_factory=dict)
    """The dishes, each under a name of your choice. A store goes by the name of its folder."""
    secret_key_file: RelativePath | None = None
    """The network's own `.key_secret` certificate, for the members that use CURVE."""
    wait_s: float = Field(6.0, ge=0)
    """The longest time for which a verdict waits for a member whose data is late."""

    @field_validator("members", mode="before")
    @classmethod
    def _check_names(cls, given: Any) -> Any:
        check_names(given, "member", "hobart: {endpoint: ...}")
        return given

    @model_validator(mode="after")
    def _check_members(self) -> Self:
        names_by_endpoint: dict[str, str] = {}
        for name, member in self.members.items():
            if member.key_file and not self.secret_key_file:
                raise ValueError(f"{name} has a key_file, so give the network's secret_key_file")
            first = names_by_endpoint.setdefault(member.endpoint or name, name)
            if first != name:
                raise ValueError(f"{first} and {name} have the same endpoint")
        return self
