"""Every run of a sweep, checked before the first starts."""

import copy
import dataclasses
import itertools
import logging
from collections.abc import Sequence
from typing import Any

from ..block import Block
from ..errors import UsageError, suggestion
from ..runtime.flowgraph import SHARED_TABLES, Flowgraph, load_flowgraph
from ..runtime.plan import Node, Plan
from ..runtime.planner import make_plan
from ..runtime.registry import block_class, installed_blocks
from ..runtime.wiring import block_names
from .axis import Axis, Value, key_of, table_of

log = logging.getLogger("rxpipe")

DEFAULT_DRAWS, DEFAULT_FRAMES = 8, 500


@dataclasses.dataclass(eq=False)
class Run:
    title: str
    seed: int
    plan: Plan


@dataclasses.dataclass
class Point:
    """One flowgraph at one value, with a run for each draw. Points that the value does not reach share their runs."""

    flowgraph: str
    value: Value
    runs: list[Run]

    @property
    def is_oracle(self) -> bool:
        """Whether the receiver itself is told the truth."""
        plan = self.runs[0].plan
        told = (plan.node(edge.receiver) for edge in plan.edges if edge.output == "truth")
        return any(not node.sink and not _is_scorer(node) for node in told)


@dataclasses.dataclass
class Design:
    axis: Axis
    draws: int
    points: list[Point]

    def runs(self) -> list[Run]:
        return list(dict.fromkeys(run for point in self.points for run in point.runs))

    def first_draws(self) -> list[Run]:
        return list(dict.fromkeys(point.runs[0] for point in self.points))

    def unequal_keys(self) -> list[str]:
        """The keys of the air and the traffic in which the flowgraphs differ at some value."""
        keys: set[str] = set()
        for value in self.axis.values:
            first, *others = (_world(point.runs[0].plan) for point in self.points if point.value is value)
            keys |= {key for other in others for key in first | other if first.get(key) != other.get(key)}
        return sorted(keys)


def design_sweep(
    names: Sequence[str],
    axis: Axis,
    assignments: Sequence[str] = (),
    draws: int = DEFAULT_DRAWS,
    frames: int | None = None,
) -> Design:
    """Raises UsageError for anything that can be found wrong before data flows."""
    flowgraphs = _labelled(names)
    if axis.key in map(key_of, assignments):
        raise UsageError(f"Both --vary and --set give {axis.key}. Leave it out of --set.")
    if frames is not None and axis.key == "traffic.seconds":
        raise UsageError("--frames sets the length of a run, so traffic.seconds would do nothing. Leave --frames out.")
    for preset, flowgraph in itertools.product(assignments, flowgraphs.values()):
        if key_of(preset) == "preset":
            flowgraph.set(preset)
    assignments = [assignment for assignment in assignments if key_of(assignment) != "preset"]
    for assignment in assignments:
        Flowgraph("", []).set(assignment)  # a misspelt form is reported as such, and not as a missing block
    for key in axis.key, *map(key_of, assignments):
        _check_reach(key, flowgraphs)
    points = []
    for label, flowgraph in flowgraphs.items():
        _silence(flowgraph)
        for assignment in assignments:
            if _has_table(flowgraph, assignment):
                flowgraph.set(assignment)
        shared = None if _has_table(flowgraph, axis.key) else _runs(label, flowgraph, draws, frames)
        for value in axis.values:
            varied = copy.deepcopy(flowgraph)
            varied.set(axis.assignment(value))
            runs = shared or _runs(f"{label} at {axis.assignment(value)}", varied, draws, frames)
            points.append(Point(label, value, runs))
    design = Design(axis, draws, points)
    if keys := design.unequal_keys():
        log.warning(
            "The flowgraphs do not see the same draws, as they differ in %s. To compare them, give these with --set.",
            ", ".join(keys),
        )
    return design


def _labelled(names: Sequence[str]) -> dict[str, Flowgraph]:
    """By their names, or by their paths where two files share a name."""
    for name in names:
        if names.count(name) > 1:
            raise UsageError(f"The flowgraph {name} is given twice. Give each once.")
    loaded = {name: load_flowgraph(name) for name in names}
    stems = [flowgraph.name for flowgraph in loaded.values()]
    return {(each.name if stems.count(each.name) == 1 else name): each for name, each in loaded.items()}


def _has_table(flowgraph: Flowgraph, assignment: str) -> bool:
    return table_of(assignment) in (*SHARED_TABLES, *block_names(flowgraph.connect))


def _check_reach(key: str, flowgraphs: dict[str, Flowgraph]) -> None:
    table = table_of(key)
    without = [label for label, flowgraph in flowgraphs.items() if not _has_table(flowgraph, key)]
    if len(without) == len(flowgraphs):
        known = {*SHARED_TABLES, *(name for each in flowgraphs.values() for name in block_names(each.connect))}
        raise UsageError(f"No flowgraph has a table or connected block '{table}'. {suggestion(table, known)}")
    if without:
        log.info("%s does not apply to %s: there is no block '%s'.", key, ", ".join(without), table)


def _silence(flowgraph: Flowgraph) -> None:
    """Runs side by side would all write to the one output."""
    if str(flowgraph.table("sink").get("block")).startswith("estimates-"):
        del flowgraph.tables["sink"]


def _runs(title: str, flowgraph: Flowgraph, draws: int, frames: int | None) -> list[Run]:
    if frames is None and "seconds" not in flowgraph.table("traffic") | flowgraph.table("source"):
        frames = DEFAULT_FRAMES
    try:
        flowgraph.drop_state("sweep")
        plan = make_plan(flowgraph)
        _check_fitness(plan)
        first, drawn, runs = _world(plan)["traffic.seed"], copy.deepcopy(flowgraph), []
        for seed in range(first, first + draws):
            drawn.set(f"traffic.seed={seed}")
            plan = make_plan(drawn, frames=frames)
            plan.run["placement"] = "threads"  # the output is the same, and other runs fill the cores
            runs.append(Run(f"{title}, traffic.seed={seed}", seed, plan))
    except UsageError as error:
        raise UsageError(f"{title}: {error}") from None
    return runs


def _block(node: Node) -> Block:
    return block_class(node.location)(**node.settings)


def _is_scorer(node: Node) -> bool:
    return node.name == "scorer" or node.location == installed_blocks()["scorer"]


def _check_fitness(plan: Plan) -> None:
    if "cluster" in plan.run:
        raise UsageError("A sweep spreads whole runs, not their radios. Leave run.cluster out, and give --cluster.")
    source = next(node for node in plan.nodes if node.source)
    block = _block(source)
    if not (source.name == "source" and getattr(block, "reads_traffic", False) and "seed" in block.table()):
        raise UsageError(
            "A sweep makes its own draws, but the input is not the generator. Start from a plain 'source'."
        )
    if not any(map(_is_scorer, plan.nodes)):
        raise UsageError("Nothing scores the receiver. Connect 'source -> scorer' and 'combiner -> scorer'.")
    for node in plan.nodes:
        if node.sink and (files := _block(node).files()):
            raise UsageError(f"Every run would write {files[0]}. Leave the block '{node.name}' out.")


def _world(plan: Plan) -> dict[str, Any]:
    """What decides the draws, with the defaults filled in."""
    traffic = _block(plan.node("source")).table()
    traffic.pop("slots_per_message", None)  # batching changes no result
    if plan.frames is not None:
        traffic["seconds"] = None
    tables = {"air": plan.air, "traffic": traffic}
    return {f"{name}.{key}": value for name, table in tables.items() for key, value in table.items()}
