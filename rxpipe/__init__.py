"""A streaming uplink receiver for cell-free massive MIMO. These names are the Python API and the block API."""

import importlib
from typing import TYPE_CHECKING, Any

from .air import Air
from .block import Block, Setup, Sink, Source
from .errors import RunError, UsageError
from .message import Exchange, Message, Span
from .settings import setting

if TYPE_CHECKING:
    from .receiver import Receiver, make_block
    from .run import Batch, Run

__all__ = [
    "Air", "Batch", "Block", "Exchange", "Message", "Receiver", "Run", "RunError", "Setup", "Sink", "Source", "Span",
    "UsageError", "make_block", "setting",
]  # fmt: skip

# Every block imports this package, and only these names need the runtime.
_LATE = {"Batch": "run", "Run": "run", "Receiver": "receiver", "make_block": "receiver"}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _LATE:
            raise AttributeError(f"module 'rxpipe' has no attribute {name!r}")
        return getattr(importlib.import_module(f".{_LATE[name]}", __name__), name)

    def __dir__() -> list[str]:
        return __all__
