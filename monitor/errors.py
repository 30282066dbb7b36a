"""The one exception that is meant for the user's eyes."""


class InputError(Exception):
    """A bad file, setting or argument. The message is one line: the cause, then what to do."""
