"""A ZeroMQ socket that knows whether anyone is at the other end."""

import zmq
from zmq.utils.monitor import recv_monitor_message

from .address import Address
from .keys import Keys, lock

POLL_MS = 100  # no wait is longer, so that a run can always be stopped

_OPENED = zmq.EVENT_ACCEPTED | zmq.EVENT_CONNECTED
_FAILED = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_EVENTS = _OPENED | _FAILED | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED
# A host that vanishes is noticed in about 10 s. ZeroMQ's own heartbeats would also cut off a peer that is just slow.
_KEEPALIVE = {zmq.TCP_KEEPALIVE: 1, zmq.TCP_KEEPALIVE_IDLE: 5, zmq.TCP_KEEPALIVE_INTVL: 1, zmq.TCP_KEEPALIVE_CNT: 5}
_SEAL_BYTES = 64  # more than encryption adds to a part


class Link:
    """The caller binds or connects `socket`, and calls `update` before it looks at the other attributes."""

    def __init__(
        self, socket_type: int, address: Address, options: dict[zmq.SocketOption, int], keys: Keys | None = None
    ) -> None:
        self._context = zmq.Context()
        self.socket = self._context.socket(socket_type)
        for option, value in {zmq.LINGER: 0, zmq.IPV6: int(address.ipv6), **_KEEPALIVE, **options}.items():
            self.socket.set(option, value)
        if keys and zmq.MAXMSGSIZE in options:
            self.socket.set(zmq.MAXMSGSIZE, options[zmq.MAXMSGSIZE] + _SEAL_BYTES)
        self._endpoint, self._keyed = address.endpoint, keys is not None
        self._unlock = lock(self.socket, keys, address.endpoint) if keys else None
        self._unlisted = self._mismatched = False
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
                self._unlisted = self._mismatched = False
            elif event & _FAILED:
                self._unlisted |= event == zmq.EVENT_HANDSHAKE_FAILED_AUTH
                self._mismatched |= report["value"] == zmq.PROTOCOL_ERROR_ZMTP_MECHANISM_MISMATCH
            elif event == zmq.EVENT_CONNECT_RETRIED:
                self.retries += 1
            else:
                self.connections.discard(descriptor)
                self.disconnections += 1

    def refusal(self) -> str:
        """For the connecting end of our own messages: why connections end before their handshake does."""
        sender = f"The sender at {self._endpoint}"
        if self._unlisted:
            return f"{sender} does not admit this key. Add the .key file of source.secret_key to its sink.client_keys."
        if self._mismatched and self._keyed:
            return f"{sender} uses no keys. Give it sink.secret_key and sink.client_keys, or leave the keys out here."
        if self._mismatched:
            return f"{sender} asks for keys. Set source.secret_key and source.server_key."
        foreign = f"The program at {self._endpoint} is not a ZeroMQ PUSH socket"
        if self._keyed:
            return f"{foreign} with the key in source.server_key. Check that file, the address, and the sender's keys."
        return f"{foreign}, or it asks for keys (source.secret_key and source.server_key). Check the address."

    def close(self) -> None:
        if not self._context.closed:
            self.socket.disable_monitor()
            if self._unlock:
                self._unlock()
            self._context.destroy(linger=0)
