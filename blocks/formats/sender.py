"""The sending end of a stream."""

import contextlib
import fcntl
import logging
import math
import os
import socket
import termios
import time
from collections import deque
from collections.abc import Sequence
from typing import Any

import zmq

from rxpipe import Setup, UsageError
from rxpipe.errors import RunError
from rxpipe.janitor import Janitor

from ..kernels.arrays import Array
from .address import Address
from .keys import Keys
from .link import POLL_MS, Link
from .samples import raw_bytes
from .wire import encode_header, stated_air

_log = logging.getLogger("rxpipe")

_QUEUED_MESSAGES = 4
_MOST_QUEUED_BYTES = 2**28  # in real time, where the queue also rides out a consumer's stalls
_IPC_BUFFER_BYTES = 2**21  # the default wakes both ends many times a message; tcp sizes its own
_QUIET_SECONDS = 1.0  # a shorter wait is not worth a message
_REALTIME_FLUSH_SECONDS = 1.0
_FLUSH_POLL_SECONDS = 0.002


class Pusher:
    """Binds a PUSH socket. It waits for the receiver, except in real time, where it drops and counts."""

    def __init__(self, address: Address, setup: Setup, frame_bytes: int, keys: Keys | None = None) -> None:
        self._address, self._setup = address, setup
        self._sent_any = False
        self._said: set[str] = set()
        self._queued: deque[tuple[zmq.MessageTracker, int]] = deque()  # with each one's blocks
        self._refuse_live_socket_file()
        options = {zmq.SNDHWM: self._queue_length(frame_bytes)}
        if not address.host:
            options[zmq.SNDBUF] = _IPC_BUFFER_BYTES
        self._link = Link(zmq.PUSH, address, options, keys)
        try:
            self._link.socket.bind(address.endpoint)
        except zmq.ZMQError as error:
            self._link.close()
            raise self._cannot_bind(os.strerror(error.errno or 0)) from None
        self._socket_file = os.stat(address.path) if address.path else None
        self._janitor: Janitor | None = None
        if self._socket_file:
            self._janitor = Janitor()
            self._janitor.order(unlink=(address.path, self._socket_file.st_ino))

    def push(self, parts: list[Any], blocks: int) -> bool:
        """Whether the message was sent. Its parts are not copied."""
        self._watch_receivers()
        watched = min(len(parts) - 1, 1)
        # A stream of single parts has no end message, so its last one shows when all has left.
        if tracked := self._setup.realtime or not watched:
            parts[watched] = zmq.Frame(parts[watched], track=True, copy=False)
        sent = self._offer(parts) if self._setup.realtime else self._send_when_possible(parts)
        if sent and tracked:
            self._queued.append((parts[watched].tracker, blocks))
        while self._queued and self._queued[0][0].done:
            self._queued.popleft()
        if not sent:
            self._setup.dropped["output"] += blocks
            if self._setup.realtime and not self._link.connections:
                self._say_once("No receiver is connected to %s. The output is dropped until one is.")
        return sent

    def flush(self, last: bytes | None = None) -> None:
        """Sends a last message, if there is one, and waits until the receiver has everything."""
        patience = _REALTIME_FLUSH_SECONDS if self._setup.realtime else math.inf
        deadline = time.monotonic() + patience
        end: zmq.MessageTracker | None = None
        if last is None:
            end = self._queued[-1][0] if self._queued else zmq.MessageTracker()
        while True:
            self._link.update()
            if end is None:
                frame = zmq.Frame(last, track=True, copy=False)
                end = frame.tracker if self._offer([frame]) else None
                del frame  # a tracker is not done while its frame lives
            if not self._link.connections or (end and end.done and self._drained()):
                break
            # After Ctrl-C a receiver that keeps up should still learn of the end.
            if self._setup.stopping.is_set():
                deadline = min(deadline, time.monotonic() + 2 * POLL_MS / 1000)
            if time.monotonic() > deadline:
                break
            time.sleep(_FLUSH_POLL_SECONDS)
        if self._link.connections and (unsent := sum(blocks for sent, blocks in self._queued if not sent.done)):
            self._setup.dropped["output"] += unsent

    def close(self) -> None:
        self._link.close()
        if self._janitor:
            self._janitor.dismiss()
        with contextlib.suppress(FileNotFoundError):
            if self._socket_file and os.path.samestat(os.stat(self._address.path), self._socket_file):
                os.unlink(self._address.path)

    def _queue_length(self, frame_bytes: int) -> int:
        if not self._setup.realtime:
            return _QUEUED_MESSAGES
        air = self._setup.air
        frames = min(self._setup.max_delay / air.frame_seconds, _MOST_QUEUED_BYTES / (air.batch_frames * frame_bytes))
        return max(int(frames), _QUEUED_MESSAGES)

    def _offer(self, parts: list[Any]) -> bool:
        try:
            self._link.socket.send_multipart(parts, zmq.NOBLOCK, copy=False)
        except zmq.Again:
            return False
        self._sent_any = True
        return True

    def _send_when_possible(self, parts: list[Any]) -> bool:
        since = time.monotonic()
        while not self._offer(parts):
            if self._setup.stopping.is_set():
                return False
            if not self._sent_any and time.monotonic() - since > _QUIET_SECONDS:
                self._say_once("Waiting for a receiver to connect to %s.", logging.INFO)
            self._link.socket.poll(POLL_MS, zmq.POLLOUT)
            self._watch_receivers()
        return True

    def _watch_receivers(self) -> None:
        link = self._link
        link.update()
        if len(link.connections) > 1 and link.handshakes > 1:
            self._say_once("Several receivers are connected to %s. Each gets only a part of the stream.")
        if self._sent_any and not link.connections and not (self._setup.realtime or self._setup.stopping.is_set()):
            raise RunError(
                f"The receiver at {self._address.endpoint} left before the end of the stream. "
                "To go on sending whether or not anyone listens, use --realtime."
            )

    def _drained(self) -> bool:
        """Whether the kernel has passed on every byte. Over ipc, ZeroMQ loses what is unread when a sender closes."""
        nothing = bytes(4)
        try:
            return all(fcntl.ioctl(fd, termios.TIOCOUTQ, nothing) == nothing for fd in self._link.connections)
        except OSError:
            return False  # where the system cannot tell, the receiver's leaving ends the wait

    def _refuse_live_socket_file(self) -> None:
        """ZeroMQ would silently take over another sender's path."""
        if self._address.path:
            with socket.socket(socket.AF_UNIX) as probe:
                probe.setblocking(False)
                if probe.connect_ex(self._address.path) == 0:
                    raise self._cannot_bind("Address already in use")

    def _cannot_bind(self, reason: str) -> UsageError:
        return UsageError(
            f"Cannot listen on {self._address.endpoint}: {reason}. "
            "Choose a free address on this machine, or stop the program that has this one."
        )

    def _say_once(self, message: str, level: int = logging.WARNING) -> None:
        if message not in self._said:
            self._said.add(message)
            _log.log(level, message, self._address.endpoint)


class Sender(Pusher):
    """Sends our own messages."""

    def __init__(self, address: Address, setup: Setup, kind: str, frame_bytes: int, keys: Keys | None = None) -> None:
        super().__init__(address, setup, frame_bytes, keys)
        self._kind, self._start, self._air = kind, time.time_ns(), stated_air(setup.air)
        self._next = 0

    def send(self, first: int, count: int, blocks: int, arrays: Sequence[Array], **fields: Any) -> bool:
        """Sends `count` slots or blocks from number `first` on, uncopied, and says whether it could."""
        header = encode_header(self._kind, self._start, first, air=self._air, **fields)
        self.pass_over(first + count)
        return self.push([header, *map(raw_bytes, arrays)], blocks)

    def pass_over(self, end: int) -> None:
        """The stream is at least this long, even if what lies before was not sent."""
        self._next = max(self._next, end)

    def finish(self, **fields: Any) -> None:
        self.flush(encode_header(self._kind, self._start, self._next, end=True, **fields))
