"""The rules for blocks that run once for each radio."""

import dataclasses
from collections.abc import Mapping

from ..air import Air
from ..block import Block, Sink, Source
from ..errors import UsageError
from ..message import Message
from .wiring import Wire


def air_of_one_radio(air: Air) -> Air:
    own = dataclasses.replace(air, radios=1)
    own.batch_frames = air.batch_frames  # the stream is batched for all radios together
    return own


def check_per_radio(name: str, block: Block, bands: int) -> None:
    if isinstance(block, Source | Sink):
        raise UsageError(f"A source or a sink serves all radios at once. Leave {name}.per_radio out.")
    if block.splits and bands > 1:
        raise UsageError(f"Block '{name}' cannot be split by both radio and band. Set run.bands=1.")
    if files := block.files():
        raise UsageError(f"The radios would all use {files[0]}. Leave {name}.per_radio out.")


def check_crossing(wire: Wire, blocks: Mapping[str, Block], per_radio: set[str]) -> None:
    sender, output, receiver, port = wire
    if sender in per_radio and receiver not in per_radio and port not in blocks[receiver].gathers:
        raise UsageError(
            f"Block '{sender}' runs for each radio, but input '{receiver}.{port}' takes one message for all. "
            f'Set {receiver}.per_radio = true, or put a block between them that has gathers = ("{port}",).'
        )
    if receiver in per_radio and sender not in per_radio:
        kind = blocks[sender].outputs[output]
        if isinstance(blocks[sender], Source):
            raise UsageError(
                f"Block '{receiver}' runs for each radio, so the source cannot feed it its {output}. "
                f"Feed it from a central framer, or leave {receiver}.per_radio out."
            )
        if kind.at_radio is Message.cannot_be_cut:
            raise UsageError(
                f"Block '{receiver}' runs for each radio, but the {kind.__name__} from '{sender}' hold every "
                f"radio's antennas. Set {sender}.per_radio = true, or leave {receiver}.per_radio out."
            )


def fronthaul_wires(wires: list[Wire], blocks: Mapping[str, Block], per_radio: set[str]) -> set[Wire]:
    """Those between radios and the centre, less the air and what only observers need."""
    sinks = {name for name, block in blocks.items() if isinstance(block, Sink)}
    needed = _reached(sinks, [(wire.receiver, wire.sender) for wire in wires])
    after_radios = _reached(per_radio, [(wire.sender, wire.receiver) for wire in wires])

    def is_air(wire: Wire) -> bool:
        kind = blocks[wire.sender].outputs[wire.output]
        return kind.at_radio is not Message.at_radio and wire.sender not in after_radios

    crossing = (wire for wire in wires if (wire.sender in per_radio) != (wire.receiver in per_radio))
    return {wire for wire in crossing if wire.receiver in needed and not is_air(wire)}


def _reached(names: set[str], steps: list[tuple[str, str]]) -> set[str]:
    while more := {end for start, end in steps if start in names} - names:
        names = names | more
    return names
