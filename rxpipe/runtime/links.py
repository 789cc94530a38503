"""The two ends of an edge. It is a ZeroMQ socket, which wakes the receiver and holds the sender back.

Only the radios' instances on one thread do without, as their many edges would cost more than their work.
"""

import math
from collections import deque
from typing import Final, NamedTuple

import msgpack
import zmq

from ..air import Air
from ..message import Message, Span
from . import codec
from .plan import Edge, Plan

END: Final = Message(Span(0, 0))  # follows the last message of a stream
Wait = tuple[tuple[zmq.Socket, int], ...]  # what to poll

_DEPTH = 4
_SLOW_DEPTH_FRAMES = 128
_CHEAPER_TO_COPY = 2**18  # bytes; below it, getting a lent buffer back costs more than the copy
_END_HEADER = msgpack.packb(None)
_NOW = int(zmq.DONTWAIT)


def queue_depth(plan: Plan, edge: Edge) -> int:
    """How many messages may wait on an edge; 0 sets no limit."""
    sender, receiver, air = plan.node(edge.sender), plan.node(edge.receiver), Air(**plan.air)
    if receiver.slow and not sender.slow:
        return _SLOW_DEPTH_FRAMES // air.batch_frames
    if sender.source and not edge.lead:
        return 0  # the truth of frames that are dropped, or searched for a preamble, waits until one gets through
    if not plan.realtime:
        return _DEPTH
    if edge.feedback:
        return 0  # or both halves of the loop could wait for room; it holds one answer for each message
    rides_out_stalls = sender.worker != receiver.worker and (sender.source or receiver.sink or not edge.lead)
    return _DEPTH + (math.ceil(plan.run["max_delay"] / air.frame_seconds) if rides_out_stalls else 0)


class Link(NamedTuple):
    """What the two ends of an edge share."""

    address: str
    depth: int
    kind: type[Message]
    # Within a process the socket carries the header alone, and the arrays wait here. Lending a buffer to ZeroMQ
    # would cost the wake-up of another thread to get it back.
    handover: deque[Message] | None = None
    one_thread: bool = False  # then nobody needs waking, and the sender watches the depth itself
    bare: bool = False  # whether it has no socket

    def socket(self, context: zmq.Context, kind: int) -> zmq.Socket:
        socket = context.socket(kind)
        socket.linger = 0
        socket.copy_threshold = _CHEAPER_TO_COPY
        socket.hwm = 0 if self.one_thread else -(-self.depth // 2)  # the two ends' marks add up
        return socket


class Outlet:
    def __init__(self, context: zmq.Context, link: Link) -> None:
        self._bare = link.bare
        if not link.bare:
            self.socket = link.socket(context, zmq.PUSH)
        if link.address and not link.bare:  # or it is not known yet
            self.socket.connect(link.address)
        self.wait: Wait = () if link.one_thread else ((self.socket, zmq.POLLOUT),)
        self._handover, self._header = link.handover, msgpack.packb((codec.VERSION, link.kind.__name__))
        self._room = link.depth if link.one_thread and link.depth else math.inf

    def offer(self, message: Message) -> bool:
        """Sends the message unless the queue is full."""
        handover = self._handover
        if handover is not None:
            if len(handover) >= self._room:
                return False
            handover.append(message)
            if self._bare:
                return True
        try:
            if message is END:
                self.socket.send(_END_HEADER, _NOW)
            elif handover is not None:
                self.socket.send(self._header, _NOW)
            else:
                self.socket.send_multipart(codec.encode(message), _NOW, copy=False)
        except zmq.Again:
            if handover is not None:
                handover.pop()
            return False
        return True


class Inlet:
    def __init__(self, context: zmq.Context, link: Link) -> None:
        self._bare = link.bare
        if not link.bare:
            self.socket = link.socket(context, zmq.PULL)
            self.socket.bind(link.address)
        self.wait: Wait = () if link.one_thread else ((self.socket, zmq.POLLIN),)
        self.handover, self._kind, self._ended = link.handover, link.kind, False

    def waiting(self) -> int | None:
        """How many messages are queued, where that can be seen."""
        queue = self.handover
        return None if queue is None else len(queue) - (bool(queue) and queue[-1] is END)

    def take(self) -> Message | None:
        """The next message, or None if there is none yet. After the last it is always END."""
        if self._ended:
            return END
        if self.handover is not None and not self.handover:
            return None
        try:
            if self.handover is not None:
                if not self._bare:
                    self.socket.recv(_NOW)
                message = self.handover.popleft()
            else:
                frames = self.socket.recv_multipart(_NOW, copy=False)
                message = END if frames[0].bytes == _END_HEADER else codec.decode(self._kind, frames)
        except zmq.Again:
            return None
        self._ended = message is END
        return message
