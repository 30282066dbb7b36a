"""Define the settings of a network (`network`), and of each daemon that feeds one (`publish`)."""

from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from monitor.settings.load import RelativePath, Section, check_names
from monitor.settings.sockets import CurveSettings, Endpoint


class PublishSettings(CurveSettings):
    endpoint: Endpoint | None = None
    """Listen here for a [network](network.md). The keys default to those of `ingest`."""
    clock: str = Field("", max_length=100)
    """Members that give the same name here share one clock."""


class MemberSettings(Section):
    endpoint: Endpoint | None = None
    """A live member has this `publish.endpoint`."""
    key_file: RelativePath | None = None
    """The member has this `.key` certificate."""
    clock: str = ""
    """Override the member's `publish.clock`."""


class NetworkSettings(Section):
    members: dict[str, MemberSettings] = Field(default_factory=dict)
    """List the dishes, each under a name of your choice."""
    secret_key_file: RelativePath | None = None
    """The network has this `.key_secret` certificate."""
    wait_s: float = Field(6.0, ge=0)
    """Wait at most this long for a late member."""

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
