"""What the sinks that write files share, and those that send to a socket."""

import dataclasses
from pathlib import Path

from rxpipe import Air, Sink, setting

from ..formats.address import Address, sending_address
from ..formats.keys import Keys, listening_keys
from ..formats.names import FileNames
from ..formats.sender import Sender


class Continuing(Sink):
    """A sink that may find files of its own run, left by a process that died."""

    @property
    def continued(self) -> bool:
        return hasattr(self, "setup") and self.setup.continued

    def blocks_kept(self) -> int | None:
        return getattr(self, "_kept", None)


class FileSink(Continuing):
    path: str = setting(dataclasses.MISSING, "The .sigmf-meta or .sigmf-data file, or their bare name.")
    force: bool = setting(False, "Replace an output of this name.")

    worker = "sink"

    def files(self) -> list[Path]:
        """What it writes, and what it removes of an older output."""
        return FileNames(self.path).all()

    def check(self, air: Air) -> None:
        FileNames(self.path).check_output(self.force or self.continued)


class SocketSink(Sink):
    """A subclass calls `_listen` in `prepare`."""

    address: str = setting(dataclasses.MISSING, "Where to listen: tcp://HOST:PORT or ipc://PATH.")
    expose: bool = setting(False, "Allow an address that other machines can reach, even without keys.")
    secret_key: str | None = setting(None, "This sender's .key_secret file. With it the stream is encrypted.")
    client_keys: str | list[str] | None = setting(None, "The .key file of each receiver that may connect.")

    worker = "sink"

    def check(self, air: Air) -> None:
        self._bindable(self.address)

    def finish(self) -> None:
        self._sender.finish()

    def close(self) -> None:
        self._sender.close()

    def _listen(self, kind: str, frame_bytes: int) -> None:
        self._sender = Sender(self._bindable(self.address), self.setup, kind, frame_bytes, self._keys())

    def _keys(self) -> Keys | None:
        return listening_keys(self.secret_key, self.client_keys)

    def _bindable(self, address: str) -> Address:
        return sending_address(address, self._keys() is not None or self.expose, takes_keys=True)
