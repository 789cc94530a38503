"""The key that a sweep varies, and its values."""

import dataclasses
import re
from typing import Any

from ..errors import UsageError
from ..runtime.flowgraph import Flowgraph

_EXAMPLE = "such as traffic.snr_db=0,10,20"
_TOKEN = re.compile(r""""(?:\\.|[^"\\])*"|'[^']*'|.""", re.DOTALL)


@dataclasses.dataclass(frozen=True)
class Value:
    written: str
    parsed: Any

    @property
    def label(self) -> str:
        return self.parsed if isinstance(self.parsed, str) else self.written

    @property
    def is_number(self) -> bool:
        return type(self.parsed) in (int, float)


@dataclasses.dataclass(frozen=True)
class Axis:
    key: str
    values: list[Value]

    def assignment(self, value: Value) -> str:
        return f"{self.key}={value.written}"


def key_of(assignment: str) -> str:
    return assignment.partition("=")[0].strip()


def table_of(assignment: str) -> str:
    return key_of(assignment).partition(".")[0]


def read_axis(text: str) -> Axis:
    """From `table.key=A,B,C`. Each value is read as `--set` reads it."""
    key, listed = key_of(text), text.partition("=")[2]
    table, _, setting = key.partition(".")
    if not (table and setting and listed.strip()):
        raise UsageError(f"Cannot read '--vary {text}'. Write TABLE.KEY=A,B,C, {_EXAMPLE}.")
    values: list[Value] = []
    for written in _split(listed):
        if not written:
            raise UsageError(f"'--vary {text}' has an empty value. Put one comma between values, {_EXAMPLE}.")
        scratch = Flowgraph("", [])
        scratch.set(f"{key}={written}")
        value = Value(written, scratch.table(table)[setting])
        if any(value.parsed == earlier.parsed for earlier in values):
            raise UsageError(f"'--vary {text}' has the value {written} twice. Give each once.")
        values.append(value)
    return Axis(key, values)


def _split(listed: str) -> list[str]:
    """At the commas outside brackets and quotes."""
    parts, depth = [""], 0
    for token in _TOKEN.findall(listed):
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        if depth < 0 or token in ("'", '"'):
            break
        if token == "," and not depth:
            parts.append("")
        else:
            parts[-1] += token
    else:
        if not depth:
            return [part.strip() for part in parts]
    raise UsageError(f"A bracket or quote has no partner in the values {listed} of --vary. Add it, or remove this one.")
