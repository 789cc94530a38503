"""Small streams whose every value follows from its place, and ways to drive blocks over them by hand."""

import contextlib
import json
import math
import socket
from pathlib import Path

import numpy as np

from rxpipe import Air, Setup, Span
from rxpipe.blocks.frontend.framer import Framer
from rxpipe.blocks.messages import Bits, Estimates, Frames, Truth
from rxpipe.blocks.sinks.iq_file import IqFile

AIR = Air(radios=2, antennas=2, users=3, subcarriers=4, block_subcarriers=2, block_slots=3, pilot_length=2)
FRAME_STEPS = AIR.block_slots * AIR.subcarriers  # samples per channel


def counting(first, count, *shape):
    """Rows `first` onwards of an array that counts up."""
    size = math.prod(shape)
    return np.arange(first * size, (first + count) * size).reshape(count, *shape)


def slot_samples(first, count, dtype=np.complex64, air=AIR):
    values = counting(first, count, air.subcarriers, air.channels, 2) % 30011 - 15000
    return values.astype(np.int16) if dtype == np.int16 else values.astype(np.float32).view(np.complex64)[..., 0]


def frames(first, count, dtype=np.complex64, air=AIR):
    samples = slot_samples(first * air.block_slots, count * air.block_slots, dtype, air)
    return Frames(Span(first, count), samples.reshape(count, air.block_slots, *samples.shape[1:]))


def truth(first, count):
    """Its statistics change every 16 frames."""
    blocks, era = AIR.frame_blocks, first // 16
    return Truth(
        Span(first, count),
        sent=(counting(first, count, blocks, AIR.data_samples, AIR.users) % 13).astype(np.uint8),
        channels=(counting(first, count, blocks, AIR.users, AIR.channels) * (1 + 2j)).astype(np.complex64),
        active=counting(first, count, blocks, AIR.users) % 5 > 0,
        direct=(counting(era, 1, AIR.users, AIR.channels)[0] * 1j).astype(np.complex64),
        scattered=counting(era, 1, AIR.users, AIR.radios, AIR.antennas, AIR.antennas)[0].astype(np.complex64),
        noise_power=0.5 + era,
        steady_until=16 * (era + 1),
    )


def estimates(first, count, air=AIR):
    symbols = counting(first, count, air.frame_blocks, air.data_samples, air.users) * (1 - 1j)
    variance = counting(first, count, air.frame_blocks, air.users).astype(np.float32)
    variance[..., -1] = np.inf
    return Estimates(Span(first, count), symbols.astype(np.complex64), variance)


def bits(first, count, hard=False):
    values = counting(first, count, AIR.frame_blocks, AIR.users, AIR.data_samples * 4) % 7 - 2.5
    values[:, :, -1] = 0
    values = (values < 0).astype(np.uint8) if hard else values.astype(np.float32)
    return Bits(Span(first, count), values, estimates(first, count).variance)


def assert_true(message):
    for name, expected in vars(truth(message.span.first, message.span.count)).items():
        if name != "span":
            np.testing.assert_array_equal(getattr(message, name), expected, strict=True)


@contextlib.contextmanager
def running(block, setup=None):
    block.start(setup or Setup(AIR))
    try:
        yield block
        block.finish()
    finally:
        block.close()


def record(path, spans, dtype=np.complex64, with_truth=False, force=False):
    with running(IqFile(path=str(path), force=force)) as sink:
        for first, count in spans:
            sink.process(frames=frames(first, count, dtype), truth=truth(first, count) if with_truth else None)
    return str(path)


def receive(source, setup, dtype=np.complex64):
    """The numbers of the frames that a source gives through a framer. Their samples and truth are checked."""
    numbers = []
    with running(source, setup), running(Framer(), setup) as framer:
        for message in source.stream():
            if isinstance(message, Truth):
                assert_true(message)
            elif message is not None:
                for whole in framer.process(slots=message):
                    expected = frames(whole.span.first, whole.span.count, dtype, setup.air).samples
                    np.testing.assert_array_equal(whole.samples, expected, strict=True)
                    numbers += range(whole.span.first, whole.span.end)
    return numbers


def dropped_frames(setup):
    return {cause: blocks / setup.air.frame_blocks for cause, blocks in setup.dropped.items()}


def edit_meta(path, fields=None, captures=None):
    meta = Path(f"{path}.sigmf-meta")
    document = json.loads(meta.read_text())
    document["global"] |= fields or {}
    if captures is not None:
        document["captures"] = captures
    meta.write_text(json.dumps(document))


def free_address(transport, folder):
    if transport == "ipc":
        return f"ipc://{folder}/s"
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{holder.getsockname()[1]}"
