"""The sockets of one process's blocks."""

from collections import deque
from collections.abc import Mapping

import msgspec
import zmq

from ..errors import RunError
from .gathering import Gatherer
from .links import Inlet, Link, Outlet, queue_depth
from .peers import Parcel, Peers, Post
from .plan import Edge, Node, Plan
from .runner import Input, Joiner, Output, Runner

_MOST_SOCKETS = 2**16 - 1


class Wiring(msgspec.Struct):
    """One laying of all edges. They are laid anew whenever a process dies or rejoins."""

    number: int = 0
    lost: list[int] = []  # the radios that are left out
    endpoints: dict[str, str] = {}  # where each process listens


class Switchboard:
    """It listens at once: on `host` if there is one, or else in `folder`. Senders connect when all have done so."""

    def __init__(
        self, plan: Plan, runners: Mapping[str, Runner], wiring: Wiring, folder: str, host: str | None
    ) -> None:
        self._plan, self._runners, self._wiring, self._folder, self._host = plan, runners, wiring, folder, host
        self._nodes = {node.name: node for node in plan.nodes if node.radio not in wiring.lost}
        self._joiners = {worker: Joiner() for worker in plan.workers()}
        self._unconnected: dict[str, Outlet] = {}
        self._inboxes: dict[str, Link] = {}
        self.endpoints: dict[str, str] = {}
        self._context = zmq.Context()
        self._context.set(zmq.MAX_SOCKETS, min(2 * len(plan.edges) + plan.peer_sockets() + 1, _MOST_SOCKETS))
        for number, edge in enumerate(plan.edges):
            if edge.sender in self._nodes and edge.receiver in self._nodes:
                self._open(edge, str(number))
        for name, runner in runners.items():
            runner.lost = tuple(wiring.lost)
            if runner.block.exchanges and name in self._nodes:
                runner.peers = self._peers(self._nodes[name])

    def connect(self, endpoints: dict[str, str]) -> None:
        self.endpoints = endpoints
        for key, outlet in self._unconnected.items():
            outlet.socket.connect(endpoints[key])

    def close(self) -> None:
        self._context.destroy()

    def _inlet(self, link: Link, key: str) -> Inlet:
        if link.handover is not None:
            return Inlet(self._context, link)
        address = f"tcp://{self._host}:*" if self._host else f"ipc://{self._folder}/{self._wiring.number}-{key}"
        inlet = Inlet(self._context, link._replace(address=address))
        self.endpoints[key] = inlet.socket.getsockopt_string(zmq.LAST_ENDPOINT)
        return inlet

    def _open(self, edge: Edge, key: str) -> None:
        plan, sender, receiver = self._plan, self._runners.get(edge.sender), self._runners.get(edge.receiver)
        if not (sender or receiver):
            return
        start, end = self._nodes[edge.sender], self._nodes[edge.receiver]
        kind = receiver.block.inputs[edge.input] if receiver else self._runners[edge.sender].block.outputs[edge.output]
        link = Link("", queue_depth(plan, edge), kind)
        if sender and receiver:
            one_thread = start.worker == end.worker
            bare = one_thread and bool(start.per_radio or end.per_radio)
            link = link._replace(address=f"inproc://{key}", handover=deque(), one_thread=one_thread, bare=bare)
        newest = plan.realtime and start.slow and not end.slow and not edge.lead
        if receiver:
            bands = receiver.inputs.setdefault(edge.input, Input([], newest, self._joiners[end.worker])).bands
            if start.per_radio and not end.per_radio and not bands:
                bands.append(Gatherer(f"{end.name}.{edge.input}", skips=plan.realtime and (start.slow or end.slow)))
            (bands[0].inlets if bands and isinstance(bands[0], Gatherer) else bands).append(self._inlet(link, key))
        if sender:
            outlet = Outlet(self._context, link)
            if not receiver:
                self._unconnected[key] = outlet
            lossy = plan.realtime and end.slow and not start.slow and edge.lead
            radio = None if start.per_radio else end.radio
            output = Output(edge.output, outlet, lossy, radio, edge.fronthaul, newest)
            sender.outputs[sender.block.outputs[edge.output]].append(output)

    def _peers(self, node: Node) -> Peers:
        """Parcels from other threads and from other processes come by an inlet each."""
        family = {each.radio: each for each in self._nodes.values() if each.per_radio == node.per_radio}
        near = [each for each in family.values() if each.name in self._runners]
        key, links = self._key_of(node), []
        if any(each.worker != node.worker for each in near):
            links.append(self._inboxes.setdefault(node.name, Link(f"inproc://{key}", 0, Parcel, deque())))
        if len(near) < len(family):
            links.append(Link("", 0, Parcel))

        def way_to(radio: int) -> Post:
            if (other := family.get(radio)) is None:
                raise RunError(f"Block '{node.name}' sends to radio {radio}, which is absent or does not exist.")
            if other.worker == node.worker and (peers := self._runners[other.name].peers):
                return peers.accept
            link = self._inboxes.get(other.name) or Link(self.endpoints[self._key_of(other)], 0, Parcel)
            return Outlet(self._context, link).offer

        return Peers(node.name, [self._inlet(link, key) for link in links], way_to)

    def _key_of(self, node: Node) -> str:
        return f"p{self._plan.nodes.index(node)}"
