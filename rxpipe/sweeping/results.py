"""What a sweep's runs add up to."""

import dataclasses
import enum
from typing import Any

from ..air import Air
from .design import Design, Point
from .intervals import CONFIDENCE, Estimate, estimate, estimate_decibels, estimate_error_rate
from .pool import Summaries

VERSION = 1


class Metric(enum.StrEnum):
    """Named as in a run's summary."""

    ser = "ser"
    sum_rate = "sum_rate"
    nmse_db = "nmse_db"


_ESTIMATORS = {Metric.ser: estimate_error_rate, Metric.sum_rate: estimate, Metric.nmse_db: estimate_decibels}


@dataclasses.dataclass
class Row:
    point: Point
    frames: int
    draws: dict[Metric, list[float | None]]
    estimates: dict[Metric, Estimate]


@dataclasses.dataclass
class Results:
    design: Design
    rows: list[Row]

    def curves(self) -> dict[str, list[Row]]:
        """By flowgraph."""
        curves: dict[str, list[Row]] = {}
        for row in self.rows:
            curves.setdefault(row.point.flowgraph, []).append(row)
        return curves

    def summary(self) -> dict[str, Any]:
        return {
            "version": VERSION,
            "key": self.design.axis.key,
            "draws": self.design.draws,
            "confidence": CONFIDENCE,
            "unequal_keys": self.design.unequal_keys(),
            "points": [_entry(row) for row in self.rows],
        }


def gather(design: Design, summaries: Summaries) -> Results:
    return Results(design, [_row(point, [summaries[run] for run in point.runs]) for point in design.points])


def _row(point: Point, summaries: list[dict[str, Any]]) -> Row:
    draws = {metric: [summary.get(metric) for summary in summaries] for metric in Metric}
    estimates = {metric: _ESTIMATORS[metric]([draw for draw in draws[metric] if draw is not None]) for metric in Metric}
    frames = summaries[0]["blocks"]["delivered"] // Air(**summaries[0]["air"]).frame_blocks
    return Row(point, frames, draws, estimates)


def _entry(row: Row) -> dict[str, Any]:
    point = row.point
    return {
        "flowgraph": point.flowgraph,
        "value": point.value.parsed,
        "frames": row.frames,
        "seeds": [run.seed for run in point.runs],
    } | {metric.value: dataclasses.asdict(row.estimates[metric]) | {"draws": row.draws[metric]} for metric in Metric}
