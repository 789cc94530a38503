"""A sweep as a plot. Importing this loads matplotlib."""

import dataclasses
import io
import math
from typing import Any, Literal

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import offset_copy

from .axis import Axis
from .results import Metric, Results, Row
from .wording import NO_ERRORS, TITLES, caption

# Okabe and Ito's colours, which the colour-blind can tell apart. With 8 markers, 56 curves differ.
_COLOURS = ("#D55E00", "#0072B2", "#009E73", "#E69F00", "#333333", "#CC79A7", "#56B4E9")
_MARKERS = "soD^vPX*"
_KEY_TITLES = {"traffic.snr_db": "SNR per antenna (dB)"}
_EXACT_DB = -119.9  # the scorer gives -120 for exact channels
_LOGARITHMIC_SPAN = 30
_STYLE: dict[Any, Any] = {
    "font.size": 10.5,
    "text.parse_math": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "svg.hashsalt": "rxpipe",  # the same sweep gives the same file
}
_UNDATED: dict[str, dict[str, None]] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}

_Dashes = Literal["-", "--"]


def rendered(results: Results, metric: Metric, kind: str) -> bytes:
    """`kind` is "png", "svg" or "pdf"."""
    file = io.BytesIO()
    with matplotlib.rc_context(_STYLE):
        draw(results, metric).savefig(file, format=kind, dpi=160, metadata=_UNDATED.get(kind))
    return file.getvalue()


def draw(results: Results, metric: Metric) -> Figure:
    figure = Figure(figsize=(8, 5), layout="constrained")
    axes, axis, curves = figure.add_subplot(), results.design.axis, results.curves()
    places = _lay_out_values(axes, axis)
    floor = _lay_out_error_rates(axes, results) if metric is Metric.ser else None
    marks = {name: _marks(number, rows[0].point.is_oracle) for number, (name, rows) in enumerate(curves.items())}
    lines = []
    for number, (name, rows) in enumerate(curves.items()):
        label, numbers = _shown(axes, rows, metric)
        dashes: _Dashes = "--" if rows[0].point.is_oracle else "-"
        if _is_a_scale(axis):
            lines.append(_band(axes, places, numbers, dashes, marks[name]))
        else:
            aside = (number - (len(curves) - 1) / 2) * min(0.1, 0.7 / len(curves))
            lines.append(_bars(axes, places + aside, numbers, dashes, marks[name]))
        lines[-1].set_label(label)
    if floor is not None:
        for index, place in enumerate(places):
            faultless = [marks[name] for name, rows in curves.items() if rows[index].estimates[metric].mean == 0]
            _mark_faultless(axes, place, floor, faultless)
    axes.autoscale_view()
    axes.set_ylabel(TITLES[metric])
    axes.set_title("\n".join(map(_literal, caption(results))), loc="left", fontsize=9, color="0.35", wrap=True)
    axes.grid(color="0.88")
    axes.set_axisbelow(True)
    labels = [str(line.get_label()) for line in lines]
    figure.legend(lines, labels, loc="outside lower center", ncols=min(len(lines), 3), frameon=False, handlelength=3.2)
    return figure


def _literal(text: str) -> str:
    """Names come from users' files, so dollar signs in them start no formula."""
    return text.replace("$", r"\$")


def _is_a_scale(axis: Axis) -> bool:
    return len(axis.values) > 1 and all(value.is_number for value in axis.values)


def _lay_out_values(axes: Axes, axis: Axis) -> np.ndarray:
    """Where each value stands."""
    axes.set_xlabel(_KEY_TITLES.get(axis.key, _literal(axis.key)))
    labels = [_literal(value.label) for value in axis.values]
    if not _is_a_scale(axis):
        axes.set_xticks(range(len(labels)), labels)
        axes.set_xlim(-0.5, len(labels) - 0.5)
        return np.arange(len(labels))
    places = np.array([value.parsed for value in axis.values], float)
    spread = places
    if places.min() > 0 and places.max() >= _LOGARITHMIC_SPAN * places.min() and not axis.key.endswith(("_db", "_dbm")):
        axes.set_xscale("log")
        spread = np.log(places)
    if np.diff(np.sort(spread)).min() > np.ptp(spread) / 16:
        axes.set_xticks(places, [label.replace("-", "−") for label in labels])
        axes.set_xticks([], minor=True)
    return places


def _lay_out_error_rates(axes: Axes, results: Results) -> float | None:
    """A logarithmic axis has no zero, so points without errors get a strip below it. Returns that strip's height."""
    estimates = [row.estimates[Metric.ser] for row in results.rows]
    positive = [rate for each in estimates for rate in dataclasses.astuple(each) if rate] or [0.1]
    low, high = math.floor(math.log10(min(positive))), math.ceil(math.log10(max(positive)))
    low = min(low, high - 1)
    powers = range(low, high + 1)
    ticks, labels = [10.0**power for power in powers], [f"$10^{{{power}}}$" if power else "1" for power in powers]
    strip = 10 ** (0.05 * (high - low))
    floor = ticks[0] / strip**1.4 if any(each.mean == 0 for each in estimates) else None
    axes.set_yscale("log")
    axes.set_yticks([factor * tick for tick in ticks[:-1] for factor in range(2, 10)], [], minor=True)
    axes.grid(axis="y", which="minor", color="0.96")
    if floor is None:
        axes.set_yticks(ticks, labels)
        axes.set_ylim(ticks[0], ticks[-1] * strip**0.3)
    else:
        axes.set_yticks([floor, *ticks], [NO_ERRORS, *labels])
        axes.set_ylim(floor / strip**0.7, ticks[-1] * strip**0.3)
        axes.axhspan(floor / strip**0.7, floor * strip**0.7, color="0.93", linewidth=0, zorder=0)
    return floor


def _marks(number: int, oracle: bool) -> dict[str, Any]:
    marks = {"color": _COLOURS[number % len(_COLOURS)], "marker": _MARKERS[number % len(_MARKERS)], "clip_on": False}
    if oracle:  # hollow and larger, so that a receiver that reaches its bound shows through
        return marks | {"markerfacecolor": "none", "markersize": 8.5, "markeredgewidth": 1.2, "zorder": 3}
    return marks | {"markersize": 5.5}


def _shown(axes: Axes, rows: list[Row], metric: Metric) -> tuple[str, np.ndarray]:
    """The curve's label, and its means, lower ends and upper ends. What has no place on the axis is NaN."""
    label = _literal(rows[0].point.flowgraph)
    numbers = np.array([dataclasses.astuple(row.estimates[metric]) for row in rows], float).T
    mean, low, _ = numbers
    if np.isnan(mean).all():
        label += " (not measured)"
    elif metric is Metric.ser:
        np.maximum(low, axes.get_ylim()[0], out=low)
        numbers[:, mean == 0] = np.nan
    elif metric is Metric.nmse_db and (mean < _EXACT_DB).all():  # it would squash the other curves
        label += " (exact)"
        numbers[:] = np.nan
    return label, numbers


def _band(axes: Axes, places: np.ndarray, numbers: np.ndarray, dashes: _Dashes, marks: dict[str, Any]) -> Line2D:
    order = np.argsort(places)
    across, (mean, low, high) = places[order], numbers[:, order]
    axes.fill_between(across, low, high, color=marks["color"], alpha=0.11, linewidth=0)
    # A point between two that are not drawn has no band.
    lone = np.isnan(np.r_[np.nan, mean[:-1]]) & np.isnan(np.r_[mean[1:], np.nan]) & ~np.isnan(high)
    axes.vlines(across[lone], low[lone], high[lone], color=marks["color"], linewidth=1.2)
    return axes.plot(across, mean, linestyle=dashes, linewidth=1.6, **marks)[0]


def _bars(axes: Axes, places: np.ndarray, numbers: np.ndarray, dashes: _Dashes, marks: dict[str, Any]) -> Line2D:
    """For values that have no order, and so no line between them."""
    mean, low, high = numbers
    axes.vlines(places, low, high, color=marks["color"], linestyles=dashes, linewidth=1.2)
    return axes.plot(places, mean, linestyle="none", **marks)[0]


def _mark_faultless(axes: Axes, place: float, floor: float, marks: list[dict[str, Any]]) -> None:
    """Side by side around their value."""
    axes.update_datalim([(place, floor)], updatey=False)
    for number, each in enumerate(marks):
        aside = offset_copy(axes.transData, axes.get_figure(root=True), 5 * (2 * number + 1 - len(marks)), 0, "points")
        axes.plot([place], [floor], linestyle="none", transform=aside, **each)
