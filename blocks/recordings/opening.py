"""Finds out what a file is, by its first bytes where they tell and else by its name."""

import contextlib
import os
from pathlib import Path

from rxpipe import UsageError

from ..formats.names import FileNames
from ..formats.sigmf_meta import read_document
from .gnuradio_meta import is_header, open_gnuradio
from .matlab import open_matlab_5, open_matlab_73
from .numpy_file import open_npy
from .options import Options
from .plausible import check_type
from .raw import open_raw
from .recorded import Recorded
from .sigmf import open_sigmf
from .sigmf_bundles import open_archive, open_collection
from .wav import open_wav

_PACKED = (b"\x1f\x8b\x08", b"\xfd7zXZ\0", b"BZh91AY", b"PK\x03\x04")
_MOST_CHANNELS = 2**22  # as many as [air] can have
_PROMISED = {".wav": "WAV", ".npy": "NumPy", ".mat": "MATLAB 5 or 7.3", ".sigmf": "SigMF archive", ".hdr": "GNU Radio"}


def open_file(name: str, options: Options) -> list[Recorded]:
    """The recordings that a file holds or lists, in the order of their antennas."""
    try:
        parts = _parts(Path(os.path.expanduser(name)), FileNames(name), options)
    except OSError as error:
        raise UsageError(f"{error.filename or name} cannot be read: {error.strerror}.") from None
    for part in parts:
        if not part.stretches:
            raise UsageError(f"{part.path} holds no samples. Record or copy it again.")
        if part.channels > _MOST_CHANNELS:
            raise UsageError(
                f"{part.path} has {part.channels:,} channels ({part.channels_from}); the limit is "
                f"{_MOST_CHANNELS:,}. Correct that number."
            )
        _check_options(part, options)
        check_type(part)
    return parts


def _parts(path: Path, names: FileNames, options: Options) -> list[Recorded]:
    if os.path.isfile(names.meta):
        return [open_sigmf(names, options)]
    if not os.path.isfile(path):
        raise _not_a_file(path, names)
    if path.suffix == ".sigmf-collection":
        return open_collection(path, options)
    if described := _description_of(path):
        return [open_sigmf(described, options)]
    with path.open("rb") as file:
        head = file.read(512)
    if not head:
        raise UsageError(f"{path} is empty. Record or copy it again.")
    if head.startswith(_PACKED) or head[257:262] == b"ustar":
        return open_archive(path, options)
    return [_single(path, head, options)]


def _single(path: Path, head: bytes, options: Options) -> Recorded:
    if head.startswith(b"MATLAB "):
        return (open_matlab_73 if head.startswith(b"MATLAB 7.3") else open_matlab_5)(path, options)
    if head.startswith(b"\x93NUMPY"):
        return open_npy(path, options)
    if head[:4] in (b"RIFF", b"RF64", b"BW64") and head[8:12] == b"WAVE":
        return open_wav(path)
    if is_header(head):
        return open_gnuradio(path.with_suffix("") if path.suffix == ".hdr" else path, path, options)
    if os.path.isfile(headers := f"{path}.hdr"):
        return open_gnuradio(path, Path(headers), options)
    if head.startswith((b"\x89HDF", b"# Created by Octave")):
        raise UsageError(f"{path} is plain HDF5 or Octave's text. Save it as .npy, or as .mat with -v7 or -v7.3.")
    if kind := _PROMISED.get(path.suffix.lower()):
        raise UsageError(f"{path} does not start as a {kind} file does. Save it again, or correct its name.")
    if path.suffix == ".sigmf-data" and not options.datatype:
        raise UsageError(
            f"The metadata file {path.with_suffix('.sigmf-meta')} does not exist. Put it there, or read the data as "
            "bare samples with --set source.datatype=TYPE."
        )
    return open_raw(path, options)


def _description_of(path: Path) -> FileNames | None:
    """SigMF metadata beside a file that names it as its dataset, and so knows of any headers in it."""
    names = FileNames(str(path.with_suffix(".sigmf-meta")))
    with contextlib.suppress(UsageError, KeyError, TypeError):
        if os.path.isfile(names.meta) and read_document(names.meta)["global"]["core:dataset"] == path.name:
            return names
    return None


def _not_a_file(path: Path, names: FileNames) -> UsageError:
    if os.path.isdir(path):
        return UsageError(f"{path} is a folder. Give the file of a recording.")
    if os.path.exists(path):
        return UsageError(f"{path} is a device, pipe or socket. Save the samples to a file first.")
    if os.path.isfile(names.data):
        return UsageError(f"The metadata file {names.meta} does not exist. Put it beside {names.data.name}.")
    return UsageError(f"The recording {path} does not exist. Check the path.")


def _check_options(part: Recorded, options: Options) -> None:
    if (wanted := options.encoding()) and wanted.part.str[1:] != part.encoding.part.str[1:]:
        raise UsageError(f"{part.path} holds {part.encoding.name}, not {wanted.name}. Leave source.datatype out.")
    if options.channels not in (None, part.channels):
        raise UsageError(
            f"{part.path} has {part.channels} channels ({part.channels_from}), not {options.channels}. "
            "Leave source.channels out."
        )
