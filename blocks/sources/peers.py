"""Connections to other programs' ZeroMQ sinks, which mark neither the end of a stream nor a restart."""

import contextlib
import itertools
import math
import time
from collections import deque

import zmq

from rxpipe import UsageError

from ..formats.address import Address
from ..formats.link import POLL_MS, Link
from ..formats.receiver import resolve
from ..formats.wire import MOST_MESSAGE_BYTES

_QUEUED_MESSAGES = 32
_NEVER_MS = 2**30
_MOST_REFUSALS = 5
_MOST_REQUESTS = 256
_REQUEST = b"\xff"  # srsRAN takes any byte, and GNU Radio takes one as "whatever is ready"


class Peer:
    """Reads a PUSH sink.

    It connects again by hand, and only once it has read all that the last connection brought. ZeroMQ's own
    reconnecting would put a new stream's messages straight behind the old one's.
    """

    socket_type, their_type = zmq.PULL, "PUSH"

    def __init__(self, address: Address, name: str, patience: float) -> None:
        if address.host:
            resolve(address)
        self.name, self._endpoint, self._patience = name, address.endpoint, patience
        options = {zmq.RCVHWM: _QUEUED_MESSAGES, zmq.MAXMSGSIZE: MOST_MESSAGE_BYTES, zmq.RECONNECT_IVL: _NEVER_MS}
        self._link = Link(self.socket_type, address, options)
        self.socket = self._link.socket
        self.heard = False
        self.interrupted = False  # whether messages may be missing in front of the next; the reader clears it
        self._quiet_since = self._gone_since = self._failed_since = math.inf
        self._refusals = 0

    def connect(self) -> None:
        try:
            self.socket.connect(self._endpoint)
        except zmq.ZMQError as error:
            raise UsageError(f"Cannot connect to {self.name}: {error.strerror}. Check the address.") from None

    def receive(self) -> memoryview | None:
        """The next message, uncopied, if one is there. It may be empty."""
        try:
            parts = [frame.buffer for frame in self.socket.recv_multipart(zmq.NOBLOCK, copy=False)]
        except zmq.Again:
            return None
        if message := self._content(parts):
            self.heard, self._quiet_since = True, math.inf
        self._gone_since = self._failed_since = math.inf
        return message

    def idle(self) -> None:
        """To be called while it is waited for in vain."""
        link, now = self._link, time.monotonic()
        link.update()
        self._quiet_since = min(self._quiet_since, now)
        if link.connections:
            self._gone_since = self._failed_since = math.inf
            return
        self._gone_since = min(self._gone_since, now)
        if link.retries or link.disconnections:  # or else it is still connecting
            self._failed_since = min(self._failed_since, now)
        if now - self._failed_since >= POLL_MS / 1000 and not self.socket.poll(0):
            self._reopen()

    @property
    def connected(self) -> bool:
        return self._gone_since == math.inf

    @property
    def quiet_seconds(self) -> float:
        return max(time.monotonic() - self._quiet_since, 0)

    @property
    def gone(self) -> bool:
        """Whether it has sent something, left, and stayed away."""
        return self.heard and time.monotonic() - self._gone_since > self._patience

    def close(self) -> None:
        self._link.close()

    def _content(self, parts: list[memoryview]) -> memoryview:
        if len(parts) > 1:
            raise UsageError(
                f"The messages of {self.name} have {len(parts)} parts, but bare samples have one. If it is rxpipe "
                f"that sends them, give the input as {self._endpoint}."
            )
        return parts[0]

    def _reopen(self) -> None:
        link = self._link
        self._refusals = self._refusals + link.disconnections if not link.handshakes else 0
        if self._refusals >= _MOST_REFUSALS:
            raise UsageError(
                f"The program behind {self.name} is no ZeroMQ {self.their_type} socket. Use gnuradio+pull:// for a "
                "PUSH sink, gnuradio+sub:// for a PUB sink and srsran:// for a REP sink, and check the port."
            )
        link.handshakes = link.disconnections = link.retries = 0
        with contextlib.suppress(zmq.ZMQError):  # after a refusal ZeroMQ has forgotten the endpoint
            self.socket.disconnect(self._endpoint)
        self.interrupted, self._failed_since = self.heard, math.inf
        self.connect()


class Subscriber(Peer):
    """Reads a PUB sink. Without a key it takes any, but only one."""

    socket_type, their_type = zmq.SUB, "PUB"

    def __init__(self, address: Address, name: str, patience: float, key: str) -> None:
        super().__init__(address, name, patience)
        self._chosen, self._key = bool(key), key.encode() or None
        self.socket.subscribe(key)

    def _content(self, parts: list[memoryview]) -> memoryview:
        key = bytes(parts[0]) if len(parts) > 1 else b""
        if self._key is None:
            self._key = key
        if key == self._key:
            return super()._content(parts[1:] or parts)
        if self._chosen:  # ZeroMQ matches only a key's start
            return memoryview(b"")
        keys = " and ".join(repr(each[:40].decode(errors="replace")) for each in (self._key, key))
        raise UsageError(f"Streams with the keys {keys} come from {self.name}. Choose one with --set source.key=…")


class Requester(Peer):
    """Asks a REP socket for one reply after another.

    After a time-out it asks again on the same connection, with a number that the reply echoes. So a sender that was
    only slow loses nothing, and one that never answered the earlier request is found out. A REQ socket would hang.
    """

    socket_type, their_type = zmq.DEALER, "REP"

    def connect(self) -> None:
        super().connect()
        self._unanswered: deque[bytes] = deque()
        self._numbers = itertools.count()
        self._ask(b"")

    def idle(self) -> None:
        super().idle()
        overdue = time.monotonic() - self._asked_at > self._patience
        if overdue and self._link.connections and len(self._unanswered) < _MOST_REQUESTS:
            self._ask(b"%d" % next(self._numbers))

    def _ask(self, number: bytes) -> None:
        self._asked_at = time.monotonic()
        with contextlib.suppress(zmq.Again):  # the connection has just been refused, and will be reopened
            self.socket.send_multipart([number, b"", _REQUEST] if number else [b"", _REQUEST], zmq.NOBLOCK)
            self._unanswered.append(number)

    def _content(self, parts: list[memoryview]) -> memoryview:
        number = bytes(parts[0])
        if number not in self._unanswered or len(parts) < 2 + bool(number):
            return memoryview(b"")
        while self._unanswered.popleft() != number:
            self.interrupted = self.heard
        if not self._unanswered:
            self._ask(b"")
        return super()._content(parts[1 + bool(number) :])
