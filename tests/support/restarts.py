"""Blocks for comparing receivers on the same later frames, which no saved state has seen."""

import dataclasses

import numpy as np

from rxpipe import Block
from rxpipe.blocks.messages import Estimates, Slots
from rxpipe.blocks.sinks.scorer import Scorer
from rxpipe.blocks.sources.generator import Generator
from support.runs import run


class LateGenerator(Generator):
    first_frame: int = 0
    gain: float = 1.0

    def stream(self):
        for message in super().stream():
            if isinstance(message, Slots):
                if message.span.first >= self.first_frame * self.air.block_slots:
                    yield dataclasses.replace(message, samples=message.samples * np.float32(self.gain))
            elif message is None or message.span.first >= self.first_frame:
                yield message


class LateScorer(Scorer):
    first_frame: int = 0

    def process(self, estimates, **others):
        if estimates.span.first >= self.first_frame:
            super().process(estimates, **others)


class Counts(Block):
    """A user's block with a state: the frames that it has ever seen."""

    fail_at: int | None = None
    spoil: bool = False

    inputs = {"estimates": Estimates}
    outputs = {"estimates": Estimates}

    def prepare(self):
        self.frames = 0

    def process(self, estimates):
        self.frames += estimates.span.count
        if self.fail_at is not None and self.frames >= self.fail_at:
            raise RuntimeError("as told")
        return estimates

    def save_state(self):
        return {"frames": self.frames, "level": np.nan if self.spoil and self.frames else 1.0}

    def load_state(self, state):
        self.frames = int(state["frames"])

    def report(self):
        return {"frames_ever": self.frames}


def rate_of_later_frames(name, *keys, first, count, start=None, gain=1.0):
    """The sum rate of `count` frames from `first`, in a run that starts there or at `start`."""
    source = f"source.first_frame={first if start is None else start}", f"source.gain={gain}"
    scorer = f"scorer.first_frame={first}", "scorer.warmup_blocks=0"
    blocks = f"source.block={__file__}:LateGenerator", f"scorer.block={__file__}:LateScorer"
    return run(name, *keys, *source, *scorer, *blocks, frames=first + count)["sum_rate"]


def rates_after_restart(path, name, keys, first, count):
    run(name, *keys, f"run.save_state={path}", frames=first)
    return {
        "cold": rate_of_later_frames(name, *keys, first=first, count=count),
        "loaded": rate_of_later_frames(name, *keys, f"run.load_state={path}", first=first, count=count),
        "settled": rate_of_later_frames(name, *keys, first=first, count=count, start=0),
    }
