"""Finds blocks by name, ours as anybody else's."""

import functools
import importlib
import importlib.metadata
import importlib.util
import sys
from pathlib import Path
from types import ModuleType

from ..block import Block
from ..errors import UsageError, describe, suggestion


@functools.cache
def installed_blocks() -> dict[str, str]:
    """Names, and where each class is."""
    return {entry.name: entry.value for entry in importlib.metadata.entry_points(group="rxpipe.blocks")}


def locate(name: str, folder: Path) -> str:
    """`module:Class` or `/path/file.py:Class`, which means the same in any process."""
    module, colon, attribute = name.rpartition(":")
    if colon:
        return f"{(folder / module).resolve()}:{attribute}" if module.endswith(".py") else name
    if name not in installed_blocks():
        raise UsageError(f"There is no block '{name}'. {suggestion(name, installed_blocks())}")
    return installed_blocks()[name]


def block_class(location: str) -> type[Block]:
    where, _, attribute = location.rpartition(":")
    if where.endswith(".py") and not Path(where).is_file():
        raise UsageError(f"There is no file {where}. A block's path starts from the flowgraph's folder.")
    try:
        module = _module_at(where) if where.endswith(".py") else importlib.import_module(where)
    except Exception as error:
        raise UsageError(f"Cannot load the block {location}: {describe(error)}") from None
    blocks = {
        name: value for name, value in vars(module).items() if isinstance(value, type) and issubclass(value, Block)
    }
    if attribute not in blocks:
        own = [name for name, value in blocks.items() if value.__module__ == module.__name__]
        raise UsageError(f"{where} has no block '{attribute}'. {suggestion(attribute, own)}")
    return blocks[attribute]


@functools.cache
def _module_at(path: str) -> ModuleType:
    name = f"rxpipe_block_file_{_module_at.cache_info().misses}"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec and spec.loader  # the suffix is .py
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
