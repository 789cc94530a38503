"""A checked flowgraph as plain data: every block instance, its worker, and every edge."""

import functools
import logging
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace

from ..air import Air
from ..block import Block, Sink, Source
from ..errors import UsageError, describe, suggestion
from ..message import Message
from ..settings import as_written
from .flowgraph import SHARED_TABLES, Flowgraph, RunSettings
from .radios import air_of_one_radio, check_crossing, check_per_radio, fronthaul_wires
from .registry import block_class, locate
from .wiring import Wire, behind_front_end, block_names, wire_up

_DEFAULT_BLOCKS = {"source": "generator", "sink": "discard"}
_TIMING_KEYS = ("fft_size", "sample_rate")  # a recording unsets them with null
_RADIO_WORKER = "radio"  # stands for one worker for each radio


class Node(msgspec.Struct):
    name: str
    location: str
    settings: dict[str, Any]
    worker: str
    slow: bool = False
    source: bool = False
    front_end: bool = False  # makes slots of the source's samples
    sink: bool = False
    splits: bool = False
    muted: bool = False  # a sink that is to take its messages and do nothing
    band: tuple[int, int] | None = None
    per_radio: str = ""  # the name in the flowgraph, if it has an instance for each radio
    radio: int | None = None
    restartable: bool = True
    exchanges: bool = False
    needs_every_radio: bool = False


class Edge(msgspec.Struct, frozen=True):
    sender: str
    output: str
    receiver: str
    input: str
    lead: bool  # whether it is the receiver's first input
    feedback: bool = False
    fronthaul: bool = False


class Plan(msgspec.Struct):
    """Nodes come senders first. Several edges into one input are the bands or the radios, in order."""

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

    def shown_name(self, node: Node) -> str:
        """One name for all the radios' instances of a block."""
        return f"{node.per_radio} ×{self.air['radios']}" if node.per_radio else node.name

    def merged(self) -> "Plan":
        """For showing, not for running: the radios' instances of a block are one node, and their workers one."""
        names = {node.name: self.shown_name(node) for node in self.nodes}
        nodes: dict[str, Node] = {}
        for node in self.nodes:
            first = nodes.setdefault(names[node.name], replace(node, name=names[node.name]))
            if node.radio == 1 and node.worker != first.worker:
                first.worker = f"{node.worker.removesuffix(' 1')} ×{self.air['radios']}"
        edges = (replace(edge, sender=names[edge.sender], receiver=names[edge.receiver]) for edge in self.edges)
        return replace(self, nodes=list(nodes.values()), edges=list(dict.fromkeys(edges)))

    def workers(self) -> list[str]:
        return list(dict.fromkeys(node.worker for node in self.nodes))

    def urgent_first(self) -> list[Node]:
        """The fast path to the sinks, and then the blocks that no estimate waits for."""
        urgent = {node.name for node in self.nodes if node.sink}
        for node in reversed(self.nodes):
            if not node.slow and any(edge.sender == node.name and edge.receiver in urgent for edge in self.edges):
                urgent.add(node.name)
        return sorted(self.nodes, key=lambda node: node.name not in urgent)

    def peer_sockets(self) -> int:
        """The most that the blocks which exchange may open. On one worker they need none."""
        places = {(node.per_radio, node.worker) for node in self.nodes if node.exchanges}
        return sum(count * (count + 1) for count in Counter(name for name, _ in places).values() if count > 1)

    def placeable(self) -> list[list[str]]:
        """The workers of each radio and of each band."""
        units: dict[object, dict[str, None]] = {}
        for node in (node for node in self.nodes if node.per_radio or node.band):
            units.setdefault((node.radio, node.band), {})[node.worker] = None
        return [list(workers) for workers in units.values()]

    def radios_of(self, workers: list[str]) -> set[int]:
        """The radios that the run can do without while these workers are gone. None, if it has to wait for them."""
        radios = {node.radio for node in self.nodes if node.worker in workers}
        whole = all(node.worker in workers for node in self.nodes if node.radio in radios)
        needed = None in radios or not whole or any(node.needs_every_radio for node in self.nodes)
        return set() if needed else {radio for radio in radios if radio is not None}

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
    _check_names(names)
    run = RunSettings.from_table("run", flowgraph.table("run"))
    built = {name: _build(flowgraph, name) for name in names}
    nodes, blocks = {name: node for name, (node, _) in built.items()}, {name: b for name, (_, b) in built.items()}
    source_name, source = _only_source(blocks)
    air, connect = _air(flowgraph, source), flowgraph.connect
    if (front_end := source.front_end(air)) and front_end not in names:
        node, block = _build(flowgraph, front_end)
        if front_end in block_names(connect := behind_front_end(connect, source_name, front_end, block, blocks)):
            names, nodes[front_end], blocks[front_end] = [*names, front_end], node, block
    if front_end and front_end in nodes:
        nodes[front_end].front_end = True
    _check_tables(flowgraph, names)
    per_radio = {name for name in names if nodes[name].per_radio}
    for name in sorted(per_radio):
        check_per_radio(name, blocks[name], run.bands)
        if run.cluster:
            nodes[name].worker = _RADIO_WORKER
    for name in (name for name in names if blocks[name].exchanges and name not in per_radio):
        raise UsageError(f"Block '{name}' talks to its like at other radios. Set {name}.per_radio = true.")
    airs = {name: air_of_one_radio(air) if name in per_radio else air for name in names}
    order, wires = wire_up(connect, blocks, airs)
    for wire in wires:
        check_crossing(wire, blocks, per_radio)
    for name in order:
        nodes[name].muted = flowgraph.muted and nodes[name].sink and _has_output(blocks[name])
        nodes[name].restartable = nodes[name].muted or blocks[name].can_restart(airs[name])
        gathers = any(wire.receiver == name and wire.sender in per_radio for wire in wires) and name not in per_radio
        nodes[name].needs_every_radio = gathers and not blocks[name].spares_radios
        if not nodes[name].muted:
            _check_block(name, blocks[name], airs[name])
    files = _checked_files(blocks)
    split = [name for name in order if blocks[name].splits and run.bands > 1]
    if run.bands > 1 and not split:
        _warn_once(f"run.bands has no effect, as no block of {flowgraph.name} splits into bands. Leave it out.")
    _check_cluster(flowgraph.name, run, bool(per_radio or split))
    for name in split:
        if "worker" in flowgraph.table(name):
            raise UsageError(f"With run.bands, each band of '{name}' has its own worker. Leave {name}.worker out.")
    instances = _instances([nodes[name] for name in order], wires, split, _bands(air, run.bands), air.radios)
    fronthaul = fronthaul_wires(wires, blocks, per_radio)
    edges = [edge for wire in wires for edge in _edges(wire, blocks[wire.receiver], instances, wire in fronthaul)]
    every = [node for name in order for node in instances[name]]
    return Plan(flowgraph.name, air.table(), run.table(), every, edges, realtime or source.is_live(), frames, files)


@functools.cache  # a profile or a sweep makes many plans
def _warn_once(text: str) -> None:
    logging.getLogger("rxpipe").warning("%s", text)


def _check_cluster(name: str, run: RunSettings, placeable: bool) -> None:
    if run.cluster is None:
        if run.groups:
            raise UsageError("run.groups counts the actors on a cluster. Give --cluster, or leave it out.")
    elif not placeable:
        raise UsageError(
            f"A cluster takes radios or bands, and {name} has neither apart. Set run.bands if it splits, or use a "
            "distributed flowgraph such as ducerc."
        )
    elif run.save_state or run.load_state:
        raise UsageError("A state cannot be saved or loaded on a cluster. Leave one of them out.")
    elif run.placement == "processes":
        raise UsageError("On a cluster, Ray makes the processes. Leave run.placement out, and set run.groups.")


def _has_output(sink: Block) -> bool:
    return bool(sink.files()) or hasattr(sink, "address")


def _check_names(names: list[str]) -> None:
    for name in set(names) & set(SHARED_TABLES):
        raise UsageError(f"A block cannot be named '{name}', as [{name}] has a meaning of its own. Rename it.")


def _check_tables(flowgraph: Flowgraph, names: list[str]) -> None:
    known = [*SHARED_TABLES, *names]
    for name in flowgraph.tables | flowgraph.overrides:
        if name not in known:
            raise UsageError(f"There is no table or connected block '{name}'. {suggestion(name, known)}")


def _build(flowgraph: Flowgraph, name: str) -> tuple[Node, Block]:
    table = flowgraph.table(name)
    kind, worker = str(table.pop("block", _DEFAULT_BLOCKS.get(name, name))), table.pop("worker", None)
    if not isinstance(per_radio := table.pop("per_radio", False), bool):
        raise UsageError(f"{name}.per_radio cannot be {as_written(per_radio)}. Set it to true or false.")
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
    node = Node(
        name, location, table, str(worker or cls.worker), splits=cls.splits, per_radio=name if per_radio else ""
    )
    return replace(node, exchanges=cls.exchanges, **roles), block


def _check_declarations(name: str, cls: type[Block]) -> None:
    for side in "inputs", "outputs":
        ports = getattr(cls, side)
        if not (
            isinstance(ports, dict) and all(isinstance(k, type) and issubclass(k, Message) for k in ports.values())
        ):
            raise UsageError(f"Block '{name}' must give its {side} as names and classes: {{\"frames\": Frames}}.")
    if not (isinstance(cls.gathers, tuple | list) and all(port in cls.inputs for port in cls.gathers)):
        raise UsageError(f"Block '{name}' must give `gathers` as a tuple of its inputs' names: (\"local\",).")


def _only_source(blocks: Mapping[str, Block]) -> tuple[str, Source]:
    sources = [(name, block) for name, block in blocks.items() if isinstance(block, Source)]
    if len(sources) != 1:
        raise UsageError(f"The flowgraph has {len(sources)} sources. Start it from one, such as 'source -> framer'.")
    return sources[0]


def _air(flowgraph: Flowgraph, source: Source) -> Air:
    overrides = flowgraph.overrides.get("air", {})
    merged = flowgraph.table("air") | source.air_settings() | overrides
    table = {key: value for key, value in merged.items() if value is not None or key not in _TIMING_KEYS}
    # Where the user gives the sample rate outright, the input's own word counts no more than its other keys do.
    stated = source.stated_sample_rate() if "fft_size" in table and "sample_rate" not in overrides else None
    if stated is not None and not table.keys() & {"slot_rate", "sample_rate"}:
        table["sample_rate"] = stated
    air = Air.from_table("air", table)
    if stated is not None and not air.has_rate(stated):
        raise UsageError(
            f"The input has {stated:,.0f} samples a second, but [air] makes it {air.stream_rate:,.0f}. Check "
            "air.fft_size and air.cyclic_prefix, and correct air.slot_rate or air.sample_rate. If the input is "
            f"wrong about its rate, add --set air.sample_rate={air.stream_rate:.10g}"
        )
    return air


def _check_block(name: str, block: Block, air: Air) -> None:
    try:
        block.check(air)
        if caveat := block.caveat(air):
            _warn_once(caveat)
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
    nodes: list[Node], wires: list[Wire], split: list[str], bands: list[tuple[int, int]], radios: int
) -> dict[str, list[Node]]:
    on_radios = {node.name for node in nodes if node.per_radio and node.worker == _RADIO_WORKER and not node.slow}
    instances, after_split = {}, set(split) | on_radios
    for node in nodes:
        if any(wire.receiver == node.name and wire.sender in after_split for wire in wires):
            after_split.add(node.name)
            if node.worker == Block.worker:  # where a paced source may be asleep
                node.worker = "sink"
        if node.name in split:
            instances[node.name] = [
                replace(node, name=f"{node.name}[{number}]", worker=f"band {number}", band=band)
                for number, band in enumerate(bands)
            ]
        else:
            instances[node.name] = [_at_radio(node, radio) for radio in range(radios)] if node.per_radio else [node]
    return instances


def _at_radio(node: Node, radio: int) -> Node:
    own = f"slow radio {radio}" if node.slow else f"radio {radio}"  # or the slow path would hold up the fast
    worker = own if node.worker == _RADIO_WORKER else node.worker
    return replace(node, name=f"{node.name}[radio {radio}]", worker=worker, radio=radio)


def _edges(wire: Wire, taker: Block, instances: dict[str, list[Node]], fronthaul: bool) -> list[Edge]:
    senders, receivers = instances[wire.sender], instances[wire.receiver]
    if (senders[0].band and receivers[0].band) or (senders[0].per_radio and receivers[0].per_radio):
        pairs = list(zip(senders, receivers, strict=True))
    else:
        pairs = [(sender, receiver) for sender in senders for receiver in receivers]
    lead, feedback = wire.input == next(iter(taker.inputs)), wire.input in taker.feedback
    return [
        Edge(sender.name, wire.output, receiver.name, wire.input, lead, feedback, fronthaul)
        for sender, receiver in pairs
    ]
