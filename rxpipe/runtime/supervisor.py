"""Starts a plan's workers, watches them, and ends them, whatever happens."""

import contextlib
import logging
import math
import os
import resource
import signal
import tempfile
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator

from ..errors import RunError, UsageError
from ..janitor import Janitor
from .cluster import RayCrew, groups_of, own_host
from .crew import Command, Crew, Status
from .outcome import Outcome
from .plan import Plan
from .remote import RemoteCrew
from .restarts import Restarts
from .state import saving
from .switchboard import Wiring

log = logging.getLogger("rxpipe")

_TICK_SECONDS = 0.1
_STALLED_TICKS = 50
_DRAIN_SECONDS = 10.0
_LONGEST_FOLDER = 85  # a socket's whole path holds 107 bytes
_FILES_PER_EDGE, _OTHER_FILES = 3, 64

Watcher = Callable[[Outcome], bool | None]
Apart = RemoteCrew | RayCrew


def run_plan(plan: Plan, watch: Watcher | None = None) -> Outcome:
    """Runs to the end of the stream, or until `watch`, called some times a second, returns True.

    Ctrl-C ends the stream in order. A second one, or one during set-up, raises KeyboardInterrupt.
    """
    with _socket_folder() as folder, _interrupts() as interrupts, saving(plan, folder), Janitor() as janitor:
        supervisor = _Supervisor(plan, interrupts, folder, janitor)
        try:
            supervisor.prepare()
            supervisor.stream(watch)
        finally:
            closing = supervisor.close()
        _raise_failure(closing)
    supervisor.outcome.findings = {name: found for status in closing for name, found in status.findings.items()}
    return supervisor.outcome


def _socket_folder() -> tempfile.TemporaryDirectory[str]:
    short_enough = len(os.fsencode(tempfile.gettempdir())) < _LONGEST_FOLDER
    return tempfile.TemporaryDirectory(prefix="rxpipe-", dir=None if short_enough else "/tmp")


def _allow_files(count: int) -> None:
    """Sockets are open files, and many radios need more than the usual limit."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= hard < count:
        raise UsageError(f"The flowgraph's edges need {count} open files, but the limit is {hard}. Raise 'ulimit -n'.")
    if 0 <= soft < count:
        resource.setrlimit(resource.RLIMIT_NOFILE, (count, hard))


@contextlib.contextmanager
def _interrupts() -> Iterator[list[float]]:
    """The times at which the process was asked to stop."""
    times: list[float] = []
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, lambda *_: times.append(time.monotonic())) for number in numbers}
    try:
        yield times
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _raise_failure(statuses: list[Status]) -> None:
    for status in statuses:
        if status.failure:
            raise (UsageError if status.bad_input else RunError)(status.failure)


def _endpoints(statuses: list[Status]) -> dict[str, str]:
    return {key: endpoint for status in statuses for key, endpoint in status.endpoints.items()}


class _Supervisor:
    def __init__(self, plan: Plan, interrupts: list[float], folder: str, janitor: Janitor) -> None:
        self.outcome = Outcome(plan)
        self._plan, self._interrupts, self._folder, self._janitor = plan, interrupts, folder, janitor
        self._wiring = 0
        self._cpu_seconds: dict[Crew | Apart, float] = {}  # also of the dead
        self._places: dict[tuple[str, int], float] = {}  # with the seconds that a worker has been seen there
        self._crews: list[Crew | Apart] = []
        self._away: list[Apart] = []  # the successors for radios that the stream goes on without
        self._said: set[str] = set()
        self._moves = self._quiet_ticks = self._late = 0
        self._recent_work: deque[dict[tuple[str, str], float]] = deque([{}], maxlen=4)
        self._delivered = deque([0], maxlen=4)

    def close(self) -> list[Status]:
        for crew in self._away:
            crew.exchange("close")
        return self._exchange("close")

    def _exchange(self, command: Command, patience: float = 0.0, wiring: Wiring | None = None) -> list[Status]:
        statuses = [crew.exchange(command, patience / len(self._crews), wiring) for crew in self._crews]
        for level, line in (entry for status in statuses for entry in status.log):
            if level != logging.INFO or line not in self._said:  # each process would say that it compiles
                log.log(level, "%s", line)
            if level == logging.INFO:
                self._said.add(line)
        return statuses

    def prepare(self) -> None:
        plan, folder = self._plan, self._folder
        groups = groups_of(plan) if "cluster" in plan.run else []
        placed, host = [worker for group in groups for worker in group], own_host(plan) if groups else None
        apart = [worker for worker in plan.workers_apart() if not groups]
        peers = 0 if groups else plan.peer_sockets()
        _allow_files(_FILES_PER_EDGE * len(plan.edges) + peers + len(apart) + _OTHER_FILES)
        self._crews.extend(RayCrew(plan, group) for group in groups)
        self._crews.extend(RemoteCrew(plan, [worker], folder) for worker in apart)
        self._instruct_janitor()
        if here := [worker for worker in plan.workers() if worker not in apart + placed]:
            self._crews.insert(0, Crew(plan, here, folder, host=host))
        while not all(status.ready for status in self._checked("wait", _TICK_SECONDS)):
            if self._interrupts:
                raise KeyboardInterrupt
        self._checked("connect", wiring=Wiring(endpoints=_endpoints(self._checked("wait"))))

    def stream(self, watch: Watcher | None) -> None:
        outcome, enough = self.outcome, False
        self._crews.reverse()  # the source's goes last
        self._restarts = Restarts(self._plan)
        self._mended("go")
        while True:
            outcome.interrupted = bool(self._interrupts)
            counted = bool(outcome.meters) and outcome.frames >= (self._plan.frames or math.inf)
            usual: Command = "enough" if counted else "wait"
            outcome.cut_short = enough or outcome.interrupted
            asked_at = time.monotonic()
            statuses = self._mended("stop" if outcome.cut_short else usual, _TICK_SECONDS)
            self._report_stuck(statuses, time.monotonic() - asked_at)
            ends = [status.finished_at for status in statuses if status.finished_at is not None]
            finished = len(ends) == len(statuses)
            self._cpu_seconds |= {crew: status.cpu_seconds for crew, status in zip(self._crews, statuses, strict=True)}
            outcome.cpu_seconds = sum(self._cpu_seconds.values())
            outcome.meters = outcome.meters | {name: meter for each in statuses for name, meter in each.meters.items()}
            now = max(ends) if finished else time.monotonic()
            outcome.started_at = next((meter.began_at for meter in outcome.meters.values() if meter.began_at), now)
            outcome.wall_seconds = now - outcome.started_at
            outcome.actors = [(c.workers, *c.place) for c in self._crews if isinstance(c, RayCrew) and c.place]
            self._blame()
            if watch and watch(outcome):
                enough = True
            if finished:
                return
            self._leave_if_urged()
            self._check_for_deadlock(sum(status.moves for status in statuses))
            if not any(status.ending for status in statuses):
                self._welcome_back()

    def _checked(self, command: Command, patience: float = 0.0, wiring: Wiring | None = None) -> list[Status]:
        statuses = self._exchange(command, patience, wiring)
        _raise_failure(statuses)
        return statuses

    def _leave_if_urged(self) -> None:
        if self._interrupts and (self._interrupts[1:] or time.monotonic() > self._interrupts[0] + _DRAIN_SECONDS):
            raise KeyboardInterrupt

    def _instruct_janitor(self) -> None:
        crews = (*self._crews, *self._away)
        self.outcome.processes = {c.workers[0]: c.process_id for c in crews if isinstance(c, RemoteCrew)}
        self._janitor.order(end=list(self.outcome.processes.values()), remove=self._folder)

    def _mended(self, command: Command, patience: float = 0.0) -> list[Status]:
        """The statuses of a whole flowgraph, in which dead processes have been replaced."""
        while not (statuses := self._among_living(command, patience)):
            while not self._rejoin():
                pass
        return statuses

    def _among_living(self, command: Command, patience: float = 0.0, wiring: Wiring | None = None) -> list[Status]:
        """Gives nothing if a process has died. Its successor has then been started."""
        statuses = self._exchange(command, patience, wiring)
        _raise_failure([status for status in statuses if not status.died])
        for crew, status in zip(list(self._crews), statuses, strict=True):
            if status.died and isinstance(crew, Apart):
                successor, radios = self._successor(crew, status), self._plan.radios_of(crew.workers)
                if radios and len(self._lost()) + len(radios) < self._plan.air["radios"]:
                    self._crews.remove(crew)
                    self._away.append(successor)
                else:
                    self._crews[self._crews.index(crew)] = successor
                self._instruct_janitor()
        return [] if any(status.died for status in statuses) else statuses

    def _successor(self, crew: Apart, death: Status) -> Apart:
        succession = self._restarts.grant(crew.workers, str(death.failure), self.outcome.meters)
        self.outcome.restarts[crew.workers[0]] += 1
        return crew.successor(succession)

    def _lost(self) -> list[int]:
        return sorted(radio for crew in self._away for radio in self._plan.radios_of(crew.workers))

    def _welcome_back(self) -> None:
        for crew in list(self._away):
            if (status := crew.exchange("wait")).died:
                self._away[self._away.index(crew)] = self._successor(crew, status)
                self._instruct_janitor()
                continue
            _raise_failure([status])
            if status.ready:
                self._away.remove(crew)
                self._crews.insert(0, crew)
                while not self._rejoin():
                    pass

    def _rejoin(self) -> bool:
        """Brings new processes into the stream. Returns False if another dies meanwhile.

        The others go on as far as they can until these are ready. Then every edge is swapped for an empty one, so
        that no block waits for the match of a message that died.
        """
        while (statuses := self._among_living("wait", _TICK_SECONDS / 5)) and not all(s.ready for s in statuses):
            self._leave_if_urged()
        deadline = time.monotonic() + self._plan.run["stuck_seconds"]
        while statuses and (statuses := self._among_living("pause", _TICK_SECONDS / 10)):
            if all(status.paused for status in statuses):
                self._wiring += 1
                ending = any(status.ending for status in statuses)
                commands: list[Command] = ["connect", "stop", "go"] if ending else ["connect", "go"]
                wiring = Wiring(self._wiring, self._lost())
                wiring.endpoints = _endpoints(statuses := self._among_living("rewire", wiring=wiring))
                return bool(statuses) and all(self._among_living(command, wiring=wiring) for command in commands)
            self._leave_if_urged()
            if time.monotonic() > deadline:
                stuck = ", ".join(f"'{name}'" for status in statuses for name, _ in status.places)
                raise RunError(f"The restart waited run.stuck_seconds for {stuck} to return from a call.")
        return False

    def _report_stuck(self, statuses: list[Status], seconds: float) -> None:
        before, most = self._places, self._plan.run["stuck_seconds"]
        seconds = min(seconds, 5 * _TICK_SECONDS)  # the whole run may have been suspended
        self._places = {place: before.get(place, -seconds) + seconds for status in statuses for place in status.places}
        for place, stood in self._places.items():
            node = self._plan.node(place[0]) if before.get(place, 0) < most <= stood else None
            if node and not (node.held and (node.source or node.sink)):  # those wait for the caller
                log.warning("Block '%s' has been in one call for %g s, and may be stuck.", place[0], most)

    def _blame(self) -> None:
        """Lays new late drops on the block that has worked longest of late. Slow blocks hold up only the start."""
        outcome = self.outcome
        work: dict[tuple[str, str], float] = defaultdict(float)  # radios add up only where they share a worker
        for node in self._plan.nodes:
            work[self._plan.shown_name(node), node.worker] += outcome.meters[node.name].work
        starting = self._delivered[0] == 0
        suspects = [
            (self._plan.shown_name(node), node.worker) for node in self._plan.nodes if starting or not node.slow
        ]
        late = outcome.dropped["late"]
        if late > self._late:
            name, _ = max(suspects, key=lambda suspect: work[suspect] - self._recent_work[0].get(suspect, 0))
            outcome.behind[name] += late - self._late
        self._late = late
        self._recent_work.append(work)
        self._delivered.append(outcome.delivered)

    def _check_for_deadlock(self, moves: int) -> None:
        meters = self.outcome.meters
        all_wait = all(meter.state in ("input", "output", "done") for meter in meters.values())
        self._quiet_ticks = self._quiet_ticks + 1 if all_wait and moves == self._moves else 0
        self._moves = moves
        if self._quiet_ticks >= _STALLED_TICKS:
            waits = "; ".join(f"{name} on {m.state} '{m.port}'" for name, m in meters.items() if m.state != "done")
            raise RunError(f"Every block waits for another: {waits}. A block may be holding back or skipping frames.")
