"""Blocks that misbehave on purpose, and a toy of a distributed receiver."""

import ctypes
import gc
import os
import signal
import time
import zlib

import numpy as np

from rxpipe import Block, Message, setting
from rxpipe.blocks.messages import Estimates, Filters, Frames
from rxpipe.blocks.subspace.learner import SubspaceLearner


class Relay(Block):
    inputs = {"estimates": Estimates}
    outputs = {"estimates": Estimates}

    def process(self, estimates):
        return estimates


class Fails(Relay):
    when: str = "process"

    def _reach(self, stage):
        if stage == self.when:
            raise ZeroDivisionError(f"in {stage}")

    def prepare(self):
        self._reach("prepare")

    def process(self, estimates):
        if estimates.span.first > 0:
            self._reach("process")
        return estimates

    def finish(self):
        self._reach("finish")

    def close(self):
        self._reach("close")


class Dawdles(Relay):
    frame_seconds: float = 0.002

    def process(self, estimates):
        time.sleep(self.frame_seconds * estimates.span.count)
        return estimates


class Dies(Relay):
    def process(self, estimates):
        os.kill(os.getpid(), signal.SIGKILL)


class DiesOnce(Relay):
    """Its process dies at one frame of the stream, and its successor lives."""

    frame: int = 0

    def process(self, estimates):
        if estimates.span.end > self.frame and self.setup.began_at is None:
            os.kill(os.getpid(), signal.SIGKILL)
        return estimates


class HoldsTheInterpreter(Relay):
    """Sticks in a call that lets no other thread of its process run."""

    path: str = ""

    def process(self, estimates):
        with open(self.path + "~", "w") as file:
            file.write(str(os.getpid()))
        os.rename(self.path + "~", self.path)
        ctypes.PyDLL(None).sleep(600)


class DiesSlowly(Dies):
    outputs = {}
    worker = "slow"


class Waits(Relay):
    path: str = ""

    def process(self, estimates):
        while not os.path.exists(self.path):
            time.sleep(0.01)
        return estimates


class GivesArray(Relay):
    def process(self, estimates):
        return estimates.symbols


class Announces(Relay):
    """Touches a file once the stream flows, and then sticks if told to."""

    path: str = ""
    stick: bool = False

    def process(self, estimates):
        if estimates.span.first >= 16 and not os.path.exists(self.path):
            with open(self.path + "~", "w") as file:
                file.write(str(os.getpid()))
            os.rename(self.path + "~", self.path)
            time.sleep(600 * self.stick)
        return estimates


class Swallows(Block):
    inputs = {"frames": Frames}
    outputs = {"frames": Frames}

    def process(self, frames):
        return None


class WatchesCollector(Relay):
    """Reports how many objects a garbage collection during the stream would have to visit."""

    def prepare(self):
        self._most = 0

    def process(self, estimates):
        self._most = max(self._most, len(gc.get_objects()))
        return estimates

    def report(self):
        return {"collectable": self._most, "frozen": gc.get_freeze_count()}


class HoldsFilters(Block):
    """Passes the first filters on, and then sticks until a file appears."""

    path: str = ""

    inputs = {"filters": Filters}
    outputs = {"filters": Filters}
    worker = "slow"

    def process(self, filters):
        if hasattr(self, "passed_one"):
            while not os.path.exists(self.path):
                time.sleep(0.01)
        self.passed_one = True
        return filters


class Withholds(Relay):
    def process(self, estimates):
        return estimates if estimates.span.first % 16 else None


class LosesUsers(Relay):
    def process(self, estimates):
        return Estimates(estimates.span, estimates.symbols[..., :4], estimates.variance)


class ReportsASet(Relay):
    def report(self):
        return {"seen": {1j}}


class ListsPorts(Relay):
    inputs = [Estimates]


class WatchesSlowly(Block):
    inputs = {"estimates": Estimates}
    worker = "slow"

    def process(self, estimates):
        assert estimates.symbols.shape[:2] == (estimates.span.count, self.air.frame_blocks)
        time.sleep(0.02)


class Local(Message):
    values: np.ndarray  # complex64 [frame, position, antenna]
    radio: int | None

    per_block = ("values",)


class Answer(Message):
    total: np.ndarray  # complex64 [3]


class Share(Answer):
    def at_radio(self, radio, air):
        return Share(self.span, self.total[:1])


class Listens(Block):
    """Sends each block's first sample plus the last answer, and reports what it was given."""

    skips_at: list[int] = setting([], "The radios that send nothing for frame `skipped`.")
    skipped: int = 8
    counts_skipped: bool = False
    frame_seconds: float = 0.0

    inputs = {"frames": Frames, "answer": Answer}
    outputs = {"local": Local}
    optional = ("answer",)
    feedback = {"answer": "local"}

    def check(self, air):
        self._checked_radios = air.radios

    def prepare(self):
        self._checksum, self._answered = 0, []

    def process(self, frames, answer):
        self._checksum = zlib.crc32(frames.samples, self._checksum)  # which refuses an array with gaps
        time.sleep(self.frame_seconds * frames.span.count)
        if self.setup.radio in self.skips_at and frames.span.first == self.skipped:
            self.setup.dropped["late"] += self.counts_skipped * frames.span.count * self.air.frame_blocks
            return None
        values = frames.samples[:, 0, :: self.air.block_subcarriers]
        values = (values if values.ndim == 3 else values[..., 0]).astype(np.complex64)
        if answer:
            self._answered.append(answer.span.first)
            values += answer.total[0]
        return Local(frames.span, values, self.setup.radio)

    def report(self):
        air = [self._checked_radios, self.air.radios, self.air.batch_frames]
        return {"checksum": self._checksum, "air": air, "answered": self._answered, "process": os.getpid()}


class ListensForShares(Listens):
    inputs = {"frames": Frames, "answer": Share}


class Passes(Block):
    inputs = {"local": Local}
    outputs = {"local": Local}

    def process(self, local):
        assert local.radio == self.setup.radio
        return local


class PassesSlowly(Passes):
    """The radios are unequally slow, so in real time they miss different messages."""

    worker = "slow"

    def process(self, local):
        time.sleep(0.003 * self.setup.radio)
        return local


def _in_order(parts, air):
    assert [part.radio for part in parts] in ([None], list(range(air.radios)))
    assert len({(part.span.first, part.span.count) for part in parts}) == 1
    return np.concatenate([part.values for part in parts], axis=2)


class Fuses(Block):
    """Its first symbols in a block are the radios' values, side by side."""

    inputs = {"local": Local}
    outputs = {"estimates": Estimates}
    gathers = ("local",)

    def process(self, local):
        values = _in_order(local, self.air)
        symbols = np.zeros((*values.shape[:2], self.air.data_samples * self.air.users), np.complex64)
        symbols[..., : values.shape[2]] = values
        symbols = symbols.reshape(*values.shape[:2], -1, self.air.users)
        return Estimates(local[0].span, symbols, np.ones(symbols[:, :, 0].shape, np.float32))


class FusesAside(Fuses):
    inputs = {"frames": Frames, "local": Local}

    def process(self, frames, local):
        assert local[0].span[:2] == frames.span[:2]
        return super().process(local)


class FrameByFrame(Block):
    inputs = {"frames": Frames}
    outputs = {"frames": Frames}

    def process(self, frames):
        for frame in range(frames.span.first, frames.span.end):
            yield frames.during(frames.span.part(frame, frame + 1))


class Answers(Block):
    inputs = {"local": Local}
    outputs = {"answer": Answer}
    gathers = ("local",)

    def process(self, local):
        return self.outputs["answer"](local[0].span, np.full(3, _in_order(local, self.air).mean()))


class AnswersInShares(Answers):
    outputs = {"answer": Share}


class AnswersSlowly(Answers):
    worker = "slow"

    def process(self, local):
        time.sleep(0.004)
        return super().process(local)


class WatchesRadios(Block):
    inputs = {"local": Local}
    gathers = ("local",)

    def process(self, local):
        _in_order(local, self.air)


class WatchesNewest(Block):
    inputs = {"frames": Frames, "local": Local}
    gathers = ("local",)

    def prepare(self):
        self._seen = set()

    def process(self, frames, local):
        _in_order(local, self.air)
        self._seen.add(local[0].span.first)

    def report(self):
        return {"sets_seen": len(self._seen)}


class GathersAString(Fuses):
    gathers = "local"


class HangingLearner(SubspaceLearner):
    path: str = ""
    calls = 0

    def process(self, soundings):
        self.calls += 1
        while self.calls > 1 and not os.path.exists(self.path):
            self.hung = True
            time.sleep(0.01)
        return super().process(soundings)

    def report(self):
        return {"hung": hasattr(self, "hung")}


class MarksTheEnd(Relay):
    path: str = ""

    def process(self, estimates):
        if estimates.span.end == self.setup.frames:
            open(self.path, "w").close()
        return estimates
