"""Tables of typed, documented and checked settings."""

import dataclasses
import functools
import json
import math
import re
import typing
from collections.abc import Mapping
from typing import Any, Literal, Self, dataclass_transform

import msgspec

from .errors import UsageError, suggestion

_MOST_DEPTH, _MOST_BITS = 32, 128


def setting(
    default: Any, doc: str, *, least: float | None = None, above: float | None = None, most: float | None = None
) -> Any:
    """Declares a setting. The bounds apply to numbers."""
    metadata = {"doc": doc, "least": least, "above": above, "most": most}
    if isinstance(default, list | dict):
        return dataclasses.field(default_factory=default.copy, metadata=metadata)
    return dataclasses.field(default=default, metadata=metadata)


class SettingError(UsageError):
    """Its message starts with the setting's key, so that the name of the table can go in front."""


@dataclass_transform(kw_only_default=True)
@dataclasses.dataclass(kw_only=True)
class Settings:
    """Subclasses are dataclasses whose values are checked against their annotations."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(cls, kw_only=True)

    def __post_init__(self) -> None:
        cls: type = type(self)
        for field in dataclasses.fields(self):
            value = _converted(field.name, getattr(self, field.name), _hints(cls)[field.name])
            _check_bounds(field.name, value, field.metadata)
            setattr(self, field.name, value)

    @classmethod
    def from_table(cls, name: str, table: Mapping[str, Any]) -> Self:
        """`name` is the table's, for messages; it is empty at the top of a file."""
        prefix = name and f"{name}."
        fields = {field.name: field for field in dataclasses.fields(cls)}
        for key in sorted(table.keys() - fields.keys()):
            raise UsageError(f"There is no key '{prefix}{key}'. {suggestion(key, fields)}")
        for key, field in fields.items():
            if key not in table and field.default is field.default_factory is dataclasses.MISSING:
                raise UsageError(f"{prefix}{key} has no default. Give it a value.")
        try:
            return cls(**table)
        except SettingError as error:
            raise UsageError(f"{prefix}{error}") from None

    def table(self) -> dict[str, Any]:
        """The settings that are set, as plain values."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {key: msgspec.to_builtins(value) for key, value in values.items() if value is not None}


@functools.cache
def _hints(cls: type) -> dict[str, Any]:
    return typing.get_type_hints(cls)


def choices_of(cls: type, key: str) -> tuple[str, ...]:
    hint = _hints(cls)[key]
    return typing.get_args(hint) if typing.get_origin(hint) is Literal else ()


def as_written(value: Any) -> str:
    return json.dumps(value, default=str, ensure_ascii=False)


def check_plain(value: Any, where: str, depth: int = 0) -> None:
    """Refuses what a file may hold but no setting can, and what could not even be shown in a message."""
    if depth > _MOST_DEPTH:
        raise UsageError(f"{where} has values nested more than {_MOST_DEPTH} deep, which is the limit. Flatten them.")
    if isinstance(value, int) and value.bit_length() > _MOST_BITS:
        raise UsageError(f"{where} holds a whole number beyond 2^{_MOST_BITS}, which is the limit. Correct it.")
    if isinstance(value, list | dict):
        for each in value.values() if isinstance(value, dict) else value:
            check_plain(each, where, depth + 1)


def _letters(name: str) -> str:
    return re.sub(r"[\s_\-\u2010-\u2015]", "", name).casefold()


def _converted(key: str, value: Any, hint: Any) -> Any:
    if isinstance(value, str) and typing.get_origin(hint) is Literal:  # as people write it: 16-QAM is 16qam
        alike = [choice for choice in typing.get_args(hint) if _letters(str(choice)) == _letters(value)]
        value = alike[0] if len(alike) == 1 else value
    try:
        return msgspec.convert(value, hint)
    except msgspec.ValidationError as error:
        if typing.get_origin(hint) is Literal:
            fix = suggestion(str(value), map(str, typing.get_args(hint)))
        else:
            fix = f"{error}.".replace("`", "").replace(" | null", "").replace("$", key)
        raise SettingError(f"{key} cannot be {as_written(value)}. {fix}") from None


def _check_bounds(key: str, value: Any, bounds: Mapping[str, Any]) -> None:
    if not isinstance(value, int | float):
        return
    least, above, most = bounds.get("least"), bounds.get("above"), bounds.get("most")
    if isinstance(value, float) and not math.isfinite(value):
        needed = "a finite number"
    elif least is not None and value < least:
        needed = f"at least {least}"
    elif above is not None and value <= above:
        needed = f"more than {above}"
    elif most is not None and value > most:
        needed = f"at most {most}"
    else:
        return
    raise SettingError(f"{key} is {value}, but must be {needed}.")
