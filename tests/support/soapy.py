"""A bench of test devices (tests/soapy/driver.cpp) that play known samples."""

import contextlib
import time

import numpy as np

from rxpipe import Air, Setup
from rxpipe.blocks.sources.soapy import SoapySource

SMALL = {"radios": 2, "antennas": 2, "users": 2, "subcarriers": 24}
AIR = Air(**SMALL)  # 336,000 samples a second


def address(**arguments):
    return "soapy://driver=rxtest," + ",".join(f"{key}={value}" for key, value in arguments.items())


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


class Bench:
    def __init__(self, folder):
        self.folder = folder
        values = np.random.default_rng(1).integers(-(2**15), 2**15, (10007, 4, 2), np.int16)
        self.played = {"CS16": values, "CF32": values.astype(np.float32).view(np.complex64)[..., 0]}
        for name, samples in self.played.items():
            samples.tofile(folder / name)

    def device(self, name="a", type="CS16", **arguments):
        usual = {"file": self.folder / type, "width": 4, "channels": 4, "log": self.folder / f"{name}.log"}
        return address(type=type, **usual | arguments)

    def pair(self, first=None, second=None):
        return [self.device("a", channels=2, **first or {}), self.device("b", channels=2, first=2, **second or {})]

    def calls(self, name="a"):
        log = self.folder / f"{name}.log"
        return log.read_text().splitlines() if log.exists() else []

    def matches(self, messages, type="CS16", channels=slice(None), ahead=0):
        """Whether each sample is the one that was played at its number."""
        played = self.played[type][:, channels]
        return bool(messages) and all(
            each.samples.dtype == played.dtype
            and np.array_equal(each.samples, played[(np.arange(each.span.first, each.span.end) + ahead) % len(played)])
            for each in messages
        )


@contextlib.contextmanager
def opened(address, air=AIR, max_delay=60, **settings):
    """Nothing times out or is late on a busy machine, unless a test asks for it."""
    source = SoapySource(address=address, **{"timeout": 120, "start_delay": 0.02} | settings)
    source.start(Setup(air, realtime=True, max_delay=max_delay))
    try:
        yield source
    finally:
        source.close()


def take(stream, end):
    """The messages until one reaches that sample."""
    messages = []
    for message in filter(None, stream):
        messages.append(message)
        if message.span.end >= end:
            return messages


def gaps(messages):
    """Each as its first sample and its length."""
    ends = [0, *(each.span.end for each in messages)]
    return [(end, each.span.first - end) for end, each in zip(ends, messages, strict=False) if each.span.first != end]
