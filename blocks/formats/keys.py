"""CurveZMQ keys: reading their files, and locking a socket with them."""

import contextlib
import logging
import os
from collections.abc import Callable
from typing import NamedTuple

import zmq
from zmq.utils import z85

from rxpipe import UsageError

_log = logging.getLogger("rxpipe")

_MOST_FILE_BYTES = 2**16
_KEY_LETTERS = 40
_DOMAIN = "rxpipe"


class Keys(NamedTuple):
    """One end's pair, and the public keys of those that may be at the other end."""

    public: bytes
    secret: bytes
    peers: tuple[bytes, ...]
    listens: bool

    def __repr__(self) -> str:
        return f"Keys(public={self.public!r})"


def listening_keys(secret_key: str | None, client_keys: str | list[str] | None) -> Keys | None:
    """From a sink's settings. None if it has no keys."""
    clients = _listed(client_keys)
    if not _both(secret_key, clients, "sink", "client_keys", "the .key file of each receiver that may connect"):
        return None
    return Keys(*_pair(secret_key or "", "sink"), tuple(_read(path, "sink.client_keys")[0] for path in clients), True)


def connecting_keys(secret_key: str | None, server_key: str | list[str] | None, count: int = 1) -> list[Keys | None]:
    """From a source's settings, for each of its `count` addresses."""
    servers = _listed(server_key)
    if not _both(secret_key, servers, "source", "server_key", "the sender's .key file"):
        return [None] * count
    if len(servers) not in (1, count):
        raise UsageError(
            f"source.server_key lists {len(servers)} files, but source.address lists {count}. Give one for all, or "
            "one for each."
        )
    pair = _pair(secret_key or "", "source")
    peers = [_read(path, "source.server_key")[0] for path in servers] * (count // len(servers))
    return [Keys(*pair, (peer,), False) for peer in peers]


def lock(socket: zmq.Socket, keys: Keys, endpoint: str) -> Callable[[], None]:
    """To be called before binding or connecting. Returns what to call before the socket's context ends."""
    socket.curve_publickey, socket.curve_secretkey = keys.public, keys.secret
    if not keys.listens:
        socket.curve_serverkey = keys.peers[0]
        return lambda: None
    from zmq.auth.thread import ThreadAuthenticator  # brings asyncio, which is slow to import

    authenticator = ThreadAuthenticator(socket.context)
    authenticator.configure_curve_callback(_DOMAIN, _Door(keys.peers, endpoint))
    authenticator.start()
    socket.curve_server, socket.zap_domain = True, _DOMAIN.encode()
    with contextlib.suppress(zmq.ZMQError):  # where the library has it, a dead authenticator admits nobody
        socket.set(zmq.ZAP_ENFORCE_DOMAIN, 1)
    return authenticator.stop


class _Door:
    def __init__(self, admitted: tuple[bytes, ...], endpoint: str) -> None:
        self._admitted, self._endpoint, self._said = admitted, endpoint, False

    def callback(self, domain: str, key: bytes) -> bool:
        if key not in self._admitted and not self._said:
            self._said = True
            _log.warning("A receiver whose key is not in sink.client_keys was turned away from %s.", self._endpoint)
        return key in self._admitted


def _listed(paths: str | list[str] | None) -> list[str]:
    return [paths] if isinstance(paths, str) else paths or []


def _both(secret_key: str | None, peers: list[str], table: str, key: str, meaning: str) -> bool:
    if secret_key is not None and not peers:
        raise UsageError(f"{table}.secret_key is set, but {table}.{key} is not. Set it to {meaning}.")
    if peers and secret_key is None:
        raise UsageError(
            f"{table}.{key} is set, but {table}.secret_key is not. Set it to this end's .key_secret file, which "
            "'rxpipe keygen NAME' makes."
        )
    if peers and not zmq.has("curve"):
        raise UsageError("This ZeroMQ library was built without CurveZMQ. Install pyzmq from a wheel to use keys.")
    return bool(peers)


def _pair(path: str, table: str) -> tuple[bytes, bytes]:
    public, secret = _read(path, f"{table}.secret_key")
    if secret is None:
        raise UsageError(f"{path} ({table}.secret_key) holds only a public key. Give the .key_secret file.")
    if zmq.curve_public(secret) != public:
        raise UsageError(f"The two keys in {path} are no pair. Copy it again, or make new ones with 'rxpipe keygen'.")
    return public, secret


def _read(path: str, setting: str) -> tuple[bytes, bytes | None]:
    from zmq.auth import load_certificate

    file = os.path.expanduser(path)
    if not os.path.isfile(file):
        raise UsageError(f"There is no file {path} ({setting}). Check the path; 'rxpipe keygen NAME' makes keys.")
    try:
        if os.path.getsize(file) <= _MOST_FILE_BYTES:
            public, secret = load_certificate(file)
            if _is_key(public) and (secret is None or _is_key(secret)):
                return public, secret
    except OSError as error:
        raise UsageError(f"{path} ({setting}) cannot be read: {error.strerror}.") from None
    except (ValueError, IndexError):
        pass
    raise UsageError(f"{path} ({setting}) is no key file. Give one that 'rxpipe keygen NAME' made.")


def _is_key(text: bytes) -> bool:
    try:
        return len(text) == _KEY_LETTERS and bool(z85.decode(text))
    except Exception:  # a wrong letter and too large a number raise different kinds
        return False
