"""Live progress of a run or a sweep."""

import contextlib
import time
from collections.abc import Callable, Iterator

from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from ..profiling.trials import ENDLESS
from ..runtime.outcome import Outcome
from .terminal import errors

_REDRAW_SECONDS = 0.5
_LOG_SECONDS = 10.0


def _status(outcome: Outcome) -> str:
    return f"{outcome.frames:,} frames, {outcome.speed:.1f} × real time, {outcome.dropped.total():,} blocks dropped"


@contextlib.contextmanager
def live_progress() -> Iterator[Callable[[str, Outcome], None]]:
    """A bar on a terminal, and a line now and then in a log."""
    columns = TextColumn("{task.description}", markup=False), BarColumn(20), TextColumn("{task.fields[status]}")
    bar = Progress(
        *columns, TimeRemainingColumn(), console=errors, transient=True, auto_refresh=False, redirect_stdout=False
    )
    task, shown_at = bar.add_task("", total=None, status=""), time.monotonic()

    def watch(title: str, outcome: Outcome) -> None:
        nonlocal shown_at
        if time.monotonic() - shown_at < (_REDRAW_SECONDS if errors.is_terminal else _LOG_SECONDS):
            return
        shown_at = time.monotonic()
        if errors.is_terminal:
            total = None if outcome.expected_frames == ENDLESS else outcome.expected_frames
            bar.update(task, description=title, total=total, completed=outcome.frames, status=_status(outcome))
            bar.start()
            bar.refresh()
        elif outcome.wall_seconds >= _LOG_SECONDS:
            errors.print(f"{title}: {_status(outcome)}")

    try:
        yield watch
    finally:
        if errors.is_terminal:
            bar.stop()


@contextlib.contextmanager
def sweep_progress() -> Iterator[Callable[[str, int, int], None]]:
    """The same for the stages of a sweep, counted in runs."""
    columns = TextColumn("{task.description}"), BarColumn(30), MofNCompleteColumn(), TimeRemainingColumn()
    bar = Progress(*columns, console=errors, transient=True, auto_refresh=False, redirect_stdout=False)
    task, shown_at = bar.add_task(""), time.monotonic()

    def watch(stage: str, done: int, total: int) -> None:
        nonlocal shown_at
        if time.monotonic() - shown_at < (_REDRAW_SECONDS if errors.is_terminal else _LOG_SECONDS):
            return
        shown_at = time.monotonic()
        if errors.is_terminal:
            bar.update(task, description=stage, total=total, completed=done)
            bar.start()
            bar.refresh()
        else:
            errors.print(f"{stage}: {done:,} of {total:,} runs")

    try:
        yield watch
    finally:
        if errors.is_terminal:
            bar.stop()
