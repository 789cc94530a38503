"""A ZeroMQ socket that knows whether anyone is at the other end."""

import zmq
from zmq.utils.monitor import recv_monitor_message

from .address import Address

POLL_MS = 100  # no wait is longer, so that a run can always be stopped

_OPENED = zmq.EVENT_ACCEPTED | zmq.EVENT_CONNECTED
_EVENTS = _OPENED | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED
# A host that vanishes is noticed in about 10 s. ZeroMQ's own heartbeats would also cut off a peer that is just slow.
_KEEPALIVE = {zmq.TCP_KEEPALIVE: 1, zmq.TCP_KEEPALIVE_IDLE: 5, zmq.TCP_KEEPALIVE_INTVL: 1, zmq.TCP_KEEPALIVE_CNT: 5}


class Link:
    """The caller binds or connects `socket`, and calls `update` before it looks at the other attributes."""

    def __init__(self, socket_type: int, address: Address, options: dict[zmq.SocketOption, int]) -> None:
        self._context = zmq.Context()
        self.socket = self._context.socket(socket_type)
        for option, value in {zmq.LINGER: 0, zmq.IPV6: int(address.ipv6), **_KEEPALIVE, **options}.items():
            self.socket.set(option, value)
        self._monitor = self.socket.get_monitor_socket(_EVENTS)
        self.connections: set[int] = set()  # file descriptors
        self.handshakes = 0
        self.disconnections = 0
        self.retries = 0  # times that connecting was put off, as after a refusal

    def update(self) -> None:
        while int(self._monitor.get(zmq.EVENTS)) & zmq.POLLIN:
            report = recv_monitor_message(self._monitor)
            event, descriptor = report["event"], int(report["value"])
            if event & _OPENED:
                self.connections.add(descriptor)
            elif event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self.handshakes += 1
            elif event == zmq.EVENT_CONNECT_RETRIED:
                self.retries += 1
            else:
                self.connections.discard(descriptor)
                self.disconnections += 1

    def close(self) -> None:
        if not self._context.closed:
            self.socket.disable_monitor()
            self._context.destroy(linger=0)
