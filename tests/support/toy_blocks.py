"""Blocks that misbehave on purpose."""

import gc
import os
import signal
import time

from rxpipe import Block
from rxpipe.blocks.messages import Estimates, Filters, Frames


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
