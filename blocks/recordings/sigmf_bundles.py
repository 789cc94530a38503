"""SigMF's two ways to bundle recordings: a collection lists them, and an archive holds them."""

import contextlib
import itertools
import lzma
import tarfile
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any

import numpy as np

from rxpipe import UsageError
from rxpipe.errors import RunError, suggestion

from ..formats.mapped_file import MappedFile
from ..formats.names import FileNames
from ..formats.sigmf_meta import load_document, parse_metadata, read_document
from ..kernels.arrays import Array
from .interleaved import Bytes
from .options import Options
from .recorded import Recorded
from .sigmf import described, open_sigmf

_META, _DATA, _COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
_DAMAGE = (
    tarfile.TarError,
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    EOFError,
    OSError,
    RuntimeError,
    ValueError,
    MemoryError,
)
_MOST_MEMBERS = 2**14  # three files for each of the most radios, and some to spare
_MOST_HEADER_BYTES = 2**20

_Member = tarfile.TarInfo | zipfile.ZipInfo


def open_collection(path: Path, options: Options) -> list[Recorded]:
    names = _stream_names(read_document(path), path)
    parts = [open_sigmf(FileNames(str(path.parent / name)), options) for name in _chosen(names, path, options) or names]
    parts[0].files.append(path)
    return parts


def open_archive(path: Path, options: Options) -> list[Recorded]:
    """Nothing is unpacked to the disk."""
    try:
        archive = _Archive(path)
        stems = {name.removesuffix(_META) for name in archive.members if name.endswith(_META)}
        # A recording is known by its bare name, unless another folder has one like it.
        bare = {stem: PurePosixPath(stem).name for stem in stems}
        uses = Counter(bare.values())
        known = {name if uses[name] == 1 else stem: stem for stem, name in bare.items()}
        names = _chosen(sorted(known), path, options) or _default_names(archive, sorted(known))
        return [archive.recording(known[name], options) for name in names]
    except _DAMAGE as error:
        reason = str(error).splitlines()[0].rstrip(":") if str(error) else "it ends early"
        raise UsageError(
            f"{path} is cut short, damaged, or no SigMF archive ({reason}). Copy it again; if it is one compressed "
            "file, unpack it first."
        ) from None


def _stream_names(document: Any, path: Path) -> list[str]:
    """A stream is an object, or in older files a pair of name and hash."""
    try:
        names = [each["name"] if isinstance(each, dict) else each[0] for each in document["collection"]["core:streams"]]
    except (KeyError, TypeError, IndexError):
        names = []
    if not names or not all(isinstance(name, str) for name in names):
        raise UsageError(f"{path} lists no recordings. Give collection.core:streams an object with a name for each.")
    if len(names) > _MOST_MEMBERS:
        raise UsageError(f"{path} lists {len(names):,} recordings; the limit is {_MOST_MEMBERS:,}. List fewer.")
    return [name.removesuffix(_META) for name in names]


def _chosen(names: list[str], path: Path, options: Options) -> list[str]:
    wanted = [options.member] if isinstance(options.member, str) else options.member or []
    for name in wanted:
        if name not in names:
            raise UsageError(f"{path} has no recording '{name}' (source.member). {suggestion(name, names)}")
    return wanted


def _default_names(archive: "_Archive", names: list[str]) -> list[str]:
    path, collections = archive.path, [name for name in archive.members if name.endswith(_COLLECTION)]
    if not names:
        raise UsageError(f"{path} is an archive without a {_META} file. Unpack it, and give the file of samples.")
    if len(collections) == 1:
        listed = [PurePosixPath(name).name for name in _stream_names(archive.document(collections[0]), path)]
        for name in set(listed) - set(names):
            raise UsageError(f"The collection in {path} lists '{name}', which the archive lacks. Pack it again.")
        return listed
    if len(names) > 1:
        raise UsageError(
            f"{path} holds several recordings: {', '.join(names)}. Choose one with --set source.member={names[0]}, "
            "or give source.member a list in the order of the antennas."
        )
    return names


class _CheckedInfo(tarfile.TarInfo):
    def _proc_member(self, tar: tarfile.TarFile) -> Any:
        """tarfile's hook for subclasses. It would read a long name or an extended header whole, whatever its size."""
        extends = tarfile.GNUTYPE_LONGNAME, tarfile.GNUTYPE_LONGLINK, tarfile.XHDTYPE, tarfile.XGLTYPE, b"X"
        if self.type in extends and not 0 <= self.size <= _MOST_HEADER_BYTES:
            raise ValueError(f"a header takes {self.size:,} bytes, and the limit is {_MOST_HEADER_BYTES:,}")
        return super()._proc_member(tar)  # type: ignore[misc]


class _Archive:
    def __init__(self, path: Path) -> None:
        self.path = path
        with path.open("rb") as file:
            head = file.read(512)
        self._zipped, self._plain = head.startswith(b"PK\x03\x04"), head[257:262] == b"ustar"
        members: dict[str, _Member]
        if self._zipped:
            with zipfile.ZipFile(path) as zipped:
                count = len(zipped.infolist())
                members = {info.filename: info for info in zipped.infolist()}
        else:
            with tarfile.open(path, tarinfo=_CheckedInfo) as tar:
                count = len(infos := list(itertools.islice(tar, _MOST_MEMBERS + 1)))
                members = {info.name: info for info in infos if info.isfile()}
        if count > _MOST_MEMBERS:
            raise UsageError(f"{path} holds more than {_MOST_MEMBERS:,} files, which is the limit. Unpack it first.")
        # macOS adds a hidden twin of each file.
        self.members = {name: info for name, info in members.items() if not PurePosixPath(name).name.startswith("._")}

    @contextlib.contextmanager
    def opened(self, name: str) -> Iterator[IO[bytes]]:
        member = self.members[name]
        if isinstance(member, zipfile.ZipInfo):
            with zipfile.ZipFile(self.path) as zipped, zipped.open(member) as file:
                yield file
        else:
            with tarfile.open(self.path) as tar:
                extracted = tar.extractfile(member)
                assert extracted  # it is a regular file
                yield extracted

    def document(self, name: str) -> Any:
        with self.opened(name) as file:
            return load_document(file, self._size(name), self.path / name)

    def recording(self, stem: str, options: Options) -> Recorded:
        path = self.path / (stem + _META)
        meta = parse_metadata(self.document(stem + _META), path)
        name = stem[: stem.rfind("/") + 1] + meta.dataset if meta.dataset else stem + _DATA
        if name not in self.members:
            raise UsageError(f"The data file {name} is missing from {self.path}. Pack it beside its metadata.")
        member, start = self.members[name], 0
        data: Bytes = _Unpacked(self, name)
        if self._plain and isinstance(member, tarfile.TarInfo) and not member.issparse():
            data, start = MappedFile(self.path), member.offset_data
        recorded = described(meta, path, data, range(start, start + self._size(name)), options)
        recorded.format, recorded.files = "SigMF archive", [self.path]
        return recorded

    def _size(self, name: str) -> int:
        member = self.members[name]
        return member.file_size if isinstance(member, zipfile.ZipInfo) else member.size


class _Unpacked:
    """A compressed member. Reading forwards unpacks each byte once."""

    def __init__(self, archive: _Archive, name: str) -> None:
        self._archive, self._name = archive, name
        self._open = contextlib.ExitStack()
        self._file: IO[bytes] | None = None

    def read(self, offset: int, size: int) -> Array:
        try:
            self._file = self._file or self._open.enter_context(self._archive.opened(self._name))
            self._file.seek(offset)
            if len(data := self._file.read(size)) < size:
                raise EOFError("it ends early")
        except _DAMAGE as error:
            raise RunError(f"{self._archive.path} is cut short or damaged ({error}). Copy it again.") from None
        return np.frombuffer(data, np.uint8)

    def close(self) -> None:
        self._file = None
        self._open.close()
