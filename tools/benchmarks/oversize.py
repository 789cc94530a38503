"""How soon sizes past a limit are refused, with the process held to 2 GB of memory."""

import argparse
import functools
import gzip
import json
import resource
import struct
import tarfile
import tempfile
import time
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import h5py
import msgpack
from common import Marks

from rxpipe import UsageError
from rxpipe.blocks.formats.gnuradio_wire import HeaderError, split_header
from rxpipe.blocks.formats.wire import Malformed, decode_slots
from rxpipe.runtime.endpoints import configured, use_input
from rxpipe.runtime.planner import make_plan

CAP = 2 * 10**9
SHORT = {"subcarriers": 12}
# A flowgraph, the [air] that a recording states, and words of the refusal.
AIRS: dict[str, tuple[str, dict[str, Any], str]] = {
    "a frame": ("gevd", {"block_slots": 10**12, "fft_size": 128, "cyclic_prefix": 8}, "the limit is"),
    "a number": ("gevd", {"subcarriers": 10**4000}, "beyond 2^128"),
    "estimates": ("gevd", {"users": 4096, "radios": 1, "antennas": 1, "subcarriers": 1_200_000}, "estimates would"),
    "covariances": ("gevd", SHORT | {"radios": 1024, "antennas": 16}, "covariances over 16384"),
    "pilots": ("gevd", SHORT | {"block_slots": 10**4, "pilot_length": 10**5}, "transform would"),
    "filters": ("gst", SHORT | {"users": 4096}, "filters for each bin"),
    "channels": ("gst-paper", {"users": 4096, "radios": 4096, "antennas": 16}, "channels would"),
    "a comb": ("gst-ofdm-ris", {"subcarriers": 2**17}, "interpolation"),
}

Case = tuple[str, Callable[[], object], str]


def plan(name: object, recording: Path | None = None) -> None:
    flowgraph = configured(str(name), [])
    use_input(flowgraph, [str(recording)] if recording else None)
    make_plan(flowgraph)


def written(path: Path, content: bytes, size: int = 0) -> Path:
    """The rest of `size` is a hole, which takes no room on the disk."""
    with path.open("wb") as file:
        file.write(content)
        file.truncate(max(size, len(content)))
    return path


def sigmf(folder: Path, channels: int, air: dict[str, Any]) -> Path:
    fields = {"core:datatype": "cf32_le", "core:num_channels": channels, "rxpipe:air": air}
    written(folder / "rec.sigmf-data", b"", 2**36)
    return written(folder / "rec.sigmf-meta", json.dumps({"global": fields}).encode())


def matlab_5(path: Path, rows: int, stated_bytes: int) -> Path:
    """The start of a compressed complex matrix of two columns."""
    heading = struct.pack("<4I4IHH4s", 6, 8, 0x806, 0, 5, 8, rows, 2, 1, 1, b"x")
    packed = zlib.compress(struct.pack("<II", 14, 2**32 - 8) + heading + struct.pack("<II", 9, stated_bytes))
    return written(path, b"MATLAB 5.0".ljust(124) + b"\0\x01IM" + struct.pack("<II", 15, len(packed)) + packed)


def matlab_73(path: Path) -> Path:
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("x", (2, 2**27), "c8", chunks=(2, 2**27), compression="gzip")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3")
    return path


def tar_header(kind: bytes, size: int) -> bytes:
    info = tarfile.TarInfo("x")
    info.type, info.size = kind, size
    return info.tobuf(tarfile.GNU_FORMAT)


def tags(count: int, rest: bytes) -> Callable[[], object]:
    return functools.partial(split_header, memoryview(struct.pack("<HBQQ8x", 0x5FF0, 1, 0, count) + rest))


def cases(folder: Path) -> Iterator[Case]:
    header = {"version": 1, "kind": "slots", "start": 1, "first": 0, "dtype": "cf32", "shape": [2**20] * 3}
    yield "message: shape", lambda: decode_slots([msgpack.packb(header), bytes(8)]), "has 8 bytes"
    yield "message: header", lambda: decode_slots([b"\xdd\xff\xff\xff\xff", bytes(8)]), "msgpack header"
    yield "tags: count", tags(2**20 - 1, b""), "limit of 262,144"
    yield "tags: vector", tags(1, b"\x08\xff\xff\xff\xff" + bytes(2**20)), "limit of 262,144"
    yield "tags: dictionary", tags(1, b"\x09\x07\x02\0\0\0" * 2**20), "limit of 262,144"
    yield "tags: depth", tags(1, b"\x07" * 2**20), "nested"
    for name, content, size, words in (
        ("size", b"", 2**32, "16 MiB"),
        ("depth", b"a = " + b"[" * 10**6, 0, "nested"),
        ("key", b"a." * 10**6 + b"a = 1", 0, "nested"),
    ):
        yield f"flowgraph: {name}", functools.partial(plan, written(folder / "f.toml", content, size)), words
    opened = functools.partial(functools.partial, plan, "gevd")
    yield "SigMF: size", opened(written(folder / "big.sigmf-meta", b"", 2**32)), "256 MiB"
    yield "SigMF: lists", opened(written(folder / "big.sigmf-meta", b"[" + b"[]," * 2**25)), "objects and lists"
    yield "SigMF: channels", opened(sigmf(folder, 2**30, {})), "the limit is 4,194,304"
    long_name = gzip.compress(tar_header(tarfile.GNUTYPE_LONGNAME, 2**32))
    yield "archive: header", opened(written(folder / "a.sigmf.gz", long_name)), "the limit is 1,048,576"
    many = gzip.compress(tar_header(tarfile.REGTYPE, 0) * 2**15, 1)
    yield "archive: files", opened(written(folder / "a.sigmf.gz", many)), "more than 16,384 files"
    yield "MATLAB 5: shape", opened(matlab_5(folder / "a.mat", 2**27, 2**31)), "would take at least"
    yield "MATLAB 5: values", opened(matlab_5(folder / "a.mat", 9, 2**32 - 8)), "do not fit its shape"
    yield "MATLAB 7.3: chunk", opened(matlab_73(folder / "a.mat")), "smaller chunks"
    for name, (flowgraph, air, words) in AIRS.items():
        recording = sigmf(folder, air.get("radios", 8) * air.get("antennas", 4), air)
        yield f"[air]: {name}", functools.partial(plan, flowgraph, recording), words


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--untimed", action="store_true", help="Check only that each is refused.")
    untimed, marks = parser.parse_args().untimed, Marks()
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    with tempfile.TemporaryDirectory() as folder:
        for name, attempt, words in cases(Path(folder)):
            began, said = time.monotonic(), "it was accepted"
            try:
                attempt()
            except (UsageError, Malformed, HeaderError) as error:
                said = str(error)
            seconds = time.monotonic() - began
            outcome = f"refused in {seconds:.3f} s" if words in said else said
            marks.check(f"{name}: {outcome}", words in said and (untimed or seconds < 2))
    marks.exit()


if __name__ == "__main__":
    main()
