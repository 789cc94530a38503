"""Multiplies a flowgraph's blocks and wires by its bands and radios."""

from msgspec.structs import replace

from ..air import Air
from ..block import Block
from ..errors import UsageError
from .plan import Edge, Node
from .wiring import Wire

RADIO_WORKER = "radio"  # stands for one worker for each radio


def bands_of(air: Air, count: int) -> list[tuple[int, int]]:
    if count > air.frame_blocks:
        raise UsageError(f"run.bands is {count}, but the band is only {air.frame_blocks} blocks wide. Lower it.")
    return [(band * air.frame_blocks // count, (band + 1) * air.frame_blocks // count) for band in range(count)]


def instances_of(
    nodes: list[Node], wires: list[Wire], split: list[str], bands: list[tuple[int, int]], radios: int
) -> dict[str, list[Node]]:
    on_radios = {node.name for node in nodes if node.per_radio and node.worker == RADIO_WORKER and not node.slow}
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
    worker = own if node.worker == RADIO_WORKER else node.worker
    return replace(node, name=f"{node.name}[radio {radio}]", worker=worker, radio=radio)


def edges_of(wire: Wire, taker: Block, instances: dict[str, list[Node]], fronthaul: bool) -> list[Edge]:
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
