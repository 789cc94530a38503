"""A flowgraph as SVG, coloured by load: a row for each worker."""

from collections import Counter
from html import escape

from ..runtime.plan import Plan
from .profile import BlockCost

_WIDTH, _HEIGHT, _STEP_X, _STEP_Y, _LEFT, _TOP = 112, 48, 146, 104, 64, 56

Point = tuple[float, float]


def _places(plan: Plan) -> dict[str, Point]:
    """Each block goes right of those that feed it. The slow path is a loop, and starts from the left."""
    columns: dict[str, int] = {}
    taken: Counter[str] = Counter()
    for node in plan.nodes:
        feeders = (
            plan.node(edge.sender) for edge in plan.edges if edge.receiver == node.name and edge.sender in columns
        )
        after = max((columns[each.name] + 1 for each in feeders if each.slow == node.slow), default=int(node.slow))
        columns[node.name] = max(after, taken[node.worker])
        taken[node.worker] = columns[node.name] + 1
    rows = sorted(plan.workers(), key=lambda worker: any(n.slow for n in plan.nodes if n.worker == worker))
    return {n.name: (_LEFT + columns[n.name] * _STEP_X, _TOP + rows.index(n.worker) * _STEP_Y) for n in plan.nodes}


def _arrow(start: Point, end: Point) -> str:
    (x, y), (to_x, to_y) = start, end
    if y == to_y and to_x - x == _STEP_X:
        return f"M{x + _WIDTH} {y + _HEIGHT / 2}H{to_x}"
    if y == to_y:
        steps = (to_x - x) / _STEP_X
        x, to_x, top = x + 0.7 * _WIDTH, to_x + (0.2 + 0.08 * steps) * _WIDTH, y - min(16 + 9 * steps, 66)
        return f"M{x} {y}C{x + 14} {top} {to_x - 14} {top} {to_x} {y}"
    y, to_y = (y + _HEIGHT, to_y) if to_y > y else (y, to_y + _HEIGHT)
    x, to_x, middle = x + 0.55 * _WIDTH, to_x + 0.45 * _WIDTH, (y + to_y) / 2
    return f"M{x} {y}C{x} {middle} {to_x} {middle} {to_x} {to_y}"


def load_colour(share: float) -> str:
    """Pale for idle, deep orange for always working. Dark text stays readable on all."""
    depth = share**0.7
    return f"hsl({44 - 32 * depth:.0f} 95% {97 - 39 * depth:.0f}%)"


def diagram(plan: Plan, costs: list[BlockCost], bottleneck: str) -> str:
    places = _places(plan)
    width, height = max(x for x, _ in places.values()) + _WIDTH + 4, max(y for _, y in places.values()) + _HEIGHT + 4
    parts = [
        f'<svg viewBox="0 0 {width} {height}" style="max-width:{width}px" role="img" aria-label="The flowgraph">',
        '<marker id="tip" viewBox="0 0 8 8" refX="8" refY="4" markerWidth="6" markerHeight="6" orient="auto">'
        '<path class="tip" d="M0 0L8 4L0 8z"/></marker>',
    ]
    for sender, receiver in dict.fromkeys((edge.sender, edge.receiver) for edge in plan.edges):
        parts.append(f'<path class="edge" marker-end="url(#tip)" d="{_arrow(places[sender], places[receiver])}"/>')
    for worker, y in {cost.worker: places[cost.name][1] for cost in costs}.items():
        parts.append(f'<text class="note" x="0" y="{y + _HEIGHT / 2 + 4}">{escape(worker)}</text>')
    for cost in costs:
        x, y = places[cost.name]
        squeeze = f' textLength="{_WIDTH - 10}" lengthAdjust="spacingAndGlyphs"' * (len(cost.name) > 14)
        parts.append(
            f'<g class="block{" bottleneck" * (cost.name == bottleneck)}" transform="translate({x} {y})">'
            f'<rect width="{_WIDTH}" height="{_HEIGHT}" rx="6" fill="{load_colour(cost.working)}"/>'
            f'<text x="{_WIDTH / 2}" y="20" font-weight="600"{squeeze}>{escape(cost.name)}</text>'
            f'<text x="{_WIDTH / 2}" y="38">{cost.working:.0%}</text></g>'
        )
    return "".join([*parts, "</svg>"])
