"""SigMF metadata: what we write, and a checked reading of what others wrote."""

import dataclasses
import datetime
import json
import re
from pathlib import Path
from typing import IO, Any, NamedTuple

from rxpipe import Air, UsageError
from rxpipe.errors import suggestion
from rxpipe.settings import check_plain

from .encodings import Encoding, encoding_named
from .names import FileNames
from .samples import SampleType
from .wire import stated_air

SIGMF_VERSION = "1.2.0"
EXTENSION_VERSION = "1.0.0"
ASSIGNMENT_FIELD = "rxpipe:assignment"

_MOST_BYTES = 2**28
_MOST_VALUES, _MOST_CONTAINERS = 2**24, 2**22  # each takes some tens or hundreds of bytes once it is read
_MOST_INDEX = 2**56  # leaves room for block numbers in 64 bits
_CLOCK_ERROR = 1e-4  # between the clock of the time stamps and that of the samples


class Capture(NamedTuple):
    """Where a stretch of samples starts, in samples per channel."""

    in_file: int
    in_stream: int
    skipped_bytes: int = 0  # its own header and those before it
    broken: bool = False  # whether its time shows a gap that no index measures


@dataclasses.dataclass(frozen=True)
class Metadata:
    encoding: Encoding
    channels: int
    air: dict[str, Any]
    has_truth: bool
    captures: list[Capture]  # the first, and each that follows a gap or a header
    sample_rate: float | None
    dataset: str | None  # the data file's name, if it is not the usual one
    trailing_bytes: int
    warnings: list[str]
    to_transmit: bool = False  # a user's own waveform
    assignments: list[tuple[int, Any]] = dataclasses.field(default_factory=list)  # as in `Recorded`


def global_fields(air: Air, content: str, sample_type: SampleType, channels: int, rate: float) -> dict[str, Any]:
    return {
        "core:datatype": sample_type.sigmf_name,
        "core:version": SIGMF_VERSION,
        "core:num_channels": channels,
        "core:sample_rate": float(f"{rate:.15g}"),  # or 3.84e6 comes back from the slot rate as 3840000.0000000005
        "core:recorder": "rxpipe",
        "core:extensions": [{"name": "rxpipe", "version": EXTENSION_VERSION, "optional": True}],
        "rxpipe:content": content,
        "rxpipe:air": stated_air(air) if content == "samples" else air.table(),
    }


def read_metadata(names: FileNames) -> Metadata:
    """The metadata of an IQ recording. Anything that cannot be read as meant raises UsageError."""
    return parse_metadata(read_document(names.meta), names.meta)


def parse_metadata(document: Any, path: Path) -> Metadata:
    try:
        fields = document.get("global") if isinstance(document, dict) else None
        if not isinstance(fields, dict):
            raise UsageError("there is no 'global' object, so this is not SigMF metadata.")
        _check_versions(fields)
        if fields.get("core:metadata_only"):
            raise UsageError("it comes without samples (core:metadata_only). Give a recording that has them.")
        if (content := fields.get("rxpipe:content", "samples")) not in ("samples", "waveform"):
            raise UsageError(f"it holds {content}, not antenna samples. Give a recording as the input.")
        stated = fields.get("core:sample_rate")
        rate = float(stated) if isinstance(stated, int | float) and 0 < stated < 1e15 else None
        unusable = f"{path}: core:sample_rate is {json.dumps(stated)}, not a number above 0. The rate of [air] is used."
        captures, assignments = _captures(
            _objects(document, "captures"), _whole_number(fields, "core:offset", default=0), rate
        )
        return Metadata(
            encoding=_encoding(fields.get("core:datatype")),
            channels=_whole_number(fields, "core:num_channels", default=1, least=1),
            air=_air(fields.get("rxpipe:air", {})),
            has_truth=fields.get("rxpipe:truth") is True,
            captures=captures,
            sample_rate=rate,
            dataset=_dataset(fields.get("core:dataset")),
            trailing_bytes=_whole_number(fields, "core:trailing_bytes", default=0),
            warnings=[unusable] if rate is None and stated is not None else [],
            to_transmit=content == "waveform",
            assignments=assignments,
        )
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from None
    except RecursionError:
        raise UsageError(f"{path} has values that are nested too deeply. Repair it, or record again.") from None


def read_document(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            return load_document(file, path.stat().st_size, path)
    except OSError as error:
        raise UsageError(f"{path} cannot be read: {error.strerror}.") from None


def load_document(file: IO[bytes], size: int, path: Path) -> Any:
    if size > _MOST_BYTES:
        raise UsageError(f"{path} is over {_MOST_BYTES >> 20} MiB, too large for metadata. Is it the data file?")
    text = file.read(size)
    if text.count(b",") > _MOST_VALUES or text.count(b"{") + text.count(b"[") > _MOST_CONTAINERS:
        raise UsageError(
            f"{path} is beyond the limit of {_MOST_VALUES:,} values, or of {_MOST_CONTAINERS:,} objects and lists. "
            "Take its annotations out."
        )
    try:
        return json.loads(text)  # from bytes, json finds the encoding and any byte-order mark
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


def _encoding(datatype: Any) -> Encoding:
    if datatype is None:
        raise UsageError("core:datatype is missing. Set it to the samples' type, such as cf32_le or ci16_le.")
    if isinstance(datatype, str) and (encoding := encoding_named(datatype)):
        return encoding
    if isinstance(datatype, str) and encoding_named(as_pairs := re.sub("^r", "c", datatype)):
        raise UsageError(
            f'core:datatype "{datatype}" is real-valued, but a receiver needs I and Q. If its channels are I and Q '
            f"in turn, set core:datatype to {as_pairs} and halve core:num_channels."
        )
    raise UsageError(f"core:datatype {json.dumps(datatype)} is not a SigMF type. Set one such as cf32_le or ci16_le.")


def _dataset(name: Any) -> str | None:
    if name is not None and not (isinstance(name, str) and re.fullmatch(r"[^/\\\0]+", name) and name.strip(".")):
        raise UsageError(f"core:dataset is {json.dumps(name)}, but must be the bare name of a file in the same folder.")
    return name


def _air(table: Any) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise UsageError('rxpipe:air must be an object of [air] keys, such as {"users": 8}.')
    keys = [field.name for field in dataclasses.fields(Air)]
    for key in table:
        if key not in keys:
            raise UsageError(f"rxpipe:air has the unknown key {key!r}. {suggestion(key, keys)}")
    check_plain(table, "rxpipe:air")
    return {key: _without_point(value) for key, value in table.items()}


def _captures(
    entries: list[dict[str, Any]], offset: int, rate: float | None
) -> tuple[list[Capture], list[tuple[int, Any]]]:
    starts = [_whole_number(entry, "core:sample_start") for entry in entries]
    # Programs differ on whether core:sample_start counts from the file's start or includes core:offset.
    if offset and starts and starts[0] > offset:
        raise UsageError(
            "core:sample_start may or may not include core:offset. Leave core:offset out, count core:sample_start "
            "from the start of the file, and give the place in the stream as core:global_index."
        )
    origin = offset if starts and starts[0] == offset else 0
    captures: list[Capture] = []
    assignments, skipped = [], 0
    for number, entry in enumerate(entries):
        if number and starts[number] < starts[number - 1]:
            raise UsageError(f"capture {number} starts before the one ahead of it. Sort them by core:sample_start.")
        in_file = starts[number] - origin
        in_stream = _whole_number(entry, "core:global_index", default=in_file + offset)
        skipped += _whole_number(entry, "core:header_bytes", default=0)
        broken = number > 0 and _time_jumps(entries[number - 1], entry, starts[number] - starts[number - 1], rate)
        if captures and captures[-1].in_file == in_file:
            broken |= captures.pop().broken  # it holds no samples
        expected = captures[-1].in_stream + in_file - captures[-1].in_file if captures else -1
        if in_stream < expected:
            raise UsageError(
                f"capture {number} goes back in the stream, to sample {in_stream} from {expected}. "
                f"Give it a core:global_index of at least {expected}."
            )
        if in_stream > expected or broken or skipped > captures[-1].skipped_bytes:
            captures.append(Capture(in_file, in_stream, skipped, broken and bool(captures)))
        if ASSIGNMENT_FIELD in entry:
            assignments.append((in_stream, entry[ASSIGNMENT_FIELD]))
    return captures or [Capture(0, offset)], assignments


def _time_jumps(before: dict[str, Any], entry: dict[str, Any], samples: int, rate: float | None) -> bool:
    """Whether a capture without an index starts later than the samples before it account for."""
    if "core:global_index" in entry or not rate:
        return False
    try:
        texts = [before["core:datetime"], entry["core:datetime"]]
        elapsed = (
            datetime.datetime.fromisoformat(texts[1]) - datetime.datetime.fromisoformat(texts[0])
        ).total_seconds()
    except (KeyError, TypeError, ValueError):
        return False
    digits = max(len(found[1]) if (found := re.search(r"\.([0-9]{1,6})", text)) else 0 for text in texts)
    return elapsed > (samples + 1) / rate * (1 + _CLOCK_ERROR) + 10**-digits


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
