"""The receiving end of a stream of our own messages."""

import logging
import math
import socket
import time

import zmq

from rxpipe import UsageError
from rxpipe.errors import RunError

from .address import Address
from .keys import Keys
from .link import Link
from .wire import MOST_MESSAGE_BYTES

_log = logging.getLogger("rxpipe")

_QUEUED_MESSAGES = 4
_RECONNECT_MS = 20
_QUIET_SECONDS = 1.0  # a shorter wait is not worth a message


class Receiver:
    """Connects a PULL socket, says what it is waiting for, and notices a sender that has gone."""

    def __init__(self, address: Address, patience: float, keys: Keys | None = None) -> None:
        self._endpoint, self._patience = address.endpoint, patience
        if address.host:
            resolve(address)
        options = {zmq.RCVHWM: _QUEUED_MESSAGES, zmq.MAXMSGSIZE: MOST_MESSAGE_BYTES, zmq.RECONNECT_IVL: _RECONNECT_MS}
        self._link = Link(zmq.PULL, address, options, keys)
        self.socket = self._link.socket
        try:
            self._link.socket.connect(address.endpoint)
        except zmq.ZMQError as error:
            self._link.close()
            raise UsageError(f"Cannot connect to {address.endpoint}: {error.strerror}. Check the address.") from None
        self._heard = False
        self._idle_since = self._broken_since = math.inf
        self._said: set[str] = set()

    def receive(self) -> list[memoryview]:
        """A message's parts, uncopied. Poll `socket` first."""
        frames = self.socket.recv_multipart(copy=False)
        self._heard, self._idle_since, self._broken_since = True, math.inf, math.inf
        return [frame.buffer for frame in frames]

    def close(self) -> None:
        self._link.close()

    def explain_silence(self, aloud: bool) -> UsageError | RunError | None:
        """To be called while nothing comes. It gives the reason for giving up, if there is one."""
        link, now = self._link, time.monotonic()
        link.update()
        self._idle_since = min(self._idle_since, now)
        gone = self._heard and not link.connections
        foreign = link.disconnections and not link.handshakes
        self._broken_since = min(self._broken_since, now) if gone or foreign else math.inf
        if now - self._broken_since > self._patience:
            if gone:
                return RunError(
                    f"The sender at {self._endpoint} went away without ending the stream, "
                    f"and was not back within {self._patience:g} s."
                )
            return UsageError(link.refusal())
        if aloud and now - self._idle_since > _QUIET_SECONDS and not gone:
            if self._heard:
                self._say_once("The sender at %s has gone quiet. Waiting for it.", logging.WARNING)
            else:
                self._say_once("Waiting for a sender at %s.", logging.INFO)
        return None

    def _say_once(self, message: str, level: int) -> None:
        if message not in self._said:
            self._said.add(message)
            _log.log(level, message, self._endpoint)


def resolve(address: Address) -> None:
    """ZeroMQ would retry a misspelt name for ever."""
    try:
        socket.getaddrinfo(address.host, None)
    except (OSError, UnicodeError):
        raise UsageError(f"The host '{address.host}' in {address.endpoint} is not known. Check its name.") from None
