"""A sweep's runs as tasks on a Ray cluster."""

import logging
from typing import Any

from ..errors import RunError, describe
from ..runtime.cluster import connected
from ..runtime.plan import Plan
from ..runtime.remote import Collector
from .design import Run
from .worker import News, result_of

log = logging.getLogger("rxpipe")


def _task(plan: Plan, level: int) -> list[News]:
    log.addHandler(collector := Collector())
    log.setLevel(level)
    try:
        result = result_of(plan)
    finally:
        log.removeHandler(collector)
    return [*collector.lines, result]


class Tasks:
    """Hands Ray all the runs, or `jobs` at a time. Ray repeats those of a host that dies."""

    def __init__(self, cluster: str, jobs: int | None) -> None:
        self._ray, self._jobs = connected(cluster), jobs
        self._remote = self._ray.remote(num_cpus=1, scheduling_strategy="SPREAD")(_task)
        self._busy: dict[Any, Run] = {}

    def has_room(self) -> bool:
        return self._jobs is None or len(self._busy) < self._jobs

    def begin(self, run: Run) -> None:
        self._busy[self._remote.remote(run.plan, log.getEffectiveLevel())] = run

    def news(self, patience: float) -> list[tuple[Run, News]]:
        for task in self._ray.wait(list(self._busy), timeout=patience)[0]:
            run = self._busy.pop(task)
            try:
                return [(run, each) for each in self._ray.get(task)]
            except self._ray.exceptions.RayError as error:
                return [(run, RunError(f"Its task failed: {describe(error)}"))]
        return []

    def close(self) -> None:
        for task in self._busy:
            self._ray.cancel(task, force=True)
