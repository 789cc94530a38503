"""The tcp:// and ipc:// addresses of our own messages."""

import ipaddress
import os
import re
import stat
from typing import NamedTuple

import zmq

from rxpipe import UsageError

_TCP = re.compile(r"tcp://(\[[0-9A-Fa-f:.]+\]|[\w.-]+|\*):([0-9]{1,5})")


class Address(NamedTuple):
    endpoint: str  # as ZeroMQ takes it
    host: str = ""  # empty for ipc
    path: str = ""  # the socket file; empty for tcp and for Linux's abstract names

    @property
    def ipv6(self) -> bool:
        return ":" in self.host

    @property
    def local(self) -> bool:
        """Whether only this machine can reach it."""
        try:
            return not self.host or ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return False


def parse_address(text: str) -> Address:
    if text.startswith("ipc://") and (path := os.path.expanduser(text.removeprefix("ipc://"))) not in ("", "*", "@"):
        if 0 < zmq.IPC_PATH_MAX_LEN < len(os.fsencode(path)):
            raise UsageError(f"The path in {text} is too long for a socket. Keep it to {zmq.IPC_PATH_MAX_LEN} bytes.")
        return Address(f"ipc://{path}", path="" if path.startswith("@") else path)
    found = _TCP.fullmatch(text)
    if not found or not 0 < int(found[2]) < 2**16:
        raise UsageError(
            f"'{text}' is not a socket address. Write tcp://HOST:PORT with a port from 1 to 65535, "
            "such as tcp://127.0.0.1:5555, or ipc://PATH."
        )
    host = "127.0.0.1" if found[1] == "localhost" else found[1]  # ZeroMQ binds to no host name
    return Address(f"tcp://{host}:{int(found[2])}", host=host.strip("[]"))


def foreign_address(text: str, schemes: tuple[str, ...]) -> str:
    """The tcp:// address in another program's SCHEME://HOST:PORT."""
    scheme, _, place = text.partition("://")
    found = _TCP.fullmatch(f"tcp://{place}")
    if scheme not in schemes or not found or not 0 < int(found[2]) < 2**16:
        forms = " or ".join(f"{each}://HOST:PORT" for each in schemes)
        raise UsageError(f"'{text}' is not an address. Write {forms}, with a port from 1 to 65535.")
    return f"tcp://{place}"


def sending_address(text: str, expose: bool, takes_keys: bool = False) -> Address:
    """An address that may be bound."""
    address = parse_address(text)
    if not address.local and not expose:
        keys = " or set sink.secret_key and sink.client_keys (see 'rxpipe keygen --help')," * takes_keys
        raise UsageError(
            f"{text} can be reached from other machines, and the stream is neither authenticated nor encrypted. "
            f"Use 127.0.0.1,{keys} or allow it with the sink's setting expose = true (--set sink.expose=true)."
        )
    if address.path:
        folder = os.path.dirname(address.path) or "."
        if not os.path.isdir(folder):
            raise UsageError(f"The folder {folder} of {text} does not exist. Make it, or choose another.")
        # ZeroMQ would delete whatever is there.
        if os.path.lexists(address.path) and not _is_socket(address.path):
            raise UsageError(f"{address.path} exists and is not a socket. Choose another path.")
    return address


def receiving_address(text: str) -> Address:
    """An address that may be connected to."""
    address = parse_address(text)
    if address.host == "*":
        raise UsageError(f"An input connects to its sender, so {text} must name a host, such as 127.0.0.1.")
    if address.path and os.path.exists(address.path) and not _is_socket(address.path):
        raise UsageError(f"{address.path} is not a socket. To read a recording, leave out ipc://.")
    return address


def _is_socket(path: str) -> bool:
    return os.path.exists(path) and stat.S_ISSOCK(os.stat(path).st_mode)
