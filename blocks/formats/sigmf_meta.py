"""SigMF metadata: what we write, and a checked reading of what others wrote."""

import dataclasses
import json
import os
import re
from typing import Any, NamedTuple

from rxpipe import Air, UsageError
from rxpipe.errors import suggestion

from .names import FileNames
from .samples import SAMPLE_TYPES, SampleType
from .wire import stated_air

SIGMF_VERSION = "1.2.0"
EXTENSION_VERSION = "1.0.0"

_MOST_BYTES = 2**28
_MOST_INDEX = 2**56  # leaves room for block numbers in 64 bits
# Each of these moves the samples, so to ignore one would be to misread the data.
_UNSUPPORTED = ("core:dataset", "core:metadata_only", "core:offset", "core:trailing_bytes", "core:header_bytes")


class Capture(NamedTuple):
    """Where a stretch of samples starts, in samples per channel."""

    in_file: int
    in_stream: int


@dataclasses.dataclass(frozen=True)
class Metadata:
    sample_type: SampleType
    channels: int
    air: dict[str, Any]
    has_truth: bool
    captures: list[Capture]  # the first, and each that follows a gap


def global_fields(air: Air, content: str, sample_type: SampleType, channels: int, rate: float) -> dict[str, Any]:
    return {
        "core:datatype": sample_type.sigmf_name,
        "core:version": SIGMF_VERSION,
        "core:num_channels": channels,
        "core:sample_rate": rate,
        "core:recorder": "rxpipe",
        "core:extensions": [{"name": "rxpipe", "version": EXTENSION_VERSION, "optional": True}],
        "rxpipe:content": content,
        "rxpipe:air": stated_air(air) if content == "samples" else air.table(),
    }


def read_metadata(names: FileNames) -> Metadata:
    """The metadata of an IQ recording. Anything that cannot be read as meant raises UsageError."""
    document = _document(names)
    try:
        fields = document.get("global") if isinstance(document, dict) else None
        if not isinstance(fields, dict):
            raise UsageError("there is no 'global' object, so this is not SigMF metadata.")
        _check_versions(fields)
        _check_supported(fields)
        if (content := fields.get("rxpipe:content", "samples")) != "samples":
            raise UsageError(f"it holds {content}, not antenna samples. Give a recording as the input.")
        return Metadata(
            sample_type=_sample_type(fields.get("core:datatype")),
            channels=_whole_number(fields, "core:num_channels", default=1, least=1),
            air=_air(fields.get("rxpipe:air", {})),
            has_truth=fields.get("rxpipe:truth") is True,
            captures=_captures(_objects(document, "captures")),
        )
    except UsageError as error:
        raise UsageError(f"{names.meta}: {error}") from None


def _document(names: FileNames) -> Any:
    path = names.meta
    if not os.path.isfile(path):
        if os.path.isdir(names.stem):
            raise UsageError(f"{names.stem} is a folder. Give the .sigmf-meta file of a recording.")
        if os.path.exists(names.stem):
            raise UsageError(f"{names.stem} is not a SigMF recording. Give a .sigmf-meta file with its .sigmf-data.")
        raise UsageError(f"The recording's metadata file {path} does not exist. Check the path.")
    try:
        if path.stat().st_size > _MOST_BYTES:
            raise UsageError(f"{path} is over {_MOST_BYTES >> 20} MiB, too large for metadata. Is it the data file?")
        return json.loads(path.read_bytes())  # from bytes, json finds the encoding and any byte-order mark
    except OSError as error:
        raise UsageError(f"{path} cannot be read: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise UsageError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    except (ValueError, RecursionError) as error:
        raise UsageError(f"{path} is not valid JSON: {error}. Repair it, or record again.") from None


def _check_versions(fields: dict[str, Any]) -> None:
    version = fields.get("core:version", SIGMF_VERSION)
    if _series(version)[0] > _series(SIGMF_VERSION)[0]:
        raise UsageError(f"it is SigMF version {version}, newer than the 1.x that this release reads. Upgrade rxpipe.")
    for extension in _objects(fields, "core:extensions"):
        name, version = extension.get("name"), extension.get("version")
        if name == "rxpipe" and _series(version) > _series(EXTENSION_VERSION):
            raise UsageError(
                f"its rxpipe format version is {version}, newer than the {EXTENSION_VERSION} that this release reads. "
                "Upgrade rxpipe."
            )
        if name != "rxpipe" and extension.get("optional") is False:
            raise UsageError(
                f"it requires the extension {name!r}, which rxpipe does not know. "
                "Mark it optional if the samples can be read without it."
            )


def _series(version: Any) -> tuple[int, int]:
    found = re.match(r"v?([0-9]{1,9})\.([0-9]{1,9})", version) if isinstance(version, str) else None
    if not found:
        raise UsageError(f'{json.dumps(version)} is not a version. Write one such as "1.0.0".')
    return int(found[1]), int(found[2])


def _check_supported(fields: dict[str, Any]) -> None:
    for key in _UNSUPPORTED:
        if fields.get(key):
            raise UsageError(
                f"{key} is not supported. The .sigmf-data file must hold bare samples, "
                "placed in the stream by core:global_index alone."
            )


def _sample_type(datatype: Any) -> SampleType:
    for sample_type in SAMPLE_TYPES:
        if datatype == sample_type.sigmf_name:
            return sample_type
    known = " or ".join(sample_type.sigmf_name for sample_type in SAMPLE_TYPES)
    if datatype is None:
        raise UsageError(f"core:datatype is missing. Set it to the samples' type, {known}.")
    raise UsageError(f"core:datatype {json.dumps(datatype)} is not supported. Convert the samples to {known}.")


def _air(table: Any) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise UsageError('rxpipe:air must be an object of [air] keys, such as {"users": 8}.')
    keys = [field.name for field in dataclasses.fields(Air)]
    for key in table:
        if key not in keys:
            raise UsageError(f"rxpipe:air has the unknown key {key!r}. {suggestion(key, keys)}")
    return {key: _without_point(value) for key, value in table.items()}


def _captures(entries: list[dict[str, Any]]) -> list[Capture]:
    captures: list[Capture] = []
    previous = 0
    for number, entry in enumerate(entries):
        _check_supported(entry)
        in_file = _whole_number(entry, "core:sample_start")
        in_stream = _whole_number(entry, "core:global_index", default=in_file)
        if in_file < previous:
            raise UsageError(f"capture {number} starts before the one ahead of it. Sort them by core:sample_start.")
        previous = in_file
        if captures and captures[-1].in_file == in_file:
            captures.pop()  # it holds no samples
        expected = captures[-1].in_stream + in_file - captures[-1].in_file if captures else -1
        if in_stream < expected:
            raise UsageError(
                f"capture {number} goes back in the stream, to sample {in_stream} from {expected}. "
                f"Give it a core:global_index of at least {expected}."
            )
        if in_stream > expected:
            captures.append(Capture(in_file, in_stream))
    return captures or [Capture(0, 0)]


def _objects(fields: dict[str, Any], key: str) -> list[dict[str, Any]]:
    entries = fields.get(key, [])
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise UsageError(f"{key} must be a list of objects.")
    return entries


def _whole_number(fields: dict[str, Any], key: str, default: int | None = None, least: int = 0) -> int:
    value = _without_point(fields.get(key, default))
    if type(value) is not int or not least <= value <= _MOST_INDEX:
        found = json.dumps(value) if key in fields else "missing"
        raise UsageError(f"{key} is {found}, but must be a whole number from {least} to 2^56.")
    return value


def _without_point(value: Any) -> Any:
    """JSON has one kind of number, so 4.0 is 4. Beyond 2^53 digits may have been lost, and it stays a float."""
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 2**53 else value
