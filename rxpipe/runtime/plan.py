"""A checked flowgraph as plain data: every block instance, its worker, and every edge."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec

from ..air import Air
from ..block import Block, Sink, Source
from ..errors import UsageError, describe, suggestion
from ..message import Message
from .flowgraph import SHARED_TABLES, Flowgraph, RunSettings
from .registry import block_class, locate
from .wiring import Wire, block_names, wire_up

_DEFAULT_BLOCKS = {"source": "generator", "sink": "discard"}


class Node(msgspec.Struct):
    name: str
    location: str
    settings: dict[str, Any]
    worker: str
    slow: bool = False
    source: bool = False
    sink: bool = False
    splits: bool = False
    muted: bool = False  # a sink that is to take its messages and do nothing
    band: tuple[int, int] | None = None


class Edge(msgspec.Struct, frozen=True):
    sender: str
    output: str
    receiver: str
    input: str
    lead: bool  # whether it is the receiver's first input


class Plan(msgspec.Struct):
    """Nodes come senders first. Several edges into one input are the bands, in order."""

    name: str
    air: dict[str, Any]
    run: dict[str, Any]
    nodes: list[Node]
    edges: list[Edge]
    realtime: bool = False
    frames: int | None = None
    files: list[str] = []  # that its blocks read or write
    trace: bool = False  # whether to keep the time of every call, for the profiler

    def node(self, name: str) -> Node:
        return next(node for node in self.nodes if node.name == name)

    def workers(self) -> list[str]:
        return list(dict.fromkeys(node.worker for node in self.nodes))

    def urgent_first(self) -> list[Node]:
        """The fast path to the sinks, and then the blocks that no estimate waits for."""
        urgent = {node.name for node in self.nodes if node.sink}
        for node in reversed(self.nodes):
            if not node.slow and any(edge.sender == node.name and edge.receiver in urgent for edge in self.edges):
                urgent.add(node.name)
        return sorted(self.nodes, key=lambda node: node.name not in urgent)

    def workers_apart(self) -> list[str]:
        """Those in processes of their own. As a thread, the slow path would take the interpreter lock from the fast."""
        if self.run["placement"] == "processes":
            return self.workers()
        needed_at_once = {node.worker for node in self.nodes if not node.slow}
        return [
            w for w in self.workers() if w not in needed_at_once and self.realtime and self.run["placement"] == "auto"
        ]


def make_plan(flowgraph: Flowgraph, realtime: bool = False, frames: int | None = None) -> Plan:
    """Raises UsageError for anything that can be found wrong before data flows."""
    names = block_names(flowgraph.connect)
    _check_tables(flowgraph, names)
    run = RunSettings.from_table("run", flowgraph.table("run"))
    built = {name: _build(flowgraph, name) for name in names}
    nodes, blocks = {name: node for name, (node, _) in built.items()}, {name: b for name, (_, b) in built.items()}
    air = _air(flowgraph, blocks)
    order, wires = wire_up(flowgraph.connect, blocks, air)
    for name in order:
        nodes[name].muted = flowgraph.muted and nodes[name].sink and _has_output(blocks[name])
        if not nodes[name].muted:
            _check_block(name, blocks[name], air)
    files = _checked_files(blocks)
    split = [name for name in order if blocks[name].splits and run.bands > 1]
    for name in split:
        if "worker" in flowgraph.table(name):
            raise UsageError(f"With run.bands, each band of '{name}' has its own worker. Leave {name}.worker out.")
    instances = _instances([nodes[name] for name in order], wires, split, _bands(air, run.bands))
    edges = [
        edge for wire in wires for edge in _edges(wire, next(iter(blocks[wire.receiver].inputs)), instances, split)
    ]
    every = [node for name in order for node in instances[name]]
    return Plan(flowgraph.name, air.table(), run.table(), every, edges, realtime, frames, files)


def _has_output(sink: Block) -> bool:
    return bool(sink.files()) or hasattr(sink, "address")


def _check_tables(flowgraph: Flowgraph, names: list[str]) -> None:
    for name in set(names) & set(SHARED_TABLES):
        raise UsageError(f"A block cannot be named '{name}', as [{name}] has a meaning of its own. Rename it.")
    known = [*SHARED_TABLES, *names]
    for name in flowgraph.tables | flowgraph.overrides:
        if name not in known:
            raise UsageError(f"There is no table or connected block '{name}'. {suggestion(name, known)}")


def _build(flowgraph: Flowgraph, name: str) -> tuple[Node, Block]:
    table = flowgraph.table(name)
    kind, worker = str(table.pop("block", _DEFAULT_BLOCKS.get(name, name))), table.pop("worker", None)
    location = locate(kind, flowgraph.folder)
    cls = block_class(location)
    _check_declarations(name, cls)
    if name == "source" and getattr(cls, "reads_traffic", False):
        table = flowgraph.tables.get("traffic", {}) | table | flowgraph.overrides.get("traffic", {})
        block = cls.from_table("traffic", table)
    elif name == "source" and "traffic" in flowgraph.overrides:
        raise UsageError("The traffic keys set up the generator, but the input is another source. Leave them out.")
    else:
        block = cls.from_table(name, table)
    roles = {"slow": cls.worker == "slow", "source": isinstance(block, Source), "sink": isinstance(block, Sink)}
    return Node(name, location, table, str(worker or cls.worker), splits=cls.splits, band=None, **roles), block


def _check_declarations(name: str, cls: type[Block]) -> None:
    for side in "inputs", "outputs":
        ports = getattr(cls, side)
        if not (
            isinstance(ports, dict) and all(isinstance(k, type) and issubclass(k, Message) for k in ports.values())
        ):
            raise UsageError(f"Block '{name}' must give its {side} as names and classes: {{\"frames\": Frames}}.")


def _air(flowgraph: Flowgraph, blocks: Mapping[str, Block]) -> Air:
    sources = [block for block in blocks.values() if isinstance(block, Source)]
    if len(sources) != 1:
        raise UsageError(f"The flowgraph has {len(sources)} sources. Start it from one, such as 'source -> framer'.")
    return Air.from_table(
        "air", flowgraph.table("air") | sources[0].air_settings() | flowgraph.overrides.get("air", {})
    )


def _check_block(name: str, block: Block, air: Air) -> None:
    try:
        block.check(air)
    except UsageError as error:
        raise UsageError(str(error) if name in _DEFAULT_BLOCKS else f"Block '{name}': {error}") from None
    except Exception as error:
        raise UsageError(f"Block '{name}' failed its check: {describe(error)}") from None


def _checked_files(blocks: Mapping[str, Block]) -> list[str]:
    owners: dict[Any, str] = {}
    for name, block in blocks.items():
        for path in map(Path, block.files()):
            identity = (path.stat().st_dev, path.stat().st_ino) if path.exists() else path.resolve()
            if owners.setdefault(identity, name) != name:
                raise UsageError(f"Both '{owners[identity]}' and '{name}' use {path}. Give the output another name.")
    return [str(path) for block in blocks.values() for path in block.files()]


def _bands(air: Air, count: int) -> list[tuple[int, int]]:
    if count > air.frame_blocks:
        raise UsageError(f"run.bands is {count}, but the band is only {air.frame_blocks} blocks wide. Lower it.")
    return [(band * air.frame_blocks // count, (band + 1) * air.frame_blocks // count) for band in range(count)]


def _instances(
    nodes: list[Node], wires: list[Wire], split: list[str], bands: list[tuple[int, int]]
) -> dict[str, list[Node]]:
    instances, after_split = {}, set(split)
    for node in nodes:
        instances[node.name] = [node]
        if node.name in split:
            instances[node.name] = [
                msgspec.structs.replace(node, name=f"{node.name}[{number}]", worker=f"band {number}", band=band)
                for number, band in enumerate(bands)
            ]
        elif any(wire.receiver == node.name and wire.sender in after_split for wire in wires):
            after_split.add(node.name)
            if node.worker == Block.worker:  # where a paced source may be asleep
                node.worker = "sink"
    return instances


def _edges(wire: Wire, lead: str, instances: dict[str, list[Node]], split: list[str]) -> list[Edge]:
    senders, receivers = instances[wire.sender], instances[wire.receiver]
    if wire.sender in split and wire.receiver in split:
        pairs = list(zip(senders, receivers, strict=True))
    else:
        pairs = [(sender, receiver) for sender in senders for receiver in receivers]
    return [Edge(sender.name, wire.output, receiver.name, wire.input, wire.input == lead) for sender, receiver in pairs]
