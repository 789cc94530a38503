"""A checked flowgraph as plain data: every block instance, its worker, and every edge."""

from collections import Counter
from typing import Any

import msgspec
from msgspec.structs import replace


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
    learns: bool = False  # whether it has a state to save
    definition: str = ""  # the file and line of a user's own block
    held: bool = False  # whether its class exists in the supervisor's process alone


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
    monitored: bool = False  # whether sinks leave glimpses in their meters, for the live view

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
        every, slow = self.run["placement"] == "processes", self.run["placement"] == "auto" and self.realtime
        staying = {node.worker for node in self.nodes if node.held or not (every or (slow and node.slow))}
        return [worker for worker in self.workers() if worker not in staying]
