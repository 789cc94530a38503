"""Recordings in which radios fail, and what a receiver makes of them."""

from typing import NamedTuple

import numpy as np

from reference.simulated import by_block, generate
from rxpipe import Air
from rxpipe.blocks.modulation import constellation
from support.runs import estimates, run
from support.scenarios import assignments, changed


class Received(NamedTuple):
    summary: dict
    symbols: np.ndarray  # [frame, position, sample, user]
    variance: np.ndarray  # [frame, position, user]
    radios: np.ndarray  # [frame, position, radio]
    sent: np.ndarray

    def rate(self, frames):
        """The sum rate, from each block's SINR."""
        symbols, sent = self.symbols[frames], self.sent[frames]
        gain = (symbols * sent.conj()).sum(axis=2, keepdims=True) / (abs(sent) ** 2).sum(axis=2, keepdims=True)
        signal, error = ((abs(each) ** 2).mean(axis=2) for each in (gain * sent, symbols - gain * sent))
        return np.log2(1 + signal / np.maximum(error, 1e-30)).sum(axis=2).mean()

    def gain(self, frames):
        return (self.symbols[frames] * self.sent[frames].conj()).mean().real / (abs(self.sent[frames]) ** 2).mean()

    def overconfidence_db(self, frames):
        """The median of each block's error over its stated variance."""
        error = (abs(self.symbols[frames] - self.sent[frames]) ** 2).mean(axis=2)
        return 10 * np.log10(np.median(error / self.variance[frames]))


class Scene:
    """`samples` [frame, slot, subcarrier, radio, antenna], and the symbols that were sent."""

    def __init__(self, air: Air, frames, **traffic):
        samples, truths = generate(air, frames, **traffic)
        self.air, self.samples = air, samples.reshape(*samples.shape[:3], air.radios, air.antennas)
        sent = constellation(air.modulation)[by_block(truths, "sent")]
        self.sent = sent.reshape(frames, air.frame_blocks, *sent.shape[1:])

    def received(self, folder, flowgraph, samples, *settings):
        air = changed(self.air, radios=samples.shape[3])
        np.ascontiguousarray(samples).tofile(folder / "in.cf32")
        output = folder / "out"
        summary = run(flowgraph, *assignments(air, {}), *settings, source=folder / "in.cf32", output=output)
        blocks = (-1, air.frame_blocks)
        return Received(
            summary,
            estimates(output).reshape(*blocks, air.data_samples, air.users),
            np.fromfile(f"{output}.variance.f32", "<f4").reshape(*blocks, air.users),
            np.fromfile(f"{output}.radios.u8", np.uint8).reshape(*blocks, air.radios),
            self.sent[: len(samples)],
        )

    def cut(self, radio, frames, value=0):
        samples = self.samples.copy()
        samples[frames, :, :, radio] = value
        return samples

    def never_with(self, radio):
        return np.delete(self.samples, radio, axis=3)
