"""Make one HTTP request within a deadline, and decide whether it delivered the notice."""

from collections.abc import Callable, Container
from contextlib import suppress
from http import HTTPStatus

import requests
import urllib3

from monitor import __version__
from monitor.notify.channels.deadline import deadline
from monitor.notify.channels.transport import (
    Undelivered,
    Unreachable,
    answered,
    failure_of,
    too_slow,
)

USER_AGENT = {"User-Agent": f"glitch-monitor/{__version__}"}

_BUSY = (HTTPStatus.TOO_MANY_REQUESTS, HTTPStatus.SERVICE_UNAVAILABLE)
# A pause is cut to this, as a receiver that asks for a day's rest must still get tonight's glitch.
_LONGEST_WAIT_S = 600.0


def exchange(
    request: Callable[[], requests.Response], limit_s: float, expected: Container[int] = ()
) -> requests.Response:
    """Make the request. Raise Undelivered unless its answer is a success, or is `expected`."""
    with deadline(limit_s) as limit:
        try:
            response = request()
        except OSError as error:
            raise failure_of(error, limit) from None
    if limit.passed:
        raise too_slow(limit_s)
    if response.status_code in _BUSY and (wait_s := _retry_after_s(response)):
        asked = f"{answered(response.status_code)}, and asked for a pause"
        raise Unreachable(asked, min(wait_s, _LONGEST_WAIT_S))
    if not (200 <= response.status_code < 300 or response.status_code in expected):
        raise Undelivered(answered(response.status_code))
    return response


def _retry_after_s(response: requests.Response) -> float:
    """Return the seconds to wait by Retry-After, which is a number or a date, or else return 0."""
    with suppress(urllib3.exceptions.InvalidHeader, ValueError, OverflowError):
        return urllib3.Retry().parse_retry_after(response.headers.get("Retry-After", "0"))
    return 0.0
