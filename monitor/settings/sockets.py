"""Define the settings that all ZeroMQ links share: an endpoint, and CURVE keys."""

import re
from typing import Annotated, Self

from pydantic import AfterValidator, model_validator

from monitor.settings.load import RelativePath, Section


def _check_endpoint(text: str) -> str:
    if not re.fullmatch(r"tcp://\S+:(\d{1,5}|\*)|ipc://\S+", text):
        raise ValueError(f"{text!r} should be like tcp://127.0.0.1:5555 or ipc:///run/pulses")
    return text


Endpoint = Annotated[str, AfterValidator(_check_endpoint)]


class CurveSettings(Section):
    secret_key_file: RelativePath | None = None
    """Turn CURVE on with this `.key_secret` certificate."""
    peer_key_files: tuple[RelativePath, ...] = ()
    """Admit only peers with these `.key` certificates."""

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        if (self.secret_key_file is None) != (not self.peer_key_files):
            raise ValueError("CURVE needs both secret_key_file and peer_key_files")
        return self
