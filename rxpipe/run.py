"""A run that Python code iterates over. Its supervisor is a thread, and the caller's own pace holds the stream back."""

import contextlib
import math
import queue
import threading
import time
import weakref
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from .errors import RunError
from .runtime.outcome import Outcome
from .runtime.plan import Plan
from .runtime.supervisor import run_plan

_QUEUED = 4
_POLL_SECONDS = 0.05
_PATIENCE_SECONDS = 2.0  # for an iterator or a block that does not come back from its call


class Batch(NamedTuple):
    """Delivered coherence blocks, one to a row. A dropped block has none."""

    blocks: NDArray[np.int64]  # their numbers in the stream
    symbols: NDArray[np.complex64]  # [block, data sample, user]
    variance: NDArray[np.float32]  # [block, user]; infinite where nothing is known
    radios: NDArray[np.uint8]  # [block, radio], 1 where the radio took part


class _Abandoned(Exception):
    pass


class Handover:
    """What the run's threads share with the caller's. It does not refer to the `Run`, which ends when it is let go."""

    def __init__(self) -> None:
        self.batches: queue.Queue[Batch] = queue.Queue(_QUEUED)
        self.thread: threading.Thread | None = None
        self.summary: dict[str, Any] | None = None
        self.failure: BaseException | None = None
        self.closed_at = math.inf

    def deliver(self, *arrays: NDArray[Any]) -> None:
        while self.closed_at == math.inf:
            with contextlib.suppress(queue.Full):
                return self.batches.put(Batch(*arrays), timeout=_POLL_SECONDS)

    def supervise(self, plan: Plan) -> None:
        try:
            self.summary = run_plan(plan, self._watch).summary()
        except _Abandoned:
            pass
        except BaseException as error:
            self.failure = error

    def close(self, classes: contextlib.ExitStack) -> None:
        self.closed_at = time.monotonic()
        with classes:
            if self.thread and self.thread is not threading.current_thread():
                self.thread.join()

    def _watch(self, _: Outcome) -> bool:
        if time.monotonic() > self.closed_at + _PATIENCE_SECONDS:
            raise _Abandoned
        return self.closed_at < math.inf


class Run:
    """An iterator of `Batch`. The stream starts with the first, and stops when the run is closed or let go."""

    def __init__(self, plan: Plan, handover: Handover, classes: contextlib.ExitStack) -> None:
        self._plan, self._handover = plan, handover
        self._finalize = weakref.finalize(self, handover.close, classes)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Batch:
        handover = self._handover
        if not self._finalize.alive:
            raise StopIteration
        if handover.thread is None:
            handover.thread = threading.Thread(target=handover.supervise, args=(self._plan,), daemon=True)
            handover.thread.start()
        try:
            while handover.thread.is_alive() or not handover.batches.empty():
                with contextlib.suppress(queue.Empty):
                    return handover.batches.get(timeout=_POLL_SECONDS)
        except KeyboardInterrupt:  # a notebook keeps the traceback, and with it this run
            self._finalize()
            raise
        self.close()
        raise StopIteration

    def collect(self) -> Batch:
        """All batches that are left, as one."""
        air = Outcome(self._plan).air
        none = Batch(
            np.zeros(0, np.int64),
            np.zeros((0, air.data_samples, air.users), np.complex64),
            np.zeros((0, air.users), np.float32),
            np.zeros((0, air.radios), np.uint8),
        )
        return Batch(*map(np.concatenate, zip(none, *self, strict=True)))

    @property
    def summary(self) -> dict[str, Any]:
        """What `rxpipe run --json` prints. Asking for it runs the stream to its end, and discards what is left."""
        for _ in self:
            pass
        if self._handover.summary is None:
            raise RunError("The run has no summary, as it failed, never began or had to be abandoned.")
        return self._handover.summary

    def close(self) -> None:
        """Ends the stream, and raises the run's failure if it has one."""
        self._finalize()
        failure, self._handover.failure = self._handover.failure, None
        if failure:
            raise failure.with_traceback(None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
