"""From the `connect` lines of a flowgraph to checked edges between ports."""

import graphlib
import itertools
from collections.abc import Mapping
from typing import NamedTuple

from ..air import Air
from ..block import Block, Sink, Source
from ..errors import UsageError, suggestion
from ..message import Message


class Wire(NamedTuple):
    sender: str
    output: str
    receiver: str
    input: str


def arrows(connect: list[str]) -> list[tuple[str, str]]:
    """The two ends of every arrow, each `block` or `block.port`."""
    found: list[tuple[str, str]] = []
    for line in connect:
        ends = [end.strip() for end in line.split("->")]
        if len(ends) < 2 or not all(ends):
            raise UsageError(f"Cannot read the connection '{line}'. Write it as 'first -> second -> third'.")
        found += itertools.pairwise(ends)
    return found


def block_names(connect: list[str]) -> list[str]:
    return list(dict.fromkeys(end.partition(".")[0] for arrow in arrows(connect) for end in arrow))


def behind_front_end(
    connect: list[str], source: str, name: str, front_end: Block, blocks: Mapping[str, Block]
) -> list[str]:
    """The connections, with a front end between the source and each block that takes what the front end makes."""
    made, lines = set(front_end.outputs.values()), []
    for start, end in arrows(connect):
        taken = set(blocks[end.partition(".")[0]].inputs.values())
        inserted = (
            start.partition(".")[0] == source and made & taken and start.partition(".")[2] in ("", *front_end.outputs)
        )
        lines.append(f"{source} -> {name} -> {end}" if inserted else f"{start} -> {end}")
    return lines


def wire_up(connect: list[str], blocks: Mapping[str, Block], airs: Mapping[str, Air]) -> tuple[list[str], list[Wire]]:
    """The blocks that take part, senders first, and their wires. An arrow joins all ports of equal kind."""
    empty = [arrow for arrow in arrows(connect) if _has_nothing_to_observe(*arrow, blocks)]
    idle = {end for _, end in empty if not _can_spare_the_source(end, connect, blocks, airs[end])}
    joins = [arrow for arrow in arrows(connect) if arrow not in empty and arrow[1].partition(".")[0] not in idle]
    wires = list(dict.fromkeys(wire for arrow in joins for wire in _wires_of(*arrow, blocks)))
    blocks = {name: block for name, block in blocks.items() if name not in idle}
    for name, block in blocks.items():
        _check_ports(name, block, wires, airs[name])
    order = _senders_first(blocks, wires)
    return _without_absent(order, blocks, wires, airs)


def _observes(block: Block) -> bool:
    """Whether the stream is the same without it, as without a scorer."""
    return not block.outputs and not isinstance(block, Sink)


def _has_nothing_to_observe(start: str, end: str, blocks: Mapping[str, Block]) -> bool:
    source, block = blocks.get(start), blocks.get(end)
    if not (isinstance(source, Source) and block and _observes(block)):
        return False
    return not set(source.outputs.values()) & set(block.inputs.values())


def _can_spare_the_source(name: str, connect: list[str], blocks: Mapping[str, Block], air: Air) -> bool:
    """Whether the other blocks that feed an observer send all that it needs."""
    senders = [blocks[start.partition(".")[0]] for start, end in arrows(connect) if end.partition(".")[0] == name]
    sent = {kind for sender in senders for kind in sender.outputs.values()}
    (_, lead), *sides = blocks[name].inputs.items() or [("", Message)]
    return lead in sent and all(kind in sent or blocks[name].can_spare(port, air) for port, kind in sides)


def _ports(end: str, side: str, ports: dict[str, type[Message]]) -> dict[str, type[Message]]:
    name, dot, port = end.partition(".")
    if dot and port not in ports:
        raise UsageError(f"Block '{name}' has no {side} '{port}'. {suggestion(port, ports)}")
    return {port: ports[port]} if dot else ports


def _kinds(ports: dict[str, type[Message]]) -> str:
    return " or ".join(kind.__name__ for kind in ports.values()) or "nothing"


def _wires_of(start: str, end: str, blocks: Mapping[str, Block]) -> list[Wire]:
    sender, receiver = start.partition(".")[0], end.partition(".")[0]
    outputs, inputs = _ports(start, "output", blocks[sender].outputs), _ports(end, "input", blocks[receiver].inputs)
    wires = [Wire(sender, out, receiver, into) for out in outputs for into in inputs if outputs[out] is inputs[into]]
    if not wires:
        raise UsageError(
            f"Cannot connect '{start} -> {end}': the first sends {_kinds(outputs)}, and the second takes "
            f"{_kinds(inputs)}. Join ports of one kind; 'rxpipe list' shows each block's."
        )
    if len({wire.output for wire in wires}) < len(wires):
        raise UsageError(f"'{start} -> {end}' fits several inputs. Name one, such as '{receiver}.{wires[0].input}'.")
    return wires


def _check_ports(name: str, block: Block, wires: list[Wire], air: Air) -> None:
    if not isinstance(block, Source) and not (block.inputs and hasattr(block, "process")):
        raise UsageError(f"Block '{name}' needs `inputs` and a `process` method, or has to be a Source.")
    if len(set(block.outputs.values())) < len(block.outputs):
        raise UsageError(f"Block '{name}' has two outputs of one kind. Give each a kind of message of its own.")
    for number, (port, kind) in enumerate(block.inputs.items()):
        senders = [wire.sender for wire in wires if (wire.receiver, wire.input) == (name, port)]
        if len(senders) > 1:
            raise UsageError(f"Input '{name}.{port}' is fed by both '{senders[0]}' and '{senders[1]}'. Remove one.")
        if not senders and (number == 0 or not block.can_spare(port, air)):
            raise UsageError(f"Input '{name}.{port}' is not connected. Connect a block that sends {kind.__name__}.")
    used = {wire.output for wire in wires if wire.sender == name}
    for port, kind in block.outputs.items():
        if port not in used and port not in block.optional and not isinstance(block, Source):
            raise UsageError(f"Output '{name}.{port}' is not connected. Connect a block that takes {kind.__name__}.")


def _senders_first(blocks: Mapping[str, Block], wires: list[Wire]) -> list[str]:
    forward = [wire for wire in wires if wire.input not in blocks[wire.receiver].feedback]
    senders = {name: [wire.sender for wire in forward if wire.receiver == name] for name in blocks}
    try:
        return list(graphlib.TopologicalSorter(senders).static_order())
    except graphlib.CycleError as error:
        raise UsageError(f"The flowgraph has a loop: {' -> '.join(error.args[1])}. Remove one arrow.") from None


def _without_absent(
    order: list[str], blocks: Mapping[str, Block], wires: list[Wire], airs: Mapping[str, Air]
) -> tuple[list[str], list[Wire]]:
    """Drops wires that would carry nothing of use, and observers, such as scorers, that cannot do without them."""
    absent = [w for w in wires if isinstance(source := blocks[w.sender], Source) and not source.offers(w.output)]
    idle = set()
    for wire in absent:
        block = blocks[wire.receiver]
        if block.can_spare(wire.input, airs[wire.receiver]):
            continue
        if not _observes(block):
            raise UsageError(
                f"Block '{wire.receiver}' needs the {wire.output}, which this input does not hold. "
                "Use the generator, or a recording made by 'rxpipe generate'."
            )
        idle.add(wire.receiver)
    present = [w for w in wires if w not in absent and w.receiver not in idle]
    kept = [w for w in present if blocks[w.receiver].uses(w.input, airs[w.receiver])]
    return [name for name in order if name not in idle], kept
