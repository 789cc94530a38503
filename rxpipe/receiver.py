"""Flowgraphs and blocks from Python."""

import contextlib
import copy
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from .air import Air
from .block import Block, Setup
from .errors import UsageError, suggestion
from .run import Handover, Run
from .runtime.endpoints import replace_block, use_input
from .runtime.flowgraph import Flowgraph, load_flowgraph
from .runtime.planner import make_plan
from .runtime.registry import block_class, held, locate
from .runtime.wiring import block_names

PathName = str | os.PathLike[str]

_SOURCE, _SINK = "rxpipe.blocks.sources.memory:MemorySource", "rxpipe.blocks.sinks.memory:MemorySink"


class Receiver:
    """A flowgraph that can be run any number of times, each time afresh.

    `flowgraph` is a bundled one's name, a TOML file, or a list of connections. `settings` are as for `--set`, such as
    {"air.users": 4}. `blocks` gives the class for any block of the flowgraph, by its name there.
    """

    def __init__(
        self,
        flowgraph: PathName | Sequence[str],
        settings: Mapping[str, Any] | None = None,
        blocks: Mapping[str, type[Block]] | None = None,
    ) -> None:
        if isinstance(flowgraph, str | os.PathLike):
            self._flowgraph = load_flowgraph(os.fspath(flowgraph))
        elif isinstance(flowgraph, Sequence) and all(isinstance(line, str) for line in flowgraph):
            self._flowgraph = Flowgraph("receiver", list(flowgraph))
        else:
            raise UsageError("Give a flowgraph's name, its file, or a list of lines such as 'source -> framer'.")
        for key, value in (settings or {}).items():
            self._flowgraph.assign(key, _plain(value))
        self._blocks, names = dict(blocks or {}), block_names(self._flowgraph.connect)
        for name, cls in self._blocks.items():
            if name not in names:
                raise UsageError(f"The flowgraph has no block '{name}'. {suggestion(name, names)}")
            if not (isinstance(cls, type) and issubclass(cls, Block)):
                raise UsageError(f"Give '{name}' as a subclass of Block, and its settings as {{'{name}.KEY': VALUE}}.")

    @property
    def air(self) -> Air:
        """As the flowgraph and the settings have it. A recording may state its own."""
        return Air.from_table("air", self._flowgraph.table("air"))

    def run(
        self, source: PathName | Iterable[Any] | None = None, *, frames: int | None = None, realtime: bool = False
    ) -> Run:
        """`source` is an array of samples, an iterable of them, or one or several inputs as `--input` takes them.

        Without it, the flowgraph's own source runs. Whatever can be found wrong beforehand raises UsageError here.
        """
        if frames is not None and (type(frames := _plain(frames)) is not int or frames < 1):
            raise UsageError(f"frames is {frames!r}, but must be a whole number above 0.")
        flowgraph = copy.deepcopy(self._flowgraph)
        with contextlib.ExitStack() as classes:
            for name, cls in self._blocks.items():
                flowgraph.assign(f"{name}.block", classes.enter_context(held(cls)))
            inputs: Sequence[Any] = source if isinstance(source, list | tuple) else [source]
            if inputs and all(isinstance(each, str | os.PathLike) for each in inputs):
                use_input(flowgraph, [os.fspath(each) for each in inputs])
            elif source is not None:
                given = classes.enter_context(held(_with(_SOURCE, given=(source,))))
                replace_block(flowgraph, "source", "An array or iterable", {"block": given})
            handover = Handover()
            sink = classes.enter_context(held(_with(_SINK, deliver=staticmethod(handover.deliver))))
            replace_block(flowgraph, "sink", "Receiver.run", {"block": sink})
            return Run(make_plan(flowgraph, realtime, frames), handover, classes.pop_all())


def make_block(name: str, air: Air | None = None, /, **settings: Any) -> Block:
    """A block as a flowgraph names it, ready to be called with its inputs. The default air is the testbed."""
    block = block_class(locate(name, Path())).from_table(name, {key: _plain(value) for key, value in settings.items()})
    block.start(Setup(air or Air()))
    return block


def _with(location: str, **attributes: Any) -> type[Block]:
    base = block_class(location)
    return type(base.__name__, (base,), {"__module__": base.__module__, **attributes})


def _plain(value: Any) -> Any:
    """As a flowgraph file would hold it."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return value.tolist() if hasattr(value, "tolist") else value
