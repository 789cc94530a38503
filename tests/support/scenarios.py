"""The scenarios of docs/generator.md for training in bins, and a way to run blocks on them by hand."""

import dataclasses

import numpy as np

from reference.simulated import by_block, generate, powers
from rxpipe import Air, Setup, Span
from rxpipe.blocks.frontend.transform import BatchTransform
from rxpipe.blocks.messages import Frames

RAYLEIGH = {"spacing_m": 50, "rice_db": -100, "antenna_correlation": False}
SHORT_AIR = Air(
    radios=32, antennas=2, users=5, subcarriers=10, block_subcarriers=1, block_slots=6, training="gst",
    data_symbols=3, pilot_share=0.5, modulation="qpsk",
)  # fmt: skip
SHORT = {**RAYLEIGH, "area_m": 1000, "power_control": 0}
LONG = {**RAYLEIGH, "area_m": 500, "power_control": 1, "snr_reference": "total"}


def changed(air, **keys):
    return dataclasses.replace(air, **keys)


def assignments(air, traffic):
    tables = {"air": air.table(), "traffic": traffic}
    return [f"{name}.{key}={str(value).lower()}" for name, table in tables.items() for key, value in table.items()]


def started(block, air, **setup):
    block.start(Setup(air, **setup))
    return block


class Drop:
    """One placing of users, with its frames as bins."""

    def __init__(self, air, frames, **traffic):
        self.air, (self.samples, truths) = air, generate(air, frames, **traffic)
        self.truths = truths
        self.bins = started(BatchTransform(), air).process(Frames(Span(0, frames), self.samples))
        self.snr, self.sent, self.channels = powers(truths[0]), by_block(truths, "sent"), by_block(truths, "channels")

    def batches(self, frames=None):
        step, span = frames or self.air.batch_frames, self.bins.span
        return [self.bins.during(span.part(at, min(at + step, span.end))) for at in range(0, span.end, step)]


def of_kind(kind, results):
    return [message for result in results for message in result if isinstance(message, kind)]


def wrong_bits(symbols, sent, points):
    return int(np.bitwise_count(abs(symbols[..., None] - points).argmin(axis=-1) ^ sent).sum())
