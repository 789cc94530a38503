"""How much of a real-time stream it costs when the process of each of `gevd`'s workers is killed."""

import os
import signal

from common import Marks, pooled

from rxpipe.runtime.outcome import Outcome
from rxpipe.runtime.planner import make_plan
from rxpipe.runtime.supervisor import run_plan

FRAMES, KILLED_AFTER = 7000, 1000


def killing(worker: str) -> Outcome:
    victims = [worker]

    def watch(run: Outcome) -> bool:
        if victims and run.frames >= KILLED_AFTER:
            os.kill(run.processes[victims.pop()], signal.SIGKILL)
        return False

    apart = "run.placement=processes", "source.worker=source", "sink.worker=sink"
    flowgraph = pooled(*apart, "air.subcarriers=48", "air.period_frames=64")
    return run_plan(make_plan(flowgraph, True, FRAMES), watch)


marks = Marks()
for worker in "source", "fast", "slow", "sink":
    run = killing(worker)
    lost = run.dropped.total() / run.air.frame_blocks * run.air.frame_seconds
    exact = run.frames == FRAMES and run.restarts == {worker: 1}
    marks.check(f"{worker}: {lost:.2f} s lost, as {dict(run.dropped)}", exact and lost < 3)
marks.exit()
