"""Saves and loads what the blocks have learnt.

Between two turns, each worker copies its blocks' state. Another thread writes the copy to a part in the run's folder,
where a restarted worker finds it too. The supervisor joins the parts into the user's file. All go by one clock.
"""

import contextlib
import logging
import math
import threading
import time
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..block import Block
from ..errors import RunError, UsageError
from .plan import Plan
from .runner import Runner
from .state_checks import AFRESH, blank_state, check_state, file_to_load, learners
from .state_file import Dtype, State, read_state, write_state

log = logging.getLogger("rxpipe")

_JOIN_DELAY_SECONDS = 1.0  # for the workers to write their parts


class Keeper:
    """Looks after the state of one worker's blocks."""

    def __init__(self, plan: Plan, worker: str, folder: str) -> None:
        self.due = math.inf  # the time.monotonic() at which `keep` is to be called
        self._plan, self._worker, self._part = plan, worker, _part(plan, worker, folder)
        used = plan.run.keys() & {"save_state", "load_state"}
        self._names = [node.name for node in learners(plan, worker)] if used else []
        self._runners: list[Runner] = []
        self._writer: threading.Thread | None = None
        self._complained = False

    def restore(self, runners: list[Runner]) -> None:
        """Once the blocks have started."""
        self._runners = [runner for runner in runners if runner.name in self._names]
        if not self._runners:
            return
        if path := self._part if self._part.exists() else file_to_load(self._plan):
            saved = read_state(path).blocks
            for runner in self._runners:
                try:
                    _load(runner.block, saved[runner.name].arrays)
                except (ValueError, KeyError) as error:
                    cause = f"it lacks {error}" if isinstance(error, KeyError) else error
                    raise UsageError(
                        f"Block '{runner.name}' cannot use its state in {path}: {cause}. Give another file, {AFRESH}."
                    ) from None
        if "save_state" in self._plan.run:
            self._blank, self.due = blank_state(self._plan, self._worker), _next_tick(self._plan)
            for runner in self._runners:
                _state_of(runner)  # so that a faulty block shows before the stream

    def keep(self) -> None:
        """Costs the worker a copy of the arrays, and no wait for a disk."""
        self.due = _next_tick(self._plan)
        if not (self._writer and self._writer.is_alive()) and (state := self._copy()):
            self._writer = threading.Thread(target=self._write_or_warn, args=(state,), name="state", daemon=True)
            self._writer.start()

    def keep_last(self) -> None:
        if self._writer:
            self._writer.join()
        if self.due < math.inf and (state := self._copy()):
            self._write(state)

    def _copy(self) -> State | None:
        """Nothing before the first message, so that an idle run replaces no file."""
        if not any(runner.meter.messages for runner in self._runners):
            return None
        blocks = {r.name: self._blank.blocks[r.name]._replace(arrays=_state_of(r)) for r in self._runners}
        return State(self._blank.air, blocks)

    def _write(self, state: State) -> None:
        for name, block in state.blocks.items():
            for key in (key for key, array in block.arrays.items() if not np.isfinite(array).all()):
                raise RunError(f"The state of block '{name}' is not saved, as its '{key}' is not finite.")
        try:
            write_state(self._part, state, durable=False)
        except OSError as error:
            raise RunError(
                f"Cannot keep the state in {self._part.parent}: {error.strerror}. Make room there, or set TMPDIR."
            ) from None

    def _write_or_warn(self, state: State) -> None:
        try:
            self._write(state)
        except RunError as error:
            if not self._complained:
                log.warning("%s", error)
            self._complained = True


@contextlib.contextmanager
def saving(plan: Plan, folder: str) -> Iterator[None]:
    """Around a run. After a failure, the file stays as it was last saved."""
    check_state(plan)
    if "load_state" in plan.run and not file_to_load(plan):
        log.info("There is no %s yet, so this run starts afresh.", plan.run["load_state"])
    if "save_state" not in plan.run:
        yield
        return
    ended = threading.Event()
    joiner = threading.Thread(target=_join_at_ticks, args=(plan, folder, ended), name="state", daemon=True)
    joiner.start()
    interrupt = None
    try:
        yield
    except KeyboardInterrupt as error:
        interrupt = error
    finally:
        ended.set()
        joiner.join()
    if not _join(plan, folder) and not interrupt:
        log.warning("Nothing was learnt, so %s is not written.", plan.run["save_state"])
    if interrupt:
        raise interrupt


def _part(plan: Plan, worker: str, folder: str) -> Path:
    return Path(folder, f"state-{plan.workers().index(worker)}")


def _next_tick(plan: Plan) -> float:
    period: float = plan.run["save_seconds"]
    return (time.monotonic() // period + 1) * period


def _join_at_ticks(plan: Plan, folder: str, ended: threading.Event) -> None:
    delay, failing = min(plan.run["save_seconds"] / 2, _JOIN_DELAY_SECONDS), False
    while not ended.wait(_next_tick(plan) + delay - time.monotonic()):
        try:
            _join(plan, folder)
            failing = False
        except (RunError, UsageError) as error:
            if not failing:
                log.warning("%s The run goes on.", error)
            failing = True


def _join(plan: Plan, folder: str) -> bool:
    """False, with nothing written, until every worker has a part."""
    parts = [_part(plan, worker, folder) for worker in dict.fromkeys(node.worker for node in learners(plan))]
    if not all(part.exists() for part in parts):
        return False
    states, path = [read_state(part) for part in parts], Path(plan.run["save_state"])
    blocks = {name: block for state in states for name, block in state.blocks.items()}
    try:
        write_state(path, State(states[0].air, dict(sorted(blocks.items()))))
    except OSError as error:
        raise RunError(f"Cannot save the state to {path}: {error.strerror}. The file stays as it was.") from None
    return True


def _state_of(runner: Runner) -> dict[str, NDArray[Any]]:
    with contextlib.suppress(ValueError):
        if isinstance(state := runner.block.save_state(), dict):
            arrays = {key: np.array(value, order="C") for key, value in state.items()}
            kinds = typing.get_args(Dtype)
            if all(isinstance(key, str) and each.dtype.str in kinds and each.ndim <= 8 for key, each in arrays.items()):
                return arrays
    raise RunError(f"Block '{runner.name}' must give its state as a dict of names and NumPy arrays or numbers.")


def _load(block: Block, saved: dict[str, NDArray[Any]]) -> None:
    for key, value in block.save_state().items():
        found, fresh = saved[key], np.asarray(value)
        if (found.shape, found.dtype) != (fresh.shape, fresh.dtype):
            raise ValueError(f"'{key}' is {found.dtype} {found.shape}, where {fresh.dtype} {fresh.shape} is needed")
    for key in (key for key, array in saved.items() if not np.isfinite(array).all()):
        raise ValueError(f"'{key}' is not finite")
    block.load_state({key: array.copy() for key, array in saved.items()})
