"""These exceptions carry messages that are meant for the user."""


class InputError(Exception):
    """A file, setting or argument is bad. The message is one line: the cause, then what to do."""


class Rejected(InputError):
    """The pipeline cannot use some data.

    This ends a replay, but the daemon counts it and goes on.
    """

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.reason = reason
        """The reason is one of a few fixed words, which label the metrics."""
