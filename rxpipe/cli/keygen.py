"""Makes a pair of CurveZMQ keys, as ZeroMQ's certificate files."""

import contextlib
import os
import tempfile
from pathlib import Path

import zmq

from ..errors import UsageError

_MODES = {".key_secret": 0o600, ".key": 0o644}


def write_keys(name: str) -> list[Path]:
    """The secret file and the public one. Neither replaces anything, and nobody else can ever read the first."""
    from zmq.auth import create_certificates  # slow to import

    stem = os.path.expanduser(name).removesuffix(".key_secret").removesuffix(".key")
    if os.path.basename(stem) in ("", ".", ".."):
        raise UsageError(f"'{name}' names no file. Give the keys a name, such as: rxpipe keygen centre")
    if not zmq.has("curve"):
        raise UsageError("This ZeroMQ library was built without CurveZMQ. Install pyzmq from a wheel to use keys.")
    written: list[Path] = []
    with tempfile.TemporaryDirectory() as private, contextlib.ExitStack() as undo:
        create_certificates(private, "made")
        for suffix, mode in _MODES.items():
            path = Path(stem + suffix)
            try:
                with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
                    undo.callback(path.unlink)
                    file.write(Path(private, "made" + suffix).read_bytes())
            except FileExistsError:
                raise UsageError(f"{path} exists, and keys are never replaced. Choose another name.") from None
            except OSError as error:
                raise UsageError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None
            written.append(path)
        undo.pop_all()
    return written
