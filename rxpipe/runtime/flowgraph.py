"""Flowgraph files: reading them, and overriding their keys."""

import dataclasses
import importlib.resources
import json
import os
import re
import tomllib
from pathlib import Path
from typing import Any, Literal

from ..errors import UsageError, suggestion
from ..settings import Settings, check_plain, setting
from .wiring import block_names

VERSION = 1
SHARED_TABLES = ("air", "traffic", "run")

_MOST_BYTES = 2**24  # room for the values of the largest stated waveform
_ENDLESS_KEY = re.compile(r"(?:\.[^.,=\n]++){200}")  # tomllib's memory grows with the square of a key's parts
_SLIPS = {
    "[“”„‘’]": "That line has typographic quotes. Use straight ones.",
    "[\u00a0\u202f\u200b\ufeff]": "That line has a no-break or invisible space. Type it again.",
    "[−–]": "That line has a typographic minus or dash. Use a hyphen.",
    r'"[^"]*\\': "In double quotes a backslash starts an escape. Put a path in single quotes.",
    r"=\s*-?\d+,\d+\s*(#|$)": "Write a number with a decimal point, and no comma.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r"=\s*(?!true|false)\d*-?[A-Za-z]": "Put text in quotes.",
}


class RunSettings(Settings):
    """The `[run]` table."""

    placement: Literal["auto", "threads", "processes"] = setting(
        "auto", "What the workers are. Auto is threads, but in real time the slow path gets a process."
    )
    bands: int = setting(1, "Parts to split the band into, each with a worker of its own.", least=1, most=256)
    cluster: str | None = setting(None, "The HOST:PORT of a Ray cluster for the radios or bands, or 'local'.")
    groups: int | None = setting(None, "Actors that share the radios or bands. Unset, one for each node.", least=1)
    max_delay: float = setting(
        0.1, "Seconds that a frame may wait in real time before it is dropped.", above=0, most=60
    )
    restarts: int = setting(3, "How often in five minutes a worker's process is restarted in real time.", least=0)
    stuck_seconds: float = setting(10.0, "Seconds in one call after which a block is reported.", above=0)
    load_state: str | None = setting(None, "A file of learnt statistics to start from.")
    save_state: str | None = setting(None, "A file to save the learnt statistics to. It may be the same.")
    save_seconds: float = setting(10.0, "Seconds between saves while the stream runs.", least=0.01, most=10**6)
    force: bool = setting(False, "Whether save_state may replace a file that is not a saved state.")


class _Heading(Settings):
    version: int
    connect: list[str]
    description: str = ""


@dataclasses.dataclass
class Flowgraph:
    """A flowgraph as written. `overrides` holds what `set` was given, which beats the file and the input."""

    name: str
    connect: list[str]
    tables: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)
    description: str = ""
    folder: Path = Path()
    overrides: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)
    muted: bool = False  # whether sinks that write files or sockets do nothing instead
    presets: dict[str, dict[str, dict[str, Any]]] = dataclasses.field(default_factory=dict)

    def set(self, assignment: str) -> None:
        """Takes `table.key=value`, or `preset=name`. A value that is not TOML is taken for a string."""
        path, equals, text = (part.strip() for part in assignment.partition("="))
        table, _, key = path.partition(".")
        if not (equals and text and ((table and key) or path == "preset")):
            raise UsageError(f"Cannot read '--set {assignment}'. Write TABLE.KEY=VALUE, such as air.users=16.")
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            value = text
        check_plain(value, f"--set {path}")
        self.assign(path, value)

    def assign(self, path: str, value: Any) -> None:
        table, _, key = str(path).partition(".")
        if path == "preset":
            self._use_preset(str(value))
        elif table and key:
            self.overrides.setdefault(table, {})[key] = value
        else:
            raise UsageError(f"Cannot read the key '{path}'. Write TABLE.KEY, such as air.users.")

    def _use_preset(self, name: str) -> None:
        if name not in self.presets:
            fix = suggestion(name, self.presets) if self.presets else "Leave it out."
            raise UsageError(f"The flowgraph {self.name} has no preset '{name}'. {fix}")
        for table, keys in self.presets[name].items():
            self.tables[table] = self.tables.get(table, {}) | keys

    def drop_state(self, command: str) -> None:
        """For commands that make runs of their own, which must leave a receiver's saved state alone."""
        for key in "load_state", "save_state":
            if key in self.overrides.get("run", {}):
                raise UsageError(f"run.{key} is for 'rxpipe run', and does nothing in '{command}'. Leave it out.")
            self.tables.get("run", {}).pop(key, None)

    def table(self, name: str) -> dict[str, Any]:
        return self.tables.get(name, {}) | self.overrides.get(name, {})


def bundled_flowgraphs() -> dict[str, Path]:
    files = (Path(str(file)) for file in importlib.resources.files("rxpipe.flowgraphs").iterdir())
    return {file.stem: file for file in sorted(files, key=lambda file: file.stem) if file.suffix == ".toml"}


def load_flowgraph(name: str) -> Flowgraph:
    """From a TOML file, or a bundled one by its name."""
    bundled = bundled_flowgraphs()
    path = bundled.get(name, Path(os.path.expanduser(name)))
    if not path.is_file():
        raise UsageError(f"'{name}' is neither a file nor a bundled flowgraph. {suggestion(path.stem, bundled)}")
    check_plain(document := _read(path), str(path))
    if isinstance(version := document.get("version"), int) and version != VERSION:
        raise UsageError(f"{path} has version {version}, but this rxpipe reads version {VERSION}. Upgrade rxpipe.")
    if version is None:
        raise UsageError(f"{path} states no version. Start it with the line: version = {VERSION}")
    tables = {key: value for key, value in document.items() if isinstance(value, dict)}
    for key, table in tables.items():
        if "connect" in table and "connect" not in document:
            raise UsageError(f"{path} has 'connect' inside [{key}]. Move it above the first table.")
    try:
        heading = _Heading.from_table("", {key: value for key, value in document.items() if key not in tables})
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from None
    presets = {} if "preset" in block_names(heading.connect) else tables.pop("preset", {})
    for preset, keys in presets.items():
        if not (isinstance(keys, dict) and all(isinstance(table, dict) for table in keys.values())):
            raise UsageError(f"{path} has a preset '{preset}' that is not made of keys such as air.users = 16. Fix it.")
    return Flowgraph(path.stem, heading.connect, tables, heading.description, path.parent, presets=presets)


def _too_deep(path: Path) -> UsageError:
    return UsageError(f"{path} has keys or values nested beyond the limit. Flatten them.")


def _read(path: Path) -> dict[str, Any]:
    try:
        if path.stat().st_size > _MOST_BYTES:
            raise UsageError(f"{path} is over the limit of {_MOST_BYTES >> 20} MiB for a flowgraph. Is it a recording?")
        raw = path.read_bytes()
        # A flowgraph starts in ASCII as JSON does, so the same rule finds UTF-16 with or without a byte-order mark.
        text = re.sub("\r\n?", "\n", raw.decode(json.detect_encoding(raw)))
        if _ENDLESS_KEY.search(text):
            raise _too_deep(path)
        return tomllib.loads(text)
    except RecursionError:
        raise _too_deep(path) from None
    except OSError as error:
        raise UsageError(f"Cannot read {path}: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise UsageError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    except ValueError as error:
        raise UsageError(f"{path} is not valid TOML: {error}.{_likely_cause(text, str(error))}") from None


def _likely_cause(text: str, error: str) -> str:
    number = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(number[1]) - 1 if number else -1]
    return next((f" {fix}" for pattern, fix in _SLIPS.items() if re.search(pattern, line)), "")
