"""A streaming uplink receiver for cell-free massive MIMO. These names are the block API."""

from .air import Air
from .block import Block, Setup, Sink, Source
from .errors import UsageError
from .message import Exchange, Message, Span
from .settings import setting

__all__ = ["Air", "Block", "Exchange", "Message", "Setup", "Sink", "Source", "Span", "UsageError", "setting"]
