"""The exceptions that are meant for the user's eyes."""


class InputError(Exception):
    """A bad file, setting or argument. The message is one line: the cause, then what to do."""


class Rejected(InputError):
    """Data that the pipeline cannot take. It ends a replay; the daemon counts it and goes on."""

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.reason = reason
        """One of a few words, for the metrics."""
