"""Saves samples [sample, channel] as other programs do, by their own libraries where there are any."""

import json
import struct
import tarfile
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.io.wavfile

from rxpipe import UsageError
from rxpipe.blocks.formats.encodings import as_complex
from rxpipe.blocks.formats.pmt import pmt_bytes
from rxpipe.blocks.recordings.opening import open_file
from rxpipe.blocks.recordings.options import Options
from rxpipe.blocks.recordings.side_by_side import side_by_side

RATE = 1e6
SHARED = Path(__file__).parents[3] / "shared/data"
needs_shared = pytest.mark.skipif(not SHARED.exists(), reason="the field recordings are not beside this checkout")


def noise(length=1000, channels=4, seed=1):
    """In steps of 1/128, so that every type holds it exactly."""
    steps = np.random.default_rng(seed).normal(0, 20, (length, channels, 2)).round().clip(-127, 127)
    return (steps / 128).astype(np.float32).view(np.complex64)[..., 0]


def pairs(samples, part):
    """[sample, channel, I and Q] of this type, with 1 at its full scale."""
    part, values = np.dtype(part), np.stack([samples.real, samples.imag], axis=-1).astype(np.float64)
    half = 2.0 ** (8 * part.itemsize - 1)
    return (values if part.kind == "f" else (values * half).round() + half * (part.kind == "u")).astype(part, order="C")


def raw(path, samples, part="<f4"):
    pairs(samples, part).tofile(path)
    return path


def sigmf(stem, samples, datatype="cf32_le", fields=None, captures=None):
    name, _, order = datatype.partition("_")
    raw(f"{stem}.sigmf-data", samples, f"{'>' if order == 'be' else '<'}{name[1]}{int(name[2:]) // 8}")
    own = {"core:version": "1.2.0", "core:datatype": datatype, "core:num_channels": samples.shape[1]}
    document = {"global": own | (fields or {}), "captures": captures or [{"core:sample_start": 0}], "annotations": []}
    Path(f"{stem}.sigmf-meta").write_text(json.dumps(document))
    return Path(f"{stem}.sigmf-meta")


def sigmf_with_headers(stem, samples, starts):
    """A non-conforming dataset, with 8 bytes in front of each capture and at the end."""
    captures = [{"core:sample_start": start, "core:header_bytes": 8} for start in starts]
    fields = {"core:dataset": f"{stem.name}.dat", "core:trailing_bytes": 8}
    meta = sigmf(stem, samples, fields=fields, captures=captures)
    Path(f"{stem}.sigmf-data").unlink()
    parts = np.split(pairs(samples, "<f4"), starts[1:])
    Path(f"{stem}.dat").write_bytes(b"".join(b"HEADER!!" + part.tobytes() for part in parts) + b"TRAILER!")
    return meta


def collection(stem, samples, encoding="utf-8"):
    """The names descend, so that only the list gives the order."""
    names = [f"{stem.name}-{9 - channel}" for channel in range(samples.shape[1])]
    for channel, name in enumerate(names):
        sigmf(stem.with_name(name), samples[:, [channel]])
    document = {"collection": {"core:version": "1.2.0", "core:streams": [{"name": n, "hash": ""} for n in names]}}
    Path(f"{stem}.sigmf-collection").write_text(json.dumps(document), encoding)
    return Path(f"{stem}.sigmf-collection")


def packed(folder, suffix=""):
    """Moves a folder's files into an archive."""
    files, path = sorted(folder.iterdir()), folder / f"all.sigmf{suffix}"
    if suffix == ".zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for file in files:
                archive.write(file, f"inner/{file.name}")
    else:
        with tarfile.open(path, f"w:{suffix[1:]}") as archive:
            for file in files:
                archive.add(file, f"inner/{file.name}")
    for file in files:
        file.unlink()
    return path


def wav(path, samples, part="<i2"):
    scipy.io.wavfile.write(path, int(RATE), pairs(samples, part).reshape(len(samples), -1))
    return path


def wav_24_rf64(path, samples):
    """With the extensible format chunk, and further chunks in front of the samples and behind."""
    data = pairs(samples, "<i4").view(np.uint8).reshape(-1, 4)[:, 1:].tobytes()
    channels = 2 * samples.shape[1]
    layout = struct.pack("<HHIIHHHHIH14x", 0xFFFE, channels, int(RATE), 0, 3 * channels, 24, 22, 24, 0, 1)
    chunks = {b"ds64": struct.pack("<QQQI", 0, len(data), 0, 0), b"fmt ": layout, b"auxi": b"odd"}
    head = b"".join(name + struct.pack("<I", len(x)) + x + b"\0" * (len(x) % 2) for name, x in chunks.items())
    path.write_bytes(
        b"RF64\xff\xff\xff\xffWAVE" + head + b"data\xff\xff\xff\xff" + data + b"LIST\x40\0\0\0" + bytes(64)
    )
    return path


def npy(path, array):
    np.save(path, array)
    return path


def mat_5(path, **variables):
    scipy.io.savemat(path, variables, do_compression=True)
    return path


def mat_73(path, part="<f8", **variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in variables.items():
            if np.iscomplexobj(values):
                values = pairs(values, part).view([("real", part), ("imag", part)])[..., 0]
            file.create_dataset(name, data=np.atleast_2d(values).T, compression="gzip")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")
    return path


def gnuradio(path, segments, detached=False, **changed):
    """Each segment is its samples, and its time in samples."""
    headers, data = [], []
    for samples, time in segments:
        data.append(pairs(samples, "<f4").tobytes())
        seconds, rest = divmod(time, int(RATE))
        numbers = {"version": 0, "size": 8 * samples.shape[1], "type": 5}
        fields = {"strt": 150, "bytes": len(data[-1]), "rx_time": (1_700_000_000 + seconds, rest / RATE)}
        fields |= {"cplx": True, "rx_rate": RATE} | changed
        small = b"".join(b"\x09\x07" + pmt_bytes(key) + struct.pack(">Bi", 3, n) for key, n in numbers.items())
        headers.append(small + pmt_bytes(fields) + pmt_bytes(None))
    if detached:
        Path(f"{path}.hdr").write_bytes(b"".join(headers))
    path.write_bytes(b"".join(data if detached else map(bytes.__add__, headers, data)))
    return path


def opened(paths, **options):
    paths = paths if isinstance(paths, list) else [paths]
    return side_by_side([part for path in paths for part in open_file(str(path), Options(**options))])


def contents(recorded):
    """Each stretch's samples, by the number of its first."""
    found = {s.first: as_complex(recorded.read(s.first, s.end - s.first)) for s in recorded.stretches}
    recorded.close()
    return found


def refusal(paths, **options):
    with pytest.raises(UsageError) as caught:
        opened(paths, **options)
    return str(caught.value)
