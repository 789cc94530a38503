"""Latency charts as SVG."""

import math
from collections.abc import Sequence

from ..runtime.outcome import Outcome

_WIDTH, _HEIGHT, _LEFT, _RIGHT, _TOP, _BOTTOM = 480, 290, 46, 22, 34, 44
_WORST = 5.0  # where the 100th percentile stands on the axis of nines

Series = tuple[str, str, Sequence[tuple[float, float]]]  # label, CSS class, points


def distribution(run: Outcome, empty: Outcome | None) -> str:
    def nines(percentile: float) -> float:
        return _WORST if percentile == 100 else -math.log10(1 - percentile / 100)

    series: list[Series] = [
        (label, style, [(nines(percentile), value) for percentile, value in outcome.latency.percentiles])
        for label, style, outcome in (("this flowgraph", "first", run), ("empty flowgraph", "second", empty))
        if outcome and outcome.latency
    ]
    ticks = [(nines(p), f"{p:g}" if p < 100 else "worst") for p in (50, 90, 99, 99.9, 99.99, 100)]
    return _chart(series, ticks, _WORST, "percentile")


def over_time(run: Outcome) -> str:
    moments = [(moment - run.started_at, *rest) for moment, *rest in (run.latency.moments if run.latency else ())]
    series: list[Series] = [
        ("worst", "faint", [(moment, worst) for moment, _, worst in moments]),
        ("mean", "first", [(moment, mean) for moment, mean, _ in moments]),
    ]
    end = max(run.wall_seconds, 1e-3)
    decade = 10 ** math.floor(math.log10(end / 6))
    step = next(decade * factor for factor in (1, 2, 5, 10) if end / (decade * factor) <= 6.5)
    return _chart(series, [(n * step, f"{n * step:g}") for n in range(int(end / step) + 1)], end, "seconds")


def _chart(series: list[Series], ticks: list[tuple[float, str]], end: float, x_label: str) -> str:
    """Milliseconds go up, on a logarithmic scale."""
    logs = [math.log10(max(value, 0.01)) for *_, points in series for _, value in points] or [0.0]
    low, high = math.floor(min(logs)), math.floor(max(logs)) + 1
    right, bottom = _WIDTH - _RIGHT, _HEIGHT - _BOTTOM

    def across(x: float) -> str:
        return f"{_LEFT + (right - _LEFT) * x / end:.1f}"

    def up(value: float) -> str:
        return f"{bottom - (bottom - _TOP) * (math.log10(max(value, 0.01)) - low) / (high - low):.1f}"

    parts = [f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="Latency in milliseconds by {x_label}">']
    for value in [m * 10.0**power for power in range(low, high) for m in (1, 3)] + [10.0**high]:
        parts.append(f'<path class="grid" d="M{_LEFT} {up(value)}H{right}"/>')
        parts.append(f'<text class="note" x="{_LEFT - 6}" y="{up(value)}" dy="4" text-anchor="end">{value:g}</text>')
    for x, label in ticks:
        parts.append(f'<path class="grid" d="M{across(x)} {_TOP}V{bottom}"/>')
        parts.append(f'<text class="note" x="{across(x)}" y="{bottom + 18}" text-anchor="middle">{label}</text>')
    parts.append(f'<text class="note" x="{across(end / 2)}" y="{_HEIGHT - 6}" text-anchor="middle">{x_label}</text>')
    parts.append(f'<text class="note" x="{_LEFT - 6}" y="16" text-anchor="end">ms</text>')
    for number, (label, style, points) in enumerate(series):
        line, key = " ".join(f"{across(x)},{up(value)}" for x, value in points), _LEFT + 20 + 150 * number
        parts.append(f'<polyline class="{style}" points="{line}"/><path class="{style}" d="M{key} 12h22"/>')
        parts.append(f'<text class="note" x="{key + 28}" y="16">{label}</text>')
    return "".join([*parts, "</svg>"])
