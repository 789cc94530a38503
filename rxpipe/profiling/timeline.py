"""A run as a Chrome trace, which Perfetto opens."""

from typing import Any

from ..runtime.outcome import Outcome

VERSION = 1


def timeline(run: Outcome) -> dict[str, Any]:
    """A track for each worker with every call of its blocks, and the latency. Long runs keep their end."""
    tracks = {worker: number for number, worker in enumerate(run.plan.workers(), 1)}
    events = [{"ph": "M", "pid": 1, "name": "process_name", "args": {"name": f"rxpipe {run.plan.name}"}}]
    events += [{"ph": "M", "pid": 1, "tid": t, "name": "thread_name", "args": {"name": w}} for w, t in tracks.items()]
    # A block with many calls has forgotten its first ones, and would look idle there.
    forgetful = (found.calls[0][0] for found in run.findings.values() if found.calls and found.calls_forgotten)
    since = max(forgetful, default=run.started_at)

    def microseconds(moment: float) -> float:
        return round((moment - run.started_at) * 1e6, 1)

    for node in run.plan.nodes:
        slice_ = {"ph": "X", "pid": 1, "tid": tracks[node.worker], "name": node.name}
        events += [
            slice_ | {"ts": microseconds(start), "dur": round((end - start) * 1e6, 1)}
            for start, end in run.findings[node.name].calls
            if start >= since
        ]
    events += [
        {
            "ph": "C",
            "pid": 1,
            "name": "latency (ms)",
            "ts": microseconds(moment),
            "args": {"mean": mean, "worst": worst},
        }
        for moment, mean, worst in (run.latency.moments if run.latency else ())
        if moment >= since
    ]
    return {"traceEvents": events, "displayTimeUnit": "ms", "otherData": {"version": VERSION}}
