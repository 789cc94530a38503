"""What the sinks that write files share, and those that send to a socket."""

import dataclasses
from pathlib import Path

from rxpipe import Air, Sink, setting

from ..formats.address import sending_address
from ..formats.names import FileNames
from ..formats.sender import Sender


class FileSink(Sink):
    path: str = setting(dataclasses.MISSING, "The .sigmf-meta or .sigmf-data file, or their bare name.")
    force: bool = setting(False, "Replace an output of this name.")

    worker = "sink"

    def files(self) -> list[Path]:
        """What it writes, and what it removes of an older output."""
        return FileNames(self.path).all()

    def check(self, air: Air) -> None:
        FileNames(self.path).check_output(self.force)


class SocketSink(Sink):
    """A subclass calls `_listen` in `prepare`."""

    address: str = setting(dataclasses.MISSING, "Where to listen: tcp://HOST:PORT or ipc://PATH.")
    expose: bool = setting(False, "Allow an address that other machines can reach.")

    worker = "sink"

    def check(self, air: Air) -> None:
        sending_address(self.address, self.expose)

    def finish(self) -> None:
        self._sender.finish()

    def close(self) -> None:
        self._sender.close()

    def _listen(self, kind: str, frame_bytes: int) -> None:
        self._sender = Sender(sending_address(self.address, self.expose), self.setup, kind, frame_bytes)
