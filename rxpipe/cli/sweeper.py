"""The options and files of `rxpipe sweep`."""

import importlib.util
from pathlib import Path

from ..errors import RunError, UsageError
from ..sweeping.axis import Axis, read_axis
from ..sweeping.results import Metric, Results
from ..sweeping.spreadsheet import spreadsheet

_PLOT_SUFFIXES = (".png", ".svg", ".pdf")


def only_axis(varied: list[str]) -> Axis:
    if len(varied) > 1:
        raise UsageError("A sweep varies one key. Give one --vary, and fix the other keys with --set.")
    return read_axis(varied[0])


def check_plot(plot: Path | None) -> None:
    if plot is None:
        return
    if plot.suffix.lower() not in _PLOT_SUFFIXES:
        raise UsageError(f"Cannot tell the format of the plot {plot}. End it in one of: {', '.join(_PLOT_SUFFIXES)}.")
    if importlib.util.find_spec("matplotlib") is None:
        raise UsageError("--plot needs matplotlib, which is not installed. Install it with pip, or use --csv.")


def write_sweep(results: Results, csv: Path | None, plot: Path | None, metric: Metric) -> None:
    try:
        if csv:
            csv.write_text(spreadsheet(results), encoding="utf-8", errors="replace")
        if plot:
            from ..sweeping.plot import rendered  # matplotlib is slow to import

            plot.write_bytes(rendered(results, metric, plot.suffix[1:].lower()))
    except OSError as error:
        raise RunError(f"Cannot write a report: {error}.") from None
