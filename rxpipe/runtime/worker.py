"""One thread, on which some blocks take turns."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable, Iterator

import zmq

from ..block import Setup, Sink, Source
from ..errors import RunError, UsageError, describe
from .runner import Runner, Steps
from .state import Keeper

log = logging.getLogger("rxpipe")

_POLL_MILLISECONDS = 50


class Signals:
    """What the workers of a process and their supervisor tell each other."""

    def __init__(self) -> None:
        self.go = threading.Event()  # while it is clear, workers leave their edges alone
        self.stopping = threading.Event()  # the source ends its stream
        self.closing = threading.Event()  # workers leave, finished or not
        self.news = threading.Event()  # a worker is ready, is done or has failed
        self.failures: list[UsageError | RunError] = []


class Worker(threading.Thread):
    """A pass takes a message through all its blocks while the samples are in the cache. Then the source has a turn."""

    def __init__(
        self, name: str, runners: list[Runner], setup_of: Callable[[str], Setup], signals: Signals, keeper: Keeper
    ) -> None:
        super().__init__(name=name, daemon=True)
        self.ready = False
        self.paused = True
        self._turns = 0
        self.finished_at: float | None = None
        self._runners, self._setup_of, self._signals = runners, setup_of, signals
        self._current, self._keeper = runners[0], keeper

    @property
    def place(self) -> tuple[str, int]:
        """The block whose turn it is, and a count that stands still only while that block is in one call."""
        return self._current.name, self._turns

    def run(self) -> None:
        started = []
        with self._reporting():
            for runner in self._runners:
                self._current = runner
                self._start(runner)
                started.append(runner)
            self._keeper.restore(self._runners)
            self.ready = True
            self._signals.news.set()
            while not self._signals.closing.is_set() and any(r.meter.state != "done" for r in self._runners):
                self.paused = True
                self._signals.go.wait()
                self.paused = False
                self._take_turns()
            self._keeper.keep_last()
        for self._current in started:
            with self._reporting():
                self._current.block.close()
        self.finished_at = time.monotonic()
        self._signals.news.set()

    def _start(self, runner: Runner) -> None:
        runner.block.start(self._setup_of(runner.name))
        if isinstance(runner.block, Source):
            runner.meter.expected_frames = runner.block.expected_frames()
            runner.meter.paced = runner.block.paced
        elif isinstance(runner.block, Sink) and (kept := runner.block.blocks_kept()) is not None:
            runner.meter.blocks = kept  # the last process wrote on after its last count

    @contextlib.contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:  # also a block's sys.exit()
            log.debug("Block '%s' failed.", self._current.name, exc_info=True)
            runner = self._current
            cause = describe(error, type(runner.block).__module__)
            if runner.definition and ", line " not in cause:  # as when `process` takes other names than the ports'
                cause += f" ({runner.definition})"
            unexpected = RunError(f"Block '{runner.name}' failed: {cause}{runner.suspects}")
            self._signals.failures.append(error if isinstance(error, UsageError | RunError) else unexpected)
            self._signals.news.set()

    def _take_turns(self) -> None:
        sources = {runner: runner.steps() for runner in self._runners if isinstance(runner.block, Source)}
        others = {runner: runner.steps() for runner in self._runners if runner not in sources}
        while (sources or others) and self._signals.go.is_set() and not self._signals.closing.is_set():
            self._turns += 1
            waits: list[tuple[zmq.Socket, int]] = []
            if not self._pass(others, waits) and not self._pass(sources, waits):
                self._rest(waits)
            if time.monotonic() >= self._keeper.due:
                self._keeper.keep()

    def _rest(self, waits: list[tuple[zmq.Socket, int]]) -> None:
        if not waits:
            time.sleep(_POLL_MILLISECONDS / 1e3)  # a deadlock, which the supervisor will report
        else:
            zmq.zmq_poll(waits, _POLL_MILLISECONDS)

    def _pass(self, active: dict[Runner, Steps[None]], waits: list[tuple[zmq.Socket, int]]) -> bool:
        """Gives each a turn. Returns whether any got on."""
        moved = False
        for self._current, steps in list(active.items()):
            if (inlet := self._current.starved_on) and inlet.handover is not None and not inlet.handover:
                waits += inlet.wait
                continue
            moves = self._current.moves
            try:
                if wait := next(steps):
                    waits += wait
            except StopIteration:
                del active[self._current]
                moved = True
            moved = moved or self._current.moves != moves
        return moved
