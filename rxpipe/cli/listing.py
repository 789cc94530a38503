"""What `list` and `check` show."""

import dataclasses
import inspect
from collections import defaultdict
from collections.abc import Iterator

from ..air import Air
from ..block import Block
from ..errors import UsageError, suggestion
from ..runtime.flowgraph import RunSettings, bundled_flowgraphs, load_flowgraph
from ..runtime.plan import Plan
from ..runtime.registry import block_class, installed_blocks
from ..runtime.wording import describe_air
from ..settings import Settings, as_written, choices_of
from .terminal import print_table, results

_TABLES: dict[str, type[Settings]] = {"air": Air, "run": RunSettings}


def print_catalogue(name: str | None) -> None:
    """Everything, or one block or table."""
    known = [*_TABLES, *installed_blocks()]
    name = "generator" if name == "traffic" else name
    if name is None:
        flowgraphs = ((name, load_flowgraph(name).description) for name in bundled_flowgraphs())
        print_table(("Flowgraph", "What it does"), flowgraphs, text_columns=2)
    elif name not in known and name in bundled_flowgraphs():
        raise UsageError(
            f"There is no block or table '{name}', but a flowgraph. See its blocks with: rxpipe check {name}"
        )
    elif name not in known:
        raise UsageError(f"There is no block or table '{name}'. {suggestion(name, [*known, 'traffic'])}")
    for each in [name] if name else known:
        cls = _TABLES.get(each) or block_class(installed_blocks()[each])
        _print_entry(each, cls)


def _print_entry(name: str, cls: type[Settings]) -> None:
    results.print(name, style="bold", end=": ")
    results.print((inspect.getdoc(cls) or "").partition("\n")[0], soft_wrap=True)
    for side, ports in ports_of(cls) if issubclass(cls, Block) else ():
        results.print(f"  {side}: {ports}", soft_wrap=True)
    prefix = "traffic" if getattr(cls, "reads_traffic", False) else name
    for field in dataclasses.fields(cls):
        choices = " One of: " + ", ".join(choices) + "." if (choices := choices_of(cls, field.name)) else ""
        key = f"{prefix}.{field.name}" if prefix in ("traffic", *_TABLES) else field.name
        default = default_of(field)
        results.print(
            f"  {key} ({default})" if default in ("required", "unset") else f"  {key} = {default}",
            style="cyan",
            end="  ",
        )
        results.print(field.metadata.get("doc", "") + choices, soft_wrap=True)
    results.print()


def ports_of(cls: type[Block]) -> Iterator[tuple[str, str]]:
    for side, ports in ("in", cls.inputs), ("out", cls.outputs):
        gathered = cls.gathers if side == "in" else ()
        names = [
            f"{port} ({kind.__name__}{', optional' * (port in cls.optional)}{', from each radio' * (port in gathered)})"
            for port, kind in ports.items()
        ]
        if names:
            yield side, ", ".join(names)


def default_of(field: dataclasses.Field) -> str:
    if field.default_factory is not dataclasses.MISSING:
        return as_written(field.default_factory())
    if field.default is dataclasses.MISSING:
        return "required"
    return "unset" if field.default is None else as_written(field.default)


def print_plan(plan: Plan) -> None:
    """Each block with its worker, and an arrow for each of its edges."""
    plan, air, rows = plan.merged(), Air(**plan.air), []
    for node in plan.nodes:
        receivers = defaultdict(list)
        for edge in plan.edges:
            if edge.sender == node.name:
                receivers[edge.output].append(edge.receiver + " (fronthaul)" * edge.fronthaul)
        arrows = "\n".join(f"{port} -> {', '.join(names)}" for port, names in receivers.items())
        rows.append((node.name, node.worker, arrows))
    print_table(("Block", "Worker", "Sends"), rows, text_columns=3)
    results.print(f"{plan.name} is valid: {describe_air(air)}.", soft_wrap=True)
