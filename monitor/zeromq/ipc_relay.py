"""Relay the bytes of an `ipc://` stream to ZeroMQ, so that a sender's last messages arrive.

When a Unix socket's peer closes while ZeroMQ's queue is full, ZeroMQ discards what it has yet to
read, and our queue there holds one message. It reads on to the end of a socket that is only shut
for writing, so the relay passes a close on as that.
"""

import select
import socket
import tempfile
import threading
from contextlib import ExitStack, suppress
from pathlib import Path

from monitor.errors import InputError
from monitor.zeromq.sockets import refuse_if_taken

# The relay tries to connect as often as ZeroMQ itself would.
_RETRY_S = 0.1
_READ_BYTES = 256 << 10


class IpcRelay:
    """The relay meets senders at `outer`. The monitor must listen at `inner` before `start`."""

    def __init__(self, endpoint: str, bind: bool) -> None:
        self._closing = threading.Event()
        with ExitStack() as stack:
            try:
                folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="gm-"))
                self.inner = f"ipc://{folder}/inner"
                self.outer = f"ipc://{folder}/outer" if endpoint == "ipc://*" else endpoint
                self._listener = _listen(self.outer, stack) if bind else None
            except OSError as error:
                verb = "listen at" if bind else "connect to"
                why = error.strerror or error
                raise InputError(f"cannot {verb} {endpoint}: {why}; check the endpoint") from error
            self._stack = stack.pop_all()

    def start(self) -> None:
        threading.Thread(target=self._run, name="ipc", daemon=True).start()

    def close(self) -> None:
        self._closing.set()
        self._stack.close()

    def _run(self) -> None:
        while not self._closing.is_set():
            with suppress(OSError):  # The peer may not be there yet.
                if self._listener:
                    sender, _ = self._listener.accept()
                    threading.Thread(target=self._relay, args=(sender,), daemon=True).start()
                    continue
                with socket.socket(socket.AF_UNIX) as sender:
                    sender.connect(_address(self.outer))
                    self._relay(sender)
            self._closing.wait(_RETRY_S)

    def _relay(self, sender: socket.socket) -> None:
        with suppress(OSError), sender, socket.socket(socket.AF_UNIX) as monitor:
            monitor.connect(_address(self.inner))
            ends = select.poll()
            for end in (sender, monitor):
                ends.register(end, select.POLLIN)
            while ready := dict(ends.poll()):
                if monitor.fileno() in ready:
                    if not (reply := monitor.recv(_READ_BYTES)):
                        return
                    # What the sender sent before it left is still wanted.
                    with suppress(ConnectionError):
                        sender.sendall(reply)
                elif data := _read(sender):
                    monitor.sendall(data)
                else:
                    ends.unregister(sender)
                    monitor.shutdown(socket.SHUT_WR)


def _read(sender: socket.socket) -> bytes:
    with suppress(ConnectionError):
        return sender.recv(_READ_BYTES)
    return b""


def _address(endpoint: str) -> str:
    """Return an endpoint's Unix address. As in ZeroMQ, a leading `@` means one with no file."""
    path = endpoint.removeprefix("ipc://")
    return f"\0{path[1:]}" if path.startswith("@") else path


def _listen(endpoint: str, stack: ExitStack) -> socket.socket:
    refuse_if_taken(endpoint)
    address = _address(endpoint)
    if "\0" not in address and Path(address).is_socket():
        Path(address).unlink()  # An earlier run left this socket behind.
    listener = stack.enter_context(socket.socket(socket.AF_UNIX))
    listener.bind(address)
    listener.listen()
    stack.callback(_wake, listener)
    return listener


def _wake(listener: socket.socket) -> None:
    """Wake the thread in `accept`. A close alone would leave it there, and the address in use."""
    with suppress(OSError):
        listener.shutdown(socket.SHUT_RDWR)
