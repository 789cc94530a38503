"""The course of `rxpipe profile`, and its files."""

import dataclasses
import json
import logging
from pathlib import Path

from ..errors import RunError, UsageError
from ..profiling.page import page
from ..profiling.profile import Profile
from ..profiling.timeline import timeline
from ..profiling.trials import Trials, can_replay, emptied, replayed
from ..runtime.flowgraph import Flowgraph
from ..runtime.planner import make_plan

log = logging.getLogger("rxpipe")

_DEFAULT_SECONDS, _SIDE_SECONDS = 5.0, 3.0
_HOPELESS_SER = 0.7  # guessing gets 75 % of QPSK wrong


def measure(
    trials: Trials, flowgraph: Flowgraph, realtime: bool, seconds: float | None, frames: int | None, search: bool
) -> Profile:
    if seconds is not None and frames is not None:
        raise UsageError("--seconds and --frames both set the length. Give one.")
    if not can_replay(flowgraph):
        plan, trials.report_interrupted = make_plan(flowgraph, realtime, frames), True
        run = trials.run(plan.name, plan, lambda outcome: seconds is not None and outcome.wall_seconds >= seconds)
        return Profile(run, flat_out=None, paced=run) if realtime else Profile(run, flat_out=run)
    # The output takes the run that is reported, and no other.
    silent = dataclasses.replace(flowgraph, muted=True)
    asked, aside = (seconds or _DEFAULT_SECONDS, frames), (min(seconds or _SIDE_SECONDS, _SIDE_SECONDS), None)
    main, other = replayed(flowgraph), replayed(silent)
    flat_out = trials.flat_out(other, *aside) if realtime else trials.flat_out(main, *asked)
    paced = trials.paced("Paced", main, *asked) if realtime else trials.paced("Paced", other, *aside)
    profile = Profile(paced if realtime else flat_out, flat_out, paced)
    profile.empty = trials.paced("Empty flowgraph", emptied(other), 0, paced.plan.frames)
    if search:
        profile.widest_subcarriers = trials.widest_band(silent, profile.realtime_factor or 1)
    if (profile.main.summary().get("ser") or 0) > _HOPELESS_SER:
        log.warning("Most symbols come out wrong, so this is the speed of a receiver that does not decode.")
    return profile


def write_reports(profile: Profile, html: Path | None, trace: Path | None) -> None:
    try:
        if html:
            html.write_text(page(profile), encoding="utf-8")
        if trace:
            trace.write_text(json.dumps(timeline(profile.main), separators=(",", ":")))
    except OSError as error:
        raise RunError(f"Cannot write a report: {error}.") from None
