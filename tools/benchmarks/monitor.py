"""What the live view costs `gevd`, while another process polls it as a page does.

The machine varies by more than the mark between two runs, so the view's own CPU time is taken within one.
"""

import functools
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any
from unittest.mock import patch

from common import Marks, pooled, spread

from rxpipe.blocks.messages import Estimates
from rxpipe.monitor import server
from rxpipe.monitor.view import View
from rxpipe.profiling.trials import ENDLESS
from rxpipe.runtime.outcome import Outcome
from rxpipe.runtime.planner import make_plan
from rxpipe.runtime.supervisor import run_plan

ROUNDS, SECONDS = 5, 3.0
POLLER = """
import http.client, sys, time
page = http.client.HTTPConnection(sys.argv[1].split("/")[2])
while True:
    page.request("GET", "/state"), page.getresponse().read(), time.sleep(0.5)
"""


def timed(owner: type, name: str, spent: list[float]) -> Any:
    function: Callable[..., Any] = getattr(owner, name)

    @functools.wraps(function)
    def wrapper(*arguments: Any) -> Any:
        start = time.thread_time()
        try:
            return function(*arguments)
        finally:
            spent.append(time.thread_time() - start)

    return patch.object(owner, name, wrapper)


def measured(monitored: bool, realtime: bool) -> tuple[float, float]:
    """CPU seconds for each block, and the view's share of them."""
    plan, spent = make_plan(pooled(), realtime, ENDLESS), []
    plan.monitored, view = monitored, View(plan)

    def watch(outcome: Outcome) -> bool:
        if monitored:
            view.look(outcome)
        return outcome.wall_seconds > SECONDS

    parts = (Estimates, "glimpse"), (View, "look"), (server._Handler, "handle_one_request")
    first, second, third = (timed(*part, spent) for part in parts)
    with first, second, third, server.serving(view, 0) as address:
        poller = subprocess.Popen([sys.executable, "-c", POLLER if monitored else "", address])
        try:
            run = run_plan(plan, watch)
        finally:
            poller.kill()
            poller.wait()
    return run.cpu_seconds / run.delivered, sum(spent) / run.cpu_seconds


def main() -> None:
    marks = Marks()
    for realtime in False, True:
        rounds = [(measured(False, realtime), measured(True, realtime)) for _ in range(ROUNDS)]
        shares, ratios = (
            [100 * with_it[1] for _, with_it in rounds],
            [with_it[0] / plain[0] for plain, with_it in rounds],
        )
        claim = f"{'paced' if realtime else 'flat out'}: the view takes {spread(shares)} % of the CPU time"
        marks.check(f"{claim}; with it over without: {spread(ratios)}", statistics.median(shares) < 3)
    marks.exit()


if __name__ == "__main__":
    main()
