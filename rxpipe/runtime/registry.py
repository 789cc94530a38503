"""Finds blocks by name, ours as anybody else's."""

import contextlib
import functools
import importlib
import importlib.metadata
import importlib.util
import itertools
import sys
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

from ..block import Block
from ..errors import UsageError, describe, suggestion

_HELD = "<held "
_held: dict[str, type[Block]] = {}
_numbers = itertools.count()


@contextlib.contextmanager
def held(cls: type[Block]) -> Iterator[str]:
    """A location for a class that may exist in this process alone, as one from a notebook does."""
    _held[location := f"{_HELD}{next(_numbers)}>:{cls.__name__}"] = cls
    try:
        yield location
    finally:
        del _held[location]


def is_held(location: str) -> bool:
    return location.startswith(_HELD)


@functools.cache
def installed_blocks() -> dict[str, str]:
    """Names, and where each class is."""
    return {entry.name: entry.value for entry in importlib.metadata.entry_points(group="rxpipe.blocks")}


def locate(name: str, folder: Path) -> str:
    """`module:Class` or `/path/file.py:Class`, which means the same in any process."""
    module, colon, attribute = name.rpartition(":")
    if colon:
        return f"{(folder / Path(module).expanduser()).resolve()}:{attribute}" if module.endswith(".py") else name
    if name.endswith(".py"):
        raise UsageError(f"The block '{name}' names a file, but no class in it. Write '{name}:ClassName'.")
    if name not in installed_blocks():
        raise UsageError(f"There is no block '{name}'. {suggestion(name, installed_blocks())}")
    return installed_blocks()[name]


def block_class(location: str) -> type[Block]:
    if location in _held:
        return _held[location]
    where, _, attribute = location.rpartition(":")
    if where.endswith(".py") and not Path(where).is_file():
        raise UsageError(
            f"There is no file {where}. A block's path starts from the flowgraph's folder, or with --set from here."
        )
    try:
        module = _module_at(where) if where.endswith(".py") else importlib.import_module(where)
    except Exception as error:
        raise UsageError(f"Cannot load the block {location}: {describe(error, where)}") from None
    blocks = {
        name: value for name, value in vars(module).items() if isinstance(value, type) and issubclass(value, Block)
    }
    if attribute not in blocks:
        own = [name for name, value in blocks.items() if value.__module__ == module.__name__]
        raise UsageError(f"{where} has no block '{attribute}'. {suggestion(attribute, own)}")
    return blocks[attribute]


def definition_of(cls: type[Block]) -> str:
    """Where a user's own block makes its messages. It is empty for one of ours."""
    code = getattr(getattr(cls, "stream", None) or getattr(cls, "process", None), "__code__", None)
    if code is None or cls.__module__.startswith("rxpipe."):
        return ""
    return f"{code.co_filename}, line {code.co_firstlineno}"


@functools.cache
def _module_at(path: str) -> ModuleType:
    name = f"rxpipe_block_file_{_module_at.cache_info().misses}"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec and spec.loader  # the suffix is .py
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
