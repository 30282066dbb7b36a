"""Decode the messages of GNU Radio's ZMQ PUB and PUSH sinks.

A message has an optional key frame, and then float32 samples. With "Pass Tags" the samples follow a
header, which is little-endian but for the serialised PMTs (GNU Radio's polymorphic types):

    u16 0x5FF0, u8 1, u64 offset, u64 count, and for each tag: u64 offset, key, value, source
"""

import struct
from collections.abc import Sequence
from contextlib import suppress
from io import BytesIO
from itertools import pairwise

import numpy as np

from monitor.errors import Rejected
from monitor.records.arrays import DAY_S
from monitor.records.chunks import Samples
from monitor.records.dates import unix_s
from monitor.records.epoch import LAST_MJD, UNIX_EPOCH, Epoch
from monitor.zeromq.wire import MAX_MESSAGE_BYTES

_MAGIC = b"\xf0\x5f\x01"
# An `rx_time` before 2001 counts from when the radio was switched on.
_EARLIEST_UNIX_S = 1e9
_LATEST_UNIX_S = unix_s(LAST_MJD)
# A flowgraph that was silent this long, and has fallen this far behind the clock, had stopped.
_STOPPED_S = 1.0
_MOST_AHEAD_S = 60.0

# A PMT's first byte gives its type. The scalars are listed with their `struct` layouts.
_SCALARS = {0: "", 1: "", 3: ">i", 4: ">d", 5: ">dd", 6: "", 11: ">Q", 13: ">q"}
_SYMBOL = 2
_PAIR = 7
_VECTOR = 8
_DICT = 9
_UNIFORM_VECTOR = 10
_TUPLE = 12
_ITEM_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)

Times = dict[int, tuple[int, float]]
"""This maps the offset of each `rx_time` tag to its whole seconds and their fraction."""


class Flowgraph:
    """This class gives a flowgraph's samples the times and offsets that its messages lack."""

    def __init__(self, tsamp_s: float) -> None:
        self._tsamp_s = tsamp_s
        self._tagged = False
        self._next: int | None = None
        """The next message will have this offset in the flowgraph, if none is lost."""
        self._zero = UNIX_EPOCH
        self._skipped = 0
        """The radio has dropped this many samples since `_zero`, which is the time of sample 0."""
        self._radio_zero: Epoch | None = None
        self._first_lag_s = 0.0

    def decode(self, frames: Sequence[bytes], now: Epoch, silent_s: float) -> list[Samples]:
        """Return the chunks of a message that came at `now`, after a wait of `silent_s`.

        A bad message raises Rejected, and nothing else.
        """
        if len(frames) not in (1, 2):
            raise Rejected(
                "frames",
                f"it has {len(frames)} frames, unlike GNU Radio's; see ingest.gnuradio_tsamp_s",
            )
        if len(frames[-1]) > MAX_MESSAGE_BYTES:
            raise Rejected("size", f"it is over {MAX_MESSAGE_BYTES} bytes")
        counted, times, payload = self._unwrap(frames[-1])
        if not payload or len(payload) % 4:
            raise Rejected("values", f"its {len(payload)} bytes are not whole float32 samples")
        flux = np.frombuffer(payload, "<f4").astype(np.float32)

        fresh = self._has_restarted(counted, len(flux), now, silent_s)
        self._tagged = counted is not None
        first = counted if counted is not None else 0 if fresh else self._next or 0
        stop = first + len(flux)
        times = {offset: time for offset, time in sorted(times.items()) if first <= offset < stop}
        if fresh:
            self._begin(first, stop, now, times)
        chunks = []
        for start, end in pairwise(sorted({first, *times, stop})):
            if start in times:
                # After an overflow the radio gives the time again, and the offsets just run on.
                lost_s = self._utc(start, *times[start]).seconds_since(self._time_of(start))
                self._skipped += round(lost_s / self._tsamp_s)
            time = self._time_of(start)
            part = flux[start - first : end - first]
            chunks.append(
                Samples(time.mjd, time.seconds, start + self._skipped, self._tsamp_s, part)
            )
        self._next = stop
        return chunks

    def _unwrap(self, frame: bytes) -> tuple[int | None, Times, bytes]:
        if frame.startswith(_MAGIC):
            with suppress(struct.error, LookupError, RecursionError):
                offset, times, payload = _parse_header(frame)
                if len(payload) % 4 == 0 and offset * self._tsamp_s < _EARLIEST_UNIX_S:
                    return offset, times, payload
            # Bare samples begin like a header in one message of 17 million.
            if self._tagged or len(frame) % 4:
                raise Rejected("header", "its tags are damaged, or its items are not float32")
        return None, {}, frame

    def _time_of(self, offset: int) -> Epoch:
        return self._zero.after((offset + self._skipped) * self._tsamp_s)

    def _has_restarted(self, counted: int | None, count: int, now: Epoch, silent_s: float) -> bool:
        if self._next is None or self._tagged != (counted is not None):
            return True
        if counted is not None and counted <= self._next:
            return counted < self._next
        lag_s = now.seconds_since(self._time_of((counted or self._next) + count))
        return min(silent_s, lag_s - self._first_lag_s) > _STOPPED_S

    def _begin(self, first: int, stop: int, now: Epoch, times: Times) -> None:
        start = now.after((first - stop) * self._tsamp_s)
        # The run before may have been ahead of the clock, and this run must not pass for a repeat
        # of it.
        if self._next is not None:
            ahead_s = self._time_of(self._next).seconds_since(start)
            start = start.after(ahead_s + _STOPPED_S if 0 < ahead_s < _MOST_AHEAD_S else 0)
        self._zero = start.after(-first * self._tsamp_s)
        self._skipped = 0
        self._radio_zero = None
        if times:
            offset = min(times)
            self._zero = self._utc(offset, *times[offset]).after(-offset * self._tsamp_s)
        self._first_lag_s = now.seconds_since(self._time_of(stop))

    def _utc(self, offset: int, whole_s: int, fraction_s: float) -> Epoch:
        if whole_s >= _EARLIEST_UNIX_S:
            return UNIX_EPOCH.after(whole_s).after(fraction_s)
        self._radio_zero = self._radio_zero or self._time_of(offset).after(-whole_s - fraction_s)
        return self._radio_zero.after(whole_s).after(fraction_s)


def _parse_header(frame: bytes) -> tuple[int, Times, bytes]:
    stream = BytesIO(frame)
    times = {}
    offset, count = _unpack(stream, "<3xQQ")
    for _ in range(count):
        match _unpack(stream, "<Q")[0], _pmt(stream), _pmt(stream), _pmt(stream):
            case at, b"rx_time", (int(whole_s), float(fraction_s)), _:
                if 0 <= whole_s < _LATEST_UNIX_S and abs(fraction_s) < DAY_S:
                    times[at] = whole_s, fraction_s
    return offset, times, stream.read()


def _pmt(stream: BytesIO) -> object:
    """Read one PMT. Only symbols, numbers, pairs and tuples keep their values."""
    (kind,) = _unpack(stream, "B")
    if kind == _SYMBOL:
        return stream.read(*_unpack(stream, ">H"))
    if kind in (_PAIR, _DICT):
        return _pmt(stream), _pmt(stream)
    if kind in (_VECTOR, _TUPLE):
        return tuple(_pmt(stream) for _ in range(*_unpack(stream, ">I")))
    if kind == _UNIFORM_VECTOR:
        item, length, padding = _unpack(stream, ">BIB")
        return stream.seek(padding + length * _ITEM_BYTES[item], 1) and None
    return next(iter(_unpack(stream, _SCALARS[kind])), None)


def _unpack(stream: BytesIO, layout: str) -> tuple[int, ...]:
    return struct.unpack(layout, stream.read(struct.calcsize(layout)))
